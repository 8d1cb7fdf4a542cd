"""Tables whose values are the codes 0, 1, 2, ... of ordered levels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from ..io._levels import as_codes
from ._table import Table


def with_levels(table: Table, levels: list[str] | None) -> Table:
    """Record the levels, also among the options that a prediction repeats."""
    if levels is None:
        return table
    options = {**table.source.get("options", {}), "levels": levels}
    return replace(table, source={**table.source, "levels": levels, "options": options})


def coded_matrix(values: Any, levels: list[str]) -> np.ndarray:
    cells = np.asarray(values, dtype=object)
    if cells.ndim != 2 or not cells.size:
        raise TorchmixError(f"The values must be a matrix with units in rows, not {cells.shape}.")
    return np.column_stack([as_codes(own, levels, str) for _, own in pd.DataFrame(cells).items()])


def on_levels(table: Table, levels: list[str] | None) -> Table:
    """New data with the codes of a model's `levels`, where they have levels of their own."""
    own = table.source.get("levels")
    if levels is None or own is None or own == levels:
        return table
    if table.steps or not set(own) <= set(levels):
        raise TorchmixError(
            f"The model has the levels {listing(levels, 12)}, and these data {listing(own, 12)}. "
            "Give the model's with levels=."
        )
    codes = table.values.new_tensor([*map(levels.index, own), np.nan])
    return with_levels(replace(table, values=codes[table.values.nan_to_num(-1).long()]), levels)
