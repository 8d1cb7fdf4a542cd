"""A wide file, which has a row for each unit and a column for each sample."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing, plural
from ._cells import as_annotation, as_ids, is_number, label, with_suffixes
from ._columns import Split, check_roles, numeric_annotations, split_columns
from ._doubts import AmbiguousHeaders
from ._headerless import headerless
from ._headers import Timing
from ._ids import PERSON_ID, ids_and_cells, refuse_repeats
from ._labels import TIME_COLUMN
from ._levels import holds_levels
from ._maxquant import blank_undetected, preferred_quantity
from ._measures import own_times_remedy, refuse_several_measures
from ._missing import no_answer_notes, without_codes
from ._refusal import Refusal
from ._remedies import sheet_beside, times_remedy
from ._request import Request
from ._samples import completed, sample_sheet, without_times
from ._source import Source
from ._times import header_times
from ._waves import Measure, companions

_NO_TIMES = "The samples' names hold no times. Give them with time= or samples=, if there are any."


@dataclass(frozen=True)
class Wide:
    matrix: np.ndarray  # [units, samples], in order of time
    timing: Timing
    units: pd.DataFrame
    levels: list[str] | None
    varying: dict[str, dict[str, str]]  # for each covariate, its column of `units` at each sample


def transposed(source: Source, levels: list[str] | None) -> Source:
    """Turn a file with samples in rows. Columns that describe them become `about_samples`."""
    frame = source.frame
    names = [label(name) for name in as_ids(frame.iloc[:, source.id_column])]
    rest = frame.drop(columns=frame.columns[source.id_column])
    rest = rest.apply(as_annotation, decimal=source.decimal)
    described = [_is_about_samples(column, levels) for _, column in rest.items()]
    about = rest.loc[:, described].set_axis(names)
    cells = rest.loc[:, [not each for each in described]].set_axis(names).T
    layout = f"{source.layout}, transposed"
    return Source(cells.reset_index(), layout, 0, [], about, source.decimal, source.notes)


def _is_about_samples(column: pd.Series, levels: list[str] | None) -> bool:
    if TIME_COLUMN.fullmatch(str(column.name)) or column.name in ("replicate", "condition"):
        return True
    if column.dtype.kind in "fiu" or holds_levels(column, levels):
        return False
    return not any(is_number(str(cell)) for cell in column)


def identified_cells(source: Source, request: Request) -> tuple[pd.Index, pd.DataFrame]:
    """The ids, and the other columns without their missing codes."""
    lenient = source.cases or request.duplicates == "keep"
    ids, cells = ids_and_cells(source, request.unit is None, lenient)
    if request.duplicates == "error":
        refuse_repeats(ids, cells)
    elif not ids.is_unique:
        repeated = listing(ids[ids.duplicated()])
        source.notes.append(f"Repeated ids ({request.duplicates}): {repeated}.")
    cells, notes = without_codes(cells, request.missing, source.decimal)
    source.notes += notes
    return ids, cells


def wide_matrix(source: Source, request: Request, path: Path) -> Wide:
    """What was assumed or found suspect is added to `source.notes`."""
    ids, cells = identified_cells(source, request)
    split = _split(source, request, ids, cells)
    matrix = split.matrix
    units = split.units
    try:
        timing = _describe_samples(source, split.headers, request.time, request.samples)
    except AmbiguousHeaders as reason:
        if not source.quantities:
            raise _untimed(source, cells, split.headers, reason, path) from None
        timing = without_times(sample_sheet(split.headers, False, None).sheet, reason)
        timing = timing if timing.notes else replace(timing, notes=(_NO_TIMES,))
    sheet = timing.sheet
    replicate = request.replicate
    if replicate is not None:
        check_roles(list(sheet.columns), replicate=replicate)
        sheet = sheet.assign(replicate=sheet[replicate])
    if "time" in sheet and not sheet["time"].is_monotonic_increasing:
        order = np.argsort(sheet["time"].to_numpy(), kind="stable")
        sheet = sheet.iloc[order]
        matrix = matrix[:, order]
    if not ids.is_unique and request.duplicates == "keep":
        units = units.set_axis(with_suffixes(units.index))
    elif not ids.is_unique:
        if split.levels:
            raise TorchmixError("Levels have no mean. For repeated ids, give duplicates='keep'.")
        matrix = pd.DataFrame(matrix, ids).groupby(level=0, sort=False).mean().to_numpy()
        units = units[~ids.duplicated()]
    source.share_label("value", split.headers)
    varying = {} if source.quantities else companions(Measure.of(split.headers), list(units))
    varying = {name: own for name, own in varying.items() if name not in (*sheet, "value")}
    return Wide(matrix, replace(timing, sheet=sheet), units, split.levels, varying)


def _split(source: Source, request: Request, ids: pd.Index, cells: pd.DataFrame) -> Split:
    samples = request.samples
    pattern = request.columns
    if pattern is None and source.quantities and not _names_columns(samples, cells):
        pattern = preferred_quantity(source)
    split = split_columns(
        cells,
        ids.rename("unit"),
        time=request.time,
        samples=samples,
        pattern=pattern,
        annotations=source.annotations,
        decimal=source.decimal,
        levels=request.levels,
        value_labels=source.value_labels,
    )
    if request.names is None:
        _refuse_missing_header(split.headers, source.frame)
    source.notes += no_answer_notes(cells, split.headers, source.value_labels)
    blank_undetected(source, split.headers, split.matrix)
    if samples is not None and len(samples) > len(split.headers) and pattern is None:
        extra = len(samples) - len(split.headers)
        source.notes.append(f"The sample sheet lists {plural(extra, 'sample')} not in the table.")
    if pattern is None and source.annotations is None and "featureCounts" not in source.layout:
        source.notes += numeric_annotations(split.units)
        if samples is None and not _has_times(request.time, len(split.headers)):
            first = str(source.frame.columns[source.id_column])
            people = bool(source.labels or PERSON_ID.fullmatch(first))
            source.notes += refuse_several_measures(
                cells, split.headers, split.matrix, source.decimal, people=people
            )
    return split


def _names_columns(samples: Any, cells: pd.DataFrame) -> bool:
    """Whether a sample sheet spells out which columns are meant."""
    return isinstance(samples, pd.DataFrame) and bool(samples.iloc[:, 0].isin(cells.columns).all())


def _has_times(time: Any, count: int) -> bool:
    """Whether the user has said what the time of each of `count` columns is."""
    return time is False or (np.ndim(time) == 1 and len(time) == count)


def _refuse_missing_header(headers: list[str], frame: pd.DataFrame) -> None:
    if len(headers) > 2 and all(map(is_number, headers)):
        numbers = np.array([float(h.replace(",", ".").replace("\u2212", "-")) for h in headers])
        fine = np.mean(np.abs(numbers * 4 - np.round(numbers * 4)) > 1e-9) > 0.6
        if fine and (numbers < 0).any() and np.mean(np.diff(numbers) < 0) > 0.25:
            raise headerless(headers, frame)


def _describe_samples(
    source: Source, headers: list[str], time: Any, samples: pd.DataFrame | None
) -> Timing:
    about = source.about_samples
    if samples is not None or about is None or not len(about.columns):
        return sample_sheet(headers, time, samples)
    about = about.rename(columns=str).apply(as_annotation, decimal=source.decimal)
    titles = about["title"].reindex(headers).astype(str) if "title" in about else headers
    timed = [name for name in about.columns if TIME_COLUMN.fullmatch(name)]
    timed = [name for name in timed if name == "time"] or timed
    if time is None and len(timed) > 1:
        cause = f"Any of {listing(timed)} may be the time. Choose with time=."
        raise Refusal(cause, {"time": timed[0]})
    described = about.reset_index(names="<sample>")
    timing = sample_sheet(headers, timed[0] if time is None and timed else time, described)
    if time is False:
        return timing
    with suppress(*([AmbiguousHeaders] if "time" in timing.sheet else [])):
        timing = completed(timing, header_times(list(titles)))
    return timing


def _untimed(
    source: Source, cells: pd.DataFrame, headers: list[str], reason: AmbiguousHeaders, path: Path
) -> Refusal:
    cause = f"The times of the columns {listing(headers, 4)} are ambiguous: {reason}."
    if remedy := own_times_remedy(cells, headers, source.decimal):
        return Refusal(f"{cause} If other columns hold them, give time_columns=.", remedy)
    if sheet := sheet_beside(path, headers):
        remedy = {"samples": sheet}
    elif source.about_samples is not None and "age" in source.about_samples:
        remedy = {"time": "age"}
    return Refusal(
        f"{cause} Give them with time=, or give a sample sheet with samples=, or time=False if "
        "there is no time axis. If some are no samples, pick the samples with columns=. If the "
        "file has a row for each value, give unit=, time= and value=.",
        remedy or times_remedy(headers, [str(name) for name in cells.columns], reason),
    )
