"""A wide file, which has a row for each unit and a column for each sample."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing, plural
from ._cells import as_annotation, as_ids, is_number, label, with_suffixes
from ._columns import check_roles, numeric_annotations, split_columns
from ._doubts import AmbiguousHeaders
from ._headers import Timing
from ._ids import ids_and_cells
from ._samples import completed, sample_sheet
from ._sources import Source
from ._times import header_times

_TIME_COLUMN = re.compile(r"(?i).*\b(time|time_?points?)(\b|_).*|hours?|days?|minutes?|hpi|dpi|zt")


def transposed(source: Source) -> Source:
    """Turn a file with samples in rows. Columns that describe them become `about_samples`."""
    frame = source.frame
    names = [label(name) for name in as_ids(frame.iloc[:, source.id_column])]
    rest = frame.drop(columns=frame.columns[source.id_column])
    rest = rest.apply(as_annotation, decimal=source.decimal)
    dtypes = zip(rest.columns, rest.dtypes, strict=True)
    described = [_is_about_samples(rest, name, dtype) for name, dtype in dtypes]
    about = rest.loc[:, described].set_axis(names)
    cells = rest.loc[:, [not each for each in described]].set_axis(names).T
    layout = f"{source.layout}, transposed"
    return Source(cells.reset_index(), layout, 0, [], about, source.decimal, source.notes)


def _is_about_samples(frame: pd.DataFrame, name: str, dtype: Any) -> bool:
    if _TIME_COLUMN.fullmatch(name) or name in ("replicate", "condition"):
        return True
    return dtype.kind not in "fiu" and not any(is_number(str(cell)) for cell in frame[name])


def wide_matrix(
    source: Source,
    *,
    guess_ids: bool,
    time: Any,
    replicate: str | None,
    samples: pd.DataFrame | None,
    pattern: str | None,
    duplicates: str,
) -> tuple[np.ndarray, Timing, pd.DataFrame]:
    """The values [units, samples] in order of time, the samples, and the units' annotations.

    What was assumed or found suspect is added to `source.notes`.
    """
    ids, cells = ids_and_cells(source, guess_ids)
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
        sheet = sheet.iloc[order]
        matrix = matrix[:, order]
    if duplicates != "error" and not ids.is_unique:
        source.notes.append(f"Repeated ids ({duplicates}): {listing(ids[ids.duplicated()])}.")
        if duplicates == "keep":
            units = units.set_axis(with_suffixes(units.index))
        else:
            matrix = pd.DataFrame(matrix, ids).groupby(level=0, sort=False).mean().to_numpy()
            units = units[~ids.duplicated()]
    return matrix, replace(timing, sheet=sheet), units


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
