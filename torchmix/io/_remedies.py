"""Guesses at the options that a refused file needs. They are suggested, and never applied."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError
from ._cells import as_annotation, label, parse_numbers
from ._doubts import AmbiguousHeaders, PartlyRead
from ._ids import ID_NAME
from ._labels import COUNTER_WORDS
from ._levels import own_levels
from ._measures import CONDITION
from ._request import Request
from ._source import Source
from ._sources import read_sheet
from ._times import header_times
from ._waves import BASELINE, measures_in, pattern_for

# In order of preference.
_TIME_NAMES = [
    re.compile(rf"(?i)(.*[\W_])?({words})s?([\W_].*)?")
    for words in (
        "time|timepoint|t",
        "minute|min|hour|day|week|wk|month|year",
        "age|date",
        "visit|wave|session|occasion|occ|period|term",
    )
]
_VALUE_NAME = re.compile(r"(?i)y|value|score|outcome|response|result|expression|measure(ment)?")
_MOST_ROWS = 100_000
_MOST_COLUMNS = 500
_MOST_SHEETS = 30
_SHEET_BYTES = 2**18


def long_roles(source: Source, request: Request) -> dict[str, Any]:
    """The unit, time and value columns that were not given, if the file seems to be long."""
    frame = source.frame.iloc[:_MOST_ROWS]
    frame = frame.loc[:, (frame.columns != "") & ~frame.columns.duplicated()]
    listed = request.time is not None and not isinstance(request.time, str)
    if request.says_wide or listed or source.annotations or frame.shape[1] > _MOST_COLUMNS:
        return {}
    repeating = [name for name in frame if 1 < frame[name].nunique() <= 0.75 * len(frame)]
    named = [name for name in frame if ID_NAME.fullmatch(name)]
    plain = [name for name in repeating if not _is_time_name(name) and _names_things(frame[name])]
    candidates = [name for name in named if name in repeating] or ([] if named else plain[:10])
    if request.unit is not None:
        candidates = [name for name in repeating if name == request.unit]
    # Waves of a measure make a file wide, unless every column that is named as an id repeats.
    waved = {header for measure in measures_in(list(frame)) for header in measure.headers}
    if waved and not request.value and not (named and set(named) <= set(repeating)):
        return {}
    found = [own for unit in candidates if (own := _roles(frame, unit, request, source.decimal))]
    found = [own for own in found if own["time"] not in waved]
    found = [own for own in found if own["value"] not in waved or _is_time_name(own["time"])]

    def misfit(roles: dict[str, Any]) -> tuple[float, int]:
        """The right unit has one row at each time, and the fewest ids that allow this."""
        keys = [name for name in (roles["unit"], roles["time"]) if name in frame]
        return round(frame.duplicated(keys).mean(), 1), frame[roles["unit"]].nunique()

    best = min(found, key=misfit, default={})
    return {role: name for role, name in best.items() if not getattr(request, role)}


def _names_things(column: pd.Series) -> bool:
    values = parse_numbers(column)[0]
    return not (values[np.isfinite(values)] % 1).any()


def _is_time_name(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in _TIME_NAMES)


def _roles(frame: pd.DataFrame, unit: str, request: Request, decimal: str) -> dict[str, Any]:
    distinct = frame.groupby(unit, observed=True).nunique()
    varying = [name for name in distinct if distinct[name].max() > 1]
    numeric = [name for name in varying if as_annotation(frame[name], decimal).dtype.kind in "fiu"]
    times = [name for pattern in _TIME_NAMES for name in varying if pattern.fullmatch(name)]
    # A time tells a unit's rows apart, and the units share it.
    apart = [name for name in varying if frame.duplicated([unit, name]).mean() < 0.05]
    shared = [name for name in numeric if name in apart and frame[name].nunique() <= len(frame) / 3]
    times = [name for name in times if name in apart] or times or shared
    time = request.time or next(iter(times), None)
    ordered = [name for name in varying if own_levels(frame[name])]
    texts = [name for name in varying if request.levels and frame[name].isin(request.levels).any()]
    values = [name for name in texts or numeric + ordered if name != time]
    values = [name for name in values if not _is_time_name(name) and not ID_NAME.fullmatch(name)]
    values.sort(key=lambda name: (not _VALUE_NAME.fullmatch(name), frame[name].nunique() <= 5))
    given = request.value[0] if isinstance(request.value, list) and request.value else request.value
    value = given or next(iter(values), None)
    if time is None or value is None:
        return {}
    return {"unit": unit, "time": time, "value": value}


def times_remedy(
    headers: Sequence[str], everything: Sequence[str], reason: AmbiguousHeaders
) -> dict[str, Any]:
    """Options for value columns whose times are ambiguous. `everything` are all the columns."""
    measures = measures_in(headers)
    if len(measures) == 1:
        measure = measures[0]
        baselines = [h for h in headers if h not in measure.headers and BASELINE.search(h)]
        baselines = [h for h in baselines if measure.name in h] or baselines
        times = _wave_times(measure.columns, measure.name)
        if times and len(baselines) == 1:
            starts_later = all(re.match(r"0*[1-9]|0\.\d*[1-9]", time) for time in times.values())
            times = times | {baselines[0]: "0"} if starts_later else {}
        if times and (len(times) == len(headers) or len(times) > 2):
            chosen = [header for header in headers if header in times]
            picked = {"columns": pattern_for(chosen, everything)} if chosen != headers else {}
            return {**picked, "time": [times[header] for header in chosen]}
    numbered = any(re.search(r"\d", header) for header in headers)
    return {} if isinstance(reason, PartlyRead) and numbered else {"time": False}


def _wave_times(columns: dict[str, str], name: str) -> dict[str, str]:
    """The time of each column of one measure, unless its numbers count samples."""
    with suppress(AmbiguousHeaders):
        timing = header_times(list(columns.values()))
        times = [f"{label(time)}{timing.unit or ''}" for time in timing.sheet["time"]]
        return dict(zip(columns.values(), times, strict=True))
    counts = name.lower() in COUNTER_WORDS or CONDITION.search(name)
    if counts or not all(wave.isdigit() and len(wave) < 5 for wave in columns):
        return {}
    return {header: str(int(wave)) for wave, header in columns.items()}


def sheet_beside(path: Path, headers: Sequence[str]) -> Path | None:
    """A small table in the file's folder whose first column names every one of the samples."""
    with suppress(OSError):
        tables = [p for p in sorted(path.parent.iterdir()) if p.suffix in (".csv", ".tsv", ".txt")]
        small = [p for p in tables if p != path and p.is_file() and p.stat().st_size < _SHEET_BYTES]
        for other in small[:_MOST_SHEETS]:
            with suppress(TorchmixError, OSError):
                mentioned = headers[0].encode() in other.read_bytes()
                if mentioned and set(headers) <= set(read_sheet(other).iloc[:, 0].map(label)):
                    return other
    return None
