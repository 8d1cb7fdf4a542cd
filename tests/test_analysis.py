"""`analyze` on data whose answer is known."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchmix as tm
from experiments.studies.blind import SETTINGS
from torchmix.analysis import _analyst, _null
from torchmix.analysis._kind import Values, kind_of
from torchmix.analysis._plan import make_plan
from torchmix.analysis._trials import Trials
from torchmix.cli import main
from torchmix.fitting._bar import Bar

TRAINER = tm.EMTrainer(seed=0)


def drawn(setting, classes, units=None):
    data, truth = SETTINGS[setting].draw(classes, np.random.default_rng(0))
    return data[:units], truth[:units]


@pytest.mark.parametrize(
    ("setting", "model"),
    [("slope", "normal, slope"), ("skewed", "normal, intercept, box-cox"), ("counts", "negative")],
)
def test_one_population_has_no_clusters(setting, model, tmp_path):
    analysis = tm.analyze(drawn(setting, 1, 400)[0], trainer=TRAINER)
    assert (analysis.verdict, analysis.best.n_components) == ("none", 1)
    row = analysis.table[analysis.table["best"]].iloc[0]
    assert row["model"].startswith(model)
    assert row["bic"] == pytest.approx(analysis.best.bic, abs=0.5)
    assert "No clusters" in analysis.report(tmp_path / "report.html").read_text()


def test_standardised_noise_fools_bic_and_not_the_test():
    data = drawn("serial", 1, 800)[0]
    analysis = tm.analyze(data, trainer=TRAINER, dependence="serial", family="gaussian")
    assert analysis.table.loc[analysis.table["bic"].idxmin(), "requested_k"] > 1
    assert (analysis.verdict, analysis.best.n_components) == ("none", 1)
    asked = tm.analyze(data, components=3, trainer=TRAINER, dependence="serial", family="gaussian")
    assert (asked.verdict, asked.best.n_components) == ("none", 3)
    assert "descriptive" in repr(asked)


@pytest.mark.parametrize(("setting", "classes"), [("slope", 4), ("serial", 3), ("counts", 3)])
def test_real_clusters_are_found(setting, classes):
    data, truth = drawn(setting, classes, 600)
    analysis = tm.analyze(data, trainer=TRAINER)
    assert (analysis.verdict, analysis.best.n_components) == ("separated", classes)
    assert adjusted_rand_score(truth, analysis.best.labels) > 0.85
    assert analysis.table["requested_k"].max() > classes


def test_the_range_widens_and_a_sample_stands_for_many_units(monkeypatch):
    monkeypatch.setattr(_analyst, "_UNITS", 300)
    rng = np.random.default_rng(0)
    truth = np.arange(1200) % 9
    values = rng.normal(0, 4, (9, 4))[truth] + rng.normal(0, 0.5, (1200, 4))
    options = {"family": "gaussian", "transform": "none", "dependence": "independent"}
    analysis = tm.analyze(tm.Profiles.from_matrix(values), trainer=TRAINER, **options)
    assert adjusted_rand_score(truth, analysis.best.labels) == 1
    assert set(analysis.table["units"]) == {300}
    assert set(analysis.table["model"]) <= {"normal, independent", "normal, independent, untied"}
    assert "300 units, of 1,200" in " ".join(analysis.reasons)


def compare_with_null_that_overlap_are_called_so():
    rng = np.random.default_rng(0)
    values = rng.choice([-0.8, 0.8], (1500, 1)) * [1, -1] + rng.normal(size=(1500, 2))
    analysis = tm.analyze(tm.Profiles.from_matrix(values), trainer=TRAINER)
    assert (analysis.verdict, analysis.best.n_components) == ("overlapping", 2)


def test_the_null_of_standardised_units_has_their_moments():
    table = drawn("serial", 1)[0]._table
    sample = _null._tuned(_null._standardized_grid(table))(np.random.default_rng(0)).values.numpy()
    assert np.cov(sample.T) == pytest.approx(np.cov(table.values.numpy().T), abs=0.09)
    assert sample.std(1, ddof=1) == pytest.approx(1)


def test_a_box_cox_is_tested_on_draws_that_are_not_positive():
    table = drawn("skewed", 3, 150)[0]._table
    plan = make_plan(table, None, None, None, "intercept")
    trials = Trials(plan.builder, table, TRAINER, Bar(False))
    (clustered,) = plan.entrants
    with torch.no_grad():
        trials.sketch([clustered], [3])
        trials.sketch([replace(clustered, transform="none")], [1])
        assert len(_null.compare_with_null(trials, *trials.all()).drawn) >= 5


def test_rising_and_falling_units_are_two_shapes():
    rng = np.random.default_rng(0)
    sign = rng.choice([-1, 1], (120, 1))
    data = tm.Profiles.from_matrix(rng.normal(sign * np.arange(6), 0.5))
    analysis = tm.analyze(data, shape=True, trainer=TRAINER, dependence="independent")
    assert adjusted_rand_score(sign[:, 0], analysis.best.labels) == 1
    assert analysis.verdict == "separated"


def test_an_outlier_is_no_cluster():
    values = _values("plain")[:120]
    values[3, 2] = 25
    data = tm.Profiles.from_matrix(values)
    options = {"dependence": "intercept", "transform": "none"}
    assert tm.analyze(data, trainer=TRAINER, **options).verdict == "none"
    fit = TRAINER.fit(tm.Mixture(tm.Gaussian(1, random=tm.RandomEffects("1"))), data)
    assert not fit.check().set_index("check").loc["tails", "passed"]


def test_changes_from_baseline_leave_the_baseline_out(tmp_path):
    values = _values("plain")[:150]
    pd.DataFrame(values - values[:, :1]).add_prefix("day").to_csv(tmp_path / "in.csv")
    options = ["--transform", "none", "--dependence", "intercept"]
    assert not run("analyze", tmp_path / "in.csv", "-o", tmp_path / "a", *options)
    assert not run(
        "fit", tmp_path / "in.csv", "-o", tmp_path / "b", "--model", tmp_path / "a/model.yaml"
    )
    first, second = (json.loads((tmp_path / n / "summary.json").read_text()) for n in "ab")
    assert (first["verdict"], first["n_values"]) == ("none", 750)
    assert "same value at '0'" in first["reasons"][0]
    assert second["bic"] == pytest.approx(first["bic"])


def _values(name):
    rng = np.random.default_rng(0)
    level = rng.normal(size=(300, 1))
    normal = level + rng.normal(size=(300, 6))
    return {
        "plain": normal,
        "rounded": (50 + 8 * normal).round(),
        "binary": normal > 0,
        "ordinal": np.digitize(normal, [-1, 0, 1, 2]) + 1,
        "counts": rng.poisson(np.exp(1 + 0.5 * normal[:150])),
        "sequencing": rng.poisson(np.exp(4 + 1.5 * level + 0.2 * normal)),
        "intensities": np.exp(7 + 1.5 * level + 0.2 * normal),
        "skewed": np.exp(normal / 2),
        "ceiling": normal.clip(max=1.5),
        "standardised": ((normal - normal.mean(1)[:, None]) / normal.std(1)[:, None]).round(3),
    }[name].astype(float)


@pytest.mark.parametrize(
    ("name", "family", "by_shape", "transform"),
    [
        ("plain", "gaussian", False, "none"),
        ("rounded", "gaussian", False, "none"),
        ("binary", "binomial", False, "none"),
        ("ordinal", "ordinal", False, "none"),
        ("counts", "negative-binomial", False, "none"),
        ("sequencing", "negative-binomial", True, "none"),
        ("intensities", "gaussian", True, "box-cox"),
        ("skewed", "gaussian", False, "box-cox"),
        ("ceiling", "censored", False, "none"),
        ("standardised", "gaussian", True, "none"),
    ],
)
def test_the_kind_of_values(name, family, by_shape, transform):
    kind = kind_of(Values(tm.Profiles.from_matrix(_values(name))._table))
    assert (kind.family, kind.by_shape, kind.transform) == (family, by_shape, transform)


def test_intensities_that_were_rounded_are_no_counts():
    generator = np.random.default_rng(0)
    values = np.exp(generator.normal(generator.normal(17, 2, (300, 1)), 0.3, (300, 6))).round()
    assert kind_of(Values(tm.Profiles.from_matrix(values)._table)).intensities


@pytest.mark.parametrize("name", ["binary", "ceiling"])
def test_a_family_with_a_quadrature_finds_its_random_intercept(name):
    analysis = tm.analyze(tm.Profiles.from_matrix(_values(name)[:120, :4]), trainer=TRAINER)
    assert analysis.verdict == "none"
    assert "intercept" in analysis.table.loc[analysis.table["best"], "model"].item()


def test_too_few_data_get_that_said(tmp_path):
    values = np.random.default_rng(0).normal(size=(10, 2)) + 9 * (np.arange(10) % 2)[:, None]
    analysis = tm.analyze(tm.Profiles.from_matrix(values))
    assert analysis.best.n_components == 1
    assert "Too few data to decide" in analysis.report(tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "needs counts"),
        ({"family": "gamma"}, "family must be one of"),
        ({"family": "ordinal", "transform": "spline"}, "A transform needs"),
        ({"transform": "box-cox"}, "positive"),
        ({"shape": True, "dependence": "intercept"}, "Choose from: independent, slope, serial"),
        ({"components": 0}, "at least 1"),
        ({"trainer": replace(TRAINER, checkpoint="file")}, "no checkpoint"),
    ],
)
def test_choices_that_the_data_rule_out_are_refused(options, message):
    with pytest.raises(tm.TorchmixError, match=message):
        tm.analyze(tm.Profiles.from_matrix(_values("plain")), **options)


def run(*arguments):
    with pytest.raises(SystemExit) as ending:
        main([str(each) for each in arguments])
    return ending.value.code


@pytest.fixture
def intensities(tmp_path):
    data, _ = drawn("serial", 3, 240)
    levels = np.random.default_rng(0).normal(8, 2, (240, 1))
    frame = pd.DataFrame(np.exp(levels + 0.3 * data.values.numpy())).add_prefix("day")
    frame.to_csv(tmp_path / "in.csv")
    return tmp_path / "in.csv"


def test_the_command_writes_a_model_that_repeats_the_fit(intensities, tmp_path, capsys):
    first, second = tmp_path / "first", tmp_path / "second"
    assert not run("analyze", intensities, "-o", first, "--dependence", "serial")
    assert "3 clusters, well separated" in capsys.readouterr().out
    page = (first / "report.html").read_text()
    places = [page.index(text) for text in ("well separated", "Profiles</h2>", "starts, of which")]
    assert places == sorted(places)
    assert pd.read_csv(first / "stability.csv")["stable"].all()
    for more in ([], ["-k", 3, "--overwrite"]):
        assert not run("fit", intensities, "--model", first / "model.yaml", "-o", second, *more)
        summaries = [json.loads((each / "summary.json").read_text()) for each in (first, second)]
        assert summaries[1]["bic"] == pytest.approx(summaries[0]["bic"], abs=0.01)
    assert not run("predict", first, intensities, "-o", tmp_path / "again.csv")
    labels = [
        pd.read_csv(p)["cluster"] for p in (first / "assignments.csv", tmp_path / "again.csv")
    ]
    assert labels[0].equals(labels[1])


def test_ctrl_c_keeps_the_best_so_far(intensities, tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_analyst.Race, "_challenge", interrupt)
    assert run("analyze", intensities, "-o", tmp_path / "out") == 130
    assert "Interrupted: there is no verdict" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out" / "assignments.csv")["cluster"].nunique() == 3


def test_a_cohort_gets_its_checklist(shared, tmp_path):
    data = tm.read(shared.data("paquid.csv"), unit="ID", time="age", value="IST")
    analysis = tm.analyze(data, trainer=TRAINER)
    assert analysis.best.n_components < analysis.table["requested_k"].max()
    page = analysis.report(tmp_path / "report.html").read_text()
    assert "198 recorded values missing; units have 1 to 9 values" in page


def test_the_tuned_population_has_the_spectrum_of_strongly_clustered_rows():
    values = drawn("serial", 3)[0].values.numpy()
    mean, root = _null._tune(values)
    draws = mean + np.random.default_rng(1).standard_normal((20_000, 12)) @ root.T
    draws = (draws - draws.mean(1, keepdims=True)) / draws.std(1, ddof=1, keepdims=True)
    found, wanted = (np.linalg.eigvalsh(np.cov(each.T))[1:] for each in (draws, values))
    np.testing.assert_allclose(found, wanted, rtol=0.15)


def test_clusters_that_four_cannot_stand_for_are_tested_together():
    generator = np.random.default_rng(0)
    truth = np.arange(420) % 7
    values = generator.normal(5 * np.eye(7)[truth] - 5 * np.eye(7)[(truth + 3) % 7] / 2)
    analysis = tm.analyze(tm.Profiles.from_matrix(values), components=7, trainer=TRAINER)
    assert analysis.verdict == "separated"
