"""Unrestricted correlations between the cells of a grid."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.layer import Estimate
from .._core.linalg import (
    TINY,
    cholesky,
    diagonal,
    identity,
    lower_entries,
    lower_triangle,
    outer,
)
from ._base import matrix_estimates
from ._floors import count_floored, floor_matrix
from ._on_grid import OnGrid


class Full(OnGrid, saved_as="covariances.Full"):
    """Σ = L L', any covariance matrix: mclust's VVV, or EEE if tied.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 0], [0, 4], [2, 4], [2, 8]])
        >>> group = tm.Gaussian(1, covariance=tm.covariances.Full())
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc[["variance[1]", "covariance[0,1]"], "estimate"].round(2).tolist()
        [8.0, 2.0]
    """

    log_pivot: Tensor
    below: Tensor
    scale_free = True

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        size = self.size
        tied = self.tied
        lower = tuple((np.log(self.frozen.floors) / 2 - 1e-3).tolist())
        self.stack("log_pivot", like.new_zeros(size), shape, tied=tied, lower=lower)
        self.stack("below", like.new_zeros(size * (size - 1) // 2), shape, tied=tied)

    def full_matrix(self) -> Tensor:
        factor = lower_triangle(self.below, self.size, -1) + torch.diag_embed(self.log_pivot.exp())
        return factor @ factor.mT

    def fit_scatter(self, scatter: Tensor, count: Tensor, first: bool) -> None:
        sample = self.pooled(scatter) / (self.pooled(count)[..., None] + TINY)
        matrix, floored = floor_matrix(sample, self.floors)
        factor = cholesky(matrix)
        self.put("log_pivot", diagonal(factor).log())
        self.put("below", lower_entries(factor, -1))
        self.put("singular", floored)

    def rescale(self, factor: Tensor) -> None:
        self.put("log_pivot", self.log_pivot + factor.log().unsqueeze(-1) / 2)
        self.put("below", self.below * factor.sqrt().unsqueeze(-1))

    def estimates(self, scale: float) -> list[Estimate]:
        return self.matrix_estimates(scale, self.tied)


class CommonCorrelation(OnGrid, saved_as="covariances.CommonCorrelation"):
    """Σ_k = D_k R D_k: one correlation matrix for the group, and scales for each component (UUE).

    With `tied=True` the scales are common too, which is `Full(tied=True)`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 0], [0, 4], [2, 4], [2, 8]])
        >>> group = tm.Gaussian(1, covariance=tm.covariances.CommonCorrelation())
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc[["variance[1]", "correlation[0,1]"], "estimate"].round(2).tolist()
        [8.0, 0.71]
    """

    log_scale: Tensor
    below: Tensor
    scale_free = True

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        size = self.size
        lower = tuple((np.log(self.frozen.floors) / 2 - 1).tolist())
        self.stack("log_scale", like.new_zeros(size), shape, tied=self.tied, lower=lower)
        self.stack("below", like.new_zeros(size * (size - 1) // 2), shape, tied=True)

    def correlation(self) -> Tensor:
        factor = lower_triangle(self.below, self.size, -1) + identity(self.size, self.below)
        factor = factor * (factor**2).sum(-1, keepdim=True).rsqrt()
        return factor @ factor.mT

    def full_matrix(self) -> Tensor:
        scale = self.log_scale.exp()
        return self.correlation() * outer(scale, scale)

    def fit_scatter(self, scatter: Tensor, count: Tensor, first: bool) -> None:
        count = self.pooled(count) + TINY
        sample, raised = floor_matrix(self.pooled(scatter) / count[..., None], self.floors)
        share = (count / count.sum(1, keepdim=True))[..., None]
        inverse_scale = diagonal(sample).rsqrt() if first else (-self.log_scale).exp()
        for _ in range(10 if first else 2):
            # R's diagonal may be left free, since the scales absorb it.
            common = (share * sample * outer(inverse_scale, inverse_scale)).sum(1, keepdim=True)
            factor = cholesky(common)
            coupling = torch.cholesky_solve(identity(self.size, factor), factor) * sample
            for j in range(self.size):  # each scale in turn solves a quadratic
                own = coupling[..., j, j]
                others = (coupling[..., j, :] * inverse_scale).sum(-1) - own * inverse_scale[..., j]
                inverse_scale[..., j] = ((others**2 + 4 * own).sqrt() - others) / (2 * own)
        self.put("log_scale", diagonal(common).log() / 2 - inverse_scale.log())
        self.put("below", lower_entries(factor / diagonal(factor).unsqueeze(-1), -1))
        # The scales are fitted to a floored sample, and so come near the floors but not onto them.
        margin = 2 if self.frozen.rounded else 15 * self.size
        pivots = (diagonal(factor) / inverse_scale) ** 2
        self.put("singular", torch.minimum(count_floored(pivots, margin * self.floors), raised))

    def rescale(self, factor: Tensor) -> None:
        self.put("log_scale", self.log_scale + factor.log().unsqueeze(-1) / 2)

    def estimates(self, scale: float) -> list[Estimate]:
        names = self.cell_names()
        edge = (self.singular > 0)[..., None]
        variances = self.matrix_estimates(scale, self.tied)[0]
        pairs = matrix_estimates(self.correlation(), names, "", True, edge)[1]
        renamed = [name.replace("covariance", "correlation", 1) for name in pairs.names]
        return [variances, Estimate(renamed, pairs.value, "atanh", True, pairs.boundary)]
