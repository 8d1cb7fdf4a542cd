"""Columns that have one value for each unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError
from ..io._cells import as_array
from ._table import Table


def unit_name(table: Table, position: int) -> str:
    return f"unit {str(table.units.index[int(position)])!r}"


def has_column(table: Table, name: str) -> bool:
    return name == table.names.value or name in table.units or table.describes_rows(name)


def per_unit(table: Table, name: str, role: str, remedy: str) -> np.ndarray:
    """Each unit's value, which it need record only once. `role` and `remedy` word the refusal."""
    if name in table.units:
        return as_array(table.units[name])
    if not has_column(table, name):
        raise table.unknown(name)
    unit = 0
    if not table.wide:
        is_value = name == table.names.value
        column = table.values.detach().cpu().numpy() if is_value else table.column(name)
        by_unit = pd.Series(column).groupby(table.unit_of_row())
        varies = by_unit.nunique().to_numpy() > 1
        if not varies.any():
            return as_array(by_unit.first())
        unit = int(varies.argmax())
    raise TorchmixError(f"The {role} {name!r} varies within {unit_name(table, unit)}. {remedy}")


def numbers_per_unit(
    table: Table, name: str, role: str, remedy: str, words: Mapping[str, float] | None = None
) -> np.ndarray:
    """As `per_unit`, for a column that must hold finite numbers, one of the `words`, or nothing."""
    found = per_unit(table, name, role, remedy)
    cells = pd.Series(found)
    if words and found.dtype == object:
        cells = cells.map(lambda cell: words.get(str(cell).lower(), cell))
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    if (bad := ~pd.isna(found) & ~np.isfinite(numbers)).any():
        unit = int(bad.argmax())
        raise TorchmixError(
            f"The {role} {name!r} of {unit_name(table, unit)} is {str(found[unit])[:40]!r}. "
            + remedy
        )
    return numbers


def with_unit_column(table: Table, name: str, values: np.ndarray) -> Table:
    """With that column replaced, wherever the table holds it."""
    if table.wide:
        return replace(table, units=table.units.assign(**{name: values}))
    by_row = values[table.unit_of_row()]
    if name == table.names.value:
        return replace(table, values=table.values.new_tensor(by_row))
    rows = table.rows.assign(**{name: by_row})
    return replace(table, rows=rows, units=table.units.assign(**{name: values}))
