"""Checked tables from matrices and from long data frames."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, plural
from ..io._cells import TEXT_VALUES, with_suffixes
from ..io._columns import check_roles
from ..io._decode import check_columns
from ..io._headers import Timing, number_repeats
from ..io._ids import repeated_ids
from ..io._levels import own_levels
from ..io._long import value_column
from ..io._times import as_times
from ._levels import with_levels
from ._outcomes import outcome_table, with_outcome
from ._table import Names, Table, offsets_of


def wide_table(values: Any, timing: Timing, units: pd.DataFrame) -> Table:
    """`timing` has a row for each column of `values`, and `units` one for each row."""
    sheet = timing.sheet
    tensor = as_tensor(values)
    if len(units) != len(tensor):
        raise TorchmixError(f"There are {len(units)} ids for {len(tensor)} rows. Give one each.")
    if not units.index.is_unique:
        raise repeated_ids(units.index)
    if not sheet.index.is_unique:
        sheet = sheet.set_axis(with_suffixes(sheet.index))
    numbered = number_repeats(sheet)
    roles = {role: role for role in ("time", "replicate", "condition") if role in numbered}
    names = Names("unit", "value", **roles)
    table = Table(
        tensor,
        numbered,
        units,
        names,
        notes=timing.notes,
        mapped=isinstance(values, np.memmap),
        origin=timing.origin,
        source={"time_unit": timing.unit},
    )
    if numbered is not sheet:
        table = table.noted("Columns with the same time were numbered as replicates, in order.")
    _refuse_infinite(table)
    return table


def as_tensor(values: Any) -> Tensor:
    """A floating-point matrix that shares memory with `values` where it can."""
    if not isinstance(values, Tensor):
        try:
            array = values.toarray() if hasattr(values, "toarray") else values
            if np.ma.isMaskedArray(array):
                array = np.ma.filled(array.astype(float), np.nan)
            array = np.asarray(array)
            if array.dtype not in (np.float32, np.float64) or min(array.strides, default=0) < 0:
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            hint = f" {TEXT_VALUES}" * ("string" in str(error))
            raise TorchmixError(f"The values must be a matrix of numbers: {error}.{hint}") from None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            values = torch.from_numpy(array)
    if values.ndim != 2:
        shape = tuple(values.shape)
        raise TorchmixError(f"The values must be a matrix with units in rows, not shape {shape}.")
    if values.numel() == 0:
        raise TorchmixError("The table is empty. It needs at least one row and one column.")
    check_columns(values.shape[1])
    return values if values.dtype in (torch.float32, torch.float64) else values.double()


def _refuse_infinite(table: Table) -> None:
    for where, chunk in table.chunks():
        if not chunk.nansum().isfinite() and (bad := chunk.isinf()).any():
            raise TorchmixError(
                f"There is an infinite value in {table.first(where, bad)[0]}. Make it missing; "
                "if it is the log of zero, add a pseudo-count first."
            )


def long_frame_of(frame: Any) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise TorchmixError(f"A long table must be a pandas DataFrame, not {type(frame).__name__}.")
    return frame.rename(columns=str).reset_index(drop=True)


def outcomes_table(
    frame: pd.DataFrame,
    unit: str,
    levels: dict[str, list[str] | None],
    time: str | None,
    replicate: str | None,
) -> Table:
    """From a frame in which the outcomes, the keys of `levels`, are numbers already."""
    first, *others = levels
    table = with_levels(long_table(frame, unit, first, time, replicate), levels[first])
    for name in others:
        own = with_levels(outcome_table(table, name), levels[name])
        table = with_outcome(table, own)
    return table


def long_table(
    frame: pd.DataFrame,
    unit: str,
    value: str,
    time: str | None,
    replicate: str | None,
    levels: list[str] | None = None,
) -> Table:
    frame = long_frame_of(frame)
    check_roles(list(frame.columns), unit=unit, value=value, time=time, replicate=replicate)
    if frame.empty:
        raise TorchmixError("The table is empty. It needs at least one row.")
    for name in (unit, replicate):
        if name is not None and frame[name].isna().any():
            row = int(frame[name].isna().to_numpy().argmax()) + 1
            raise TorchmixError(f"Data row {row} has no {name!r}. Fill it in or remove the row.")
    levels = levels or own_levels(frame[value])
    values = value_column(frame, unit, value, levels)
    codes, ids = _sorted_codes(frame[unit])
    rows = frame.drop(columns=[unit, value])
    timing = Timing(pd.DataFrame())
    keys = [codes]
    if replicate is not None:
        keys.append(_sorted_codes(frame[replicate])[0])
    if time is not None:
        timing = as_times(frame[time], time)
        times = timing.sheet["time"].to_numpy()
        if np.isinf(times).any():
            raise TorchmixError(f"Column {time!r} holds an infinite time. Make it missing.")
        rows[time] = times
        keys.append(times)
    order = np.lexsort(keys[::-1])
    rows = rows.iloc[order].reset_index(drop=True)
    offsets = offsets_of(np.bincount(codes))
    units = _unit_columns(rows.drop(columns=[c for c in (time, replicate) if c]), offsets)
    table = Table(
        torch.from_numpy(values[order]),
        rows,
        units.set_axis(ids.rename(unit)),
        Names(unit, value, time, replicate),
        offsets,
        notes=timing.notes,
        origin=timing.origin,
        source={"time_unit": timing.unit},
    )
    if time is not None and (untimed := int((np.isnan(times) & ~np.isnan(values)).sum())):
        table = table.noted(f"{plural(untimed, 'value')} had no {time!r}.")
    _refuse_infinite(table)
    return with_levels(table, levels)


def _sorted_codes(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Factorise in natural order (p2 before p10), so that the order of rows never matters."""
    codes, found = pd.factorize(column)
    distinct = pd.Index(np.asarray(found))
    if distinct.dtype.kind in "fiu":
        order = np.argsort(distinct.to_numpy())
    else:
        digits = re.compile(r"\d+")
        keys = [(digits.sub(lambda m: m[0].zfill(20), str(v)), str(v)) for v in distinct]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    return np.argsort(order)[codes], distinct[order]


def _unit_columns(rows: pd.DataFrame, offsets: np.ndarray) -> pd.DataFrame:
    """The columns whose recorded values are constant within every unit."""
    found = {}
    for name in rows.columns:
        codes = pd.factorize(rows[name])[0]
        largest = np.maximum.reduceat(codes, offsets[:-1])
        if ((codes == np.repeat(largest, np.diff(offsets))) | (codes < 0)).all():
            positions = np.where(codes < 0, -1, np.arange(len(rows)))
            recorded = np.maximum.reduceat(positions, offsets[:-1])
            where = np.where(recorded < 0, offsets[:-1], recorded)
            found[name] = rows[name].iloc[where].reset_index(drop=True)
    return pd.DataFrame(found, index=pd.RangeIndex(len(offsets) - 1))
