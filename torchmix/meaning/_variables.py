"""The variables that classes are related to: one value for each of a fit's usable units."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing, plural
from ..data._per_unit import has_column, per_unit
from ..data._table import Table
from ..design._reader import readers
from ..io._cells import as_array, label
from ..mixture._margins import events
from ..results._fit import Fit

_MOST_LEVELS = 30
_ONE_EACH = "Give each unit one value, such as that of its first or its last visit."


def column_of(table: Table, name: str) -> pd.Series:
    if name in table.units:
        return _checked(table.units[name], name)
    return _checked(pd.Series(per_unit(table, name, "variable", _ONE_EACH)), name)


def _checked(column: pd.Series, name: str) -> pd.Series:
    """As numbers, or as a categorical of text. Dates and durations count in days."""
    if column.dtype.kind == "M":
        column = column - column.min()
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    values = pd.Series(as_array(column))
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise TorchmixError(f"The variable {name!r} has an infinite value. Make it missing.")
    if values.dtype.kind != "f":
        found = {text for text in values.dropna().unique() if text.strip()}
        ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
        levels = [label(own) for own in column.cat.categories] if ordered else sorted(found)
        values = pd.Series(pd.Categorical(values, [own for own in levels if own in found]))
        if len(found) > _MOST_LEVELS:
            raise TorchmixError(
                f"The variable {name!r} is text with {len(found):,} levels, such as "
                f"{listing(levels, 3)}. Give numbers, or at most {_MOST_LEVELS} categories."
            )
    _require_variation(values, name)
    return values


def _require_variation(values: pd.Series, name: str) -> None:
    if values.nunique() < 2:
        state = "the same" if values.notna().any() else "missing"
        raise TorchmixError(f"The variable {name!r} is {state} for every unit. Leave it out.")


class Variables:
    """From `data` where that has the column, and else from the data that were fitted."""

    def __init__(self, fit: Fit, data: pd.DataFrame | None = None) -> None:
        self.fit = fit
        self.usable = fit._scores.labels >= 0
        self.given = pd.DataFrame()
        self.absent = pd.Index([])
        if data is not None:
            by_id = _by_id(data, fit._ids)
            ids = fit._ids.map(label)
            self.given = by_id.reindex(ids)
            self.absent = ids[self.usable & ~ids.isin(by_id.index)]

    def __getitem__(self, name: str) -> pd.Series:
        table = self.fit._table
        if name in self.given:
            column = _checked(self.given[name], name)
        elif len(self.given.columns) and (table is None or not has_column(table, name)):
            raise TorchmixError(f"data= has no column {name!r}, but {listing(self.given, 15)}.")
        else:
            column = column_of(self.fit._data(None), name)
        column = column[self.usable].reset_index(drop=True)
        _require_variation(column, name)
        return column if column.dtype.kind == "f" else column.cat.remove_unused_categories()

    def notes_on(self, names: list[str], seen: np.ndarray) -> list[str]:
        notes = []
        if not seen.all():
            count = plural(int((~seen).sum()), "unit")
            notes.append(f"Left out {count} with missing {listing(names)}.")
        if len(self.absent) and set(names) & set(self.given):
            count = plural(len(self.absent), "unit")
            notes.append(f"data= has no row for {count}, such as {listing(self.absent, 3)}.")
        density = self.fit._density
        read = {column for reader in readers(density) for column in reader.columns()}
        read |= {*density.mixing.columns(), *density.outcomes, density.frozen.names.value}
        read |= {name for own in events(density).values() for name in (own.time, own.entry or "")}
        if used := [name for name in names if name in read]:
            notes.append(
                f"The mixture itself uses {listing(used)}, which the correction assumes that it "
                "does not. Read its effect from fit.parameters()."
            )
        return notes


def _by_id(data: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame) or not data.columns.map(str).is_unique:
        raise TorchmixError("data= must be a DataFrame with distinct columns, indexed by id.")
    data = data.set_index(ids.name) if ids.name in data else data
    keys = data.index.map(label)
    if not keys.is_unique:
        raise TorchmixError(f"data= repeats the ids {listing(keys[keys.duplicated()])}.")
    # Row numbers would match integer ids by chance.
    numbered = data.index.name is None and data.index.dtype.kind in "iu"
    if (numbered and not ids.equals(pd.RangeIndex(len(ids)))) or not ids.map(label).isin(
        keys
    ).any():
        raise TorchmixError(
            f"data= must be indexed by the fit's ids, such as {listing(ids, 3)}. Use set_index "
            "with the column that holds them."
        )
    return data.set_axis(keys).rename(columns=str)


def as_columns(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """[n, c] with 0 where missing, and the levels: numbers as they are, or text as indicators."""
    if column.dtype.kind == "f":
        return column.fillna(0).to_numpy()[:, None], [""]
    levels = column.cat.categories.tolist()
    return (column.cat.codes.to_numpy()[:, None] == np.arange(len(levels))) * 1.0, levels
