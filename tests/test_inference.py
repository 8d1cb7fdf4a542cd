"""Standard errors, tests, imputation and random effects, against textbook formulas."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchmix as tm
from experiments.studies import mixed
from torchmix import covariances as cov
from torchmix import means
from torchmix.mixture._copies import clone
from torchmix.mixture._encoding import blocks_for, dataset_for

from . import oracle
from .zoo import fitted

RNG = np.random.default_rng(0)
TIME = np.arange(6.0)
DESIGN = np.column_stack([np.ones(6), TIME])
LINES = 100 + 2 * TIME + RNG.normal(0, 1, (80, 1)) + RNG.normal(0, 1, (80, 6))


def fit(values, *groups, init=None):
    data = values if isinstance(values, tm.Profiles) else tm.Profiles.from_matrix(values)
    return tm.EMTrainer(seed=0, starts=4, tol=1e-12).fit(tm.Mixture(*groups), data, init)


def test_errors_bands_and_sandwich_equal_those_of_least_squares():
    result = fit(LINES, tm.Gaussian(1, means.Polynomial(1)))
    residuals = LINES - np.polyval(np.polyfit(TIME, LINES.mean(0), 1), TIME)
    bread, variance = np.linalg.inv(80 * DESIGN.T @ DESIGN), residuals.var()
    assert result.covariance().to_numpy()[:2, :2] == pytest.approx(variance * bread)
    table = result.parameters(level=0.9)
    assert table["std_error"].iloc[2] == pytest.approx(variance * np.sqrt(2 / 480))
    assert table["upper"].iloc[2] == pytest.approx(
        variance * np.exp(stats.norm.ppf(0.95) * np.sqrt(2 / 480))
    )
    errors = np.sqrt(np.diag(DESIGN @ bread @ DESIGN.T) * variance)
    bands = result.bands()
    assert (bands["upper"] - bands["mean"]).to_numpy() == pytest.approx(
        stats.norm.ppf(0.975) * errors
    )
    scores = residuals @ DESIGN
    assert result.covariance(sandwich=True).to_numpy()[:2, :2] == pytest.approx(
        bread @ scores.T @ scores @ bread
    )


def test_penalised_bands_have_the_effective_degrees_of_freedom():
    data = tm.Profiles.from_matrix(np.sin(np.arange(12) / 3) + RNG.normal(0, 1, (200, 12)))
    result = fit(data, tm.Gaussian(1, means.ThinPlate()))
    leverage = (
        200 * (result.bands()["std_error"] ** 2).sum() / result.parameters()["estimate"].iloc[-1]
    )
    assert leverage == pytest.approx(result.edf[0], rel=1e-3)
    assert result.edf[0] < 9


def test_the_penalised_sandwich_equals_that_of_ridge_regression():
    rng = np.random.default_rng(1)
    time = np.arange(12.0)
    values = np.sin(time / 3) + rng.normal(0, 1, (60, 1)) + rng.normal(0, 1, (60, 12))
    result = fit(values, tm.Gaussian(1, means.ThinPlate(df=8)))
    mean = result.model.groups[0].mean
    design = mean.design(pd.DataFrame({"<time>": time}))
    curve = result.curves()[0].to_numpy()
    residuals = values - curve
    variance = result.parameters()["estimate"].iloc[-1]
    scores = np.column_stack(
        [residuals @ design / variance, ((residuals**2).sum(1) / variance - 12) / 2]
    )
    # In (coefficients, log variance). At the optimum the score equals the penalty's gradient.
    coefficients = np.linalg.lstsq(design, curve, rcond=None)[0]
    gradient = scores.sum(0)[:-1]
    (penalty,) = mean.penalties()
    roughness = np.zeros(9)
    roughness[penalty.columns] = penalty.weights
    pull = roughness[:-1] * coefficients
    ridge = np.diag(roughness) * (gradient @ pull) / (pull @ pull)
    information = np.block(
        [
            [60 * design.T @ design / variance, gradient[:, None]],
            [gradient, (residuals**2).sum() / variance / 2],
        ]
    )
    bread = np.linalg.inv(information + ridge)
    covariance = (bread @ (scores.T @ scores + ridge) @ bread)[:-1, :-1]
    assert result.edf[0] < 7
    assert result.bands(sandwich=True)["std_error"].to_numpy() == pytest.approx(
        np.sqrt(np.diag(design @ covariance @ design.T)), rel=1e-4
    )


def test_sandwich_bands_equal_the_plain_ones_where_the_model_is_right():
    values = 0.05 * np.sin(np.arange(12) / 2) + np.random.default_rng(2).normal(size=(4000, 12))
    result = fit(values, tm.Gaussian(1, means.ThinPlate()))
    assert result.bands(sandwich=True)["std_error"].to_numpy() == pytest.approx(
        result.bands()["std_error"].to_numpy(), rel=0.03
    )


@pytest.mark.parametrize("name", ["ragged car1 penalised", "student", "negative binomial"])
def test_the_information_equals_finite_differences(name):
    result = fitted(name)
    model = clone(result._density)
    parameters = list(model.parameters())
    center = torch.nn.utils.parameters_to_vector(parameters).detach()
    direction = torch.tensor(RNG.normal(size=len(center)))

    def at(step):
        torch.nn.utils.vector_to_parameters(center + step * direction, parameters)
        return sum(
            float(model.log_joint(block).detach().logsumexp(1).sum())
            for block in blocks_for(model, dataset_for(model, result._table))
        )

    expected = -(at(1e-4) - 2 * at(0) + at(-1e-4)) / 1e-8
    assert (
        direction.numpy() @ result.information().observed.to_numpy() @ direction.numpy()
        == pytest.approx(expected, rel=1e-4)
    )


def test_contrasts_of_separated_components():
    result = fit(
        np.vstack([LINES, LINES[:40] + 50 + 0.1 * TIME]), tm.Gaussian(2, means.Polynomial(1))
    )
    table, contrast = (
        result.parameters().query("name == 'time'"),
        result.contrast(0, 1, ["Intercept", "time"]).set_index("name"),
    )
    z = -table["estimate"].diff().iloc[1] / np.hypot(*table["std_error"])
    assert contrast.loc["time", "p_value"] == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert (contrast.loc["all", "df"], contrast.loc["all", "p_value"]) == (2, pytest.approx(0))


def test_likelihood_ratio_test():
    small, large = (fit(LINES, tm.Gaussian(1, means.Polynomial(degree))) for degree in (1, 3))
    squares = [
        ((LINES - np.polyval(np.polyfit(TIME, LINES.mean(0), d), TIME)) ** 2).sum() for d in (1, 3)
    ]
    assert tm.likelihood_ratio_test(small, large).p_value == pytest.approx(
        stats.chi2(2).sf(480 * np.log(squares[0] / squares[1]))
    )
    with pytest.raises(tm.TorchmixError, match="bootstrap_test"):
        tm.likelihood_ratio_test(small, fit(LINES, tm.Gaussian(2, means.Polynomial(1))))


def test_a_zero_variance_is_named_and_the_other_errors_stand():
    noise = RNG.normal(size=(60, 6))
    values = TIME + noise - 0.5 * noise.mean(1, keepdims=True)
    with pytest.warns(tm.TorchmixWarning, match="boundary.*random_variance"):
        result = fit(values, tm.Gaussian(1, means.Polynomial(1), random=tm.RandomEffects("1")))
    table, plain = (
        result.parameters(),
        fit(values, tm.Gaussian(1, means.Polynomial(1))).parameters(),
    )
    assert len(result.history) < 30
    assert table["note"].tolist() == ["", "", "", "on the boundary of its range"]
    assert table["std_error"].tolist() == pytest.approx(
        [*plain["std_error"], np.nan], rel=1e-4, nan_ok=True
    )


def test_information_that_is_not_positive_definite_is_named():
    twins = fit(LINES, tm.Gaussian(2, means.Polynomial(1)), init=np.full((80, 2), 0.5))
    with pytest.warns(tm.TorchmixWarning, match="not positive definite"):
        table = twins.parameters()
    assert table.query("name == 'weight'")["std_error"].isna().all()


def test_intervals_cover():
    assert 0.9 < mixed.coverage(25, seed=0)["covered"].mean() < 0.99


def test_the_delirium_courses_are_recovered():
    data = tm.simulate.delirium(6000, seed=1)
    model = tm.Mixture(tm.Gaussian(5, means.Polynomial(1), cov.AR1(), tm.RandomEffects("1")))
    table = tm.EMTrainer(tol=1e-8).fit(model, data, data.units["component"]).parameters()
    truth = tm.simulate._patients._COURSES[:, [0, 1, 2, 3, 5, 4]].ravel()
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["std_error"]).all()
    assert table.query("name == 'time'")["std_error"].max() < 0.03


def test_diagnostics_follow_their_formulas():
    result = fitted("negative binomial")
    p, diagnostics = result.probabilities.to_numpy(), result.diagnostics()
    average = pd.Series(p.max(1)).groupby(p.argmax(1)).mean().to_numpy()
    assert diagnostics.relative_entropy == pytest.approx(
        1 - special.entr(p).sum() / (len(p) * np.log(2))
    )
    assert diagnostics.classes["average_probability"].to_numpy() == pytest.approx(average)
    assert diagnostics.classes["odds_correct"].to_numpy() == pytest.approx(
        np.exp(special.logit(average) - special.logit(result.weights))
    )
    assert result.icl == pytest.approx(result.bic - 2 * np.log(p.max(1)).sum())
    assert (result.assign(0.999999) == -2).tolist() == (p.max(1) < 0.999999).tolist()


@pytest.mark.parametrize(
    "name", ["common correlation holes", "ar1 intercept penalised holes", "diagonal tied holes"]
)
def test_imputation_is_the_conditional_distribution(name):
    result = fitted(name)
    values, curves, rows = (
        result.data.values.numpy(),
        result.curves(),
        pd.DataFrame({"time": result.data.times}),
    )
    filled, deviations = result.impute().values.numpy(), result.impute_std().values.numpy()
    matrices = [
        oracle.covariance(group, p, rows, result.data.times)
        for group, p in oracle.by_component(result)
    ]
    for i, y in enumerate(values):
        o, first, second = ~np.isnan(y), 0, 0
        for k, v in enumerate(matrices):
            gain = v[:, o] @ np.linalg.inv(v[np.ix_(o, o)])
            mean = curves[k].to_numpy() + gain @ (y - curves[k].to_numpy())[o]
            first += result.probabilities.iloc[i, k] * mean
            second += result.probabilities.iloc[i, k] * (np.diag(v - gain @ v[o]) + mean**2)
        assert filled[i] == pytest.approx(first)
        assert deviations[i] ** 2 == pytest.approx(second - first**2, abs=1e-8)


def test_a_time_that_was_never_observed():
    values = LINES.copy()
    values[:, 2] = values[0, 4] = np.nan
    assert (
        not fit(values, tm.Gaussian(1, means.Polynomial(1), cov.AR1()))
        .impute()
        .values.isnan()
        .any()
    )
    with pytest.warns(tm.TorchmixWarning, match="80 values stay missing"):
        assert fit(values, tm.Gaussian(1, covariance=cov.Full())).impute().values[0, 4] > 100


def test_random_effects_and_forecasts_are_the_best_linear_predictors():
    result = fitted("ragged slopes")
    frame, effects, courses = (
        result.data.to_frame().dropna(subset="value"),
        result.random_effects(),
        result.trajectories(times=[14.0]),
    )
    for unit in (0, 3, 17):
        rows, forecast = frame[frame["unit"] == unit], 0
        for k, (group, p) in enumerate(oracle.by_component(result)):
            both = p["random_covariance[Intercept,time]"]
            psi = np.array(
                [[p["random_variance[Intercept]"], both], [both, p["random_variance[time]"]]]
            )
            residuals = rows["value"].to_numpy() - result.curves(rows["time"])[k].to_numpy()
            b = (
                psi
                @ np.vander(rows["time"], 2, True).T
                @ np.linalg.solve(oracle.covariance(group, p, rows, rows["time"]), residuals)
            )
            forecast += result.probabilities.loc[unit, k] * (
                result.curves([14])[k].item() + b @ [1, 14]
            )
            if k == result.labels[unit]:
                assert effects[effects["unit"] == unit]["estimate"].to_numpy() == pytest.approx(b)
        last = courses[courses["unit"] == unit].iloc[-1]
        assert (last["time"], last["fitted"], last["predicted"]) == pytest.approx(
            (14, forecast, forecast)
        )


def test_replicates_have_effects_and_forecasts_of_their_own():
    result = fitted("ragged nested")
    assert result.random_effects().query("unit == 0")["replicate"].tolist() == ["", "", "x", "y"]
    assert (
        result.trajectories(times=[12]).query("unit == 0 and time == 12")["fitted"].nunique() == 2
    )
