"""Times from numbers, dates and labels."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from ._cells import as_array, label
from ._doubts import AmbiguousHeaders, PartlyRead
from ._headers import Timing, parse_headers, parse_labels

# Dates that can be read in one way only: the year comes first, or the month is a word.
_PLAIN_DATE = re.compile(
    r"(?i)\d{4}[-/]\d\d?[-/]\d\d?|(\d\d?\W+[a-z]{3,9}|[a-z]{3,9}\W+\d\d?)\W+\d{4}\b"
)

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_HEADER = re.compile(
    r"(?i)(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|"
    rf"(\d\d?\W+{_MONTH}|{_MONTH}\W+\d\d?)\W+\d{{4}})([ T]\d.*)?"
)


def header_times(headers: Sequence[str]) -> Timing:
    """Times from dates or labels. Raises `AmbiguousHeaders` if the headers hold none."""
    # R writes the header 2024-01-08 as X2024.01.08.
    texts = [re.sub(r"^X?(\d{4})\.(\d\d)\.(\d\d)$", r"\1-\2-\3", h.strip()) for h in headers]
    if not all(_DATE_HEADER.fullmatch(text) for text in texts):
        return parse_headers(headers)
    try:
        return as_times(pd.Series(texts), "time")
    except TorchmixError:
        raise PartlyRead("as dates they are ambiguous or invalid; write YYYY-MM-DD") from None


def as_times(column: pd.Series, name: str) -> Timing:
    """The `time` of each cell, from numbers, dates or texts such as '2 h'."""
    if column.dtype.kind == "m":
        return Timing(_sheet((column / pd.Timedelta(days=1)).to_numpy(float)), "d")
    if column.dtype.kind in "fiub":
        return Timing(_sheet(as_array(column)))
    if column.dtype.kind != "M":
        codes, found = pd.factorize(column)
        texts = [label(value).strip() for value in found]
        if not texts:
            return Timing(_sheet(np.full(len(column), np.nan)))
        if all(_PLAIN_DATE.match(text) for text in texts):
            try:
                column = pd.Series(pd.to_datetime(texts, format="mixed", utc=True)).reindex(codes)
            except ValueError as error:
                raise TorchmixError(f"Column {name!r} holds an invalid date: {error}") from None
        elif any(re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", text) for text in texts):
            column = _local_dates(texts, name).reindex(codes)
        else:
            return _label_times(texts, codes, name)
    dates = pd.to_datetime(column, utc=True)
    days = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float)
    origin = dates.min().isoformat()
    note = f"Dates in {name!r} were read as days since {origin[:10]}."
    return Timing(_sheet(days), "d", origin, (note,))


def _sheet(times: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"time": times}, copy=False)


def _label_times(texts: list[str], codes: np.ndarray, name: str) -> Timing:
    try:
        timing = parse_labels(texts)
    except AmbiguousHeaders as reason:
        raise TorchmixError(
            f"Column {name!r} does not hold times, or they are ambiguous ({listing(texts)}): "
            f"{reason}. Use numbers, or dates written as YYYY-MM-DD."
        ) from None
    times = np.append(timing.sheet["time"].to_numpy(), np.nan)[codes]
    return Timing(_sheet(times), timing.unit, notes=timing.notes)


def _local_dates(texts: list[str], name: str) -> pd.Series:
    """Dates with the year last, if only one order of day and month fits them all."""
    slashed = pd.Series([re.sub(r"[-.]", "/", text) for text in texts])
    orders = ("%d/%m/%Y", "%m/%d/%Y")
    readings = [pd.to_datetime(slashed, format=order, errors="coerce") for order in orders]
    valid = [dates for dates in readings if dates.notna().all()]
    if len(valid) == 1:
        return valid[0]
    raise TorchmixError(
        f"The dates in column {name!r} ({listing(texts, 3)}) are ambiguous or invalid. "
        "Write them as YYYY-MM-DD."
    )
