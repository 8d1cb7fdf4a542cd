"""Tables with several outcomes.

The first is the table's `values`. The others are columns of its `rows`, and `source["outcomes"]`
holds the levels and the preprocessing of each. So whatever takes or joins units keeps them all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._core.errors import TorchmixError, listing
from ._table import TIME, Table


def outcome_names(table: Table) -> list[str]:
    return [table.names.value, *table.source.get("outcomes", {})]


def outcome_table(table: Table, name: str) -> Table:
    """With that outcome alone. Any numeric column that has a value for each visit can be one."""
    others = table.source.get("outcomes", {})
    source = {key: fact for key, fact in table.source.items() if key != "outcomes"}
    if name == table.names.value:
        levels = source.get("levels")
        return replace(table, source=_with_levels(source, levels)) if others else table
    about = others.get(name, {"levels": None, "steps": []})
    rows = table.rows
    if not table.wide:
        first = table.values.detach().cpu().numpy()
        rows = rows.drop(columns=name, errors="ignore").assign(**{table.names.value: first})
    return replace(
        table,
        values=torch.tensor(_numbers(table, name), dtype=torch.float64, device=table.values.device),
        rows=rows,
        names=replace(table.names, value=name),
        steps=tuple(about["steps"]),
        mapped=False,
        source=_with_levels(source, about["levels"]),
    )


def _with_levels(source: dict[str, Any], levels: list[str] | None) -> dict[str, Any]:
    return {**source, "levels": levels, "options": {**source.get("options", {}), "levels": levels}}


def _wave_columns(table: Table, name: str) -> pd.Index:
    return pd.Index([table.varying[name].get(sample) for sample in table.rows.index])


def _numbers(table: Table, name: str) -> np.ndarray:
    if name in table.varying:
        cells = table.units.reindex(columns=_wave_columns(table, name))
    elif not table.wide and name in table.rows and name != table.names.time:
        cells = table.rows[[name]]
    else:
        known = [*outcome_names(table), *table.varying]
        raise TorchmixError(
            f"The data have no outcome {name!r}. They have: {listing(known, 15)}. Name the "
            "outcomes of a long table with value=[...]."
        )
    numeric = all(column.dtype.kind in "fiub" for _, column in cells.items())
    values = cells.to_numpy(float, na_value=np.nan) if numeric else None
    if values is None or np.isinf(values).any():
        raise TorchmixError(
            f"The outcome {name!r} must hold finite numbers. If it is ordered text, name it in "
            "value=[...] and give levels=."
        )
    return values if table.wide else values[:, 0]


def with_outcome(table: Table, own: Table) -> Table:
    """Put back an `outcome_table` whose values have changed."""
    name = own.names.value
    notes = own.notes[len(table.notes) :] if own.notes[: len(table.notes)] == table.notes else ()
    several = name != table.names.value or "outcomes" in table.source
    table = table.noted(*(f"{name}: {note}" if several else note for note in notes))
    levels = own.source.get("levels")
    if name == table.names.value:
        source = table.source if levels is None else {**table.source, "levels": levels}
        return replace(table, values=own.values, steps=own.steps, mapped=own.mapped, source=source)
    values = own.values.detach().cpu().numpy()
    outcomes = {**table.source.get("outcomes", {}), name: {"levels": levels, "steps": own.steps}}
    table = replace(table, source={**table.source, "outcomes": outcomes})
    if table.wide:
        waves = {c: v for c, v in zip(_wave_columns(table, name), values.T, strict=True) if c}
        return replace(table, units=table.units.assign(**waves))
    units = table.units.drop(columns=name, errors="ignore")
    return replace(table, rows=table.rows.assign(**{name: values}), units=units)


def each_outcome(
    table: Table, change: Callable[[Table], Table], names: Iterable[str] | None = None
) -> Table:
    """Change the values of every outcome, or of those that `names` lists."""
    if names is None and "outcomes" not in table.source:
        return change(table)
    for name in outcome_names(table) if names is None else names:
        table = with_outcome(table, change(outcome_table(table, name)))
    return table


def last_visits(tables: Iterable[Table], count: int) -> np.ndarray:
    """For each of `count` units, the last time with a value in any of the tables; else NaN."""
    last = np.full(count, np.nan)
    for table in (each for each in tables if each.names.time is not None):
        times = np.where(table.values.isnan().cpu().numpy(), np.nan, table.column(TIME))
        if table.offsets is None:
            last = np.fmax(last, np.fmax.reduce(times, 1))
        else:
            last = np.fmax(last, np.fmax.reduceat(times, table.offsets[:-1]))
    return last


def until(table: Table, ends: np.ndarray) -> Table:
    """With the values after each unit's end missing. NaN is no end."""
    if table.names.time is None:
        return table
    late = table.column(TIME) > (ends[:, None] if table.wide else ends[table.unit_of_row()])
    flags = torch.tensor(late, device=table.values.device)
    return replace(table, values=table.values.masked_fill(flags, torch.nan), mapped=False)
