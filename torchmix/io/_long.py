"""A long file, which has a row for each value."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from ._cells import as_annotation, as_ids, as_numbers, is_number
from ._columns import check_roles
from ._ids import summary_note
from ._levels import as_codes, outcome_as_levels, own_levels, with_value_labels
from ._missing import no_answer_notes, without_codes
from ._request import Request
from ._source import Source

Levels = dict[str, list[str] | None]  # of each outcome, in order


def long_frame(source: Source, request: Request) -> tuple[pd.DataFrame, Levels]:
    """The named columns, with their cells read as ids, values or covariates; and the levels."""
    unit: Any = request.unit
    time = None if request.time is False else request.time
    frame = source.frame.loc[:, source.frame.columns != ""].copy()
    values = value_names(frame, request.value, unit=unit, time=time, replicate=request.replicate)
    ids = (unit, request.replicate)
    frame, notes = without_codes(frame, request.missing, source.decimal, ids)
    source.notes += notes
    for name in frame.columns:
        if name in ids:
            codes, distinct = pd.factorize(frame[name], use_na_sentinel=False)
            found = pd.Series(as_ids(pd.Series(distinct)))
            frame[name] = found.where(found != "").to_numpy()[codes]
        elif name not in values:
            labels = None if name == time else source.value_labels.get(name)
            frame[name] = as_annotation(with_value_labels(frame[name], labels), source.decimal)
    source.notes += summary_note(frame[unit].iloc[-1]) if len(frame) else []
    for name in values:
        frame[name] = outcome_as_levels(frame[name], source.value_labels.get(name), request.levels)
    source.notes += no_answer_notes(frame, (*values, time), source.value_labels)
    return with_coded_outcomes(frame, unit, values, request.levels, source.decimal)


def value_names(frame: pd.DataFrame, value: Any, **roles: Any) -> list[str]:
    """The one or more columns that `value` names, checked against those with other roles."""
    several = np.iterable(value) and not isinstance(value, (str, set, frozenset))
    names = list(value) if several else [value]
    for name in names:
        check_roles(list(frame.columns), **roles, value=name)
    if not names or len(set(names)) < len(names):
        raise TorchmixError(f"value= must name one or more distinct columns, not {names!r}.")
    return names


def with_coded_outcomes(
    frame: pd.DataFrame, unit: str, values: list[str], levels: list[str] | None, decimal: str = "."
) -> tuple[pd.DataFrame, Levels]:
    """Of several outcomes, `levels` applies to those that hold them as text."""
    texts = [name for name in values if len(values) == 1 or _has_levels(frame[name], levels)]
    if levels and not texts:
        raise TorchmixError(f"None of the outcomes {listing(values)} holds the text in levels=.")
    found = {n: levels if levels and n in texts else own_levels(frame[n]) for n in values}
    coded = {name: value_column(frame, unit, name, found[name], decimal) for name in values}
    return frame.assign(**coded), found


def _has_levels(column: pd.Series, levels: list[str] | None) -> bool:
    words = [level for level in levels or () if not is_number(level)]
    return bool(words and column.astype(str).str.strip().isin(words).any())


def value_column(
    frame: pd.DataFrame, unit: str, value: str, levels: list[str] | None, decimal: str = "."
) -> np.ndarray:
    """The values as numbers, or as the codes of `levels`. An error names the row and its unit."""

    def row(i: int) -> str:
        return f"{i + 1} ({unit} {frame[unit].iloc[i]})"

    return as_codes(frame[value], levels, row) if levels else as_numbers(frame[value], row, decimal)
