"""A wide cohort in which each unit has its own times, as a table with a row for each visit."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from ._cells import as_annotation, with_suffixes
from ._columns import matching, split_columns
from ._missing import no_answer_notes
from ._refusal import Refusal
from ._request import Request
from ._source import Source
from ._waves import Measure, companions, measures_in, pattern_for
from ._wide import identified_cells


@dataclass(frozen=True)
class Visits:
    frame: pd.DataFrame
    unit: str
    value: str
    time: str
    levels: list[str] | None


def visits(source: Source, request: Request) -> Visits:
    """Other measures at the same waves become covariates that vary with time."""
    ids, cells = identified_cells(source, request)
    ids = ids if ids.is_unique else with_suffixes(ids)
    headers = [str(name) for name in cells.columns]
    if repeated := [name for name in cells.columns[cells.columns.duplicated()] if name]:
        raise TorchmixError(f"The column names {listing(repeated)} are repeated. Rename them.")
    clock = Measure.of(matching("time_columns", str(request.time_columns), headers))
    others = [header for header in headers if header not in clock.headers]
    split = split_columns(
        cells.drop(columns=clock.headers),
        ids,
        pattern=request.columns or _only_measure(others, len(clock.columns), headers),
        decimal=source.decimal,
        levels=request.levels,
        value_labels=source.value_labels,
    )
    source.notes += no_answer_notes(cells, [*split.headers, *clock.headers], source.value_labels)
    outcome = Measure.of(split.headers)
    varying = companions(outcome, list(split.units.columns))
    used = [column for columns in varying.values() for column in columns.values()]
    constant = split.units.drop(columns=[*used, ""], errors="ignore")
    frame = constant.iloc[np.repeat(np.arange(len(ids)), len(split.headers))]
    frame = frame.reset_index(drop=True)
    for name, columns in varying.items():
        frame[name] = _stacked(split.units, [columns.get(h) for h in split.headers], source.decimal)
        source.share_label(name, columns.values())
    unit = _free_name([str(source.frame.columns[source.id_column]), "unit"], [*frame, *headers])
    frame[unit] = ids.repeat(len(split.headers))
    time = _free_name([clock.name, "time"], frame)
    frame[time] = _stacked(cells, list(_paired(outcome, clock, source.notes)), source.decimal)
    value = _free_name([outcome.name, "value"], frame)
    frame[value] = split.matrix.ravel()
    source.share_label(time, clock.headers)
    source.share_label(value, outcome.headers)
    # A visit with neither time nor value did not take place. Every unit keeps at least one row.
    held = frame[[time, value]].notna().any(axis=1).to_numpy().reshape(len(ids), -1).copy()
    held[:, 0] |= ~held.any(axis=1)
    return Visits(frame[held.ravel()], unit, value, time, split.levels)


def _only_measure(others: list[str], waves: int, headers: list[str]) -> str:
    measures = [measure for measure in measures_in(others) if len(measure.columns) == waves]
    patterns = [pattern_for(measure.headers, headers) for measure in measures]
    if len(measures) == 1:
        return patterns[0]
    raise Refusal(
        f"Choose the values that belong to time_columns= with columns=, among {listing(others)}.",
        {"columns": patterns[0]} if patterns else {},
    )


def _paired(outcome: Measure, clock: Measure, notes: list[str]) -> list[str]:
    """The time column of each value column: that of its wave, or else that at its position."""
    times = {wave.lstrip("0").lower(): header for wave, header in clock.columns.items()}
    waves = [wave.lstrip("0").lower() for wave in outcome.columns]
    if set(waves) <= set(times) and len(times) == len(clock.columns):
        paired = [times[wave] for wave in waves]
        if unused := [header for header in clock.headers if header not in paired]:
            notes.append(f"No value column belongs to the times {listing(unused)}: not used.")
        return paired
    if len(waves) != len(clock.columns):
        raise TorchmixError(
            f"columns= matches {listing(outcome.headers)}, and time_columns= "
            f"{listing(clock.headers)}. Each value column needs one time column."
        )
    pairs = map(" at ".join, zip(outcome.headers, clock.headers, strict=True))
    notes.append(f"Values and times were paired in the order of their columns: {listing(pairs)}.")
    return clock.headers


def _stacked(cells: pd.DataFrame, headers: list[str | None], decimal: str) -> pd.Series:
    """The columns' cells, row after row. None stands for a column of missing cells."""
    stacked = cells.reindex(columns=pd.Index(headers)) if None in headers else cells[headers]
    column = pd.Series(stacked.to_numpy().ravel())
    return as_annotation(column.infer_objects(), decimal)


def _free_name(wanted: list[str], taken: Collection[object]) -> str:
    names = [*wanted, *(wanted[-1] + "_" * count for count in range(1, len(taken) + 1))]
    return next(name for name in names if name and name not in taken)
