"""Codes such as 99 or -999, which the user or a value label says mean a missing value."""

from __future__ import annotations

import numbers
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing, plural
from ._cells import is_number, label, parse_numbers

_NO_ANSWER = re.compile(
    r"(?i)\b(missing|refus\w*|declined?|unknown|(don.?t|do not|doesn.?t) know|dk|n/?a|skip\w*|"
    r"no (answer|response|data)|non.?response|inapplicable|"
    r"not (applicable|asked|answered|ascertained|assessed|available|done|known|measured|stated))\b"
)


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


def no_answer_notes(
    frame: pd.DataFrame, names: Collection[Any], value_labels: Mapping[str, Mapping[Any, str]]
) -> list[str]:
    """A note on codes that were read as numbers, though their labels say that there is none."""
    found: dict[str, str] = {}
    places = []
    for name in (name for name in value_labels if name in names):
        labels = value_labels[name]
        codes = [code for code, text in labels.items() if _NO_ANSWER.search(text)]
        if used := [code for code in codes if frame[name].eq(code).any(axis=None)]:
            found |= {label(code): labels[code] for code in used}
            places.append(name)
    if not found:
        return []
    meanings = ", ".join(f"{code} is labelled {text!r}" for code, text in found.items())
    return [
        f"In {listing(places)}, {meanings}, but the file does not declare that missing, so it was "
        f"read as a number. To leave it out, give missing=[{', '.join(found)}]."
    ]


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
