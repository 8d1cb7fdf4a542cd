"""A fit's residuals on a sample of its units, and on data drawn from it.

Assigning units to clusters, standardising and rounding all distort residuals. The draws undergo the
same, and so show what a figure should be.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from ..data._table import SERIES, TIME, Table
from ..mixture._density import MixtureDensity
from ..mixture._encoding import blocks_for, dataset_for
from ..results._by_outcome import measured, table_for
from ..results._fit import Fit
from ..selection._draws import drawn_like
from ._samples import some_units

_UNITS = 1500
_VALUES = 20_000
_DRAWN_VALUES = 200_000  # in all draws together
_DRAWS = (9, 24)
_CLIPPED = 5.0  # robust standard deviations
_MAD = 0.6745


@dataclass(frozen=True)
class Residuals:
    """An entry for each observed value outside the noise, by unit, series and time."""

    unit: np.ndarray
    series: np.ndarray  # a number for each unit and series
    time: np.ndarray
    label: np.ndarray
    value: np.ndarray
    pearson: np.ndarray

    @cached_property
    def scaled(self) -> np.ndarray:
        """Divided by each cluster's root mean square."""
        squares = _means(self.pearson**2, self.label)
        return self.pearson / np.sqrt(squares.clip(1e-12 + 1e-6 * squares.mean()))

    @cached_property
    def within(self) -> np.ndarray:
        """The same about each unit's mean, at the same variance; NaN for a lone value."""
        counts = np.bincount(self.unit)[self.unit]
        with np.errstate(all="ignore"):
            return (self.scaled - _means(self.scaled, self.unit)) / np.sqrt(1 - 1 / counts)


def robust_scores(residuals: np.ndarray) -> np.ndarray:
    """In standard deviations that outliers do not inflate."""
    known = residuals[np.isfinite(residuals)]
    if not len(known):
        return residuals
    middle = np.median(known)
    spread = max(np.median(np.abs(known - middle)) / _MAD, 0.2 * known.std(), 1e-12)
    return (residuals - middle) / spread


def clipped(residuals: np.ndarray) -> np.ndarray:
    scores = robust_scores(residuals).clip(-_CLIPPED, _CLIPPED)
    return scores - np.nanmean(scores) if np.isfinite(scores).any() else scores


def _means(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each entry, the mean of those with its key."""
    return (np.bincount(keys, values) / np.bincount(keys).clip(1))[keys]


class Comparison:
    def __init__(self, fit: Fit) -> None:
        density = fit._density
        self.fit = fit
        self.table = some_units(dataset_for(density, fit._data(None)), _UNITS, _VALUES, 0)
        self.observed = _residuals(density, self.table)
        count = int(np.clip(_DRAWN_VALUES // max(len(self.observed.unit), 1), *_DRAWS))
        generator = np.random.default_rng(0)
        draws = (drawn_like(density, self.table, generator) for _ in range(count))
        self.drawn = [_residuals(density, replace(each, units=self.table.units)) for each in draws]


class JointComparison:
    """Each unit's mean residual in each measured outcome, [units, outcomes]."""

    def __init__(self, fit: Fit) -> None:
        density = fit._density
        table = some_units(dataset_for(density, fit._data(None)), _UNITS, _VALUES, 0)
        generator = np.random.default_rng(0)
        draws = (drawn_like(density, table, generator) for _ in range(_DRAWS[0]))
        self.observed, *self.drawn = (_mean_residuals(density, each) for each in (table, *draws))


def _mean_residuals(density: MixtureDensity, table: Table) -> pd.DataFrame:
    each = {n: _residuals(own, table_for(own, table)) for n, own in measured(density).items()}
    means = {n: pd.Series(clipped(own.scaled)).groupby(own.unit).mean() for n, own in each.items()}
    return pd.DataFrame(means)


@torch.no_grad()
def _residuals(density: MixtureDensity, table: Table) -> Residuals:
    dataset = dataset_for(density, table)
    pieces = []
    for block in blocks_for(density, dataset, factor=4):
        labels = density.log_joint(block)[0].argmax(0)
        each = density.by_value(block, [group.residuals(block) for group in density.groups])
        own = each[labels, torch.arange(len(block), device=labels.device)]
        kept = ((block.mask > 0) & ~density.mixing.noise[labels, None]).cpu().numpy()
        rows = np.nonzero(kept)[0]
        columns = block.unit_positions()[rows], labels.cpu().numpy()[rows], block.source()[kept]
        pieces.append((*columns, own.cpu().numpy()[kept]))
    unit, label, source, pearson = (np.concatenate(each) for each in zip(*pieces, strict=True))
    row = source % len(table.rows)
    timed = table.names.time is not None
    time = table.column(TIME)[row] if timed else row.astype(float)
    replicate = pd.factorize(table.column(SERIES))[0][row]
    series = unit * (replicate.max(initial=0) + 1) + replicate
    order = np.lexsort([time, series])
    value = table.values.detach().cpu().numpy().ravel()[source]
    return Residuals(*(each[order] for each in (unit, series, time, label, value, pearson)))
