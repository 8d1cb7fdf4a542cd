"""Samples of the units."""

from __future__ import annotations

import numpy as np

from ..data._table import Table
from ..design._blocks import Dataset
from ..design._order import pilot_table


def is_standardized(table: Table) -> bool:
    return any(step["step"] == "standardize" for step in table.steps)


def some_units(dataset: Dataset, units: int, values: int, seed: int) -> Table:
    """All usable units, or as many as these limits allow, whatever the order of the rows."""
    layout = dataset.layout
    size = min(units, max(values * layout.n_units // layout.n_values, 50))
    size = layout.n_units if layout.n_units <= 4 * size // 3 else size
    return pilot_table(dataset, size, np.random.default_rng([seed, 2]))
