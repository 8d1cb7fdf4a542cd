"""Is the model adequate? A check fails only if a misfit is both beyond chance and large."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..components._counts import Counts
from ..components._gaussian import Gaussian
from ..components._group import Group
from ..families._negative_binomial import NegativeBinomial
from ..families._zero_inflation import Inflatable
from ..results._fit import Fit
from . import _remedies
from ._levels import follow_level
from ._remedies import Remedy
from ._residuals import Comparison, JointComparison, Residuals, clipped, robust_scores
from ._samples import is_standardized

_BEYOND_CHANCE = 3.5  # standard deviations of the draws
# The least misfits that matter.
_CORRELATION = 0.06
_BETWEEN_OUTCOMES = 0.12
_SKEW = 0.3
_TAILS = 0.008
_WILD = 0.1
_DISPERSION = 0.15
_ZEROS = 0.02
_PILED = 0.03
_OUTSIDE = 0.01

Statistic = Callable[[Residuals], float]


class Check(NamedTuple):
    check: str
    figure: float
    expected: float
    passed: bool
    meaning: str
    remedy: str  # as code; empty if it passed
    flags: str


def _row(
    name: str, figures: tuple[float, float, bool], meaning: str, remedy: Remedy
) -> Iterator[Check]:
    """Nothing, if the data do not yield the figure."""
    figure, expected, failed = figures
    if np.isfinite(figure):
        yield Check(name, figure, expected, not failed, meaning, *(remedy if failed else ("", "")))


def main_group(fit: Fit) -> Group:
    return max((g for g in fit._density.groups if not g.noise), key=lambda g: g.n_components)


def check(fit: Fit) -> pd.DataFrame:
    """For a joint model, a check of one outcome begins with its name."""
    rows = []
    for name, view in fit._views.items():
        prefix = f"{name}: " * bool(fit._density.outcomes)
        rows += [row._replace(check=prefix + row.check) for row in _of_outcome(view._comparison)]
    if len(fit._views) > 1:
        rows += _between_outcomes(JointComparison(fit))
    search = fit._record.search
    if search.get("starts", 0) > 1:
        figures = (float(search["starts_at_best"]), np.nan, bool(search.get("unrepeated")))
        meaning = "the number of starts that reached the best optimum"
        rows += _row("search", figures, meaning, _remedies.for_search(search))
    return pd.DataFrame(rows, columns=list(Check._fields)).astype({"passed": bool})


def _of_outcome(comparison: Comparison) -> Iterator[Check]:
    fit = comparison.fit
    group = main_group(fit)
    yield from _dependence(comparison, group)
    if isinstance(group, Counts):
        yield from _of_counts(comparison, group)
    elif not group.discrete:
        yield from _of_continuous(comparison, group)
    if fit.n_components > 1:
        share, follows = follow_level(comparison, group)
        meaning = "the share of the variance of the units' levels that lies between the clusters"
        yield from _row("level", (share, np.nan, follows), meaning, _remedies.for_level(group))


def _between_outcomes(comparison: JointComparison) -> Iterator[Check]:
    pairs = itertools.combinations(comparison.observed, 2)
    statistics = [partial(_correlation, *pair) for pair in pairs]
    yield from _row(
        "outcomes",
        _judged(comparison, statistics, _BETWEEN_OUTCOMES, signed=True),
        "the correlation between a unit's mean residuals in two outcomes, within its cluster",
        _remedies.FOR_OUTCOMES,
    )


def _correlation(first: str, second: str, means: pd.DataFrame) -> float:
    both = means[[first, second]].dropna().to_numpy()
    return float(np.corrcoef(both.T)[0, 1]) if len(both) > 3 else np.nan


def _judged(
    comparison: Comparison | JointComparison,
    statistics: Sequence[Callable[[Any], float]],
    least: float,
    signed: bool = False,
) -> tuple[float, float, bool]:
    """The figure that misfits most, what the model expects of it, and whether it fails.

    If `signed`, a figure that is too low fails too.
    """
    found = []
    for statistic in statistics:
        with np.errstate(all="ignore"):
            figure = statistic(comparison.observed)
            drawn = np.array([statistic(each) for each in comparison.drawn])
        drawn = drawn[np.isfinite(drawn)]
        if np.isfinite(figure) and len(drawn) > 2:
            excess = abs(figure - drawn.mean()) if signed else figure - drawn.mean()
            allowed = max(least, _BEYOND_CHANCE * drawn.std(ddof=1))
            found.append((excess / allowed, float(figure), float(drawn.mean())))
    ratio, figure, expected = max(found, default=(0.0, np.nan, np.nan))
    return figure, expected, bool(ratio > 1)


def _mean(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(values.mean()) if len(values) else np.nan


def _any_two(residuals: Residuals) -> float:
    scores = clipped(residuals.scaled)
    counts = np.bincount(residuals.unit)
    products = np.bincount(residuals.unit, scores) ** 2 - np.bincount(residuals.unit, scores**2)
    several = counts > 1
    weighted = (products[several] / (counts[several] - 1)).sum() / counts[several].sum()
    return float(weighted / _mean(scores**2))


def _neighbours(residuals: Residuals) -> float:
    scores = clipped(residuals.within)
    linked = np.diff(residuals.series) == 0
    return float(np.divide(_mean((scores[:-1] * scores[1:])[linked]), _mean(scores**2)))


def _dependence(comparison: Comparison, group: Group) -> Iterator[Check]:
    table = comparison.table
    if not (is_standardized(table) or group.level):
        yield from _row(
            "correlation",
            _judged(comparison, [_any_two], _CORRELATION),
            "the correlation between any two residuals of a unit",
            _remedies.for_correlation(group, table),
        )
    if table.names.time is not None:
        yield from _row(
            "serial correlation",
            _judged(comparison, [_neighbours], _CORRELATION, signed=True),
            "the correlation between successive residuals, about their unit's mean",
            _remedies.for_serial(group, table),
        )


def _skew(values: np.ndarray) -> float:
    scores = clipped(values)
    return float(np.divide(_mean(scores**3), _mean(scores**2) ** 1.5))


def _tails(values: np.ndarray) -> float:
    return _mean(np.abs(robust_scores(values[np.isfinite(values)])) > 3)


def _wild(residuals: Residuals) -> float:
    """The share of the variance in gross outliers, of which one can ruin a fit."""
    scores = robust_scores(residuals.scaled)
    return float(np.divide((scores[np.abs(scores) > 6] ** 2).sum(), (scores**2).sum()))


def _of_continuous(comparison: Comparison, group: Group) -> Iterator[Check]:
    def both(statistic: Callable[[np.ndarray], float]) -> list[Statistic]:
        return [lambda each: statistic(each.scaled), lambda each: statistic(each.within)]

    values = comparison.observed.value
    yield from _row(
        "skew",
        _judged(comparison, both(_skew), _SKEW, signed=True),
        "the skewness of the residuals",
        _remedies.for_skew(group, bool((values > 0).all())),
    )
    yield from _row(
        "tails",
        max(
            _judged(comparison, both(_tails), _TAILS),
            _judged(comparison, [_wild], _WILD),
            key=lambda figures: figures[2],
        ),
        "the share of residuals, or else of their variance, far out in the tails",
        _remedies.for_tails(group),
    )
    if isinstance(group, Gaussian) and len(values) and not is_standardized(comparison.table):
        ends = {"lower": float(values.min()), "upper": float(values.max())}
        piles = {side: _pile(comparison, end, side) for side, end in ends.items()}
        yield from _row(
            "bound",
            max(piles.values(), key=lambda pile: (pile[2], pile[0])),
            "the share of the values at the lowest or the highest one",
            _remedies.for_bounds(group, {side: ends[side] for side in ends if piles[side][2]}),
        )


def _pile(comparison: Comparison, end: float, side: str) -> tuple[float, float, bool]:
    """It fails if the model expects fewer values there, or many beyond."""
    share, expected, more = _judged(comparison, [lambda each: _mean(each.value == end)], _PILED)
    sign = 1 if side == "upper" else -1
    beyond = np.mean([_mean(sign * each.value > sign * end + 1e-9) for each in comparison.drawn])
    many = share >= _PILED and share * len(comparison.observed.value) >= 10
    return share, expected, bool(many and (more or beyond >= _OUTSIDE))


def _of_counts(comparison: Comparison, group: Counts) -> Iterator[Check]:
    observed = comparison.observed
    if len(observed.value) and observed.value.max() > 1:
        least = _DISPERSION
        if group.level and isinstance(group, NegativeBinomial):
            # The levels take a degree of freedom from each unit, which the dispersion then lacks.
            least += 1 / max(len(observed.unit) / len(np.unique(observed.unit)) - 1, 1)
        yield from _row(
            "overdispersion",
            _judged(comparison, [lambda each: _mean(np.minimum(each.pearson**2, 25))], least),
            "the mean squared Pearson residual",
            _remedies.for_dispersion(group),
        )
    if isinstance(group, Inflatable):
        yield from _row(
            "zeros",
            _judged(comparison, [lambda each: _mean(each.value == 0)], _ZEROS),
            "the share of zeros",
            _remedies.for_zeros(group, comparison.table),
        )
