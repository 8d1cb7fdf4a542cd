"""An order of the units that depends on their values alone.

The order of rows, the ids, the units of measurement, values that cannot be used and the way in
which the units are spread over processes then have no effect on starts and resamples.
"""

from __future__ import annotations

import numpy as np

from .._core.collective import ALONE, Collective
from ..data._table import TIME, Table, concatenate
from ._dataset import Dataset
from ._joint import datasets_in
from ._layout import Layout
from ._scaling import Scaling

_STABLE_UP_TO = 100_000  # units; ties are among equal ones, and a stable sort of more is slow


class UnitOrder:
    """Of the usable units of all processes."""

    def __init__(self, dataset: Dataset, collective: Collective = ALONE) -> None:
        self.layout = dataset.layout
        self.collective = collective
        self.keys = collective.gather(_keys(dataset, collective))
        keys = np.concatenate(self.keys)
        self.order = np.argsort(keys, kind="stable" if len(keys) <= _STABLE_UP_TO else None)

    def sample(self, size: int, generator: np.random.Generator) -> Table:
        """Up to `size` units, in that order."""
        table = self.layout.table
        collective = self.collective
        usable = np.flatnonzero(self.layout.counts > 0)
        order = self.order
        if len(order) > size:
            order = order[np.sort(generator.choice(len(order), size, replace=False, shuffle=False))]
        if collective.size == 1:
            return table.take(usable[order])
        first = sum(map(len, self.keys[: collective.rank]))
        own = np.sort(order[(order >= first) & (order < first + len(usable))]) - first
        joined = concatenate(collective.gather(table.take(usable[own])))
        return joined.take(np.argsort(np.argsort(order)))


def pilot_table(dataset: Dataset, size: int, generator: np.random.Generator) -> Table:
    return UnitOrder(dataset).sample(size, generator)


def canonical_order(dataset: Dataset) -> np.ndarray:
    """The positions of the usable units, in that order."""
    usable = np.flatnonzero(dataset.layout.counts > 0)
    return usable[np.argsort(_keys(dataset, ALONE), kind="stable")]


def _keys(dataset: Dataset, collective: Collective) -> np.ndarray:
    """For each usable unit, the sum of its outcomes' fingerprints."""
    keys = np.zeros(len(dataset.layout.counts))
    for own in datasets_in(dataset):
        keys[own.layout.counts > 0] += fingerprints(own.layout, own.scaling, collective)
    return keys[dataset.layout.counts > 0]


def fingerprints(layout: Layout, scaling: Scaling, collective: Collective = ALONE) -> np.ndarray:
    """For each usable unit, an average of its inner values with weights that vary with time."""
    position = _positions(layout)
    low, high = _range(position, collective)
    weights = 1.5 + np.cos(1 + 23.7 * (position - low) / (high - low or 1))
    center, scale = scaling.of_rows(layout.frame)
    average, total = np.zeros((2, len(layout.counts)))
    for units, values in layout.chunks():
        if layout.offsets is not None:
            inner = (values - center[layout.index]) / scale[layout.index]
            total[units] = np.add.reduceat(weights, layout.offsets[units])
            average[units] = np.add.reduceat(weights * inner, layout.offsets[units])
        elif layout.complete:
            total[units] = weights.sum()
            average[units] = values @ (weights / scale) - center @ (weights / scale)
        else:
            total[units] = ~np.isnan(values) @ weights
            average[units] = np.nan_to_num(values - center) @ (weights / scale)
    total = total[layout.counts > 0]
    average = average[layout.counts > 0] / total
    # Units with one value each may have equal averages; their times then decide.
    low, high = _range(average, collective)
    return average + 1e-4 * (high - low) * np.sin(total)


def _positions(layout: Layout) -> np.ndarray:
    """The time, or else the column, of each cell of a grid or each ragged value."""
    table = layout.table
    if table.names.time is not None:
        of_row = np.nan_to_num(table.column(TIME))
    else:
        of_row = np.arange(len(table.rows), dtype=float) * table.wide
    if layout.source is None:
        return of_row if layout.columns is None else of_row[layout.columns]
    source = layout.source.max(0) if layout.grid else layout.source
    return of_row[source % len(table.rows)]


def _range(values: np.ndarray, collective: Collective) -> tuple[float, float]:
    own = values.min(initial=np.inf), values.max(initial=-np.inf)
    low, high = np.array(collective.gather(own)).T
    return low.min(), high.max()
