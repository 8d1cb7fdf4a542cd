"""What a covariance layer provides. A new one needs `reset`, `matrix` and `estimates`."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from .._core.layer import Estimate
from .._core.linalg import cholesky, log_determinant, outer
from ..data._table import SERIES
from ..design._blocks import Block
from ..design._layout import Layout
from ..design._reader import Reader
from ..design._summary import DataSummary

STRUCTURED = "Spherical(), CAR1() or random effects"


class Covariance(Reader):
    """Shapes: S starts, K components (1 if tied), n units (1 on a grid), m values a unit."""

    independent = False  # the matrix is diagonal, and `variances` gives it
    spherical = False  # it is a multiple of the identity, which `residual_variances` gives
    linear_time = False  # `whiten` costs O(m)
    saturated = False  # any covariance on the grid is within reach, so random effects add nothing
    rescales = True  # it obeys `rescale`
    scale_free = False  # the set of matrices is the same in any units of any column

    def __init__(self, *, tied: bool = False) -> None:
        super().__init__()
        if not isinstance(tied, bool):
            raise TorchmixError(f"tied must be True or False, not {tied!r}.")
        self.tied = tied

    def freeze(self, summary: DataSummary) -> None:
        """Record levels and scalings in `frozen`."""

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        raise NotImplementedError

    def matrix(self, block: Block) -> Tensor:
        """[S, K, n, m, m]"""
        return torch.diag_embed(self.variances(block))

    def variances(self, block: Block) -> Tensor:
        """[S, K, n, m]"""
        raise NotImplementedError

    def cell_variances(self, block: Block) -> Tensor | None:
        """The diagonal of `matrix`, if it is known without the rest."""
        return self.variances(block) if self.independent else None

    def estimates(self, scale: float) -> list[Estimate]:
        raise NotImplementedError

    def whiten(self, block: Block, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Decorrelate ragged columns [S, K, c, n, m], and give the log-determinants [S, K, n]."""
        mask = block.mask
        if self.independent:
            variances = self.variances(block)
            whitened = columns * (mask * variances.rsqrt()).unsqueeze(2)
            return whitened, (variances.log() * mask).sum(-1)
        factor = cholesky(observed_part(self.matrix(block), mask))
        solved = torch.linalg.solve_triangular(factor, (columns * mask).movedim(2, -1), upper=False)
        return solved.movedim(-1, 2), log_determinant(factor)

    def closed_form(self, block: Block) -> bool:
        """Whether `maximize` can do the M-step on this block's grid."""
        return False

    def maximize(self, block: Block, scatter: Tensor, count: Tensor, first: bool) -> None:
        """The M-step from weighted residual products and the summed responsibilities.

        Independent layers get both for each cell, [S, K, m]; others [S, K, m, m] and [S, K, 1].
        """
        raise NotImplementedError

    def rescale(self, factor: Tensor) -> None:
        """Multiply the matrix by [S, K], to start near the right size. A layer may decline."""

    def constrain(self, count: Tensor) -> None:
        """After a gradient step, restore the floors that bounds on parameters cannot hold."""

    def residual_variances(self) -> Tensor | None:
        """[S, K, levels], if the diagonal is the same for every unit."""
        return None

    def fails_on_grid(self, layout: Layout, unobserved: bool) -> bool:
        """A grid inverts the matrix of all its times, which may fail where no unit's own does."""
        return False

    def require_possible(self, layout: Layout) -> None:
        """Refuse new data that the fitted parameters rule out."""

    def pooled(self, statistic: Tensor) -> Tensor:
        return statistic.sum(1, keepdim=True) if self.tied else statistic


def observed_part(matrix: Tensor, mask: Tensor) -> Tensor:
    """Replace the rows and columns of missing values by those of the identity."""
    return matrix * outer(mask, mask) + torch.diag_embed(1 - mask)


def series_codes(frame: pd.DataFrame) -> np.ndarray:
    return pd.factorize(frame[SERIES])[0]


def same_series(series: Tensor) -> Tensor:
    return series.unsqueeze(-1) == series.unsqueeze(-2)


def matrix_estimates(
    matrix: Tensor, names: list[str], prefix: str, tied: bool, boundary: Tensor
) -> list[Estimate]:
    """The variances and covariances of a matrix; `boundary` flags its rows."""
    size = len(names)
    boundary = boundary.expand(*boundary.shape[:-1], size)
    rows, columns = np.tril_indices(size, -1)
    below = zip(rows, columns, strict=True)
    pairs = [f"{prefix}covariance[{names[j]},{names[i]}]" for i, j in below]
    variances = [f"{prefix}variance[{name}]" for name in names]
    edge = boundary[..., rows.tolist()] | boundary[..., columns.tolist()]
    return [
        Estimate(variances, matrix.diagonal(dim1=-2, dim2=-1), "log", tied, boundary),
        Estimate(pairs, matrix[..., rows.tolist(), columns.tolist()], "identity", tied, edge),
    ]
