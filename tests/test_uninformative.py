"""Units that say nothing get the label -1 and a note, and change nothing else."""

import numpy as np
import pytest

import torchmix as tm
from torchmix import means

COUNTS = tm.simulate.counts(120, 2, n_times=5, replicates=1, abundance=40).values.numpy()
TRAINER = tm.EMTrainer(seed=0, starts=4)
LINE = means.Polynomial(1)
NOTHING = np.array([[0.0] * 5, [0, np.nan, 0, 0, np.nan], [np.nan, 7, np.nan, np.nan, np.nan]])


def profiles(*pieces, long=False):
    data = tm.Profiles.from_matrix(np.vstack(pieces))
    if long:
        return tm.Profiles.from_long(data.to_frame(), unit="unit", time="time", value="value")
    return data


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(
    ("groups", "extra", "standardized"),
    [
        ([tm.Gaussian(2, means.ThinPlate()), tm.UniformNoise()], np.r_[NOTHING, [[9.1] * 5]], True),
        ([tm.Poisson(2, LINE, level=True, size_factors="total")], NOTHING, False),
        ([tm.NegativeBinomial(2, LINE, level=True), tm.UniformNoise()], NOTHING, False),
        ([tm.Binomial(2, LINE, trials=9000, level=True)], np.r_[NOTHING, [[9000] * 5]], False),
    ],
)
def test_they_join_no_cluster_and_bend_no_curve(groups, extra, standardized, long):
    extra = np.tile(extra, (10, 1))
    clean, untidy = profiles(COUNTS, long=long), profiles(COUNTS, extra, long=long)
    if standardized:
        clean, untidy = clean.log().standardize(), untidy.log().standardize()
    expected = TRAINER.fit(tm.Mixture(*groups), clean)
    with pytest.warns(tm.TorchmixWarning, match=r"Left out 30 units|Left out 40 units"):
        result = TRAINER.fit(tm.Mixture(*groups), untidy)
    assert result.labels.tolist() == [*expected.labels, *[-1] * len(extra)]
    assert result.bic == pytest.approx(expected.bic, rel=1e-9)
    assert result.curves().to_numpy() == pytest.approx(expected.curves().to_numpy(), rel=1e-5)
    assert expected.predict(profiles(extra, long=long)).labels.tolist() == [-1] * len(extra)


def test_zeros_say_something_without_a_level():
    result = TRAINER.fit(tm.Mixture(tm.Poisson(2, LINE)), profiles(COUNTS, NOTHING))
    assert (result.labels >= 0).all()


def test_they_are_imputed_and_sampled_as_what_they_are():
    result = TRAINER.fit(tm.Mixture(tm.Poisson(2, LINE, level=True)), profiles(COUNTS, NOTHING))
    assert result.impute().values[-2].tolist() == pytest.approx([0] * 5, abs=1e-9)
    np.testing.assert_array_equal(result.model.sample(result.data).values[-3:], NOTHING)


def test_data_that_all_say_nothing_are_refused_with_the_reason():
    with pytest.raises(tm.TorchmixError, match=r"no usable value.*no counts"):
        TRAINER.fit(tm.Mixture(tm.Poisson(1, LINE, level=True)), profiles(NOTHING))


def test_models_are_compared_on_the_same_units():
    models = {str(flag): tm.Mixture(tm.Poisson(1, LINE, level=flag)) for flag in (False, True)}
    found, expected = (
        tm.select(models, data, components=[2], trainer=TRAINER)
        for data in (profiles(COUNTS, NOTHING), profiles(COUNTS))
    )
    assert found.table["bic"].tolist() == pytest.approx(expected.table["bic"].tolist())
    assert any("3 units of every model" in note for note in found.best.warnings)
