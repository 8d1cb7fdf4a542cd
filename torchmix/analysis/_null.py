"""Are the clusters real? Their gain in likelihood, beside its values on samples of one class.

The data and each sample get the same brief search, so neither is favoured.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core import forks
from ..data._preprocess import restandardized
from ..data._table import CELL, Table
from ..design._layout import Layout, Needs, arrange
from ..fitting._bar import Bar
from ..selection._draws import drawn_like
from ._candidates import Candidate
from ._samples import is_standardized
from ._trials import Trial, Trials

_UNITS = 1500
_FEW_CLASSES = 4  # of the first alternative, which is cheaper and usually enough
# After each batch of samples, a gain so many of their standard deviations above their mean is real.
_BATCHES = {5: 10.0, 11: 5.0, 19: 3.5}
# A population whose standardised units have this share of their variance on one axis falls into two
# opposite clumps itself. A random walk has 0.6 to 0.7.
_OPPOSED = 0.75
_OPPOSED_ON_CIRCLE = 0.87  # at three times
_TUNING_STEPS = 40
_TUNING_UNITS = 10_000
_RIDGE = 1e-3

Draw = Callable[[np.random.Generator], Table]


@dataclass(frozen=True)
class NullTest:
    real: bool
    gain: float  # in log-likelihood, of `classes` over one
    drawn: list[float]  # empty if the fits failed, so that BIC alone has decided
    classes: int
    units: int
    opposed: bool = False  # nothing was drawn, since most units have one of two opposite shapes


def compare_with_null(trials: Trials, chosen: Trial, one_class: Trial) -> NullTest:
    test = _compare(trials, chosen, one_class, min(chosen.k, _FEW_CLASSES))
    if test.real or chosen.k <= _FEW_CLASSES:
        return test
    return _compare(trials, chosen, one_class, chosen.k)


def _compare(trials: Trials, chosen: Trial, one_class: Trial, classes: int) -> NullTest:
    seed = trials.settings.seed or 0
    table = trials.table
    if len(table) > _UNITS:
        order = np.random.default_rng([seed, 3]).permutation(len(table))
        table = table.take(np.sort(order[:_UNITS]))
    layout = _standardized_grid(table)
    if layout is not None and _opposed(layout.grid_values(slice(None))):
        return NullTest(True, np.nan, [], classes, len(table), opposed=True)
    draw = (
        partial(drawn_like, trials.density(one_class), table) if layout is None else _tuned(layout)
    )

    def gain(number: int) -> float:
        own = draw(np.random.default_rng([seed, 4, number])) if number else table
        search = Trials(
            trials.builder, own, replace(trials.settings, seed=seed + number), Bar(False)
        )
        clustered, single = (_suited(each.candidate, own) for each in (chosen, one_class))
        search.sketch([clustered], [classes])
        search.sketch([clustered, single], [1])
        reached = [
            max((t.merit for t in search.all() if t.k == count), default=np.nan)
            for count in (classes, 1)
        ]
        return float(np.maximum(reached[0] - reached[1], 0))

    gains: dict[int, float] = {}
    for size, margin in _BATCHES.items():
        trials.bar.say(f"{size} samples of one population")
        gains |= dict(forks.apart(gain, range(len(gains), size + 1)))
        drawn = [gains[n] for n in range(1, size + 1) if np.isfinite(gains[n])]
        if len(drawn) < 3 or np.isnan(gains[0]):
            return NullTest(True, gains[0], [], classes, len(table))
        beaten = gains[0] <= max(drawn)
        real = not beaten and gains[0] > np.mean(drawn) + margin * np.std(drawn, ddof=1)
        if beaten or real:
            break
    return NullTest(bool(real), gains[0], drawn, classes, len(table))


def _suited(candidate: Candidate, table: Table) -> Candidate:
    """A draw from a model without a transform need not be positive."""
    if candidate.transform == "box-cox" and bool((table.values <= 0).any()):
        return replace(candidate, transform="yeo-johnson")
    return candidate


def _standardized_grid(table: Table) -> Layout | None:
    if not (is_standardized(table) and table.gridded()):
        return None
    layout = arrange(table, Needs([CELL], [], lambda cells, units: True))
    return layout if layout.grid else None


def _opposed(values: np.ndarray) -> bool:
    mean, covariance = _moments(values)
    share = np.linalg.eigvalsh(covariance)[-1] / (np.trace(covariance) + mean @ mean)
    return bool(share > (_OPPOSED if len(mean) > 3 else _OPPOSED_ON_CIRCLE))


def _tuned(layout: Layout) -> Draw:
    """Normal draws that have the moments of the standardised units, once standardised."""
    table = layout.table
    values = layout.grid_values(slice(None))
    seen = ~np.isnan(values)
    mean, root = _tune(values)
    source = layout.source
    if source is None:
        cells = np.arange(values.shape[1]) if layout.columns is None else layout.columns
        source = np.arange(len(values))[:, None] * table.values.shape[1] + cells

    def draw(generator: np.random.Generator) -> Table:
        flat = np.full(table.values.numel(), np.nan)
        flat[source[seen]] = (mean + generator.standard_normal(values.shape) @ root.T)[seen]
        drawn = table.values.new_tensor(flat).view(table.values.shape)
        return restandardized(replace(table, values=drawn, steps=({"step": "standardize"},)))

    return draw


def _tune(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a root of the covariance, by correcting what the standardised draws lack.

    The root is corrected by a ratio: adding the difference would overshoot on the short axes.
    """
    seen = np.tile(~np.isnan(values), (_TUNING_UNITS // len(values) + 1, 1))
    noise = np.random.default_rng(0).standard_normal(seen.shape)
    wanted_mean, wanted_covariance = _moments(values)
    mean = wanted_mean
    root = wanted_root = _power(wanted_covariance, 0.5)
    for _ in range(_TUNING_STEPS):
        root = root - root.mean(0)  # a unit's level does not show
        drawn = np.where(seen, mean + noise @ root.T, 0)
        count = seen.sum(1, keepdims=True)
        drawn = (drawn - drawn.sum(1, keepdims=True) / count.clip(1)) * seen
        drawn /= np.sqrt((drawn**2).sum(1, keepdims=True) / (count - 1).clip(1)).clip(1e-12)
        found_mean, found_covariance = _moments(np.where(seen, drawn, np.nan))
        mean = mean + wanted_mean - found_mean
        root = wanted_root @ _power(found_covariance, -0.5) @ root
    return mean, root


def _power(covariance: np.ndarray, exponent: float) -> np.ndarray:
    """Axes without variance are given a little."""
    sizes, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * (sizes.clip(0) + _RIDGE) ** exponent @ axes.T)


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    seen = ~np.isnan(values) * 1.0
    mean = np.nansum(values, 0) / seen.sum(0).clip(1)
    centered = np.nan_to_num(values - mean)
    return mean, centered.T @ centered / (seen.T @ seen).clip(1)
