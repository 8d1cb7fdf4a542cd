"""Seeded property tests over random models: what must not change a fit does not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmix as tm
from torchmix import covariances as cov
from torchmix import means

EXAMPLES = settings(max_examples=12, derandomize=True, database=None, deadline=None)
TIMES = np.array([0.0, 1, 2, 4, 7])
UNITS = 60

MEANS = [means.Polynomial(2), means.ThinPlate(4), means.BSpline(4)]
ANYWHERE = [cov.Spherical(), cov.Spherical(tied=True), cov.CAR1(), cov.Exchangeable()]
SCALE_FREE = [cov.Diagonal(), cov.Full(tied=True), cov.CommonCorrelation(), cov.Eigen("VEI")]
ON_GRID = [cov.AR1(), cov.ARMA(1, 1, tied=True), cov.Eigen("EEV"), *SCALE_FREE]


def visits(seed, *, counts, grid, holes):
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(UNITS), len(TIMES))
    time = np.tile(TIMES, UNITS) + (0 if grid else rng.uniform(0, 0.9, len(unit)))
    value = (unit % 2 * 2 - 1) * np.sin(time / 2) + rng.normal(0, 0.3, UNITS)[unit]
    value += rng.normal(0, 0.4, len(unit))
    value = rng.poisson(np.exp(3 + value)) if counts else value
    frame = pd.DataFrame({"unit": unit, "time": time, "value": value * 1.0})
    frame["age"] = rng.normal(size=UNITS)[unit]
    return frame[rng.random(len(frame)) > 0.1 * holes]


@st.composite
def problems(draw, *, scale_free=False, by_shape=False):
    counts = not scale_free and draw(st.booleans())
    grid = scale_free or draw(st.booleans())
    frame = visits(draw(st.integers(0, 99)), counts=counts, grid=grid, holes=draw(st.booleans()))
    mean = draw(st.sampled_from([None] if scale_free else MEANS + [None] * grid))
    if counts:
        family = draw(st.sampled_from([tm.Poisson, tm.NegativeBinomial]))
        group = family(2, mean, level=by_shape or draw(st.booleans()))
    else:
        layers = SCALE_FREE if scale_free else ANYWHERE + ON_GRID * grid
        layer = draw(st.sampled_from(ANYWHERE[:3] if by_shape else layers))
        effects = isinstance(layer, (cov.Spherical, cov.CAR1)) and not scale_free
        random = tm.RandomEffects("1") if effects and draw(st.booleans()) else None
        group = draw(st.sampled_from([tm.Gaussian, tm.StudentT]))(2, mean, layer, random)
    noise = [tm.UniformNoise()] * draw(st.booleans())
    return tm.Mixture(group, *noise, membership=draw(st.sampled_from([None, "age"]))), frame


def fit(model, frame, standardize=False):
    data = tm.Profiles.from_long(frame, unit="unit", time="time", value="value")
    trainer = tm.EMTrainer(seed=0, starts=2, tol=0, max_iter=12)
    return trainer.fit(model, data.standardize() if standardize else data)


def assert_same(found, expected, shift=0.0):
    assert found.log_likelihood + shift == pytest.approx(expected.log_likelihood, abs=1e-4)
    assert found.n_parameters == pytest.approx(expected.n_parameters, abs=1e-4)
    np.testing.assert_allclose(
        found.probabilities.loc[expected.labels.index], expected.probabilities, atol=1e-4
    )


@EXAMPLES
@given(problems())
def test_the_order_of_rows_and_the_ids(problem):
    model, frame = problem
    renamed = frame.assign(unit=UNITS - 1 - frame["unit"]).sample(frac=1, random_state=0)
    found, expected = fit(model, renamed), fit(model, frame)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(found.probabilities[::-1], expected.probabilities, atol=1e-4)


@EXAMPLES
@given(problems(scale_free=True), st.sampled_from(TIMES), st.integers(-9, 9), st.integers(-99, 99))
def test_the_units_of_one_column(problem, time, power, offset):
    model, frame = problem
    own = frame["time"] == time
    changed = frame.assign(value=frame["value"].mask(own, (frame["value"] + offset) * 10.0**power))
    assert_same(fit(model, changed), fit(model, frame), own.sum() * np.log(10.0**power))


@EXAMPLES
@given(problems())
def test_added_rows_without_a_value(problem):
    model, frame = problem
    # A stepped correlation counts an empty time within its grid as a gap, so these lie beyond it.
    later = frame.drop_duplicates("unit").assign(time=50.0, value=np.nan)
    absent = frame.assign(unit=frame["unit"] + UNITS, value=np.nan)
    assert_same(fit(model, pd.concat([later, frame, absent])), fit(model, frame))


@EXAMPLES
@given(problems(by_shape=True))
def test_added_units_that_say_nothing(problem):
    model, frame = problem
    counts = isinstance(model.groups[0], (tm.Poisson, tm.NegativeBinomial))
    flat = frame.assign(unit=frame["unit"] + UNITS, value=0.0 if counts else 3.3)
    found = fit(model, pd.concat([frame, flat]), not counts)
    assert_same(found, fit(model, frame, not counts))
    assert (found.labels.loc[UNITS:] == -1).all()
