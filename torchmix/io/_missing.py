"""Codes such as 99 or -999, which the user declares to mean a missing value."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing, plural
from ._cells import is_number, label, parse_numbers


def missing_codes(missing: Any) -> list[float | str] | None:
    """The argument `missing`, as numbers and texts."""
    if missing is None:
        return None
    codes: list[float | str] = []
    for code in [missing] if isinstance(missing, str) or not np.iterable(missing) else missing:
        if isinstance(code, bool) or not isinstance(code, (str, numbers.Real)):
            raise TorchmixError(f"missing= takes numbers and texts, such as [99], not {code!r}.")
        text = str(code).strip()
        numeric = is_number(text) and "," not in text
        codes.append(float(text.replace("\u2212", "-")) if numeric else text)
    return codes or None


def without_codes(
    frame: pd.DataFrame, codes: list[float | str] | None, decimal: str, ids: Collection[Any] = ()
) -> tuple[pd.DataFrame, list[str]]:
    """With the codes missing in every column but the `ids`, and a note on where they stood."""
    if codes is None:
        return frame, []
    columns = {}
    counts = {}
    for j, (name, column) in enumerate(frame.items()):
        columns[j] = column
        if name not in ids and (coded := _is_coded(column, codes, decimal)).any():
            columns[j] = column.mask(coded)
            counts[j] = int(coded.sum())
    spelled = " or ".join(map(label, codes))
    if not counts:
        return frame, [f"No cell holds the missing code {spelled}."]
    cells = plural(sum(counts.values()), "cell")
    note = f"Read {spelled} as missing in {cells} of {listing(frame.columns[list(counts)], 12)}."
    return pd.DataFrame(columns).set_axis(frame.columns, axis=1), [note]


def _is_coded(column: pd.Series, codes: list[float | str], decimal: str) -> np.ndarray:
    coded = np.zeros(len(column), dtype=bool)
    if column.dtype.kind in "bMm":
        return coded
    values = parse_numbers(column, decimal)[0]
    for code in codes:
        if isinstance(code, float):
            # Stata's floats hold 99.9 in single precision.
            single = float(np.float32(code)) if abs(code) < 1e38 else code
            coded |= (values == code) | ((values == single) & (code % 1 != 0))
        elif column.dtype.kind == "O":
            coded |= (column.astype(str).str.strip() == code).to_numpy()
    return coded
