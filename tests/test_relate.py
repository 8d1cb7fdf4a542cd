"""Classes against other variables, corrected for misclassification."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchmix as tm
from experiments.studies.relate import MODEL, recover, simulate

from .cohorts import MODELS, cohort, fit, visits

pytestmark = pytest.mark.filterwarnings("ignore::torchmix.TorchmixWarning")
FIGURES = ["estimate", "std_error"]


@functools.cache
def fitted(separation=2.0):
    data = simulate(600, separation, 0)
    data.units["kind"] = np.where(
        data.units["outcome"] > 1.5, "high", np.where(data.units["event"], "ill", "low")
    )
    data.units["times"] = np.arange(600) % 3 + 1
    return fit(MODEL, data, data.units["component"])


def stepmix(result, structural, correction, column, **options):
    """Its third step, on this fit's posterior."""
    from stepmix import StepMix

    class Given(StepMix):
        def predict_proba_class(self, X, Y=None):
            return result.probabilities.to_numpy()

    quiet = {"verbose": 0, "progress_bar": 0, "abs_tol": 1e-14, "random_state": 0}
    model = Given(
        3,
        n_steps=3,
        measurement="gaussian_unit",
        structural=structural,
        correction=correction,
        **quiet,
        **options,
    )
    model.fit(result.data.values.numpy(), result.data.units[[column]].to_numpy(float))
    return model.get_parameters()["structural"]


@pytest.mark.filterwarnings("ignore")
def test_estimates_equal_those_of_stepmix():
    result = fitted()
    means = stepmix(result, "gaussian_unit", "BCH", "outcome")["means"][:, 0]
    assert tm.relate(result, outcome="outcome").table["estimate"].tolist() == pytest.approx(means)
    newton = {"method": "newton-raphson", "lr": 1.0, "max_iter": 1}
    beta = stepmix(result, "covariate", "ML", "predictor", structural_params=newton)["beta"]
    table = tm.relate(result, predictors="predictor").table
    assert table["estimate"].to_numpy() == pytest.approx((beta[:-1] - beta[-1]).ravel(), abs=1e-4)
    assert table["odds_ratio"].to_numpy() == pytest.approx(np.exp(table["estimate"]))


def test_separated_classes_give_the_ordinary_figures():
    result = fitted(30.0)
    groups = result.data.units.groupby(result.labels)
    relation = tm.relate(result, outcome="outcome")
    errors = groups["outcome"].std(ddof=0) / np.sqrt(groups.size())
    expected = np.column_stack([groups["outcome"].mean(), errors])
    assert relation.table[FIGURES].to_numpy() == pytest.approx(expected)
    pooled = np.average(expected[:, 0], weights=errors**-2)
    statistic = (((expected[:, 0] - pooled) / errors) ** 2).sum()
    assert (relation.test.statistic, relation.test.df) == (pytest.approx(statistic), 2)
    assert relation.test.p_value == pytest.approx(stats.chi2.sf(statistic, 2))
    shares = tm.relate(result, outcome="kind")
    counts = pd.crosstab(result.data.units["kind"], result.labels)
    assert shares.table["estimate"].to_numpy() == pytest.approx(
        (counts / counts.sum()).to_numpy().ravel()
    )
    assert shares.test.df == 4
    cells = pd.crosstab(result.labels, result.data.units["event"]).to_numpy()[[1, 0]]
    row = tm.relate(result, predictors="event", reference=0).table.iloc[1]
    assert row["odds_ratio"] == pytest.approx(cells[0, 1] * cells[1, 0] / cells[0, 0] / cells[1, 1])
    assert row["std_error"] == pytest.approx(np.sqrt((1 / cells).sum()))


@pytest.mark.parametrize("question", [{"outcome": "later"}, {"predictors": "later"}], ids=str)
def test_errors_are_those_of_both_steps_refitted(question):
    """A small change of a unit's weight, through the mixture's fit too, gives its influence."""
    frame = visits(50, 3)
    frame["later"] = (frame["label"] + np.sin(frame["unit"] * 2.0)).mask(frame["unit"] % 10 == 0)
    members = MODELS["entry"].groups[0].outcomes
    model = tm.Mixture(
        tm.Joint(
            {
                "falls": members["falls"],
                "moved": tm.Survival(2, "exit", "entry", "piecewise", knots=[]),
            }
        )
    )

    def table(weights, start):
        data = cohort(frame.assign(weight=weights[frame["unit"]]), "falls").weighted("weight")
        result = fit(model, data, data.units["label"] if start is None else start, tol=1e-15)
        return result, tm.relate(result, **question).table

    weights = 1 + np.arange(50) % 3 / 2
    result, found = table(weights, None)
    step = 1e-3
    changed = (table(weights * (1 + step * own), result.probabilities)[1] for own in np.eye(50))
    influence = np.array([own["estimate"] - found["estimate"] for own in changed]) / step
    expected = np.sqrt((influence**2).sum(0) * 50 / 49)
    assert found["std_error"].to_numpy() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("question", [{"outcome": "kind"}, {"predictors": "predictor"}], ids=str)
def test_frequency_weights_equal_repeated_units(question):
    data = fitted().data
    repeated = data[np.arange(600).repeat(data.units["times"])]
    found, expected = (
        tm.relate(fit(MODEL, own, own.units["component"].to_numpy()), **question)
        for own in (data.weighted("times", "frequency"), repeated)
    )
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-4)
    assert found.test.statistic == pytest.approx(expected.test.statistic, rel=1e-4)


def test_the_correction_removes_the_bias_of_hard_labels():
    table = recover(units=20_000, separation=2.0, datasets=1, seed=0)
    assert table["bias"].abs().max() < 0.08 < 0.15 < -table["bias_hard"].max()


def test_further_columns_come_by_id_and_a_fit_without_data_says_what_it_lacks(tmp_path):
    result = fitted()
    extra = result.data.units[["outcome"]].rename(columns={"outcome": "new"})[::-1]
    expected = tm.relate(result, outcome="outcome").table
    assert tm.relate(result, outcome="new", data=extra).table.equals(expected)
    assert "Left out 100 units" in tm.relate(result, outcome="new", data=extra[100:]).warnings[0]
    bare = tm.load(result.save(tmp_path / "fit", include_data=False))
    relation = tm.relate(bare, outcome="new", data=extra)
    assert relation.table["estimate"].equals(expected["estimate"])
    assert "take the mixture as known" in relation.warnings[0]


def test_separation_is_flagged():
    result = fitted(30.0)
    extra = pd.DataFrame({"only": (result.labels == 0) & (np.arange(600) % 2 == 0)})
    relation = tm.relate(result, predictors="only", data=extra)
    assert "zero or infinite" in relation.warnings[0]
    assert relation.table["std_error"].isna().all()
    assert relation.plot().axes


def test_the_report_describes_the_classes(tmp_path):
    result = fitted()
    page = result.report(tmp_path / "report.html", describe=["outcome", "kind"]).read_text()
    row = tm.relate(result, outcome="outcome").table.iloc[1]
    assert f"{row['estimate']:.4g} ({row['std_error']:.2g})" in page
    axes = tm.relate(result, predictors="predictor").plot().axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == [
        f"predictor, cluster {k}" for k in (0, 1)
    ]


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"outcome": "nothing"}, "no column 'nothing'. They have: .*'outcome'"),
        ({"predictors": "predictor + nothing"}, "no column 'nothing'"),
        ({"predictors": "predictor + I(2 * predictor)"}, "collinear"),
        ({"outcome": "outcome", "predictors": "event"}, "either"),
        ({"outcome": "outcome", "reference": 0}, "no reference"),
        ({"outcome": "time"}, "varies within unit '0'"),
        ({"outcome": "a", "data": pd.DataFrame({"a": [1]}, ["z"])}, "indexed by the fit's ids"),
    ],
)
def test_bad_questions_are_refused(question, message):
    with pytest.raises(tm.TorchmixError, match=message):
        tm.relate(fitted(), **question)


def test_the_test_of_proportions_holds_its_size_with_a_small_class():
    rng = np.random.default_rng(1)
    labels = np.repeat([0, 1, 2], [200, 80, 20])
    data = tm.Profiles.from_matrix(rng.normal(2.5 * labels[:, None], 1, (300, 4)))
    result = fit(MODEL, data, labels)
    sites = (pd.DataFrame({"v": rng.choice(list("abcdefghij"), 300)}) for _ in range(40))
    relations = [tm.relate(result, "v", data=own) for own in sites]
    assert sum(own.test.p_value < 0.05 for own in relations) <= 6
    assert "p is rough" in relations[0].warnings[-1]
    rare = tm.relate(result, "v", data=pd.DataFrame({"v": np.arange(300) < 30})).table.iloc[2]
    wilson = stats.binomtest(0, 20).proportion_ci(method="wilson").high
    assert [rare["lower"], rare["upper"]] == pytest.approx([0, wilson], abs=0.02)


def test_an_outcome_that_is_missing_by_the_clustered_values_stays_unbiased():
    data = simulate(30_000, 1.7, 0)
    data.units["outcome"] = data.units["outcome"].where(data.values[:, -1].numpy() < 1)
    table = tm.relate(fit(MODEL, data, data.units["component"], tol=1e-9), "outcome").table
    assert ((table["estimate"] - [0, 1, 2]) / table["std_error"]).abs().max() < 3


def test_row_numbers_are_not_taken_for_ids():
    data = fitted().data
    numbered = tm.Profiles.from_matrix(data.values, ids=np.arange(1, 601))
    result = fit(MODEL, numbered, data.units["component"].to_numpy())
    extra = pd.DataFrame({"ID": np.arange(1.0, 601), "v": data.units["outcome"]}).rename_axis(None)
    with pytest.raises(tm.TorchmixError, match="set_index"):
        tm.relate(result, "v", data=extra)
    found = tm.relate(result, "v", data=extra.set_index("ID")).table
    pd.testing.assert_frame_equal(found, tm.relate(fitted(), "outcome").table)


def test_kinds_of_variables_and_empty_noise():
    data = fitted().data
    groups = [*MODEL.groups, tm.UniformNoise(max_weight=1e-6)]
    result = fit(
        tm.Mixture(*groups, membership="predictor"), data, data.units["component"], tol=1e-8
    )
    levels = ["low", "ill", "high"]
    extra = data.units.assign(
        kind=pd.Categorical(data.units["kind"], levels, ordered=True),
        span=pd.to_timedelta(data.units["outcome"], "D"),
        dose=5.3,
    )
    assert tm.relate(result, "kind", data=extra).table["level"].unique().tolist() == levels
    expected = tm.relate(result, "outcome").table
    pd.testing.assert_frame_equal(tm.relate(result, "span", data=extra).table, expected)
    odds = tm.relate(result, predictors="predictor", data=extra)
    assert odds.table["component"].unique().tolist() == [0, 1]
    assert "itself uses 'predictor'" in odds.warnings[-1]
    with pytest.raises(tm.TorchmixError, match="'dose' is the same for every unit"):
        tm.relate(result, "dose", data=extra)


def test_a_column_that_one_class_lacks_costs_the_report_no_other(tmp_path):
    result = fitted()
    result.data.units["some"] = result.data.units["outcome"].where(result.labels != 1)
    page = result.report(tmp_path / "report.html", describe=["some", "event"]).read_text()
    assert "No unit of component 1 has a value" in page and ">event</td>" in page
