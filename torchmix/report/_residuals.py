"""The residuals of a fit, beside those of data drawn from it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..analysis._residuals import Comparison, Residuals, clipped
from ..results._fit import Fit
from ._style import COLORS, Canvas, text, tidy

_SHARES = np.concatenate([[0.002, 0.005], np.linspace(0.01, 0.99, 33), [0.995, 0.998]])
_LAGS = 6
_BINS = 12


def residuals(fit: Fit, canvas: Canvas) -> None:
    comparison: Comparison = fit._comparison
    observed = comparison.observed
    figure = canvas(10, 3.3)
    shape, memory, spread = grid = figure.subplots(1, 3)
    if not len(observed.unit):
        return

    def quantiles(each: Residuals) -> np.ndarray:
        return np.quantile(each.scaled, _SHARES) if len(each.unit) else _SHARES * np.nan

    expected = np.nanmean([quantiles(each) for each in comparison.drawn], 0)
    _compare(shape, comparison, expected, quantiles)
    shape.set(xlabel="quantile under the model", ylabel="residual")
    shape.legend(frameon=False, fontsize=8)

    lags = np.arange(1, min(_LAGS, max(np.bincount(observed.series).max() - 1, 1)) + 1)
    _compare(memory, comparison, lags, lambda each: _correlations(each, lags))
    memory.set(xlabel="values apart, within a unit", ylabel="correlation")
    memory.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    edges = np.unique(np.quantile(observed.time, np.arange(_BINS) / _BINS, method="lower"))

    def by_time(each: Residuals, values: np.ndarray) -> np.ndarray:
        bins = np.digitize(each.time, edges[1:])
        with np.errstate(all="ignore"):
            return np.bincount(bins, values, len(edges)) / np.bincount(bins, minlength=len(edges))

    times = by_time(observed, observed.time)
    _compare(spread, comparison, times, lambda each: by_time(each, each.scaled**2) ** 0.5)
    frozen = fit._density.frozen
    name = "column" if frozen.names.time is None else frozen.title(frozen.names.time)
    spread.set(xlabel=text(name), ylabel="root mean square")
    for axes, title in zip(grid, ("Shape", "Dependence", "Spread"), strict=True):
        axes.set_title(title, fontsize=9, loc="left")
        tidy(axes)


def _compare(
    axes: Axes, comparison: Comparison, x: np.ndarray, read: Callable[[Residuals], np.ndarray]
) -> None:
    drawn = np.array([read(each) for each in comparison.drawn])
    low, high = np.fmin.reduce(drawn), np.fmax.reduce(drawn)
    axes.fill_between(x, low, high, color="0.8", linewidth=3, label="draws from the model")
    axes.plot(x, read(comparison.observed), "o-", color=COLORS[0], markersize=3, label="the data")


def _correlations(each: Residuals, lags: np.ndarray) -> np.ndarray:
    scores = clipped(each.scaled)
    found = np.full(len(lags), np.nan)
    for i, lag in enumerate(lags):
        if (linked := each.series[:-lag] == each.series[lag:]).any() and scores.any():
            found[i] = np.mean((scores[:-lag] * scores[lag:])[linked]) / np.mean(scores**2)
    return found
