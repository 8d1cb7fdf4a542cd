"""The meaning of single cells: missing values, numbers and ids."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError
from ._refusal import Refusal

MISSING = ("", "NA", "na", "NaN", "nan", "NAN", "NULL", "null", "#N/A", "N/A", "n/a", ".")
_MISSING = {token.lower() for token in MISSING}
_GAP = re.compile(r"(?i)[-*?_]+|\.[a-z]|n\.?[ad]\.?|missing|unknown|refused|filtered|#NULL!")
TEXT_VALUES = "If the values are ordered categories, list them in rising order with levels=."


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def is_number(text: str) -> bool:
    pattern = r"[-+\u2212]?((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|(?i:inf(inity)?))"
    return re.fullmatch(pattern, text.strip()) is not None


def parse_numbers(column: pd.Series, decimal: str = ".") -> tuple[np.ndarray, np.ndarray]:
    """The column as floats, and a flag for each cell that is neither a number nor missing."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(column), dtype=bool)
    codes, found = pd.factorize(column)
    values = np.full(len(found) + 1, np.nan)
    bad = np.zeros(len(found) + 1, dtype=bool)
    other = "," if decimal == "." else "."
    for i, cell in enumerate(found):
        if isinstance(cell, (int, float, np.number)):
            values[i] = cell
        elif is_number(text := str(cell)) and other not in text:
            values[i] = float(text.replace(",", ".").replace("\u2212", "-"))
        else:
            bad[i] = not is_missing(text)
    return values[codes], bad[codes]


def as_numbers(column: pd.Series, row: Callable[[int], str], decimal: str = ".") -> np.ndarray:
    values, bad = parse_numbers(column, decimal)
    if bad.any():
        i = int(bad.argmax())
        text = str(column.iloc[i]).strip()
        place = f"Row {row(i)}, column {str(column.name)!r}"
        cause = f"{place} holds {text[:40]!r}, which is not a number."
        if np.isnan(values).all():
            raise TorchmixError(f"{cause} {TEXT_VALUES}")
        raise Refusal(
            f"{cause} Correct it or, if the value is missing, leave the cell empty or declare the "
            "code with missing=.",
            {"missing": [text]} if _GAP.fullmatch(text) else {},
        )
    return values


def as_annotation(column: pd.Series, decimal: str = ".") -> pd.Series:
    """Numbers if every cell is one, else trimmed text with missing cells as None."""
    if column.dtype.kind in "fiubMm":
        return column
    values, bad = parse_numbers(column, decimal)
    if not bad.any():
        return pd.Series(values, index=column.index, name=column.name)
    codes, found = pd.factorize(column)
    texts = [None if is_missing(str(cell)) else str(cell).strip() for cell in found]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], column.index, name=column.name)


def as_ids(column: pd.Series) -> pd.Index:
    """Integers if nothing is lost that way, else text: 007 and NA stay as they are."""
    if column.dtype.kind in "iu" and not column.hasnans:
        return pd.Index(column.to_numpy())
    texts = [cell.strip() if type(cell) is str else _text(cell) for cell in column.to_numpy(object)]
    if all(map(_is_plain_integer, texts)):
        return pd.Index(np.array(texts, dtype=np.int64))
    return pd.Index(texts, dtype=object)


def _is_plain_integer(text: str) -> bool:
    """Whether an int64 would be written as exactly this text."""
    return text.isascii() and text.isdigit() and len(text) < 18 and (text[0] != "0" or text == "0")


def with_suffixes(index: pd.Index) -> pd.Index:
    """Make names distinct: the second `a` becomes `a#2`."""
    names = pd.Series(index.astype(str))
    copy = names.groupby(names).cumcount() + 1
    return pd.Index(names.where(copy == 1, names + "#" + copy.astype(str)), name=index.name)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.15g}"
    return "" if cell is None or cell is pd.NA else str(cell)


def as_array(column: pd.Series) -> np.ndarray:
    """Numbers as floats and everything else as text, with NaN or None where missing."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(column)
    return np.array([*map(label, distinct), None], dtype=object)[codes]


def label(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
