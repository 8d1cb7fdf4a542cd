"""Values that are probably not meant as they stand: missing codes and unlogged intensities."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.errors import listing
from ..io._cells import label
from ._table import Table

_NINES = [10**digits - less for digits in range(2, 9) for less in (1, 2, 3)]
_REPEATS = [int(digit * count) for digit in "78" for count in range(2, 7)]
_LARGE = [*_NINES, *_REPEATS, 99.9, 99.99, 999.9, 999.99, 9999.9]
_CODES = np.array([9, -1, -7, -8, -9, *_LARGE, *(-code for code in _LARGE)])
_SAMPLE = 100_000
_MOST_COVARIATES = 200

UNLOGGED = (
    "The values look like raw intensities (positive, skewed and spanning orders of magnitude), so "
    "the clusters will follow the units' levels. For their shapes, take logs, with "
    "log().standardize()."
)


def missing_code_notes(table: Table) -> list[str]:
    """A note on the numbers among values, times and covariates that look like missing codes."""
    columns = {"the values": table.values.detach().cpu().numpy().ravel()}
    for frame in (table.units, table.rows[: 0 if table.wide else None]):
        numeric = frame.iloc[:, :_MOST_COVARIATES].select_dtypes("number", "timedelta")
        for name, column in numeric.items():
            columns.setdefault(repr(name), column.to_numpy(float, na_value=np.nan))
    found = {place: _outlying_codes(values) for place, values in columns.items()}
    found["the values"] = found["the values"] or _heaped_codes(columns["the values"][:_SAMPLE])
    codes = sorted({code for own in found.values() for code in own})
    if not codes:
        return []
    places = ", ".join([place for place, own in found.items() if own][:6])
    spelled = listing(map(label, codes)).replace("'", "")
    return [
        f"In {places}, {spelled} may be a code for a missing value, and was read as a number. If "
        f"it is one, give missing=[{spelled}]."
    ]


def _is_code(value: float) -> bool:
    return bool(np.isclose(value, _CODES, rtol=1e-7, atol=0).any())


def _outlying_codes(values: np.ndarray) -> list[float]:
    """Codes at either end of the values that lie far from the rest, or alone below zero."""
    if len(values) < 8 or not any(_is_code(end.reduce(values)) for end in (np.fmin, np.fmax)):
        return []
    distinct = np.sort(pd.unique(values[np.isfinite(values)]))
    low = 0
    high = len(distinct) - 1
    while low < high and distinct[low] < 0 and _is_code(distinct[low]):
        low += 1
    while low < high and distinct[high] > 0 and _is_code(distinct[high]):
        high -= 1
    span = distinct[high] - distinct[low]
    if not span:
        return []
    above = _beyond_gap(distinct[high:], span / 2)
    below = -_beyond_gap(-distinct[low::-1], span / 2)
    if distinct[low] >= 0 and high - low > 10:
        below = distinct[:low]
    rare = {code for code in (9, -1) if (values == code).sum() < 2}
    return [round(float(code), 2) for code in (*below, *above) if code not in rare]


def _beyond_gap(rising: np.ndarray, gap: float) -> np.ndarray:
    wide = np.diff(rising) > max(gap, 2)
    return rising[wide.argmax() + 1 :] if wide.any() else rising[:0]


def _heaped_codes(values: np.ndarray) -> list[float]:
    """A code within the range of the values, which is far more frequent than any other."""
    counts = pd.Series(values).value_counts().drop(0, errors="ignore")
    if len(counts) < 20 or counts.iloc[0] < 3 * counts.iloc[1] + 3 or not _is_code(counts.index[0]):
        return []
    return [] if abs(counts.index[0]) < 10 else [round(float(counts.index[0]), 2)]


def looks_unlogged(table: Table) -> bool:
    """Whether the values are positive and skewed, with levels that span orders of magnitude."""
    first = table.take(slice(0, _SAMPLE // (table.values.shape[1] if table.wide else 10) + 1))
    values = first.values.detach().cpu().numpy()
    units = np.arange(len(first)).repeat(values.shape[1]) if table.wide else first.unit_of_row()
    seen = pd.Series(values.ravel(), units).dropna()
    if len(seen) < 20 or (seen < 0).mean() > 0.01 or seen.mean() < 1.5 * seen.median():
        return False
    levels = seen.groupby(level=0).mean()
    low, high = levels[levels > 0].quantile([0.05, 0.95])
    return bool(high > 20 * low and seen.max() > 50)
