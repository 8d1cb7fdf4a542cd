"""Several outcomes that share the class."""

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special
from sklearn.metrics import adjusted_rand_score

import torchmix as tm
from torchmix.design import _dataset
from torchmix.lightning import MixtureModule, ProfilesDataModule

from . import zoo
from .cohorts import LEVEL, LINE, MODELS, cohort, fit, fitted, joint, log_joints, visits
from .simulated_cuda import SimulatedCuda

pytestmark = pytest.mark.filterwarnings("ignore::torchmix.TorchmixWarning")
every_model = pytest.mark.parametrize("name", MODELS)


@every_model
def test_the_density_equals_the_naive_one(name):
    result = fitted(name)
    expected = log_joints(result, visits(), delayed="entry" in name)
    totals = special.logsumexp(expected, 1)
    assert result.model.log_prob(result.data).detach().numpy() == pytest.approx(totals, abs=1e-6)
    assert result.log_likelihood == pytest.approx(totals.sum(), abs=1e-5)
    assert result.probabilities.to_numpy() == pytest.approx(special.softmax(expected, 1), abs=1e-6)


def derivatives(result):
    """Each unit's score, and the Hessian."""
    parameters = list(result.model.parameters())

    def gradient(value, **options):
        found = torch.autograd.grad(
            value, parameters, materialize_grads=True, retain_graph=True, **options
        )
        return torch.cat([each.flatten() for each in found])

    each = result.model.log_prob(result.data)
    hessian = torch.stack([gradient(own) for own in gradient(each.sum(), create_graph=True)])
    return torch.stack([gradient(own) for own in each]).numpy(), hessian.numpy()


@every_model
def test_em_ends_at_a_zero_score_whose_slope_is_the_information(name):
    result = fitted(name)
    scores, hessian = derivatives(result)
    assert result.converged
    assert np.abs(scores.sum(0)).max() < 1e-3
    assert result.information().observed.to_numpy() == pytest.approx(-hessian, abs=1e-7)
    assert result.information().scores.to_numpy() == pytest.approx(scores.T @ scores, abs=1e-7)


@pytest.mark.parametrize("membership", [None, "x"])
def test_noise_takes_the_outliers_of_any_outcome_with_delayed_entry(membership):
    frame = visits()
    wild = frame["unit"] % 20 == 0
    frame.loc[wild, "score"] = np.random.default_rng(0).uniform(-60, 80, wild.sum())
    result = fit(joint(2, membership, [tm.UniformNoise()], entry="entry"), cohort(frame), tol=1e-12)
    outliers = frame[wild].dropna(subset="score")["unit"].unique()
    assert (result.labels[outliers] == 2).all()
    assert np.abs(derivatives(result)[0].sum(0)).max() < 0.01


@every_model
def test_blocks_devices_and_files_change_nothing(name, monkeypatch, tmp_path):
    data = cohort()

    def brief(**options):
        result = fit(MODELS[name], data, data.units["label"], tol=0, max_iter=3, **options)
        figures = [
            result.information().observed,
            result.impute(data[:9]).values,
            result.risk(2, data[:9])["risk"],
            result.survival([4])["survival"],
            result.model.sample(data[:9]).values.nan_to_num(),
            result.log_likelihood,
        ]
        return np.concatenate([np.ravel(each) for each in figures])

    expected = brief()
    with SimulatedCuda():
        np.testing.assert_allclose(brief(device="cuda:1"), expected, 1e-6, 1e-8)
    loaded = tm.load(fitted(name).save(tmp_path / "fit"))
    assert loaded.parameters().equals(fitted(name).parameters())
    assert loaded.risk(2).equals(fitted(name).risk(2))
    assert loaded.summary() == fitted(name).summary()
    # Blocks of one unit lack whole outcomes.
    monkeypatch.setattr(_dataset.Dataset, "_capacity", lambda self, width, length: 1)
    few = cohort(visits(40))
    small = fit(MODELS[name], few, few.units["label"], tol=0, max_iter=1).log_likelihood
    monkeypatch.undo()
    assert fit(MODELS[name], few, few.units["label"], tol=0, max_iter=1).log_likelihood == (
        pytest.approx(small, rel=1e-9)
    )


@every_model
def test_samples_follow_the_model(name):
    result = fitted(name)
    many = pd.concat(visits().eval(f"unit = unit + {1000 * i}") for i in range(25))
    drawn = result.model.sample(cohort(many), seed=1)
    refit = fit(MODELS[name], drawn, drawn.units["component"], tol=1e-8).parameters()
    gaps = (refit["estimate"] - result.parameters()["estimate"]) / refit["std_error"]
    assert gaps.abs().max() < 4


@pytest.mark.parametrize(
    "name",
    [
        "thin plate",
        "full tied penalised holes",
        "ragged car1 penalised",
        "additive shared membership",
        "student ragged",
        "negative binomial levels",
        "ordinal probit",
        "spline ragged slopes",
        "custom mean",
        "two groups",
        "normal noise",
    ],
)
def test_a_joint_of_one_outcome_equals_the_plain_model(name):
    plain = zoo.fitted(name)
    groups = [tm.Joint({"value": group}) for group in zoo.CASES[name][1]().groups]
    model = tm.Mixture(*groups, membership=plain.model.membership)
    result = fit(model, plain.data, zoo.dataset(zoo.CASES[name][0])[1])
    assert result.bic == pytest.approx(plain.bic, abs=1e-6)
    figures = ["estimate", "std_error"]
    np.testing.assert_allclose(
        result.parameters()[figures], plain.parameters()[figures], 1e-4, 1e-7
    )
    pd.testing.assert_frame_equal(result.bands(), plain.bands(), rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(result.impute().values, plain.impute().values, 1e-5)


def test_one_class_has_the_sum_of_the_separate_likelihoods():
    members = joint(1, entry="entry").groups[0].outcomes
    members["grade"] = tm.Ordinal(1, LINE, random=LEVEL)
    data = cohort(value=["score", "falls", "grade"])
    together = fit(tm.Mixture(tm.Joint(members)), data)
    apart = [fit(tm.Mixture(members[n]), cohort(value=n)) for n in ("score", "falls", "grade")]
    apart += [fit(tm.Mixture(tm.Joint({n: members[n]})), data) for n in ("died", "moved")]
    assert together.log_likelihood == pytest.approx(sum(f.log_likelihood for f in apart), abs=1e-6)
    assert together.n_parameters == sum(f.n_parameters for f in apart)
    errors = np.concatenate([f.parameters()["std_error"] for f in apart])
    np.testing.assert_allclose(np.sort(together.parameters()["std_error"]), np.sort(errors), 1e-4)


def test_a_unit_is_usable_if_any_outcome_is_observed():
    frame = visits()
    frame.loc[frame["unit"] == 0, ["score", "falls"]] = np.nan
    frame.loc[frame["unit"] == 4, ["score", "falls", "died", "moved"]] = np.nan
    labels = fit(joint(), cohort(frame), tol=1e-6).labels
    assert labels.index[labels < 0].tolist() == [4]
    new = cohort(frame.drop(columns=["died", "moved", "exit"]).assign(falls=np.nan))
    prediction = fitted("weibull").predict(new)
    assert "no column 'died'" in " ".join(prediction.warnings)
    assert ((prediction.labels >= 0) == frame.groupby("unit")["score"].count().gt(0)).all()


def test_each_outcome_is_predicted_with_the_class_that_all_give():
    result = fitted("entry")
    frame = result.data.to_frame()
    means = result.curves(frame[["time"]], outcome="falls").to_numpy()
    expected = (result.probabilities.loc[frame["unit"]].to_numpy() * means).sum(1)
    filled = result.impute().to_frame()
    missing = frame["falls"].isna()
    assert filled["falls"][missing].to_numpy() == pytest.approx(expected[missing])
    assert filled["falls"][~missing].equals(frame["falls"][~missing])
    assert result.impute().values.shape == (len(frame), 2)
    courses = result.trajectories().query("outcome == 'falls'")
    assert courses["fitted"].to_numpy() == pytest.approx(expected)
    assert set(result.random_effects()["outcome"]) == {"score"}
    assert result.curves([1]).index.tolist() == [("score", 1.0), ("falls", 1.0)]


def test_preprocessing_and_levels_belong_to_each_outcome(tmp_path):
    frame = visits().assign(grade=lambda f: np.array(["low", "mid", "high"])[f["grade"]])
    frame.to_csv(tmp_path / "visits.csv", index=False)
    options = {"unit": "unit", "time": "time", "levels": ["low", "mid", "high"]}
    data = tm.read(tmp_path / "visits.csv", value=["score", "grade"], **options)
    assert data.to_frame()["grade"].tolist() == visits()["grade"].tolist()
    members = {"score": tm.Gaussian(2, LINE), "grade": tm.Ordinal(2, LINE)}
    result = fit(tm.Mixture(tm.Joint(members)), data, tol=1e-7)
    assert result.category_probabilities([1])["category"].tolist()[:3] == options["levels"]
    members = {"score": tm.Gaussian(2, LINE), "falls": tm.Gaussian(2, LINE)}
    logged = fit(tm.Mixture(tm.Joint(members)), cohort().log(), tol=1e-7)
    assert logged.data.values.nan_to_num().equal(
        (cohort().values + 1).log().nan_to_num() / np.log(2)
    )
    assert logged.predict(cohort(value="falls")).log_likelihood == pytest.approx(
        logged.log_likelihood
    )


def test_a_refused_file_of_several_outcomes_gets_its_remedy(tmp_path):
    frame = visits()[["unit", "time", "score", "falls"]].astype({"time": object})
    frame.to_csv(path := tmp_path / "visits.csv", index=False)
    with pytest.raises(tm.TorchmixError, match="unit='unit'"):
        tm.read(path, value=["score", "falls"])
    frame.iloc[1, 1] = "soon"
    frame.to_csv(path, index=False)
    with pytest.raises(tm.TorchmixError, match="soon"):
        tm.read(path, unit="unit", time="time", value=["score", "falls"])


def test_select_resampling_and_tests_take_joint_models():
    data = cohort(visits(300))
    selection = tm.select(
        joint(1, entry="entry"), data, components=[1, 2, 3], trainer=tm.EMTrainer(seed=0)
    )
    best = selection.best
    assert best.n_components == 2
    assert adjusted_rand_score(best.labels, data.units["label"]) > 0.5
    assert tm.stability(best, 3, starts=1)["jaccard"].min() > 0.75
    assert tm.bootstrap_test(selection.fits["model", 1], 4, starts=2).p_value == 0.2
    larger = fit(joint(2, "x", entry="entry"), data, best, tol=1e-9)
    assert tm.likelihood_ratio_test(best, larger).df == 1
    assert best.check()["passed"].all()


def test_a_checkpoint_resumes_and_knows_every_outcome(tmp_path):
    data = cohort()
    options = {"checkpoint": tmp_path / "state", "checkpoint_every": 1}
    fit(MODELS["entry"], data, data.units["label"], max_iter=3, **options)
    with pytest.raises(tm.TorchmixError, match="other data"):
        fit(
            MODELS["entry"],
            cohort(visits().eval("falls = falls + 1")),
            data.units["label"],
            **options,
        )
    resumed = fit(MODELS["entry"], data, data.units["label"], **options)
    assert resumed.log_likelihood == pytest.approx(fitted("entry").log_likelihood, abs=1e-8)


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_lightning_trains_a_weighted_joint_model(method):
    data = cohort().weighted("times", "frequency")
    module = MixtureModule(joint(entry="entry"), method)
    trainer = lightning.Trainer(max_epochs=30, accelerator="cpu", barebones=True)
    trainer.fit(module, ProfilesDataModule(data, batch_size=80))
    reached = module.model.log_prob(data).detach().numpy() @ data.units["times"]
    assert reached > fit(joint(entry="entry"), data, tol=1e-9).log_likelihood - 3
    blank = joint(entry="entry")
    blank.load_state_dict(module.model.state_dict())
    assert blank.log_prob(data).equal(module.model.log_prob(data))


def two_measures(between, classes):
    rng = np.random.default_rng(0)
    labels = rng.integers(classes, size=300)
    levels = rng.multivariate_normal([0, 0], [[1, between], [between, 1]], 300)
    frame = pd.DataFrame({"unit": np.arange(300).repeat(4), "time": np.tile(np.arange(4.0), 300)})
    for j, name in enumerate("ab"):
        slopes = 2.5 * (labels == j + 1)
        frame[name] = rng.normal(levels[frame["unit"], j] + slopes[frame["unit"]] * frame["time"])
    return cohort(frame, ["a", "b"]), labels


def test_analyze_joins_what_each_outcome_shows():
    data, labels = two_measures(0.0, 3)
    analysis = tm.analyze(data, trainer=tm.EMTrainer(seed=0), family="gaussian", transform="none")
    assert (analysis.verdict, analysis.best.n_components) == ("separated", 3)
    assert adjusted_rand_score(analysis.best.labels, labels) > 0.95


def test_correlated_outcomes_of_one_population_are_no_clusters():
    data = two_measures(0.9, 1)[0]
    analysis = tm.analyze(data, trainer=tm.EMTrainer(seed=0), family="gaussian", transform="none")
    assert (analysis.verdict, analysis.best.n_components) == ("none", 1)
    assert analysis.best.check().query("not passed")["check"].tolist() == ["outcomes"]


def test_the_command_line_fits_reports_and_predicts(terminal, in_new_folder):
    visits().to_csv("visits.csv", index=False)
    reading = ["visits.csv", "--unit", "unit", "--time", "time", "--value", "score,falls"]
    model = ["--family", "gaussian,poisson", "--no-level", "--degree", 1, "-k", 2, "--impute"]
    events = ["--event", "died,moved", "--event-time", "exit", "--entry", "entry"]
    weights = ["--weights", "times", "--weight-kind", "frequency"]
    printed = terminal(
        "fit", *reading, *model, *events, *weights, "--describe", "x,site", "-o", "out"
    )
    assert "Outcomes score, falls" in printed
    members = joint(entry="entry").groups[0].outcomes
    members |= {"score": tm.Gaussian(2, LINE), "died": members["moved"]}
    expected = fit(tm.Mixture(tm.Joint(members)), cohort().weighted("times", "frequency"))
    assert tm.load("out/model.torchmix").bic == pytest.approx(expected.bic, abs=0.01)
    for table, outcomes in {"curves": "score falls", "survival": "died moved"}.items():
        assert pd.read_csv(f"out/{table}.csv")["outcome"].unique().tolist() == outcomes.split()
    assert len(pd.read_csv("out/imputed.csv")) == visits()[["score", "falls"]].isna().sum().sum()
    assert pd.read_csv("out/characteristics.csv")["level"].count() == 4
    terminal("predict", "out", "visits.csv", "-o", "new.csv")
    assert pd.read_csv("new.csv")["cluster"].equals(pd.read_csv("out/assignments.csv")["cluster"])
    assert "one for each" in terminal("fit", *reading, "--family", "a,b,c", "-o", "other", code=1)
    assert "--entry cannot" in terminal("fit", *reading, "--entry", "x", "-o", "other", code=1)


def test_a_figure_has_a_row_for_each_outcome():
    rows = fitted("entry").plot().subfigs
    assert [(row.get_suptitle(), len(row.get_axes())) for row in rows] == [
        ("score", 2),
        ("falls", 2),
    ]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tm.Joint({"a": tm.Gaussian(2), "b": tm.Gaussian(3)}), "'a: 2', 'b: 3'"),
        (lambda: tm.Joint([tm.Gaussian(2)]), "takes a dict"),
        (lambda: tm.Mixture(tm.Survival(2, "exit")), "outcome of a Joint"),
        (lambda: tm.Mixture(tm.Joint({"a": tm.Gaussian(1)}), tm.Gaussian(1)), "same outcomes"),
        (lambda: fit(tm.Mixture(tm.Gaussian(1, LINE)), cohort()), "'score', 'falls'.*tm.Joint"),
        (
            lambda: fit(tm.Mixture(tm.Joint({"scor": tm.Gaussian(1)})), cohort()),
            "no outcome 'scor'",
        ),
        (lambda: fit(joint(), cohort(visits().assign(falls=np.nan))), "'falls'.*no usable value"),
        (lambda: fit(joint(), cohort(visits().assign(falls=0.5))), "'falls'"),
        (lambda: cohort(value=["score", "score"]), "distinct"),
        (lambda: cohort(value=["score", "site"]), "'site' holds 'north'"),
    ],
)
def test_bad_models_and_data_are_refused(build, message):
    with pytest.raises(tm.TorchmixError, match=message):
        build()
