"""Ordered text outcomes, which become the codes 0, 1, 2, ..., and the labels of coded columns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from ._cells import is_missing, is_number, label


def level_names(levels: Any) -> list[str] | None:
    """The argument `levels`, checked."""
    if levels is None:
        return None
    if isinstance(levels, (str, set, frozenset, Mapping)) or not np.iterable(levels):
        raise TorchmixError(f"levels= must be a list in rising order, not {levels!r}.")
    names = [label(level).strip() for level in levels]
    if len(names) < 2 or len(set(names)) < len(names):
        raise TorchmixError(f"levels= needs two or more distinct levels, not {listing(names)}.")
    if absent := [name for name in names if is_missing(name)]:
        raise TorchmixError(f"{absent[0]!r} marks a missing value. Leave it out of levels=.")
    return names


def own_levels(column: pd.Series) -> list[str] | None:
    """Those of an ordered categorical column of text. Numbers keep their values."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or not column.dtype.ordered:
        return None
    names = [label(level).strip() for level in column.dtype.categories]
    names = [name for name in names if not is_missing(name)]
    return None if all(map(is_number, names)) else names


def common_levels(columns: Iterable[pd.Series]) -> list[str] | None:
    """The levels that the value columns declare, which must agree."""
    found = {str(column.name): own for column in columns if (own := own_levels(column))}
    if len({tuple(own) for own in found.values()}) > 1:
        raise TorchmixError(
            f"The columns {listing(found)} differ in their levels. Give all of them with levels=."
        )
    return next(iter(found.values()), None)


def holds_levels(column: pd.Series, levels: list[str] | None) -> bool:
    """Whether most cells are of an ordered text outcome."""
    if levels is None or column.dtype.kind != "O":
        return own_levels(column) is not None
    cells = [label(cell).strip() for cell in column.iloc[:1000].dropna()]
    cells = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(cell in levels for cell in cells) > len(cells)


def as_codes(column: pd.Series, levels: list[str], row: Callable[[int], str]) -> np.ndarray:
    """The position of each cell among the levels, or NaN. `row` names a row for a message."""
    cells, found = pd.factorize(column)
    texts = [label(cell).strip() for cell in found]
    known = {level: code for code, level in enumerate(levels)}
    for i, text in enumerate(texts):
        if text not in known and not is_missing(text):
            raise TorchmixError(
                f"Row {row(int((cells == i).argmax()))}, column {str(column.name)!r} holds "
                f"{text[:40]!r}, which is none of the levels {listing(levels, 12)}. Correct it, or "
                "add it to levels=."
            )
    return np.array([*(known.get(text, np.nan) for text in texts), np.nan])[cells]


def with_value_labels(column: pd.Series, labels: Mapping[object, str] | None) -> pd.Series:
    """The labels in place of the codes. A scale with labels only at a few points stays a number."""
    if not labels:
        return column
    codes, found = pd.factorize(column)
    if 2 * sum(code in labels for code in found) <= len(found):
        return column
    texts = [labels.get(code, label(code)) for code in found]
    texts = [
        text if texts.count(text) == 1 else f"{text} ({label(code)})"
        for code, text in zip(found, texts, strict=True)
    ]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], column.index, name=column.name)


def outcome_as_levels(
    column: pd.Series, labels: Mapping[object, str] | None, levels: list[str] | None
) -> pd.Series:
    """An outcome keeps its codes, unless `levels` names their labels."""
    if not labels or not levels or not set(levels) & set(labels.values()):
        return column
    return column.map(lambda code: labels.get(code, code))
