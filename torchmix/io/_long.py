"""A long file, which has a row for each value."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ._cells import as_annotation, as_ids, as_numbers
from ._columns import check_roles
from ._ids import summary_note
from ._levels import as_codes, outcome_as_levels, own_levels, with_value_labels
from ._missing import no_answer_notes, without_codes
from ._request import Request
from ._source import Source


def long_frame(source: Source, request: Request) -> tuple[pd.DataFrame, list[str] | None]:
    """The named columns, with their cells read as ids, values or covariates; and the levels."""
    unit: Any = request.unit
    value: Any = request.value
    time = None if request.time is False else request.time
    frame = source.frame.loc[:, source.frame.columns != ""].copy()
    check_roles(list(frame.columns), unit=unit, value=value, time=time, replicate=request.replicate)
    ids = (unit, request.replicate)
    frame, notes = without_codes(frame, request.missing, source.decimal, ids)
    source.notes += notes
    for name in frame.columns:
        if name in ids:
            codes, distinct = pd.factorize(frame[name], use_na_sentinel=False)
            found = pd.Series(as_ids(pd.Series(distinct)))
            frame[name] = found.where(found != "").to_numpy()[codes]
        elif name != value:
            labels = None if name == time else source.value_labels.get(name)
            frame[name] = as_annotation(with_value_labels(frame[name], labels), source.decimal)
    source.notes += summary_note(frame[unit].iloc[-1]) if len(frame) else []
    frame[value] = outcome_as_levels(frame[value], source.value_labels.get(value), request.levels)
    source.notes += no_answer_notes(frame, (value, time), source.value_labels)
    levels = request.levels or own_levels(frame[value])
    frame[value] = value_column(frame, unit, value, levels, source.decimal)
    return frame, levels


def value_column(
    frame: pd.DataFrame, unit: str, value: str, levels: list[str] | None, decimal: str = "."
) -> np.ndarray:
    """The values as numbers, or as the codes of `levels`. An error names the row and its unit."""

    def row(i: int) -> str:
        return f"{i + 1} ({unit} {frame[unit].iloc[i]})"

    return as_codes(frame[value], levels, row) if levels else as_numbers(frame[value], row, decimal)
