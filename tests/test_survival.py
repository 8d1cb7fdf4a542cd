"""Times to events, against R's survival package and lcmm."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import torchmix as tm
from experiments.studies import dropout
from torchmix.results._kaplan_meier import kaplan_meier

from . import cohorts
from .cohorts import LINE, R, cohort, fit, fitted, joint, parameters_of, pbcseq, visits

pytestmark = pytest.mark.filterwarnings("ignore::torchmix.TorchmixWarning")


def alone(*events, **options):
    return tm.Mixture(tm.Joint({name: tm.Survival(1, **options) for name in events}))


def test_one_weibull_class_beside_a_mixed_model_equals_survreg_and_lme():
    members = {
        "log_bili": tm.Gaussian(1, LINE, random=tm.RandomEffects("1 + year")),
        "died": tm.Survival(1, time="exit", shared="age + sex"),
    }
    # R's first level of sex is m.
    result = fit(tm.Mixture(tm.Joint(members)), pbcseq(sex=lambda f: f["sex"] == "f"))
    table = result.parameters().set_index("name")
    weibull = R["weibull"]
    expected = [*R["mixed"]["estimates"], weibull["shape"], weibull["scale"], *weibull["effects"]]
    names = [
        "log_bili:Intercept",
        "log_bili:year",
        "died:shape",
        "died:scale",
        "died:age",
        "died:sex",
    ]
    assert table["estimate"][names].tolist() == pytest.approx(expected, rel=1e-4)
    assert table["std_error"]["died:shape"] == pytest.approx(weibull["shape_error"], rel=1e-4)
    total = weibull["log_likelihood"] + R["mixed"]["log_likelihood"]
    assert result.log_likelihood == pytest.approx(total, abs=1e-4)


def test_a_piecewise_hazard_equals_the_poisson_regression():
    model = alone("died", time="exit", hazard="piecewise", shared="age", knots=[2, 5])
    table = fit(model, pbcseq()).parameters()
    assert table["name"][:3].tolist() == [f"died:hazard({e}]" for e in ("0, 2", "2, 5", "5, inf")]
    slopes = np.append(table["estimate"][:3], 1)
    estimates = np.append(np.log(slopes[:3]), table["estimate"][3])
    assert estimates == pytest.approx(R["piecewise"]["estimates"], rel=1e-6)
    assert (table["std_error"] / slopes).tolist() == pytest.approx(
        R["piecewise"]["errors"], rel=1e-4
    )


def test_the_plotted_steps_are_the_weighted_kaplan_meier_curve():
    data = pbcseq(end=lambda f: f["age"] + f["exit"]).weighted("weight")
    result = fit(alone("died", time="end", entry="age", hazard="piecewise", shared="sex"), data)
    ((observed, expected),) = kaplan_meier(result, "died")
    assert observed.asof([45.0, 55, 65]).tolist() == pytest.approx(R["kaplan_meier"], rel=1e-6)
    assert expected.asof([45.0, 55, 65]).tolist() == pytest.approx(R["kaplan_meier"], abs=0.06)
    assert len(result.plot("survival").axes[0].lines) == 2


def test_competing_risks_share_the_events_as_aalen_and_johansen_do():
    model = alone("transplanted", "died", time="exit", hazard="piecewise", knots=[2, 4, 6, 8])
    risks = fit(model, pbcseq()).risk(8, landmark=0)
    assert risks["risk"][:2].tolist() == pytest.approx(R["incidence"], abs=0.005)


@pytest.mark.parametrize("name", ["entry", "piecewise entry membership"])
def test_a_risk_uses_the_visits_up_to_the_landmark(name):
    result = fitted(name)
    frame = visits()
    rows = frame[frame["unit"] == frame.groupby("unit").size().idxmax()]
    unit = rows.iloc[0]
    landmark = unit["entry"] + 2.5
    components = [parameters_of(result, k) for k in range(2)]
    logs = cohorts.log_prior(components, unit)
    incidences = []
    for k, p in enumerate(components):
        origins = {e: frame.dropna(subset=e)["entry"].min() for e in ("died", "moved")}
        (rate, died), (_, moved) = (cohorts.hazard(p, e, unit, own) for e, own in origins.items())
        before = died(landmark) + moved(landmark)
        logs[k] += cohorts.of_visits(p, rows[rows["time"] <= landmark]) - before

        def density(t, rate=rate, died=died, moved=moved, before=before):
            return rate(t) * np.exp(before - died(t) - moved(t))

        incidences.append(integrate.quad(density, landmark, landmark + 3)[0])
    new = cohort(rows.drop(columns=["died", "moved", "exit", "entry"]))
    found = result.risk([0, 3], new, landmark=landmark).query("outcome == 'died'")["risk"]
    assert found.tolist() == pytest.approx([0, special.softmax(logs) @ incidences], abs=1e-4)
    assert result.risk(3, new)["landmark"][0] == rows.dropna(subset="score")["time"].max()


def test_survival_curves_follow_from_the_parameters():
    result = fitted("entry")
    p = parameters_of(result, 1)
    row = result.survival([0, 4], at={"x": 1.0}).query("outcome == 'died' and component == 1")
    expected = np.exp(-((4 / p["died:scale"]) ** p["died:shape"]) * np.exp(p["died:x"]))
    assert row["survival"].tolist() == pytest.approx([1, expected])
    assert (row["lower"] <= row["survival"]).all() and (row["upper"] <= 1).all()


@pytest.mark.parametrize("hazard", ["weibull", "piecewise"])
def test_a_class_without_events_is_named(hazard):
    frame = visits()
    frame["score"] += 30 * frame["label"]
    frame["died"] *= frame["label"]
    data = cohort(frame.dropna(subset="score"))
    result = fit(joint(hazard=hazard), data, data.units["label"], tol=1e-9)
    assert "No unit of component 0 has the event 'died', so" in " ".join(result.warnings)
    table = result.parameters()
    own = table["name"].str.match("died:[sh]") & (table["component"] == 0)
    assert np.isfinite(table["estimate"]).all()
    assert table["std_error"][own].isna().all()
    assert table["std_error"][~table["name"].str.contains("hazard") & ~own].notna().all()
    assert np.isfinite(result.survival().select_dtypes("number")).all(axis=None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"entry": 99.0}, "unit '5', the exit, .* is before the entry, 99. Correct"),
        ({"died": 1, "entry": 0, "exit": 1e-3}, "unit '5', a visit at .* after the event.*Remove"),
        ({"died": "vary"}, "event 'died' varies within unit '5'. Give"),
        ({"exit": "vary"}, "exit time 'exit' varies within unit '5'. Give"),
        ({"x": "vary"}, "covariate 'x' varies within unit '5'"),
        ({"died": 1, "entry": 50, "exit": 50}, "unit '5', the event 'died' is at the entry"),
        ({"died": 2}, "unit '5', the event 'died' is 2. Code 1"),
        ({"entry": -1.0}, "unit '5'.*negative time"),
        ({"exit": np.inf}, "unit '5' is 'inf'"),
    ],
)
def test_a_bad_follow_up_names_its_unit_and_the_remedy(changes, message):
    frame = visits()
    rows = frame["unit"] == 5
    for name, value in changes.items():
        frame.loc[rows, name] = np.arange(rows.sum()) % 2 if value == "vary" else value
    with pytest.raises(tm.TorchmixError, match=message):
        fit(joint(entry="entry"), cohort(frame))


def test_hazards_that_cannot_be_estimated_are_refused():
    with pytest.raises(tm.TorchmixError, match="No unit has the event 'died'"):
        fit(joint(), cohort(visits().assign(died=0)))
    with pytest.raises(tm.TorchmixError, match=r"Nobody is at risk in the interval \(50, inf\]"):
        fit(joint(hazard="piecewise", knots=[3, 50]), cohort())
    with pytest.raises(tm.TorchmixError, match="knots= belongs"):
        joint(knots=[3])


def test_the_joint_model_covers_the_truth_where_dropout_depends_on_the_class():
    table = dropout.compare(patients=1500, datasets=1, seed=0).query("model == 'joint'")
    assert len(table) == 10
    assert (table["error"] / table["std_error"]).abs().max() < 3


def lcmm_model(name):
    k = int(name[-1])
    errors = tm.covariances.Spherical(tied=True)

    def gaussian(random, **options):
        return tm.Gaussian(k, LINE, errors, tm.RandomEffects(random, tied=True), **options)

    if name == "two_outcomes_2":
        return {"IST": gaussian("1 + age65"), "BVRT": gaussian("1")}
    dementia = tm.Survival(k, time="agedem", entry="age_init", shared="CEP + male")
    return {"IST": gaussian("1 + age65", shared="CEP"), "dem": dementia}


@pytest.mark.parametrize("name", ["two_outcomes_2", "joint_weibull_1", "joint_weibull_2"])
def test_joint_models_equal_lcmm(name, shared):
    reference = shared.reference("outcomes")["fits"][name]
    members = lcmm_model(name)
    value = [each for each in members if each != "dem"]
    data = tm.read(shared.data(reference["data"]), unit="ID", time="age65", value=value)
    model = tm.Mixture(tm.Joint(members))
    labels = reference.get("start_labels")
    given = tm.EMTrainer().fit(model, data, labels and pd.Series(labels["label"], labels["id"]))
    assert given.log_likelihood == pytest.approx(reference["log_likelihood"], abs=0.01)
    assert given.n_parameters == reference["n_parameters"]
    assert tm.EMTrainer(seed=0).fit(model, data).log_likelihood > reference["log_likelihood"] - 0.01
    if "dem" in members:
        with pytest.raises(tm.TorchmixError, match="Give landmark="):
            given.risk(5)


def test_a_risk_keeps_an_entry_that_is_also_a_covariate():
    def risks(column):
        members = {
            "score": tm.Gaussian(2, LINE),
            "died": tm.Survival(2, "exit", "entry", shared=column),
        }
        data = cohort(visits().eval("copy = entry"), "score")
        return fit(tm.Mixture(tm.Joint(members)), data, data.units["label"], tol=1e-8).risk(3)

    pd.testing.assert_frame_equal(risks("entry"), risks("copy"))


def test_a_far_horizon_gives_the_lifetime_risk():
    result = fitted("weibull")
    near, far = (result.risk(h, result.data[:5], landmark=1)["risk"] for h in (200, 1e6))
    assert far.to_numpy() == pytest.approx(near, abs=1e-3)
    assert far.sum() == pytest.approx(5)


def test_later_visits_take_no_part_in_standardising():
    members = {"score": tm.Gaussian(2, LINE), "died": tm.Survival(2, "exit")}
    frame = visits()
    result = fit(tm.Mixture(tm.Joint(members)), cohort(frame, "score").standardize(), tol=1e-6)
    early = frame.assign(score=frame["score"].where(frame["time"] <= 4))
    whole, cut = (result.risk(2, cohort(own, "score"), landmark=4) for own in (frame, early))
    pd.testing.assert_frame_equal(whole, cut)
    with pytest.warns(tm.TorchmixWarning, match="standardised with their later visits"):
        result.risk(2, landmark=4)


def test_visits_may_count_time_in_another_way():
    data = cohort(visits().eval("time = 60 + time"))
    result = fit(joint(), data, data.units["label"])
    assert result.log_likelihood == pytest.approx(fitted("weibull").log_likelihood)
    assert result.model.sample(data).values.isnan().equal(data.values.isnan())
    assert "died: Left out the follow-up of 13 units with no status" in " ".join(result.warnings)
    with pytest.raises(tm.TorchmixError, match="Give landmark="):
        result.risk(2)


def test_fits_of_other_follow_up_are_not_tested_against_each_other():
    longer = cohort(visits().eval("exit = 3 * exit"))
    larger = fit(joint(membership="x"), longer, longer.units["label"], tol=1e-6)
    with pytest.raises(tm.TorchmixError, match="different data"):
        tm.likelihood_ratio_test(fitted("weibull"), larger)
