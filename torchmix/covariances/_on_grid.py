"""Covariances with a row for each cell of a grid that the units share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, listing
from .._core.layer import FLOOR, Estimate
from .._core.linalg import cholesky, diagonal, eigh, outer
from ..data._table import CELL
from ..design._blocks import Block, Encoded
from ..design._layout import Layout
from ..design._summary import DataSummary, positions_in
from ..io._cells import label
from ._base import STRUCTURED, matrix_estimates
from ._floors import Floored, Floors, freeze_floors


class GridFacts(Floors):
    cells: list[Any]

    @classmethod
    def upgrade(cls, saved: dict[str, Any]) -> dict[str, Any]:
        return {"floors": np.full(len(saved["cells"]), FLOOR), **saved}

    def looked_up(self) -> list[Any]:
        return self.cells


class OnGrid(Floored):
    """A covariance with a row for each cell of a grid that the units share."""

    frozen: GridFacts
    singular: Tensor
    floors: Tensor
    relative_scales: Tensor
    saturated = True

    def columns(self) -> list[str]:
        return [CELL]

    def freeze(self, summary: DataSummary) -> None:
        cells = summary.levels(CELL)
        summary.require_grid(self, len(cells), STRUCTURED)
        self.frozen = GridFacts(cells=cells, **vars(freeze_floors(summary, CELL, cells)))

    def check(self, layout: Layout) -> None:
        if not layout.grid:
            _refuse_repeats(layout)

    @property
    def size(self) -> int:
        return len(self.frozen.cells)

    def cell_names(self) -> list[str]:
        return [label(cell) for cell in self.frozen.cells]

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {"cell": positions_in(self.frozen.cells, frame, CELL)}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        self.constant("floors", self.frozen.floors, like)
        scales = np.broadcast_to(self.frozen.relative_scales, self.size).copy()
        self.constant("relative_scales", scales, like)
        self.stack("singular", like.new_zeros(()), shape, tied=self.tied, trainable=False)

    def full_matrix(self) -> Tensor:
        """[S, K, cells, cells]"""
        raise NotImplementedError

    def matrix(self, block: Block) -> Tensor:
        cell = block.input(self, "cell")
        return self.full_matrix()[:, :, cell.unsqueeze(-1), cell.unsqueeze(-2)]

    def cell_variances(self, block: Block) -> Tensor:
        return diagonal(self.full_matrix())[..., block.input(self, "cell")]

    def closed_form(self, block: Block) -> bool:
        return block.length == self.size

    def maximize(self, block: Block, scatter: Tensor, count: Tensor, first: bool) -> None:
        order = block.memo((self.key, "order"), lambda: block.input(self, "cell")[0].argsort())
        self.fit_scatter(scatter[..., order[:, None], order], count, first)

    def fit_scatter(self, scatter: Tensor, count: Tensor, first: bool) -> None:
        raise NotImplementedError

    def constrain(self, count: Tensor) -> None:
        # A matrix above its floors is a fixed point of the M-step, and any other is raised.
        before = [(slot, slot.get()) for slot in self.slots() if slot.name != "singular"]
        count = count.unsqueeze(-1)
        self.fit_scatter(self.full_matrix() * count.unsqueeze(-1), count, False)
        raised = (self.singular > 0).any(1)
        for slot, value in before:
            slot.set(torch.where(raised.view(-1, *[1] * (value.ndim - 1)), slot.get(), value))

    def floored(self) -> Tensor:
        return self.singular

    def unexplained(self) -> Tensor:
        return diagonal(cholesky(self.full_matrix())) ** 2

    def smallest(self) -> Tensor:
        matrix = self.full_matrix()
        size = matrix.diagonal(dim1=-2, dim2=-1).mean(1, keepdim=True).sqrt()
        return eigh(matrix / outer(size, size))[0][..., 0]

    def in_user_units(self, scale: float) -> Tensor:
        """[S, K, cells, cells]"""
        scales = scale * self.relative_scales
        return self.full_matrix() * outer(scales, scales)

    def matrix_estimates(self, scale: float, tied: bool) -> list[Estimate]:
        edge = (self.singular > 0)[..., None]
        return matrix_estimates(self.in_user_units(scale), self.cell_names(), "", tied, edge)


def _refuse_repeats(layout: Layout) -> None:
    unit = layout.unit_of_value()
    pairs = pd.DataFrame({"unit": unit, "cell": layout.frame[CELL].to_numpy()[layout.index]})
    if (repeated := pairs.duplicated()).any():
        units = listing(layout.table.units.index[pairs["unit"][repeated].unique()], 3)
        raise TorchmixError(
            f"Unit {units} has two values at one time. Name the column that tells them apart "
            "with replicate=, or average them."
        )
