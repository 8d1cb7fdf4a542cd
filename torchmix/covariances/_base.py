"""What a covariance layer provides. A new one needs `reset`, `matrix` and `estimates`."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, listing
from .._core.layer import FLOOR, Estimate, Layer
from .._core.linalg import cholesky, eigh, log_determinant, outer
from ..data._table import CELL, SERIES
from ..design._basis import check_width
from ..design._blocks import Block, Encoded
from ..design._layout import Layout
from ..design._summary import DataSummary, positions_in
from ..io._cells import label
from ._floors import AT_FLOOR, freeze_floors

STRUCTURED = "Spherical(), CAR1() or random effects"


class Covariance(Layer):
    """Shapes: S starts, K components (1 if tied), n units (1 on a grid), m values a unit."""

    independent = False  # the matrix is diagonal, and `variances` gives it
    linear_time = False  # `whiten` costs O(m)
    saturated = False  # any covariance on the grid is within reach, so random effects add nothing
    scale_free = False  # the set of matrices is the same in any units of any column
    directions = 0  # how many variances have a floor

    def __init__(self, *, tied: bool = False) -> None:
        super().__init__()
        if not isinstance(tied, bool):
            raise TorchmixError(f"tied must be True or False, not {tied!r}.")
        self.tied = tied

    def columns(self) -> list[str]:
        return []

    def freeze(self, summary: DataSummary) -> None:
        """Record levels and scalings in `frozen`."""

    def check(self, layout: Layout) -> None:
        """Refuse data that the layer cannot describe, when fitting and when predicting."""

    def encode(self, frame: pd.DataFrame) -> Encoded:
        """Arrays with an entry for each row, which blocks hand back through `Block.input`."""
        return {}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        raise NotImplementedError

    def matrix(self, block: Block) -> Tensor:
        """[S, K, n, m, m]"""
        return torch.diag_embed(self.variances(block))

    def variances(self, block: Block) -> Tensor:
        """[S, K, n, m]"""
        raise NotImplementedError

    def estimates(self, scale: float) -> list[Estimate]:
        raise NotImplementedError

    def whiten(self, block: Block, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Decorrelate ragged columns [S, K, c, n, m], and give the log-determinants [S, K, n]."""
        mask = block.mask
        if self.independent:
            variances = self.variances(block)
            return columns * (mask * variances.rsqrt()).unsqueeze(2), (variances.log() * mask).sum(
                -1
            )
        factor = cholesky(observed_part(self.matrix(block), mask))
        solved = torch.linalg.solve_triangular(factor, (columns * mask).movedim(2, -1), upper=False)
        return solved.movedim(-1, 2), log_determinant(factor)

    def closed_form(self, block: Block) -> bool:
        """Whether `maximize` can do the M-step on this block's grid."""
        return False

    def maximize(self, block: Block, scatter: Tensor, count: Tensor, first: bool) -> None:
        """The M-step from weighted residual products and their weights.

        Independent layers get both for each cell, [S, K, m]; others [S, K, m, m] and [S, K, 1].
        """
        raise NotImplementedError

    def rescale(self, factor: Tensor) -> None:
        """Multiply the matrix by [S, K], to start near the right size. A layer may decline."""

    def constrain(self, count: Tensor) -> None:
        """After a gradient step, restore the floors that bounds on parameters cannot hold."""

    def floored(self) -> Tensor | None:
        """[S, K]: in how many directions the variance lies at the floor."""
        return None

    def smallest(self) -> Tensor | None:
        """[S, K]: the least variance in any direction, as a share of the cells' own."""
        return None

    @property
    def rounded(self) -> bool:
        """Whether the floors come from the values' resolution, and so are not arbitrary."""
        return self.frozen.get("rounded", False)

    def pooled(self, statistic: Tensor) -> Tensor:
        return statistic.sum(1, keepdim=True) if self.tied else statistic


def observed_part(matrix: Tensor, mask: Tensor) -> Tensor:
    """Replace the rows and columns of missing values by those of the identity."""
    return matrix * outer(mask, mask) + torch.diag_embed(1 - mask)


def series_codes(frame: pd.DataFrame) -> np.ndarray:
    return pd.factorize(frame[SERIES])[0]


def same_series(series: Tensor) -> Tensor:
    return series.unsqueeze(-1) == series.unsqueeze(-2)


class Scaled(Covariance):
    """A covariance with one variance, or one for each level of the factor `by`."""

    log_variance: Tensor
    log_floors: Tensor
    relative_scales: Tensor

    def __init__(self, *, tied: bool = False, by: str | None = None) -> None:
        super().__init__(tied=tied)
        self.by = by

    @property
    def factor(self) -> str | None:
        return self.by

    def columns(self) -> list[str]:
        return [self.factor] if self.factor else []

    def freeze(self, summary: DataSummary) -> None:
        levels = summary.levels(self.factor) if self.factor else [None]
        check_width(len(levels), repr(self), "Use a factor with fewer levels, or Spherical().")
        self.frozen = {"levels": levels, **freeze_floors(summary, self.factor, levels)}

    def encode(self, frame: pd.DataFrame) -> Encoded:
        if self.factor is None:
            return {}
        return {"level": positions_in(self.frozen["levels"], frame, self.factor)}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        frozen, self.directions = self.frozen, len(self.frozen["levels"])
        if "floors" in frozen:
            lowest = np.log(frozen["floors"])
        else:  # format 1 has one floor
            lowest = np.full(self.directions, frozen["log_floor"])
        self.constant("log_floors", lowest, like)
        self.constant("relative_scales", frozen.get("relative_scales", [1.0]), like)
        initial = self.log_floors.clamp_min(0)
        self.stack("log_variance", initial, shape, tied=self.tied, lower=tuple(lowest.tolist()))

    @property
    def variance(self) -> Tensor:
        """[S, K, levels]"""
        return self.log_variance.clamp_min(self.log_floors).exp()

    def variances(self, block: Block) -> Tensor:
        if self.factor is None:
            return self.variance.unsqueeze(-1).expand(-1, -1, 1, block.length)
        return self.variance[..., block.input(self, "level")]

    def rescale(self, factor: Tensor) -> None:
        self.put(
            "log_variance", (self.log_variance + factor.log()[..., None]).clamp_min(self.log_floors)
        )

    def floored(self) -> Tensor:
        return (self.log_variance <= self.log_floors + math.log(AT_FLOOR)).sum(-1)

    def estimates(self, scale: float) -> list[Estimate]:
        levels = self.frozen["levels"]
        names = [f"variance[{label(level)}]" for level in levels] if self.factor else ["variance"]
        boundary = self.log_variance <= self.log_floors + 1e-9
        variance = self.variance * (scale * self.relative_scales) ** 2
        return [Estimate(names, variance, "log", self.tied, boundary)]


class OnGrid(Covariance):
    """A covariance with a row for each cell of a grid that the units share."""

    singular: Tensor
    floors: Tensor
    relative_scales: Tensor
    saturated = True

    def columns(self) -> list[str]:
        return [CELL]

    def freeze(self, summary: DataSummary) -> None:
        cells = summary.levels(CELL)
        summary.require_grid(self, len(cells), STRUCTURED)
        self.frozen = {"cells": cells, **freeze_floors(summary, CELL, cells)}

    def check(self, layout: Layout) -> None:
        if not layout.grid:
            _refuse_repeats(layout)

    @property
    def size(self) -> int:
        return len(self.frozen["cells"])

    def least_variances(self) -> np.ndarray:
        """The floor of each cell. Format 1 has one for all."""
        return self.frozen.get("floors", np.full(self.size, FLOOR))

    def cell_names(self) -> list[str]:
        return [label(cell) for cell in self.frozen["cells"]]

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {"cell": positions_in(self.frozen["cells"], frame, CELL)}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        self.directions = self.size
        self.constant("floors", self.least_variances(), like)
        self.constant("relative_scales", self.frozen.get("relative_scales", [1.0]), like)
        self.stack("singular", like.new_zeros(()), shape, tied=self.tied, trainable=False)

    def full_matrix(self) -> Tensor:
        """[S, K, cells, cells]"""
        raise NotImplementedError

    def matrix(self, block: Block) -> Tensor:
        cell = block.input(self, "cell")
        return self.full_matrix()[:, :, cell.unsqueeze(-1), cell.unsqueeze(-2)]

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


def matrix_estimates(
    matrix: Tensor, names: list[str], prefix: str, tied: bool, boundary: Tensor
) -> list[Estimate]:
    """The variances and covariances of a matrix; `boundary` flags its rows."""
    size = len(names)
    boundary = boundary.expand(*boundary.shape[:-1], size)
    rows, columns = np.tril_indices(size, -1)
    pairs = [
        f"{prefix}covariance[{names[j]},{names[i]}]" for i, j in zip(rows, columns, strict=True)
    ]
    variances = [f"{prefix}variance[{name}]" for name in names]
    edge = boundary[..., rows.tolist()] | boundary[..., columns.tolist()]
    return [
        Estimate(variances, matrix.diagonal(dim1=-2, dim2=-1), "log", tied, boundary),
        Estimate(pairs, matrix[..., rows.tolist(), columns.tolist()], "identity", tied, edge),
    ]


def _refuse_repeats(layout: Layout) -> None:
    unit = layout.unit_of_value()
    pairs = pd.DataFrame({"unit": unit, "cell": layout.frame[CELL].to_numpy()[layout.index]})
    if (repeated := pairs.duplicated()).any():
        units = listing(layout.table.units.index[pairs["unit"][repeated].unique()], 3)
        raise TorchmixError(
            f"Unit {units} has two values at one time. Name the column that tells them apart "
            "with replicate=, or average them."
        )
