"""Simulated patients, measured at visits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.errors import number, whole_number
from ..data._profiles import Profiles
from ._expression import labelled

# Weight, intercept, slope, residual variance, random-intercept variance and phi of the five
# courses of delirium that the mixed-model paper estimates.
_COURSES = np.array(
    [
        [0.153, 11.692, -0.015, 3.912, 3.428, 0.438],
        [0.224, 9.956, 0.0078, 23.171, 2.059, 0.387],
        [0.204, 5.742, 0.032, 1.340, 2.602, 0.001],
        [0.139, 4.451, -0.343, 2.912, 0.550, 0.615],
        [0.279, 8.569, -0.316, 6.105, 2.750, 0.215],
    ]
)
# Two more in the same range, for studies with up to seven components.
_FURTHER = np.array([[0.2, 15.0, -0.6, 3.0, 2.0, 0.0], [0.2, 2.5, 0.55, 3.0, 2.0, 0.0]])


def _long(unit: np.ndarray, time: np.ndarray, value: np.ndarray, labels: np.ndarray) -> Profiles:
    frame = pd.DataFrame({"unit": unit, "time": time, "value": value})
    return labelled(Profiles.from_long(frame, unit="unit", time="time", value="value"), labels)


def delirium(n_units: int = 229, *, separation: float = 1.0, seed: int | None = 0) -> Profiles:
    """Five linear courses with a random intercept and AR(1) errors, over days 0 to 15.

    Each patient is seen on day 0 and on about 4.4 later days. `separation` multiplies the
    intercepts and slopes.

    Example:
        >>> import torchmix as tm
        >>> visits = tm.simulate.delirium(40).to_frame()
        >>> list(visits.columns)
        ['unit', 'time', 'value']
        >>> int((visits["time"] == 0).sum())
        40
    """
    generator = np.random.default_rng(seed)
    count = whole_number("n_units", n_units)
    labels = generator.choice(5, count, p=_COURSES[:, 0] / _COURSES[:, 0].sum())
    _, intercept, slope, variance, between, phi = _COURSES[labels].T
    errors = generator.standard_normal((16, count))
    for day in range(1, 16):
        errors[day] = phi * errors[day - 1] + np.sqrt(1 - phi**2) * errors[day]
    mean = number("separation", separation) * (intercept + slope * np.arange(16)[:, None])
    values = mean + np.sqrt(between) * generator.standard_normal(count) + np.sqrt(variance) * errors
    seen = generator.random((16, count)) < 0.294
    seen[0] = True
    days, units = np.nonzero(seen)
    return _long(units, days, values[seen], labels)


def exchangeable_lines(
    n_components: int = 3, n_units: int = 229, *, seed: int | None = 0
) -> Profiles:
    """Up to seven equally likely straight lines with exchangeable errors, on days 0, 3, ..., 15.

    The first five have the lines and variances of `delirium`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.simulate.exchangeable_lines(n_components=2, n_units=30)
        >>> data.times.tolist()
        [0.0, 3.0, 6.0, 9.0, 12.0, 15.0]
    """
    generator = np.random.default_rng(seed)
    days = np.arange(0, 16, 3)
    n_lines = whole_number("n_components", n_components, 1, 7)
    labels = generator.integers(n_lines, size=whole_number("n_units", n_units))
    _, intercept, slope, variance, between, _ = np.vstack([_COURSES, _FURTHER])[labels].T[..., None]
    errors = np.sqrt(between) * generator.standard_normal((n_units, 1))
    errors = errors + np.sqrt(variance) * generator.standard_normal((n_units, len(days)))
    return labelled(Profiles.from_matrix(intercept + slope * days + errors, time=days), labels)


def patients(
    n_units: int = 2000,
    n_components: int = 3,
    *,
    visits: tuple[int, int] = (4, 20),
    seed: int | None = 0,
) -> Profiles:
    """Overlapping straight lines with a random intercept and slope, at irregular times in (0, 10).

    Component k has the mean 3 k + 0.6 (k - 1) t. The random effects have standard deviations 1.5
    and 0.25, and the errors 1. `visits` is the range of a unit's number of visits.

    Example:
        >>> import torchmix as tm
        >>> tm.simulate.patients(20, visits=(5, 5))
        Profiles(20 units, 100 rows)
    """
    generator = np.random.default_rng(seed)
    count = whole_number("n_units", n_units)
    labels = generator.integers(whole_number("n_components", n_components), size=count)
    least = whole_number("The least visits", visits[0])
    most = whole_number("The most visits", visits[1], least)
    lengths = generator.integers(least, most + 1, count)
    unit = np.repeat(np.arange(count), lengths)
    time = generator.uniform(0, 10, len(unit))
    intercept = 3.0 * labels + 1.5 * generator.standard_normal(count)
    slope = 0.6 * (labels - 1) + 0.25 * generator.standard_normal(count)
    values = intercept[unit] + slope[unit] * time + generator.standard_normal(len(unit))
    return _long(unit, time, values, labels)


def dropout(n_units: int = 500, *, seed: int | None = 0) -> Profiles:
    """Two classes seen yearly for up to ten years, of which the declining one dies sooner.

    Class 0 (60%) has the `score` 20 - 0.2 t, and class 1 has 19 - 0.8 t; the random intercept has
    the standard deviation 2, and the errors 2. `died` and `exit` follow Weibull hazards with the
    shape 1.5 and the scales 15 and 4, times exp(0.5) for a `smoker`. Follow-up ends at random
    between years 6 and 10.

    Example:
        >>> import torchmix as tm
        >>> list(tm.simulate.dropout(20).units.columns)
        ['exit', 'died', 'smoker', 'component']
    """
    generator = np.random.default_rng(seed)
    count = whole_number("n_units", n_units)
    labels = (generator.random(count) < 0.4).astype(int)
    smoker = generator.integers(2, size=count)
    hazards = generator.exponential(size=count) / np.exp(0.5 * smoker)
    deaths = np.array([15.0, 4.0])[labels] * hazards ** (1 / 1.5)
    exits = np.minimum(deaths, generator.uniform(6, 10, count))
    unit, time = np.nonzero(np.arange(10) < exits[:, None])
    intercept = 20.0 - labels + 2 * generator.standard_normal(count)
    mean = intercept[unit] - np.array([0.2, 0.8])[labels[unit]] * time
    score = mean + 2 * generator.standard_normal(len(unit))
    units = pd.DataFrame({"exit": exits, "died": (deaths == exits) * 1, "smoker": smoker})
    frame = pd.DataFrame({"unit": unit, "time": time, "score": score}).join(units, on="unit")
    return labelled(Profiles.from_long(frame, unit="unit", time="time", value="score"), labels)
