"""Frequency weights equal repeated units, and sampling weights equal R's survey package."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchmix as tm

from . import zoo
from .cohorts import LINE, MODELS, R, cohort, fit, pbcseq, visits

pytestmark = pytest.mark.filterwarnings("ignore::torchmix.TorchmixWarning")
FIGURES = ["estimate", "std_error"]


def with_column(data, values):
    return tm.Profiles(replace(data._table, units=data.units.assign(times=values)))


@pytest.mark.parametrize(
    "name",
    [
        "spherical",
        "diagonal tied holes",
        "common correlation holes",
        "sinusoid",
        "ragged car1 penalised",
        "ragged nested",
        "additive shared membership",
        "uniform noise",
        "student",
        "poisson levels",
        "negative binomial abundance",
        "censored ragged intercept",
        "spline ragged slopes",
        "custom group",
        "piecewise entry membership",
    ],
)
def test_frequency_weights_equal_repeated_units(name):
    if name in MODELS:
        model, data = MODELS[name], cohort()
        labels = data.units["label"].to_numpy()
    else:
        model, (data, labels) = zoo.CASES[name][1](), zoo.dataset(zoo.CASES[name][0])
    times = np.random.default_rng(0).integers(0, 4, len(data))
    positions = np.arange(len(data)).repeat(times)
    repeated = fit(model, data[positions], labels[positions])
    weighted = fit(model, with_column(data, times).weighted("times", "frequency"), labels)
    for figure in ("log_likelihood", "n_parameters", "bic", "bic_units", "icl", "weights"):
        assert getattr(weighted, figure) == pytest.approx(getattr(repeated, figure), rel=1e-6)
    for sandwich in (False, True):
        found, expected = (f.parameters(sandwich=sandwich)[FIGURES] for f in (weighted, repeated))
        np.testing.assert_allclose(found, expected, 1e-3, 1e-5)
    np.testing.assert_allclose(weighted.diagnostics().classes, repeated.diagnostics().classes, 1e-3)
    assert ((weighted.labels < 0) == (times == 0)).all()


@pytest.mark.parametrize(
    ("value", "group"),
    [("albumin", tm.Gaussian), ("hepato", tm.Binomial)],
    ids=["gaussian", "binomial"],
)
def test_sampling_weights_equal_svyglm(value, group, tmp_path):
    data = pbcseq(value, sex=lambda f: f["sex"] == "f").weighted("weight", kind="sampling")
    result = fit(tm.Mixture(group(1, tm.means.Linear("year + sex"))), data)
    expected = R[f"survey_{group.__name__.lower()}"]
    for own in (result, tm.load(result.save(tmp_path / "fit"))):
        table = own.parameters()[:3]
        assert table["estimate"].tolist() == pytest.approx(expected["estimates"], rel=1e-6)
        assert table["std_error"].tolist() == pytest.approx(expected["errors"], rel=1e-5)


def test_sampling_weights_have_no_scale_and_allow_no_likelihood_ratio():
    frame = visits()
    first, second = (
        fit(MODELS["entry"], cohort(frame.assign(times=frame["times"] * c)).weighted("times"))
        for c in (1, 1234.5)
    )
    assert first.bic == pytest.approx(second.bic)
    np.testing.assert_allclose(first.parameters()[FIGURES], second.parameters()[FIGURES], 1e-4)
    assert "sampling weights 'times'" in first.summary()
    for test in (lambda: tm.likelihood_ratio_test(first, second), lambda: tm.bootstrap_test(first)):
        with pytest.raises(tm.TorchmixError, match="pseudo-likelihood"):
            test()


def patterns(classes):
    """Many people's rounded answers, and the same as distinct rows with their frequencies."""
    rng = np.random.default_rng(0)
    values = rng.normal(5 * rng.integers(classes, size=(1500, 1)) * [0, 1, 1], 1.5).round()
    rows, counts = np.unique(values, axis=0, return_counts=True)
    data = with_column(tm.Profiles.from_matrix(rows), counts).weighted("times", "frequency")
    return tm.Profiles.from_matrix(values), data


def test_blind_selection_and_resampling_count_the_frequencies():
    model = tm.Mixture(tm.Gaussian(1))
    people, rows = (
        tm.select(model, data, components=[1, 2, 3], trainer=tm.EMTrainer(seed=0)).best
        for data in patterns(2)
    )
    assert rows.bic == pytest.approx(people.bic)
    assert tm.bmv(rows, 80, starts=0) == pytest.approx(tm.bmv(people, 80, starts=0), rel=0.3)
    assert rows.check()["passed"].all()


@pytest.mark.parametrize("classes", [1, 2])
def test_analyze_counts_the_frequencies(classes):
    options = {"family": "gaussian", "transform": "none", "dependence": "independent"}
    analysis = tm.analyze(patterns(classes)[1], trainer=tm.EMTrainer(seed=0), **options)
    assert analysis.best.n_components == classes
    assert analysis.best.diagnostics().classes["size"].sum() == 1500


def test_weights_decide_which_optimum_the_search_finds():
    values = np.random.default_rng(0).normal(np.repeat([0, 6, 40], 50)[:, None], 1, (150, 2))
    data = with_column(tm.Profiles.from_matrix(values), np.repeat([1e6, 1e6, 1], 50))
    model = tm.Mixture(tm.Gaussian(2, LINE, tm.covariances.Spherical(tied=True)))
    weighted, plain = (fit(model, own, tol=1e-9).labels for own in (data.weighted("times"), data))
    assert weighted[0] != weighted[50] and plain[0] == plain[50]


@pytest.mark.parametrize(
    ("value", "kind", "message"),
    [
        (-1.0, "sampling", "unit '5' is -1. Give a weight of at least 0"),
        (np.nan, "sampling", "unit '5' is missing. Fill it in"),
        (np.inf, "sampling", "unit '5' is 'inf'"),
        (1.5, "frequency", "unit '5' is 1.5, and a frequency is a whole number"),
        (None, "frequency", "varies within unit '5'"),
        (1, "analytic", "kind must be one of"),
    ],
)
def test_a_bad_weight_names_its_unit_and_the_remedy(value, kind, message):
    frame = visits().astype({"times": float})
    rows = frame["unit"] == 5
    frame.loc[rows, "times"] = pd.Series(frame["time"]) if value is None else value
    with pytest.raises(tm.TorchmixError, match=message):
        cohort(frame).weighted("times", kind)


def test_a_selection_warns_of_very_uneven_sampling_weights():
    rng = np.random.default_rng(0)
    data = with_column(tm.Profiles.from_matrix(rng.normal(size=(80, 3))), rng.lognormal(0, 2, 80))
    trainer = tm.EMTrainer(seed=0, starts=2)
    selection = tm.select(
        tm.Mixture(tm.Gaussian(1)), data.weighted("times"), components=[1, 2], trainer=trainer
    )
    assert "80 units are worth about" in selection.warnings[-1]
