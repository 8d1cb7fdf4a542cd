"""Noticing that the columns of a wide file measure different things, and asking which is meant."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from ._cells import as_annotation
from ._labels import UNITS
from ._refusal import Refusal
from ._times import as_times
from ._waves import Measure, measures_in, pattern_for

_CLOCK = re.compile(
    r"(?i)(.*_)?(ages?|t|times?|dates?|days?|weeks?|months?|years?|yrs?|hours?)(_.*)?|"
    r"(?!image|stage|average|dosage|usage|percentage|wage|coverage).+(age|date|time)"
)
CONDITION = re.compile(
    r"(?i)(?<![a-z])(wt|wild.?type|ko|kd|mut(ant)?|ctr?l|con(trol)?|mock|(un)?treat(ed|ment)?|trt|"
    r"veh(icle)?|dmso|placebo|drug|sham|rep(licate)?)(?![a-z])"
)


def distinct_measures(headers: Sequence[str]) -> list[Measure]:
    """The measures, unless they are all one by name, as `Day1_Rep1` and `Day1_Rep2` are."""
    measures = measures_in(headers)
    stems = {re.sub(r"\d", "", f"{m.prefix}|{m.suffix}") for m in measures}
    return measures if len(stems) > 1 else measures[:1]


def own_times_remedy(cells: pd.DataFrame, headers: Sequence[str], decimal: str) -> dict[str, Any]:
    """Options that pair the first measure among `headers` with columns of times, if any."""
    names = [str(name) for name in cells.columns]
    measures = distinct_measures(names)
    for clock in (measure for measure in measures if _is_clock(measure, cells, decimal)):
        for measure in measures:
            paired = measure.columns.keys() == clock.columns.keys()
            if paired and not _CLOCK.fullmatch(measure.name) and measure.headers[0] in headers:
                values = measure.with_baseline(names)
                times = clock.with_baseline(names)
                if len(values) != len(times):
                    values = measure.headers
                    times = clock.headers
                return {
                    "columns": pattern_for(values, names),
                    "time_columns": pattern_for(times, names),
                }
    return {}


def _is_clock(measure: Measure, cells: pd.DataFrame, decimal: str) -> bool:
    """Whether it is named like a time, and rises from wave to wave in nearly every row."""
    if not _CLOCK.fullmatch(measure.name) or not cells.columns.is_unique:
        return False
    headers = [measure.columns[wave] for wave in sorted(measure.columns, key=float)]
    column = as_annotation(pd.Series(cells[headers][:1000].to_numpy(object).ravel()), decimal)
    try:
        times = as_times(column, measure.name).sheet["time"].to_numpy().reshape(-1, len(headers))
    except TorchmixError:
        return False
    steps = np.diff(times)
    return bool((steps > 0).sum() > 4 * (steps <= 0).sum())


def refuse_several_measures(
    cells: pd.DataFrame, headers: list[str], matrix: np.ndarray, decimal: str, *, people: bool
) -> list[str]:
    """The `headers` of `matrix` must be one quantity. Returns a note if that stays in doubt.

    `people` says that the units are subjects, whose files more often hold several measures.
    """
    measures = distinct_measures(headers)
    if len(measures) < 2:
        return []
    if remedy := own_times_remedy(cells, headers, decimal):
        times = [name for name in headers if re.search(remedy["time_columns"], name)]
        if times:
            raise Refusal(
                f"The columns {listing(times, 4)} seem to hold each unit's own times. Give them "
                "with time_columns=, and the values with columns=.",
                remedy,
            )
    if any(map(CONDITION.search, [*headers, *(" ".join(m.words) for m in measures)])):
        return []
    timed = any(word.lower() in UNITS for measure in measures for word in measure.words[1:])
    if (people and not timed) or _differ_in_level(measures, headers, matrix):
        names = [str(name) for name in cells.columns]
        raise Refusal(
            f"The columns hold several measures ({listing(m.name for m in measures)}). Choose "
            "which with columns=; if they are conditions of one measure, let it match them all.",
            remedy or {"columns": pattern_for(measures[0].with_baseline(names), names)},
        )
    doubt = (
        f"{listing(m.name for m in measures)} were read as conditions of one measure. If they are "
        "different measures, choose one with columns=."
    )
    return [doubt] if people else []


def _differ_in_level(measures: list[Measure], headers: list[str], matrix: np.ndarray) -> bool:
    """Whether two measures at the same waves have middle halves that lie well apart."""
    position = {header: j for j, header in enumerate(headers)}
    waves = Measure.of(measures[0].headers).columns.keys()
    quartiles = []
    for measure in measures:
        values = matrix[:1000, [position[header] for header in measure.headers]]
        values = values[np.isfinite(values)]
        if len(values) >= 12 and len(waves & measure.columns.keys()) > 1:
            quartiles.append(np.percentile(values, [25, 75]))
    if len(quartiles) < 2:
        return False
    low, high = np.transpose(quartiles)
    return bool(low.max() - high.min() > (high - low).min())
