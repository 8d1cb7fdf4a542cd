"""Transformed and generalised outcomes against lme4, glmmTMB, ordinal, pscl, survival and lcmm."""

import pandas as pd
import pytest

import torchmix as tm
from torchmix.means import Linear

RE = tm.RandomEffects
AGE_SEX = Linear("age65 + male")
SPLINE = tm.transforms.Spline([2, 6, 12])
TIED = {"covariance": tm.covariances.Spherical(tied=True), "random": RE("1 + age65", tied=True)}

CASES = {
    "binary_intercept": ("present", tm.Binomial(1, Linear("week + treatment"), random=RE("1"))),
    "poisson_intercept": ("CESD", tm.Poisson(1, AGE_SEX, random=RE("1"))),
    "negative_binomial_slope_laplace": (
        "CESD",
        tm.NegativeBinomial(1, AGE_SEX, random=RE("1 + age65"), nodes=1),
    ),
    "zero_inflated_poisson": ("CESD", tm.Poisson(1, AGE_SEX, zero_inflation="age65")),
    "zero_inflated_negative_binomial": (
        "CESD",
        tm.NegativeBinomial(1, AGE_SEX, zero_inflation="1"),
    ),
    "ordinal_probit_intercept": ("HIER", tm.Ordinal(1, AGE_SEX, random=RE("1"))),
    "ordinal_logit_intercept": ("HIER", tm.Ordinal(1, AGE_SEX, "logit", RE("1"))),
    "censored_normal": ("MMSE", tm.Censored(1, Linear("age65 + CEP"), lower=0, upper=30)),
    "spline_transform_1": ("CESD", tm.Gaussian(1, AGE_SEX, **TIED, transform=SPLINE)),
    "spline_transform_2": (
        "CESD",
        tm.Gaussian(2, Linear("age65"), **TIED, shared="male", transform=SPLINE),
    ),
}


def outcome(shared, value):
    if value == "present":
        return tm.read(shared.data("bacteria.csv"), unit="child", time="week", value=value)
    frame = pd.read_csv(shared.data("paquid_full.csv"))
    frame["age65"] = (frame["age"] - 65) / 10
    return tm.Profiles.from_long(frame, unit="ID", time="age65", value=value)


def our_name(name):
    name = name.replace("(Intercept)", "Intercept").replace("count_", "").replace("zero_", "zero:")
    if name.startswith("treatment"):
        return f"treatment[T.{name.removeprefix('treatment')}]"
    return f"threshold[{name}]" if "|" in name else name


@pytest.mark.parametrize("name", CASES)
def test_default_settings_reach_the_reference(shared, name):
    expected = shared.reference("outcomes")["fits"][name]
    value, group = CASES[name]
    fit = tm.EMTrainer(seed=0).fit(tm.Mixture(group), outcome(shared, value))
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.01)
    assert fit.n_parameters == expected["n_parameters"]
    table = fit.parameters().set_index("name")
    for term, error in expected.get("standard_errors", {}).items():
        row = table.loc[our_name(term)]
        assert row["std_error"] == pytest.approx(error, rel=0.02)
        assert row["estimate"] == pytest.approx(expected["estimates"][term], abs=0.02 * error)
    if "random_sd" in expected:
        variance = table.loc["random_variance[Intercept]", "estimate"]
        assert variance**0.5 == pytest.approx(expected["random_sd"], rel=0.005)


def test_the_two_class_spline_link_from_its_labels(shared):
    expected = shared.reference("outcomes")["fits"]["spline_transform_2"]
    labels = pd.Series(expected["start_labels"]["label"], expected["start_labels"]["id"])
    value, group = CASES["spline_transform_2"]
    fit = tm.EMTrainer().fit(tm.Mixture(group), outcome(shared, value), labels)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.01)


@pytest.mark.parametrize(
    "group",
    [
        tm.Censored(3, tm.means.Polynomial(2), 0, 30, RE("1")),
        tm.Gaussian(3, tm.means.Polynomial(2), **TIED, transform=tm.transforms.Spline()),
        tm.Gaussian(3, tm.means.Polynomial(2), **TIED, transform=tm.transforms.YeoJohnson()),
    ],
    ids=["censored", "spline", "yeo-johnson"],
)
def test_everything_said_of_mmse_stays_between_0_and_30(shared, group):
    data = outcome(shared, "MMSE")
    fit = tm.EMTrainer(seed=0, starts=4).fit(tm.Mixture(group), data)
    bands = fit.bands([-1, 0, 1, 2, 3, 4, 6])
    courses = fit.trajectories(times=[0, 5])
    for values in (
        bands[["mean", "lower", "upper"]].dropna().to_numpy(),
        courses[["fitted", "predicted"]].to_numpy(),
        fit.impute().values.numpy(),
        fit.model.sample(data).to_frame()["MMSE"].dropna().to_numpy(),
    ):
        assert -1e-9 <= values.min() < values.max() <= 30 + 1e-9
