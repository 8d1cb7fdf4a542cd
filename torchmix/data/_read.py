"""`torchmix.read`: from a file to Profiles."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, flag, listing, one_of, plural, warn
from .._core.files import PathLike
from ..io._cells import as_annotation, as_ids, as_numbers, is_number, label
from ..io._columns import numeric_annotations, split_columns
from ..io._doubts import AmbiguousHeaders
from ..io._headers import Timing
from ..io._labels import has_marked_time
from ..io._samples import completed, sample_sheet
from ..io._sources import Options, Source, open_source, read_sheet
from ..io._times import header_times
from ._build import check_roles, long_table, wide_table, with_suffixes
from ._profiles import Profiles
from ._table import Table

_TIME_COLUMN = re.compile(r"(?i).*\b(time|time_?points?)(\b|_).*|hours?|days?|minutes?|hpi|dpi|zt")
_DATE_ID = re.compile(
    r"(?i)\d\d?[-. ](jan|feb|mar|apr|sep|oct|nov|dec)|(mar|sep|oct|dec)-\d\d|\d{4}-\d\d-\d\d( .*)?"
)


def read(
    path: PathLike,
    *,
    unit: str | None = None,
    time: Any = None,
    value: str | None = None,
    replicate: str | None = None,
    samples: PathLike | pd.DataFrame | None = None,
    columns: str | None = None,
    transpose: bool = False,
    duplicates: str = "error",
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Profiles:
    """Read a table. With `value` the file is long; without, wide. See docs/input.md.

    Args:
        path: Delimited text (also compressed), PCL, CDT, GCT, a GEO series matrix, a
            featureCounts or Mfuzz table, Excel, Parquet or AnnData.
        unit: The column of ids. In a wide file it defaults to the first.
        time: The time column of a long file. For a wide one: a list of times, a column of the
            sample sheet, or False for no time axis; left out, it is read from the headers.
        value: The column of measurements of a long file.
        replicate: The column (of the sample sheet, if wide) that tells repeated series apart.
        samples: A sample sheet whose first column names the columns of a wide file.
        columns: A regular expression that picks the value columns of a wide file.
        transpose: The wide file has its samples in rows.
        duplicates: For repeated ids in a wide file: "error", "keep" (with a suffix) or "mean".
        sheet: The Excel sheet, if not the first.
        encoding: The text encoding, if it is not detected correctly.
        separator: The field separator, likewise.
        decimal: The decimal mark, likewise.
    """
    transpose = flag("transpose", transpose)
    one_of("duplicates", duplicates, ["error", "keep", "mean"])
    ids = [name for name in (unit, replicate if value else None) if name is not None]
    source = open_source(path, Options(sheet, encoding, separator, decimal, ids))
    if value is not None:
        if samples is not None or columns or transpose or duplicates != "error":
            raise TorchmixError(
                "samples, columns, transpose and duplicates apply to wide files, and value= "
                "says that this one is long."
            )
        table = _long(source, unit, value, None if time is False else time, replicate)
    else:
        if isinstance(samples, (str, os.PathLike)):
            samples = read_sheet(samples)
        if unit is not None:
            check_roles(list(dict.fromkeys(source.frame.columns)), unit=unit)
            source.id_column = list(source.frame.columns).index(unit)
        else:
            source = _with_row_numbers(source, repeats=duplicates != "error")
        source = _transposed(source) if transpose else source
        table = _wide(source, unit is None, time, replicate, samples, columns, duplicates)
    found = {**table.source, "layout": source.layout, "file": os.path.basename(path)}
    # What a prediction needs to read a file of the same kind.
    found["options"] = {
        "unit": unit,
        "value": value,
        "columns": columns,
        "transpose": transpose,
        "duplicates": duplicates,
        "sheet": sheet,
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
    }
    if value is not None:
        found["options"].update(time=time, replicate=replicate)
    else:
        found["options"]["described"] = samples is not None or time is not None
        roles = {"time": time, "replicate": replicate}
        found["options"]["roles"] = {role: n for role, n in roles.items() if isinstance(n, str)}
    table = replace(table, source=found, notes=(*source.notes, *table.notes))
    for note in table.notes:
        warn(note)
    return Profiles(table)


def _long(source: Source, unit: Any, value: str, time: Any, replicate: str | None) -> Table:
    frame = source.frame.loc[:, source.frame.columns != ""].copy()
    check_roles(list(frame.columns), unit=unit, value=value, time=time, replicate=replicate)
    for name in frame.columns:
        if name in (unit, replicate):
            codes, distinct = pd.factorize(frame[name], use_na_sentinel=False)
            ids = pd.Series(as_ids(pd.Series(distinct)))
            frame[name] = ids.where(ids != "").to_numpy()[codes]
        elif name != value:
            frame[name] = as_annotation(frame[name], source.decimal)
    frame[value] = as_numbers(
        frame[value], lambda i: f"{i + 1} ({unit} {frame[unit].iloc[i]})", source.decimal
    )
    return long_table(frame, unit, value, time, replicate)


def _with_row_numbers(source: Source, repeats: bool) -> Source:
    """An unnamed index of integers holds the ids, unless the first column does.

    `repeats` says that the user expects repeated ids.
    """
    if source.row_numbers is None or source.frame.empty:
        return source
    first = source.frame.iloc[:, 0]
    shapes = [re.sub(r"[\d.,]*\d", "0", str(name)) for name in source.frame.columns]
    numbered = "0" in shapes[0] and first.dtype.kind in "fiu"
    whole = first.dtype.kind != "f" or bool((first % 1 == 0).all())
    distinct = first.is_unique or (repeats and first.dtype.kind == "O")
    if whole and distinct and first.notna().all() and not numbered:
        source.notes.append(f"The ids are the column {first.name!r}, not the unnamed index.")
        return source
    frame = source.frame.rename_axis("index").reset_index(allow_duplicates=True)
    if first.dtype.kind == "O":
        source.notes.append(f"The ids are the unnamed index, not {first.name!r} (unit=).")
    return replace(source, frame=frame, indexed=True)


def _transposed(source: Source) -> Source:
    frame = source.frame
    names = [label(name) for name in as_ids(frame.iloc[:, source.id_column])]
    rest = frame.drop(columns=frame.columns[source.id_column])
    rest = rest.apply(as_annotation, decimal=source.decimal)
    described = [
        bool(_TIME_COLUMN.fullmatch(name))
        or name in ("replicate", "condition")
        or (dtype.kind not in "fiu" and not any(is_number(str(cell)) for cell in rest[name]))
        for name, dtype in zip(rest.columns, rest.dtypes, strict=True)
    ]
    about = rest.loc[:, described].set_axis(names)
    cells = rest.loc[:, [not each for each in described]].set_axis(names).T
    layout = f"{source.layout}, transposed"
    return Source(cells.reset_index(), layout, 0, [], about, source.decimal, source.notes)


def _ids_and_cells(source: Source, guess: bool) -> tuple[pd.Index, pd.DataFrame]:
    frame, j = source.frame, source.id_column
    headers = [str(name) for name in frame.columns]
    if len(headers) < 2:
        raise TorchmixError(
            f"The table has the single column {headers[0][:60]!r}. It needs ids and values; "
            "check the separator."
        )
    ids = as_ids(frame.iloc[:, j])
    if guess and source.annotations is None and not source.indexed:
        shapes = [re.sub(r"[\d.,]*\d", "0", header) for header in headers]
        alike = "0" in shapes[0] and shapes[0] in shapes[1:]
        timed = has_marked_time(headers[0]) and not re.search(r"(?i)id\b", headers[0])
        if (alike or timed) and is_number(str(ids[0] or 0)):
            return _without_leading_ids(source)
        second = frame.iloc[:, 1]
        counted = ids.dtype.kind == "i" and ids[0] in (0, 1) and (np.diff(ids) == 1).all()
        named = second.dtype.kind == "O" and not is_number(str(second.iloc[0]))
        if not headers[0] and counted and named and second.is_unique:
            return as_ids(second.fillna("NA")), frame.iloc[:, 2:]
    if ids.dtype == object:
        if "" in ids:
            row = int(np.argmax(ids == "")) + 1
            raise TorchmixError(f"Data row {row} has no id. Give it one, or remove the row.")
        if ids[-1].lower() in ("total", "sum", "mean", "average") or ids[-1].startswith("__"):
            source.notes.append(f"The last row, {ids[-1]!r}, may be a summary and not a unit.")
        dated = [name for name in ids if name[-3:-2] in "-:" or name[0].isdigit()]
        if dated := [name for name in dated if _DATE_ID.fullmatch(name)]:
            source.notes.append(
                f"{plural(len(dated), 'id')} look like dates ({listing(dated)}). Excel may have "
                "turned gene names such as MARCH1 into dates."
            )
    return ids, frame.iloc[:, [i for i in range(len(headers)) if i != j]]


def _without_leading_ids(source: Source) -> tuple[pd.Index, pd.DataFrame]:
    """The first column is a sample. The ids are then the first distinct texts, or row numbers."""
    frame = source.frame
    for j, (name, column) in enumerate(frame.items()):
        if (
            j
            and column.dtype.kind == "O"
            and column.is_unique
            and not is_number(str(column.iloc[0]))
        ):
            source.notes.append(f"The first column holds values, so the ids are {name!r} (unit=).")
            return as_ids(column.fillna("NA")), frame.iloc[:, np.arange(frame.shape[1]) != j]
    source.notes.append("The first column holds values, so rows were numbered from 1.")
    return pd.RangeIndex(1, len(frame) + 1), frame


def _wide(
    source: Source,
    guess_ids: bool,
    time: Any,
    replicate: str | None,
    samples: pd.DataFrame | None,
    pattern: str | None,
    duplicates: str,
) -> Table:
    ids, cells = _ids_and_cells(source, guess_ids)
    headers, matrix, units = split_columns(
        cells,
        ids.rename("unit"),
        time=time,
        samples=samples,
        pattern=pattern,
        annotations=source.annotations,
        decimal=source.decimal,
    )
    _refuse_missing_header(headers)
    if samples is not None and len(samples) > len(headers) and pattern is None:
        extra = len(samples) - len(headers)
        source.notes.append(f"The sample sheet lists {plural(extra, 'sample')} not in the table.")
    if pattern is None and source.annotations is None and "featureCounts" not in source.layout:
        source.notes += numeric_annotations(units)
    timing = _describe_samples(source, headers, time, samples)
    sheet = timing.sheet
    if replicate is not None:
        check_roles(list(sheet.columns), replicate=replicate)
        sheet = sheet.assign(replicate=sheet[replicate])
    if "time" in sheet and not sheet["time"].is_monotonic_increasing:
        order = np.argsort(sheet["time"].to_numpy(), kind="stable")
        sheet, matrix = sheet.iloc[order], matrix[:, order]
    if duplicates != "error" and not ids.is_unique:
        source.notes.append(f"Repeated ids ({duplicates}): {listing(ids[ids.duplicated()])}.")
        if duplicates == "keep":
            units = units.set_axis(with_suffixes(units.index))
        else:
            matrix = pd.DataFrame(matrix, ids).groupby(level=0, sort=False).mean().to_numpy()
            units = units[~ids.duplicated()]
    return wide_table(matrix, replace(timing, sheet=sheet), units)


def _refuse_missing_header(headers: list[str]) -> None:
    if len(headers) > 2 and all(map(is_number, headers)):
        numbers = np.array([float(h.replace(",", ".").replace("\u2212", "-")) for h in headers])
        fine = np.mean(np.abs(numbers * 4 - np.round(numbers * 4)) > 1e-9) > 0.6
        if fine and (numbers < 0).any() and np.mean(np.diff(numbers) < 0) > 0.25:
            raise TorchmixError(
                f"The first row ({listing(headers, 4)}) looks like values. Add a header row."
            )


def _describe_samples(
    source: Source, headers: list[str], time: Any, samples: pd.DataFrame | None
) -> Timing:
    about = source.about_samples
    try:
        if samples is not None or about is None or not len(about.columns):
            return sample_sheet(headers, time, samples)
        about = about.rename(columns=str).apply(as_annotation, decimal=source.decimal)
        titles = about["title"].reindex(headers).astype(str) if "title" in about else headers
        timed = [name for name in about.columns if _TIME_COLUMN.fullmatch(name)]
        timed = [name for name in timed if name == "time"] or timed
        if time is None and len(timed) > 1:
            raise TorchmixError(f"Any of {listing(timed)} may be the time. Choose with time=.")
        described = about.reset_index(names="<sample>")
        timing = sample_sheet(headers, timed[0] if time is None and timed else time, described)
        if time is False:
            return timing
        with suppress(*([AmbiguousHeaders] if "time" in timing.sheet else [])):
            timing = completed(timing, header_times(list(titles)))
        return timing
    except AmbiguousHeaders as reason:
        raise TorchmixError(
            f"The times of the columns {listing(headers, 4)} are ambiguous: {reason}. Give them "
            "with time=, or give a sample sheet with samples=, or time=False if there is no time "
            "axis. If some are no samples, pick the samples with columns=. If the file has a row "
            "for each value, give unit=, time= and value=."
        ) from None
