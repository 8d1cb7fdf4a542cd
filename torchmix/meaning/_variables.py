"""The variables that classes are related to: one value for each of a fit's usable units."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from ..data._per_unit import has_column, per_unit
from ..data._table import Table
from ..design._reader import readers
from ..io._cells import as_array
from ..mixture._margins import events
from ..results._fit import Fit

_MOST_LEVELS = 30
_ONE_EACH = "Give each unit one value, such as that of its first or its last visit."


def column_of(table: Table, name: str) -> np.ndarray:
    found = per_unit(table, name, "variable", _ONE_EACH)
    return _finite(found, name)


def _finite(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise TorchmixError(f"The variable {name!r} has an infinite value. Make it missing.")
    return values


class Variables:
    """From `data` where that has the column, and else from the data that were fitted."""

    def __init__(self, fit: Fit, data: pd.DataFrame | None = None) -> None:
        self.fit = fit
        self.usable = fit._scores.labels >= 0
        self.given = pd.DataFrame() if data is None else _by_id(data, fit._ids)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.given:
            return _finite(as_array(self.given[name]), name)[self.usable]
        table = self.fit._table
        if len(self.given.columns) and (table is None or not has_column(table, name)):
            raise TorchmixError(f"data= has no column {name!r}, but {listing(self.given, 15)}.")
        return column_of(self.fit._data(None), name)[self.usable]

    def in_the_model(self, names: list[str]) -> list[str]:
        """Those that the mixture itself has read."""
        density = self.fit._density
        read = {column for reader in readers(density) for column in reader.columns()}
        read |= {*density.mixing.columns(), *density.outcomes, density.frozen.names.value}
        read |= {name for own in events(density).values() for name in (own.time, own.entry or "")}
        return [name for name in names if name in read and name not in self.given]


def _by_id(data: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame):
        raise TorchmixError("data= must be a DataFrame with a row for each unit, indexed by id.")
    data = data.set_index(ids.name) if ids.name in data else data
    keys = data.index.astype(str)
    if not keys.is_unique:
        raise TorchmixError(f"data= repeats the ids {listing(keys[keys.duplicated()])}.")
    if not ids.astype(str).isin(keys).any():
        raise TorchmixError(f"data= must be indexed by the fit's ids, such as {listing(ids, 3)}.")
    return data.set_axis(keys).reindex(ids.astype(str)).rename(columns=str)


def as_columns(values: np.ndarray, name: str) -> tuple[np.ndarray, list[str]]:
    """[n, c] with a row of NaN where missing, and the levels: numbers, or text as indicators."""
    missing = pd.isna(values)
    if missing.all():
        raise TorchmixError(f"The variable {name!r} is missing for every unit.")
    if values.dtype.kind == "f":
        return values[:, None], [""]
    levels = sorted(set(values[~missing]))
    if len(levels) > _MOST_LEVELS:
        raise TorchmixError(
            f"The variable {name!r} is text with {len(levels):,} levels, such as "
            f"{listing(levels, 3)}. Give numbers, or at most {_MOST_LEVELS} categories."
        )
    return np.where(missing[:, None], np.nan, values[:, None] == np.array(levels)), levels
