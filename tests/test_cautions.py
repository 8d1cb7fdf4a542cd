"""What is dropped, infinite, ignored or not comparable is said."""

import numpy as np
import pandas as pd
import pytest

import torchmix as tm
from torchmix import means

TRAINER = tm.EMTrainer(seed=0, starts=4)
LINE = means.Polynomial(1)


def rng():
    return np.random.default_rng(0)


def rows(**columns):
    frame = pd.DataFrame(columns).reset_index(names="row")
    return tm.Profiles.from_long(frame, unit="row", value="y")


def test_select_names_each_k_that_lost_a_component_and_the_option():
    values = rng().normal(0, 0.3, (800, 5))
    values[:400] += 3
    values[:3] -= 9
    data, model = tm.Profiles.from_matrix(values), tm.Mixture(tm.Gaussian(1, LINE))
    with pytest.warns(tm.TorchmixWarning, match=r"K = .*3.*min_weight="):
        chosen = tm.select(model, data, components=range(2, 5), trainer=tm.EMTrainer(seed=0))
    assert chosen.best.weights.min() > 0.005
    lenient = tm.EMTrainer(seed=0, min_weight=0.001)
    assert tm.select(model, data, components=range(2, 5), trainer=lenient).best.n_components == 3


def test_a_small_class_that_the_search_passed_over_is_told_of():
    values = rng().normal(0, 0.3, (1200, 5))
    values[:600] += 3
    values[:4] += [0, 0.6, 1.2, 1.8, 2.4]
    data = tm.Profiles.from_matrix(values)
    with pytest.warns(tm.TorchmixWarning, match="min_weight="):
        tm.EMTrainer(seed=0).fit(tm.Mixture(tm.Gaussian(3, LINE)), data)


X = np.arange(40.0)
ARM = np.array(["a", "b"])[np.arange(40) % 2]


@pytest.mark.parametrize(
    ("group", "y", "term"),
    [
        (tm.Binomial(1, means.Linear("x")), X > 15, "'x'"),
        (tm.Binomial(1, means.Linear("x + arm")), X % 4 == 0, r"arm\[T.b\]"),
        (tm.Binomial(1, means.Constant(), shared="arm"), X % 4 == 0, r"arm\[T.b\]"),
        (tm.Poisson(1, means.Linear("arm")), (ARM == "a") * (X % 7), r"arm\[T.b\]"),
        (tm.NegativeBinomial(1, means.Linear("arm")), (ARM == "a") * (X % 7) ** 2, r"arm\[T.b\]"),
    ],
)
@pytest.mark.parametrize("tol", [1e-9, 1e-6])
def test_separation_warns_and_names_the_term(group, y, term, tol):
    with pytest.warns(tm.TorchmixWarning, match=f"infinite.*{term}.*separation"):
        tm.EMTrainer(tol=tol).fit(tm.Mixture(group), rows(x=X, arm=ARM, y=y * 1.0))


def test_a_class_of_zeros_has_an_infinite_estimate():
    counts = np.vstack([rng().poisson(9, (60, 4)), np.zeros((30, 4))])
    with pytest.warns(tm.TorchmixWarning, match="component 1 are infinite.*counts are zero"):
        TRAINER.fit(tm.Mixture(tm.Poisson(2, LINE)), tm.Profiles.from_matrix(counts))


def test_steep_and_rare_estimates_that_are_finite_do_not_warn():
    x = rng().uniform(-100, 100, 20_000)
    steep = np.random.default_rng(1).logistic(size=len(x)) < x
    for y in (steep, np.isin(np.arange(len(x)), [5, 500, 5000])):
        result = TRAINER.fit(tm.Mixture(tm.Binomial(1, means.Linear("x"))), rows(x=x, y=y * 1.0))
        assert result.warnings == []


@pytest.mark.parametrize("separated", [True, False])
def test_separation_in_the_membership_model(separated):
    kind = np.arange(120) % 2
    frame = tm.Profiles.from_matrix(rng().normal(size=(120, 4)) + 4 * kind[:, None]).to_frame()
    treated = np.arange(120) % 4 == 0 if separated else np.arange(120) % 3 == 0
    frame["treated"] = treated[frame["unit"]] * 1.0
    data = tm.Profiles.from_long(frame, unit="unit", time="time", value="value")
    result = TRAINER.fit(tm.Mixture(tm.Gaussian(2, LINE), membership="treated"), data)
    assert any("membership model are infinite" in note for note in result.warnings) == separated


@pytest.mark.parametrize(
    "make",
    [
        lambda: tm.RandomEffects("1", tied="no"),
        lambda: tm.Poisson(1, level="false"),
        lambda: tm.EMTrainer(classification="no"),
        lambda: tm.EMTrainer(sharded="0"),
    ],
)
def test_text_is_not_taken_for_true(make):
    with pytest.raises(tm.TorchmixError, match="True or False"):
        make()


def test_flags_that_meant_true_still_do():
    assert tm.RandomEffects("1", tied=1).tied is True
    with pytest.warns(tm.TorchmixWarning, match="taken as True"):
        assert tm.RandomEffects("1", tied="yes").tied is True


def test_options_without_an_effect_warn():
    with pytest.warns(tm.TorchmixWarning, match="checkpoint_every has no effect"):
        tm.EMTrainer(checkpoint_every=3)
    effects = tm.RandomEffects(means.ThinPlate(3, smoothing=5), "diagonal")
    with pytest.warns(tm.TorchmixWarning, match="smoothing=.*no effect"):
        TRAINER.fit(tm.Mixture(tm.Gaussian(1, LINE, random=effects)), tm.simulate.time_course(40))


def test_noise_components_stand_where_they_are_given():
    data = tm.simulate.time_course(100)
    first, last = (
        TRAINER.fit(tm.Mixture(*groups), data, data.units["component"])
        for groups in ([tm.NormalNoise(), tm.Gaussian(6)], [tm.Gaussian(6), tm.NormalNoise()])
    )
    assert np.roll(first.weights, -1) == pytest.approx(last.weights, abs=1e-6)


def test_criteria_that_cannot_be_compared():
    data = tm.Profiles.from_matrix(rng().poisson(20, (60, 4)))
    plain = tm.Mixture(tm.Poisson(1, LINE))
    with pytest.warns(tm.TorchmixWarning, match="'normal' is a density.*'counts' a probability"):
        tm.select({"normal": tm.Mixture(tm.Gaussian(1, LINE)), "counts": plain}, data, components=1)
    models = {"plain": plain, "levels": tm.Mixture(tm.Poisson(1, LINE, level=True))}
    with pytest.warns(tm.TorchmixWarning, match="'levels' takes each held-out unit's level"):
        tm.select(models, data, components=1, criterion="heldout")


def test_a_likelihood_ratio_needs_the_same_values_in_any_order_and_form():
    def fit(data, degree):
        return TRAINER.fit(tm.Mixture(tm.Gaussian(1, means.Polynomial(degree))), data)

    data, other = (tm.Profiles.from_matrix(v).standardize() for v in rng().normal(size=(2, 50, 5)))
    assert tm.likelihood_ratio_test(fit(data, 1), fit(data[::-1], 2)).df == 1
    with pytest.raises(tm.TorchmixError, match="different data"):
        tm.likelihood_ratio_test(fit(data, 1), fit(other, 2))


def test_a_component_that_labels_no_unit_is_noted():
    data = tm.Profiles.from_matrix(np.random.default_rng(0).normal(size=(200, 3)))
    shares = np.tile([0.9, 0.1], (200, 1))
    with pytest.warns(tm.TorchmixWarning, match="Component 1 is the likeliest for no unit"):
        tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(2)), data, shares)
