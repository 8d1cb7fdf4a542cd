"""What a covariance layer provides. A new one needs `reset`, `matrix` and `estimates`."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, listing
from .._core.layer import FLOOR, LOG_FLOOR, Estimate, Layer
from .._core.linalg import cholesky, log_determinant, outer
from ..data._basis import check_width
from ..data._blocks import Block, Encoded
from ..data._layout import Layout
from ..data._survey import Survey, positions_in
from ..data._table import CELL, SERIES, label

STRUCTURED = "Spherical(), CAR1() or random effects"


class Covariance(Layer):
    """Shapes: S starts, K components (1 if tied), n units (1 on a grid), m values a unit."""

    independent = False  # the matrix is diagonal, and `variances` gives it
    linear_time = False  # `whiten` costs O(m)
    saturated = False  # any covariance on the grid is within reach, so random effects add nothing

    def __init__(self, *, tied: bool = False) -> None:
        super().__init__()
        if not isinstance(tied, bool):
            raise TorchmixError(f"tied must be True or False, not {tied!r}.")
        self.tied = tied

    def columns(self) -> list[str]:
        return []

    def freeze(self, survey: Survey) -> None:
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

    def floored(self) -> Tensor | None:
        """[S, K]: in how many directions the variance lies at the floor."""
        return None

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

    def __init__(self, *, tied: bool = False, by: str | None = None) -> None:
        super().__init__(tied=tied)
        self.by = by

    @property
    def factor(self) -> str | None:
        return self.by

    def columns(self) -> list[str]:
        return [self.factor] if self.factor else []

    def freeze(self, survey: Survey) -> None:
        levels = survey.levels(self.factor) if self.factor else [None]
        check_width(len(levels), repr(self), "Use a factor with fewer levels, or Spherical().")
        self.frozen = {"levels": levels, "log_floor": LOG_FLOOR}

    def encode(self, frame: pd.DataFrame) -> Encoded:
        if self.factor is None:
            return {}
        return {"level": positions_in(self.frozen["levels"], frame, self.factor)}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        self._log_floor = floor = self.frozen["log_floor"]
        initial = like.new_full((len(self.frozen["levels"]),), max(0.0, floor))
        self.stack("log_variance", initial, shape, tied=self.tied, lower=floor)

    @property
    def variance(self) -> Tensor:
        """[S, K, levels]"""
        return self.log_variance.clamp_min(self._log_floor).exp()

    def variances(self, block: Block) -> Tensor:
        if self.factor is None:
            return self.variance.unsqueeze(-1).expand(-1, -1, 1, block.length)
        return self.variance[..., block.input(self, "level")]

    def rescale(self, factor: Tensor) -> None:
        self.put(
            "log_variance", (self.log_variance + factor.log()[..., None]).clamp_min(self._log_floor)
        )

    def floored(self) -> Tensor:
        return (self.log_variance <= LOG_FLOOR + 0.5).sum(-1)

    def estimates(self, scale: float) -> list[Estimate]:
        levels = self.frozen["levels"]
        names = [f"variance[{label(level)}]" for level in levels] if self.factor else ["variance"]
        boundary = self.log_variance <= self._log_floor + 1e-9
        return [Estimate(names, self.variance * scale**2, "log", self.tied, boundary)]


class OnGrid(Covariance):
    """A covariance with a row for each cell of a grid that the units share."""

    singular: Tensor
    saturated = True

    def columns(self) -> list[str]:
        return [CELL]

    def freeze(self, survey: Survey) -> None:
        cells = survey.levels(CELL)
        survey.require_grid(self, len(cells), STRUCTURED)
        self.frozen = {"cells": cells}

    def check(self, layout: Layout) -> None:
        if not layout.grid:
            _refuse_repeats(layout)

    @property
    def size(self) -> int:
        return len(self.frozen["cells"])

    def cell_names(self) -> list[str]:
        return [label(cell) for cell in self.frozen["cells"]]

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {"cell": positions_in(self.frozen["cells"], frame, CELL)}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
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

    def floored(self) -> Tensor:
        return self.singular

    def record_floored(self, variances: Tensor) -> None:
        self.put("singular", (variances <= 1.5 * FLOOR).sum(-1).to(variances.dtype))

    def matrix_estimates(self, matrix: Tensor, name: str, tied: bool) -> list[Estimate]:
        return matrix_estimates(
            matrix, self.cell_names(), name, tied, (self.singular > 0)[..., None]
        )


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
