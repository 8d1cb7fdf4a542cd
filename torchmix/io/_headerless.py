"""Noticing that the first row of a file is data, and no header."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.errors import listing
from ._cells import is_missing, is_number, parse_numbers
from ._headers import header_shape
from ._refusal import Refusal

_ROWS = 1000


def refuse_missing_header(frame: pd.DataFrame, decimal: str) -> None:
    """Refuse a header whose every cell could stand in the column below it."""
    headers = [str(name) for name in frame.columns]
    if len(headers) < 2 or not headers[0] or not any(map(is_number, headers)):
        return
    columns = [frame.iloc[:_ROWS, j].replace("*", "NA") for j in range(min(len(headers), 200))]
    top = parse_numbers(pd.Series(headers[: len(columns)]), decimal)[0]
    below = [parse_numbers(column, decimal) for column in columns]
    texts = [j for j, (_, bad) in enumerate(below) if 2 * bad.sum() > len(bad)]
    numeric = [j for j in range(len(columns)) if j not in texts]
    if not all(is_number(headers[j]) or _is_gap(headers[j]) for j in numeric):
        return
    if not all(_belongs(headers[j], columns[j]) for j in texts):
        return
    pairs = [(top[j], below[j][0]) for j in numeric if np.isfinite(top[j])]
    pairs = [(cell, values[np.isfinite(values)]) for cell, values in pairs]
    if pairs and not _are_times(pairs) and np.mean([_within(*pair) for pair in pairs]) >= 0.75:
        raise headerless(headers, frame)


def headerless(cells: list[str], frame: pd.DataFrame) -> Refusal:
    return Refusal(
        f"The first row ({listing(cells, 4)}) looks like values. Add a header row, or name the "
        "columns with names=.",
        {"names": _plain_names(frame)},
    )


def _is_gap(cell: str) -> bool:
    return cell == "*" or is_missing(cell)


def _belongs(cell: str, column: pd.Series) -> bool:
    """Whether the text recurs in the column, or is numbered like its ids."""
    texts = set(column.astype(str).str.strip())
    shape = header_shape(cell)
    return cell in texts or ("0" in shape and shape in map(header_shape, texts))


def _within(cell: float, values: np.ndarray) -> bool:
    if not len(values):
        return True
    reach = np.ptp(values) * (1 + 10 / len(values))
    return bool(values.min() - reach <= cell <= values.max() + reach)


def _are_times(pairs: list[tuple[float, np.ndarray]]) -> bool:
    """Whether the numbers rise as times do, and not as the rows below them do."""
    top = np.array([cell for cell, _ in pairs])
    first = pairs[0][1]
    counted = len(first) > 2 and not (first % 1).any() and bool((np.diff(first) >= 0).all())
    if counted and 0 <= first[0] - top[0] <= np.diff(first).max():
        return False  # the first cell begins the run of ids
    rounder = not (top * 4 % 1).any() and np.mean([(own * 4 % 1).any() for _, own in pairs]) > 0.5
    steps = np.diff(top)
    numbered = len(first) > 5 and not (first % 1).any() and len(set(first)) == len(first)
    rising = bool((steps >= 0).all()) and (not numbered or top[0] == 0 or len(set(steps)) == 1)
    return bool(rounder) or rising


def _plain_names(frame: pd.DataFrame) -> list[str]:
    """Names for a long file if its first column repeats, and otherwise for a wide one."""
    width = frame.shape[1]
    first = frame.iloc[:, 0]
    values = parse_numbers(first)[0]
    if (values[np.isfinite(values)] % 1).any():
        return [f"t{j}" for j in range(1, width + 1)]
    if width > 2 and first.nunique() <= 0.75 * len(first):
        return ["id", "time", "value", *(f"x{j}" for j in range(4, width + 1))]
    texts = [parse_numbers(frame.iloc[:_ROWS, j])[1].mean() > 0.5 for j in range(1, width)]
    waves = np.cumsum(np.logical_not(texts))
    return ["id", *(f"x{j + 2}" if text else f"t{waves[j]}" for j, text in enumerate(texts))]
