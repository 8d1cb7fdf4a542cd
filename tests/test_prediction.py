"""Imputed values, fitted values and forecasts against dense formulas, and their limits."""

import functools

import numpy as np
import pandas as pd
import pytest

import torchmix as tm
from torchmix import covariances as cov
from torchmix import means
from torchmix.mixture._encoding import dataset_for

from . import oracle
from .zoo import TIMES, Kernel, fitted

RE = tm.RandomEffects
LINE = means.Polynomial(1)
STEPS = np.r_[-1, TIMES, 13]  # the grid, continued by its first and its last step

ANY_TIME = {
    "spherical": cov.Spherical,
    "car1": cov.CAR1,
    "exchangeable": cov.Exchangeable,
    "squared exponential": cov.SquaredExponential,
    "custom": lambda: cov.Custom(Kernel()),
}
IN_STEPS = {"ar1": cov.AR1, "arma": functools.partial(cov.ARMA, 1, 1)}
FITTED_TIMES = {
    "diagonal": cov.Diagonal,
    "full": functools.partial(cov.Full, tied=True),
    "common correlation": cov.CommonCorrelation,
    "eigen": lambda: cov.Eigen("VEE"),
}
LAYERS = ANY_TIME | IN_STEPS | FITTED_TIMES
CASES = [
    *((name, variant) for name in LAYERS for variant in ("plain", "student and noise")),
    *((name, "random") for name in [*ANY_TIME, *IN_STEPS, "diagonal"]),
    *((name, "replicates") for name in ANY_TIME | IN_STEPS),
]


def fit(data, *groups, init=None, **options):
    return tm.EMTrainer(seed=0, starts=2, **options).fit(tm.Mixture(*groups), data, init)


def visits(ragged, replicates):
    """Units 0 to 4 miss their first, middle, last, all but one and all of their values."""
    rng = np.random.default_rng(0)
    runs = ["x", "y"] if replicates else ["x"]
    index = pd.MultiIndex.from_product([range(40), runs, TIMES], names=["unit", "run", "time"])
    frame = index.to_frame(index=False)
    unit, time = frame["unit"], frame["time"]
    factor = np.linalg.cholesky(0.7 ** np.abs(TIMES[:, None] - TIMES))
    errors = (rng.normal(size=(40 * len(runs), 7)) @ factor.T).ravel()
    frame["value"] = unit % 2 * (1 + time / 4) + rng.normal(0, 0.15, 40)[unit] * time + errors
    frame["arm"] = np.where(unit % 4 < 2, "a", "b")
    planned = [time < 2, time.between(2, 5), time > 5, time != 4, True]
    missing = np.select([unit == i for i in range(5)], planned, rng.random(len(frame)) < 0.15)
    frame.loc[missing, "value"] = np.nan
    if ragged:
        frame = frame[(unit < 5) | (rng.random(len(frame)) < 0.85)]
    return tm.Profiles.from_long(
        frame, unit="unit", time="time", value="value", replicate="run" if replicates else None
    )


def groups_of(name, variant, ragged):
    # A covariate of the units keeps them off a grid, whichever times are asked for.
    mean = means.Additive(LINE, "arm") if ragged else LINE
    layer = LAYERS[name]
    if variant == "student and noise":
        noise = tm.NormalNoise() if ragged else tm.UniformNoise()
        return [tm.StudentT(2, mean, layer(), df=5), noise]
    if variant == "replicates":
        by = {} if name == "custom" else {"by": "arm" if ragged else "run"}
        random = [RE("1"), RE("0 + time", level="replicate")]
        return [tm.Gaussian(2, mean, layer(**by), random)]
    random = RE("0 + time" if name == "exchangeable" else "1 + time")
    return [tm.Gaussian(2, mean, layer(), random if variant == "random" else None)]


@pytest.mark.parametrize("ragged", [True, False], ids=["ragged", "grid"])
@pytest.mark.parametrize(("name", "variant"), CASES)
def test_predictions_equal_the_dense_formulas(name, variant, ragged):
    data = visits(ragged, variant == "replicates")
    result = fit(data, *groups_of(name, variant, ragged), init=np.arange(40) % 2, max_iter=3)
    assert dataset_for(result._density, data._table, unobserved=True).layout.grid != ragged

    expected = oracle.predictions(result, data.to_frame(), STEPS)
    assert result.impute().values.numpy() == pytest.approx(expected[:, 1], abs=1e-6)
    assert result.impute_std().values.numpy() == pytest.approx(expected[:, 2], abs=1e-6)

    times = TIMES if name in FITTED_TIMES else STEPS
    if name in ANY_TIME:
        times = [-1, 3.3, 3.31, 3.32, 4 + 1e-9, 13]
    found = result.trajectories(times=times)
    frame = found.drop(columns=["fitted", "predicted", "std"]).join(data.units["arm"], on="unit")
    assert found[["fitted", "predicted", "std"]].to_numpy() == pytest.approx(
        oracle.predictions(result, frame, STEPS), abs=1e-6
    )


def test_every_covariance_is_among_the_cases():
    assert {type(layer()).__name__ for layer in LAYERS.values()} == set(cov.__all__)


def test_the_mean_of_noise_is_interpolated_and_then_flat():
    result = fitted("normal noise")
    known = result.curves()[2]
    times = [-3, 0.25, 4, 8, 50]
    assert result.curves(times)[2].to_numpy() == pytest.approx(np.interp(times, TIMES, known))
    assert result.bands(times)["std_error"].notna().all()


def test_the_mean_of_noise_is_interpolated_within_each_condition():
    heads = [f"{condition}_{time}h" for condition in ("wt", "ko") for time in (0, 2, 10)]
    values = np.random.default_rng(0).normal(size=(60, 6)) * np.linspace(0.2, 4, 60)[:, None]
    data = tm.Profiles.from_matrix(pd.DataFrame(values, columns=heads))
    result = fit(data, tm.NormalNoise(), tm.Gaussian(1, LINE))
    for condition in ("wt", "ko"):
        known = result.curves()[0][condition]
        found = result.curves([1, 6, 20])[0][condition]
        assert found.to_numpy() == pytest.approx(np.interp([1, 6, 20], [0, 2, 10], known))
    assert result.trajectories(times=[1, 20])["predicted"].notna().all()


@pytest.mark.parametrize(
    "family", [tm.Poisson, tm.NegativeBinomial, functools.partial(tm.Binomial, trials=30)]
)
def test_a_unit_without_values_has_no_level(family):
    values = np.random.default_rng(0).poisson(8, (30, 5)).astype(float)
    values[0] = values[1, 2] = np.nan
    result = fit(tm.Profiles.from_matrix(values), family(1, LINE, level=True))
    for method in (result.impute, result.impute_std):
        with pytest.warns(tm.TorchmixWarning, match="5 values stay missing.*level"):
            assert method().values.isnan().sum(1).tolist() == [5] + [0] * 29
    with pytest.warns(tm.TorchmixWarning, match="6 values stay missing"):
        courses = result.trajectories(times=[7])
    assert courses["fitted"].isna().tolist() == (courses["unit"] == 0).tolist()


@pytest.fixture(scope="module")
def negative():
    """A correlation of about -0.4, which can hold among three values and not among four."""
    noise = np.random.default_rng(0).normal(size=(200, 3))
    values = noise - 0.6 * noise.mean(1, keepdims=True) + (np.arange(200) % 2 * 5)[:, None]
    return fit(tm.Profiles.from_matrix(values), tm.Gaussian(2, LINE, cov.Exchangeable()))


@pytest.mark.parametrize("jitter", [0, 0.1], ids=["grid", "ragged"])
def test_a_negative_correlation_rules_out_longer_series(negative, jitter):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"unit": np.arange(24) // 4, "value": rng.normal(size=24)})
    frame["time"] = np.arange(24) % 4 + jitter * rng.random(24)
    longer = tm.Profiles.from_long(frame, unit="unit", time="time", value="value")
    model = negative.model
    methods = [negative.predict, negative.impute, negative.trajectories]
    for method in [*methods, model.log_prob, model.posterior, model.sample]:
        with pytest.raises(tm.TorchmixError, match=r"negative .* longer than 3 values"):
            method(longer)
    with pytest.raises(tm.TorchmixError, match="series of 4"):
        negative.trajectories(times=[3])


def test_short_series_are_possible_on_a_long_grid(negative):
    values = np.array([[0.1, -0.2, 0.3, np.nan], [np.nan, 5.2, 4.9, 5.1]])
    together = tm.Profiles.from_matrix(values)
    alone = [negative.predict(unit).log_likelihood for unit in together]
    assert negative.model.log_prob(together).tolist() == pytest.approx(alone)
    assert negative.predict(together).log_likelihood == pytest.approx(sum(alone))
    with pytest.raises(tm.TorchmixError, match="counting any values to predict"):
        negative.impute(together)


@pytest.mark.parametrize("name", ["spherical", "full", "ragged car1 penalised"])
def test_a_unit_without_a_density_is_named_and_the_others_stand(name):
    result = fitted(name)
    values = np.random.default_rng(0).normal(11, 1, (3, 7))
    sound = result.predict(tm.Profiles.from_matrix(values, time=TIMES))
    values[1] = 1e200
    with pytest.warns(tm.TorchmixWarning, match=r"density to 1 unit \('1'\)"):
        found = result.predict(tm.Profiles.from_matrix(values, time=TIMES))
    assert found.labels.tolist() == [sound.labels[0], -1, sound.labels[2]]
    assert found.probabilities.loc[1].to_numpy() == pytest.approx(result.weights)
    assert "density" in found.warnings[-1]
