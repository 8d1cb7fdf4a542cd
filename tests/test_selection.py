from dataclasses import replace

import numpy as np
import pytest
import torch

import torchmix as tm
from torchmix import means
from torchmix.fitting._bar import Bar
from torchmix.fitting._estimation import Estimation
from torchmix.training._race import Stage
from torchmix.training._search import run_together

from .zoo import CASES, dataset

GENES = tm.simulate.time_course(200)
TRAINER = tm.EMTrainer(seed=0, starts=8)
TIED = tm.covariances.Spherical(tied=True)
MODEL = tm.Mixture(tm.Gaussian(1, means.BSpline(8)))


def blobs(*centers, count=60, columns=4):
    rng = np.random.default_rng(0)
    return tm.Profiles.from_matrix(
        np.vstack([center + rng.normal(size=(count, columns)) for center in centers])
    )


def fit(data, count, mean=None):
    return TRAINER.fit(tm.Mixture(tm.Gaussian(count, mean)), data)


@pytest.mark.parametrize("criterion", ["bic", "bic_units", "icl"])
def test_the_true_model_and_k_are_chosen(criterion):
    models = {"line": tm.Mixture(tm.Gaussian(1, means.Polynomial(1))), "spline": MODEL}
    selection = tm.select(
        models, GENES, components=range(4, 9), criterion=criterion, trainer=TRAINER
    )
    best = selection.table.query("best").iloc[0]
    assert (best["model"], best["requested_k"], best["fitted_k"]) == ("spline", 6, 6)
    assert getattr(selection.best, criterion) == selection.table[criterion].min()
    assert selection.warnings == []


def test_the_largest_group_is_the_one_that_varies():
    model = tm.Mixture(tm.Gaussian(1, means.Constant()), tm.Gaussian(2, means.BSpline(8)))
    selection = tm.select(model, GENES.standardize(), components=[4, 5], trainer=TRAINER)
    assert [group.n_components for group in selection.best.model.groups] == [1, 5]


def test_held_out_likelihood():
    selection = tm.select(
        tm.Mixture(tm.Gaussian(1)),
        blobs(0, 5),
        components=[1, 2],
        criterion="heldout",
        trainer=TRAINER,
        folds=4,
    )
    optimism = selection.table["log_likelihood"] - selection.table["heldout"]
    assert selection.best.n_components == 2
    assert 0.5 * 11 < optimism.iloc[1] < 2 * 11  # about the number of parameters


def test_the_edge_of_the_range_is_warned_of():
    for components in (range(2, 5), range(7, 9)):
        with pytest.warns(tm.TorchmixWarning, match="edge of the range"):
            tm.select(MODEL, GENES, components=components, trainer=TRAINER)


def test_a_spike_never_wins():
    models = {
        name: tm.Mixture(tm.Gaussian(1, covariance=layer))
        for name, layer in [("full", tm.covariances.Full()), ("plain", None)]
    }
    selection = tm.select(
        models,
        tm.simulate.time_course(200, missing=0).standardize(),
        components=[2],
        trainer=TRAINER,
    )
    assert selection.table["singular"].tolist() == [1, 0]
    assert selection.table["bic"].idxmin() == 0
    assert selection.best is selection.fits["plain", 2]


def test_the_default_search_beats_the_published_optimum(shared):
    data = tm.read(shared.data("spellman_613.csv")).standardize()
    model = tm.Mixture(tm.Gaussian(5, means.ThinPlate(df=18)))
    assert (
        tm.select(model, data, components=range(4, 21), trainer=tm.EMTrainer(seed=1)).best.bic
        <= 25340
    )


def test_bmv_is_the_variance_of_the_least_certain_centre():
    result = fit(blobs(0, 8, count=100), 2)
    variance = result.parameters().query("name == 'variance'")["estimate"].max() / 100
    assert tm.bmv(result, 300) == pytest.approx(variance, rel=0.15)
    assert tm.bmv(result, 300, volume="eigenvalue") > tm.bmv(result, 300)
    assert tm.bmv(fit(blobs(0, 8, count=100), 4), 30) > 5 * variance
    with pytest.raises(tm.TorchmixError, match="more than 4 replicates"):
        tm.bmv(result, 4)


def test_resampling_samples_varies_the_columns():
    data = tm.Profiles.from_matrix(blobs(0, columns=20).values + np.arange(20) % 2 * 6)
    expected = data.values.mean(0).var(correction=0) / 20
    assert tm.bmv(
        fit(data, 1, means.Constant()), 200, resample="samples", starts=0
    ) == pytest.approx(expected, rel=0.25)


def test_stability_tells_a_real_cluster_from_halves_of_one():
    result = fit(blobs(0, 0, 9), 3)
    table, real = tm.stability(result, 20), result.labels.iloc[-1]
    assert table.loc[real, "jaccard"] > 0.8 > table.drop(real)["jaccard"].min()


def test_the_bootstrap_test_holds_its_size_on_standardised_noise():
    rng, found = np.random.default_rng(1), []
    for seed in range(12):
        noise = tm.Profiles.from_matrix(rng.normal(size=(100, 4))).standardize()
        found.append(tm.bootstrap_test(fit(noise, 1), 9, starts=4, seed=seed).p_value)
    assert 0.3 < np.mean(found) < 0.8


def test_resampled_columns_are_standardised_again():
    data = blobs(0, columns=12).standardize()
    # Every resample has units of mean 0, so a flat curve cannot vary.
    assert tm.bmv(fit(data, 1, means.Constant()), 10, resample="samples", starts=0) < 1e-20


def test_refits_use_classification_em_if_the_fit_did():
    model = tm.Mixture(tm.Gaussian(2, None, TIED))
    trainer = tm.EMTrainer(seed=0, classification=True)
    result = trainer.fit(model, blobs(0, 5, count=100, columns=1))
    one = trainer.fit(tm.Mixture(tm.Gaussian(1, None, TIED)), result.data)
    gain = result.history["log_likelihood"].iloc[-1] - one.log_likelihood
    assert tm.bootstrap_test(one, 1).statistic == pytest.approx(2 * max(gain, 0), abs=0.5)
    assert tm.bootstrap_test(fit(result.data, 1), 1).statistic > 2 * max(gain, 0) + 2


def test_a_filter_that_cannot_be_repeated_is_warned_of():
    with pytest.warns(tm.TorchmixWarning, match="most variable"):
        tm.bootstrap_test(fit(blobs(0).most_variable(40), 1), 1)


def test_the_bootstrap_test_rejects_only_too_few_components():
    data = blobs(0, 2)
    assert tm.bootstrap_test(fit(data, 1), 19).p_value == 0.05
    result = tm.bootstrap_test(fit(data, 2), 19)
    assert result.p_value > 0.05
    assert len(np.unique(result.null_statistics)) == 19


def test_fits_that_cannot_win_are_brief_and_say_so_and_the_choice_is_the_same():
    data = tm.simulate.time_course(240)
    model = tm.Mixture(tm.Gaussian(1))
    screened, thorough = (
        tm.select(model, data, components=range(1, 9), trainer=tm.EMTrainer(seed=0, **options))
        for options in ({}, {"moves": 3})
    )
    assert screened.best.bic == pytest.approx(thorough.best.bic, abs=1e-3)

    def brief(selection):
        return [k for (_, k), fit in selection.fits.items() if "briefly" in " ".join(fit.warnings)]

    assert 2 in brief(screened)
    assert screened.best.n_components not in brief(screened)
    assert brief(thorough) == []


# From this start, "ragged full" moves by a nat when its responsibilities change by 1e-13.
@pytest.mark.parametrize("name", [name for name in CASES if name != "ragged full"])
@torch.no_grad()
def test_a_start_ends_alike_in_its_own_batch_and_padded_in_a_larger_one(name):
    kind, build = CASES[name]
    settings = tm.EMTrainer(seed=0, min_weight=0)
    estimation = Estimation(settings, build(), dataset(kind)[0]._table, Bar(False))
    first, *others = estimation.template.sizes
    alone, padded, wide = (estimation.new_search([first + more, *others]) for more in (0, 0, 1))
    entries = alone.fresh(1)
    stages = [Stage(replace(alone.rules, max_iter=1, tol=0.0), 1)]
    run_together([alone], [entries], 1, stages=stages)
    run_together([padded, wide], [entries, wide.fresh(1)], 1, stages=stages)
    assert padded.found.score == pytest.approx(alone.found.score, abs=1e-4)
    np.testing.assert_allclose(
        padded.log_joint().exp(), alone.log_joint().exp(), rtol=1e-3, atol=1e-9
    )


def test_an_optimum_that_was_reached_only_once_is_warned_of():
    data = tm.Profiles.from_matrix(np.random.default_rng(0).normal(size=(300, 10)))
    trainer = tm.EMTrainer(seed=0, starts=4, tol=1e-6)
    with pytest.warns(tm.TorchmixWarning, match="only once"):
        trainer.fit(tm.Mixture(tm.Gaussian(8)), data)
    assert not trainer.fit(tm.Mixture(tm.Gaussian(2)), blobs(0, 8)).warnings


def test_the_optima_of_one_k_are_ranked_by_likelihood():
    """By BIC, a start that merges two clusters and spends a spline on a few flat genes wins."""
    data = tm.simulate.integrated_ar(seed=0)
    flat = tm.StudentT(1, means.Constant(), random=tm.RandomEffects("1"))
    model = tm.Mixture(tm.Gaussian(15, means.ThinPlate(16)), flat)
    trainer = tm.EMTrainer(seed=0, tol=1e-6)
    truth = trainer.fit(model, data, data.units["component"])
    assert trainer.fit(model, data).log_likelihood > truth.log_likelihood - 0.1
