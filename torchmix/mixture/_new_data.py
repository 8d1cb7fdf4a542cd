"""Making data that a model was not fitted to ready for it."""

from __future__ import annotations

import numpy as np

from ..data._table import Table
from ..data._timescale import Timescale, on_timescale
from ..design._blocks import Dataset
from ._density import MixtureDensity
from ._encoding import encode, layout_for, require_frozen
from ._freezing import frozen_tree


def model_timescale(density: MixtureDensity) -> Timescale:
    return Timescale(density.frozen.time_unit, density.frozen.origin)


def in_model_time(density: MixtureDensity, table: Table) -> Table:
    """The table with the model's unit of time and origin of dates."""
    require_frozen(density)
    scale = model_timescale(density)
    if density.frozen.names.time is None or Timescale.of(table) == scale:
        return table
    looked_up = (np.asarray(facts.looked_up()) for facts in frozen_tree(density).values())
    times = [array for array in looked_up if array.dtype.kind == "f" and array.size]
    return on_timescale(table, scale, times)


def possible_dataset(density: MixtureDensity, table: Table, *, unobserved: bool = False) -> Dataset:
    """As `dataset_for`, but refuses series that the fitted parameters rule out."""
    require_frozen(density)
    covariances = [group.covariance for group in density.groups if group.covariance is not None]
    layout = layout_for(density, table, unobserved=unobserved)
    if layout.grid and any(each.fails_on_grid(layout, unobserved) for each in covariances):
        layout = layout_for(density, table, unobserved=unobserved, ragged=True)
    for covariance in covariances:
        covariance.require_possible(layout)
    return encode(density, layout)
