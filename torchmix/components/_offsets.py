"""Offsets and library-size factors of count components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError
from .._core.facts import Facts
from ..data._table import CELL, Table
from ..design._blocks import Encoded
from ..design._reader import Reader
from ..design._summary import DataSummary, positions_in

_METHODS = ("total", "median-ratio")


class SizeFactors(Facts):
    cells: list[Any]
    factors: np.ndarray

    def looked_up(self) -> list[Any]:
        return self.cells


class Offsets(Reader):
    """A known part of the linear predictor: a column, plus the log of each sample's size factor."""

    frozen: SizeFactors

    def __init__(self, offset: str | None, size_factors: str | Sequence[float] | None) -> None:
        super().__init__()
        if offset is not None and not isinstance(offset, str):
            raise TorchmixError("offset must name a column of the data or of the sample sheet.")
        if size_factors is not None and not isinstance(size_factors, str):
            if not np.iterable(size_factors):
                raise TorchmixError(f"size_factors must be one of {_METHODS}, a column or a list.")
            size_factors = [float(factor) for factor in size_factors]
        self.offset = offset
        self.size_factors = size_factors
        named = isinstance(size_factors, str) and size_factors not in _METHODS
        self._column = str(size_factors) if named else None

    def columns(self) -> list[str]:
        sizes = [] if self.size_factors is None else [self._column or CELL]
        return sizes + ([self.offset] if self.offset else [])

    def freeze(self, summary: DataSummary) -> None:
        for name in (self.offset, self._column):
            if name is not None:
                summary.numbers(name)
        if self.size_factors is None or self._column is not None:
            return
        if not summary.table.gridded():
            raise TorchmixError("Size factors need samples that the units share; give a column.")
        cells = summary.cells.index
        if isinstance(self.size_factors, list):
            cells = pd.Index(summary.table.column(CELL)).unique()
            if len(self.size_factors) != len(cells):
                raise TorchmixError(
                    f"There are {len(self.size_factors)} size factors for {len(cells)} samples."
                )
            factors = np.array(self.size_factors)
        else:
            mean = (summary.cells["total"] / summary.cells["count"]).to_numpy()
            factors = mean if self.size_factors == "total" else _median_ratios(summary, cells)
            if (factors <= 0).any():
                empty = cells[int(factors.argmin())]
                raise TorchmixError(f"Sample {str(empty)!r} has no counts, so no size. Remove it.")
            factors = factors / np.exp(np.log(factors).mean())
        self.frozen = SizeFactors(cells=cells.tolist(), factors=factors)

    def n_parameters(self) -> int:
        return len(self.frozen.factors) - 1 if self.size_factors in _METHODS else 0

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {"offset": self._values(frame)}

    def _values(self, frame: pd.DataFrame) -> np.ndarray:
        offset = frame[self.offset].to_numpy(float) if self.offset else np.zeros(len(frame))
        if self.size_factors is None:
            return offset
        if self._column is not None:
            factors = frame[self._column].to_numpy(float)
        else:
            factors = self.frozen.factors[positions_in(self.frozen.cells, frame, CELL)]
        if not (np.isfinite(factors) & (factors > 0)).all():
            raise TorchmixError("Size factors must be positive and finite.")
        return offset + np.log(factors)


def default_size_factors(table: Table) -> str:
    """For a wide table of sequencing counts. A median needs enough genes without a zero."""
    return "median-ratio" if int((table.values > 0).all(1).sum()) >= 50 else "total"


def _median_ratios(summary: DataSummary, cells: pd.Index) -> np.ndarray:
    """Each sample's median ratio to the genes' geometric means, over genes with no zero."""
    table = summary.table
    if summary.collective.size > 1:
        raise TorchmixError(
            "A median does not add over processes. Use size_factors='total' or a list."
        )
    values = table.values.detach().cpu().numpy()
    if table.wide:
        counts = pd.DataFrame(values, columns=table.column(CELL))
    else:
        keys = [table.unit_of_row(), table.column(CELL)]
        counts = pd.Series(values).groupby(keys).mean().unstack()
    logs = np.log(counts[cells].where(counts[cells] > 0).dropna().to_numpy())
    if not len(logs):
        raise TorchmixError(
            "Every unit has a zero, so there is no median ratio. Use size_factors='total'."
        )
    return np.exp(np.median(logs - logs.mean(1, keepdims=True), axis=0))
