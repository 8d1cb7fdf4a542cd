"""The step to which values were rounded."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data._table import Table

# A step under this share of the scale is too fine to matter.
FINEST_STEP = 3e-5
# A few values off the step, such as imputed ones, do not hide it.
_VALUES_ON_STEP = 0.95
_DISTINCT_ON_STEP = 0.7


def resolution(values: np.ndarray, least: float) -> float:
    """The largest step on whose multiples the values lie, from any origin; 0 if under `least`."""
    distinct, counts = np.unique(values, return_counts=True)
    if np.count_nonzero(counts > 1) < 2:
        return 0.0  # any two numbers lie on some step, so only ties are evidence of rounding
    # Values that were stored in single precision are only that close to their multiples.
    single = np.array_equal(distinct, distinct.astype(np.float32)) and (distinct % 1).any()
    error = np.abs(distinct).max() * (2e-7 if single else 1e-14)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > error]
    if not len(gaps):
        return 0.0
    least = max(least, 20 * error)
    step = _common_divisor(gaps, error, least)
    typical = float(np.quantile(gaps, 0.75, method="lower"))
    if not step and typical > least and _mostly_on(typical, distinct, counts):
        return typical
    return step


def rounded_like(drawn: Table, observed: Table) -> Table:
    """Round simulated values as the observed ones are: all alike, or else column by column."""
    seen = observed.values.detach().cpu().numpy().astype(float)
    values = _rounded_like(drawn.values.cpu().numpy(), seen)
    if observed.wide:
        values = np.stack([*map(_rounded_like, values.T, seen.T)], 1)
    return replace(drawn, values=drawn.values.new_tensor(values))


def _rounded_like(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    seen = seen[~np.isnan(seen)]
    step = resolution(seen, FINEST_STEP * seen.std()) if len(seen) else 0.0
    if not step:
        return values
    distinct, counts = np.unique(seen, return_counts=True)
    origin = distinct[counts.argmax()]
    return np.asarray(origin + ((values - origin) / step).round() * step)


def _common_divisor(gaps: np.ndarray, error: float, least: float) -> float:
    """Euclid's algorithm for numbers that are each known to within `error`."""
    step = float(gaps.min())
    doubt = error
    while step > max(least, 20 * doubt):
        multiples = np.round(gaps / step)
        remainders = np.abs(gaps - multiples * step)
        doubts = error + multiples * doubt
        left = np.flatnonzero(remainders > doubts)
        if not len(left):
            return step if np.median(doubts) < step / 100 else 0.0
        smallest = left[gaps[left].argmin()]
        step = float(remainders[smallest])
        doubt = float(doubts[smallest])
    return 0.0


def _mostly_on(step: float, distinct: np.ndarray, counts: np.ndarray) -> bool:
    multiples = (distinct - distinct[counts.argmax()]) / step
    on_step = np.abs(multiples - multiples.round()) < 1e-4
    return bool(
        np.average(on_step, weights=counts) >= _VALUES_ON_STEP
        and on_step.mean() >= _DISTINCT_ON_STEP
    )
