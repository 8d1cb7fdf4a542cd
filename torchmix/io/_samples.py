"""The sample sheet of a wide table, from the times given, the user's sheet or the headers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from .._core.errors import TorchmixError, listing
from ._cells import label
from ._doubts import AmbiguousHeaders, PartlyRead
from ._headers import Timing, spellings
from ._times import as_times, header_times


def sample_sheet(headers: Sequence[str], time: Any, samples: pd.DataFrame | None) -> Timing:
    """A row for each header, from the times, the sheet or the headers.

    Raises `AmbiguousHeaders` if neither argument is given and the headers hold no times.
    """
    index = pd.Index(list(headers), name="sample", dtype=object)
    sheet = pd.DataFrame(index=index) if samples is None else _matched(samples, index)
    if time is False:
        return Timing(sheet.drop(columns="time", errors="ignore"))
    if time is None and samples is not None:
        time = next((c for c in sheet.columns if str(c).lower() == "time"), None)
    if isinstance(time, str) and time not in sheet:
        raise TorchmixError(
            f"time={time!r} is no column of a sample sheet (it has: "
            f"{listing(sheet.columns) or 'none'}). For a long table, also name the unit and "
            "value columns; for a wide one, give a list of times."
        )
    if time is not None:
        name = time if isinstance(time, str) else "time"
        given = _given_times(sheet[time] if isinstance(time, str) else time, name, headers)
        return replace(given, sheet=sheet.assign(time=given.sheet["time"].to_numpy()))
    try:
        parsed = header_times(headers)
    except AmbiguousHeaders as reason:
        if samples is None:
            raise
        return without_times(sheet, reason)
    if samples is not None and not parsed.has_unit:
        return Timing(sheet)  # bare numbers in sample names are no evidence beside a sheet
    return completed(Timing(sheet), parsed)


def without_times(sheet: pd.DataFrame, reason: AmbiguousHeaders) -> Timing:
    """Samples with no time axis, and a note if their names seemed to hold one."""
    note = f"No times were read from {listing(sheet.index, 4)}: {reason}. Give them with time=."
    return Timing(sheet, notes=(note,) if isinstance(reason, PartlyRead) else ())


def completed(known: Timing, parsed: Timing) -> Timing:
    """Add what the samples' names tell and the sheet does not."""
    sheet = known.sheet
    new = {name: column.to_numpy() for name, column in parsed.sheet.items() if name not in sheet}
    if "time" in new:
        return replace(parsed, sheet=sheet.assign(**new))
    # The names' unit is that of the sheet only if both give the same numbers.
    if known.unit is None and np.array_equal(sheet["time"], parsed.sheet["time"]):
        known = replace(known, unit=parsed.unit, origin=parsed.origin)
    return replace(known, sheet=sheet.assign(**new))


def _given_times(time: Any, name: str, headers: Sequence[str]) -> Timing:
    if isinstance(time, Tensor):
        time = time.detach().cpu().numpy()
    column = pd.Series(list(time) if np.iterable(time) else [time])
    if len(column) != len(headers):
        raise TorchmixError(
            f"There are {len(column)} times for {len(headers)} value columns "
            f"({listing(headers)}). Give one time for each."
        )
    timing = as_times(column, name)
    finite = np.isfinite(timing.sheet["time"].to_numpy())
    if not finite.all():
        raise TorchmixError(f"Sample {headers[int(np.argmin(finite))]!r} has no time.")
    return timing


def _matched(samples: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """The sheet's rows in the order of the table's columns."""
    if not isinstance(samples, pd.DataFrame):
        raise TorchmixError("samples must be a DataFrame or the path of a sample sheet.")
    samples = samples.rename(columns=str)
    candidates = [samples.set_index(name) for name in samples.columns[:1]] + [samples]
    keyed = [c.set_axis(pd.Index([label(v).strip() for v in c.index])) for c in candidates]
    known = {other: name for name in index for other in spellings(name) if other not in index}
    keyed = [c if index.isin(c.index).all() else c.rename(index=known) for c in keyed]
    sheet = max(keyed, key=lambda candidate: int(index.isin(candidate.index).sum()))
    if not sheet.index.is_unique:
        repeated = sheet.index[sheet.index.duplicated()]
        raise TorchmixError(f"The sample sheet repeats {listing(repeated)}. Give each one row.")
    if len(missing := index[~index.isin(sheet.index)]):
        raise TorchmixError(
            f"The sample sheet has no row for {listing(missing)}. Its first column must hold the "
            "table's column names; add the rows, or choose columns with columns=."
        )
    return sheet.reindex(index)
