"""Samples of the units."""

from __future__ import annotations

import numpy as np

from ..data._table import Table
from ..data._weights import FREQUENCY, spelled_out, weight_kind
from ..design._dataset import Dataset
from ..design._order import pilot_table

# Complete units are several times quicker to fit, and stand for all if there are this many.
_COMPLETE_UNITS = 2000
_COMPLETE_SHARE = 0.5


def is_standardized(table: Table) -> bool:
    return any(step["step"] == "standardize" for step in table.steps)


def some_units(dataset: Dataset, units: int, values: int, seed: int) -> Table:
    """All usable units, or about as many as these limits allow, whatever the order of the rows.

    Frequencies become repeated units, since draws from a model must be independent as they are.
    """
    n_units, n_values, _ = dataset.totals()
    size = min(units, max(values * n_units // n_values, 50))
    size = n_units if n_units <= 4 * size // 3 else size
    generator = np.random.default_rng([seed, 2])
    if weight_kind(dataset.layout.table) == FREQUENCY:
        return spelled_out(pilot_table(dataset, n_units, generator), size, seed)
    return pilot_table(dataset, size, generator)


def complete_units(dataset: Dataset) -> Table | None:
    """Of a wide table with missing values, if they are enough."""
    layout = dataset.layout
    if dataset.complete or not (layout.grid and layout.table.wide):
        return None
    complete = np.flatnonzero(layout.counts == len(layout.frame))
    enough = len(complete) >= max(_COMPLETE_UNITS, _COMPLETE_SHARE * layout.n_units)
    return layout.table.take(complete) if enough else None
