"""Making data that a model was not fitted to ready for it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..covariances import Custom, Exchangeable, SquaredExponential
from ..data._table import Table
from ..data._timescale import Timescale, on_timescale
from ..design._blocks import Dataset
from ..design._layout import Layout
from ._parts import Parts

# The frozen facts in which layers list the times that they look up.
_LOOKED_UP = ("points", "cells", "levels")


def model_timescale(parts: Parts) -> Timescale:
    return Timescale(parts.frozen["time_unit"], parts.frozen["origin"])


def in_model_time(parts: Parts, table: Table) -> Table:
    """The table with the model's unit of time and origin of dates."""
    parts.require_frozen()
    scale = model_timescale(parts)
    if parts.frozen["names"]["time"] is None or Timescale.of(table) == scale:
        return table
    return on_timescale(table, scale, _fitted_times(parts))


def _fitted_times(parts: Parts) -> list[np.ndarray]:
    """The model keeps only a summary of many times, so the layers' own lists come after it."""
    lists = [parts.frozen["times"]]
    lists += [layer.frozen.get(name) for layer in parts.layers() for name in _LOOKED_UP]
    arrays = (np.asarray(each) for each in lists)
    return [array for array in arrays if array.dtype.kind == "f" and array.size]


def possible_dataset(parts: Parts, table: Table, *, unobserved: bool = False) -> Dataset:
    """As `Parts.dataset`, but refuses series that the fitted parameters rule out."""
    dataset = parts.dataset(table, unobserved=unobserved)
    if dataset.layout.grid and _grid_fails(parts, dataset.layout, unobserved):
        needs = replace(parts.needs(), prefers_grid=lambda cells, units: False)
        dataset = parts.encode(parts._arranged(table, needs, unobserved=unobserved))
    for layer in parts.layers():
        if isinstance(layer, Exchangeable):
            layer.require_possible(dataset.layout)
    return dataset


def _grid_fails(parts: Parts, layout: Layout, unobserved: bool) -> bool:
    """A grid inverts the covariance of all its times, which may fail where no unit's own does."""
    for layer in parts.layers():
        if isinstance(layer, Exchangeable) and not layer.allows(layout):
            return True
        # Times to predict may lie so close that a smooth kernel is all but singular on them.
        if unobserved and isinstance(layer, (SquaredExponential, Custom)):
            return True
    return False
