"""Parsing a long table piece by piece into its columns, so that its numbers are written once."""

from __future__ import annotations

from typing import Any, BinaryIO

import numpy as np
import pandas as pd

_CELLS = 2**19  # in one piece
_LEAST_ROWS = 2**12


def read_in_pieces(text: BinaryIO, most_rows: int, **settings: Any) -> pd.DataFrame:
    """As `pandas.read_csv`, which would copy all the numbers twice. `names` must be 0, 1, 2, ..."""
    step = _CELLS // len(settings["names"])
    if not _LEAST_ROWS <= step < most_rows:
        return pd.read_csv(text, **settings)
    columns = [_Column(most_rows) for _ in settings["names"]]
    with pd.read_csv(text, chunksize=step, low_memory=False, **settings) as pieces:
        for piece in pieces:
            for column, (_, cells) in zip(columns, piece.items(), strict=True):
                column.extend(cells.to_numpy())
    return pd.DataFrame({j: column.cells() for j, column in enumerate(columns)}, copy=False)


class _Column:
    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._cells = np.empty(0)
        self._count = 0

    def extend(self, cells: np.ndarray) -> None:
        if not self._count:
            self._cells = np.empty(self._capacity, cells.dtype)
        elif cells.dtype != self._cells.dtype:
            numbers = cells.dtype.kind in "fiu" and self._cells.dtype.kind in "fiu"
            self._widen(np.dtype(float if numbers else object))
        self._cells[self._count : self._count + len(cells)] = cells
        self._count += len(cells)

    def _widen(self, dtype: np.dtype[Any]) -> None:
        if dtype != self._cells.dtype:
            wider = np.empty(self._capacity, dtype)
            wider[: self._count] = self._cells[: self._count]
            self._cells = wider

    def cells(self) -> pd.Series:
        return pd.Series(self._cells[: self._count], dtype=self._cells.dtype, copy=False)
