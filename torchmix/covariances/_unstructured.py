"""Unrestricted correlations between the cells of a grid."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.layer import FLOOR, LOG_FLOOR, Estimate
from .._core.linalg import (
    TINY,
    cholesky,
    diagonal,
    eigh,
    identity,
    lower_entries,
    lower_triangle,
    outer,
)
from ._base import OnGrid, matrix_estimates


def floor_eigenvalues(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest covariance with no eigenvalue under the floor, and the eigenvalues."""
    values, vectors = eigh(matrix)
    return matrix + vectors * (FLOOR - values).clamp_min(0).unsqueeze(-2) @ vectors.mT, values


class Full(OnGrid):
    """Any covariance matrix: mclust's VVV, or EEE if tied."""

    log_pivot: Tensor
    below: Tensor

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        size, tied = self.size, self.tied
        self.stack("log_pivot", like.new_zeros(size), shape, tied=tied, lower=LOG_FLOOR / 2 - 1e-3)
        self.stack("below", like.new_zeros(size * (size - 1) // 2), shape, tied=tied)

    def full_matrix(self) -> Tensor:
        factor = lower_triangle(self.below, self.size, -1) + torch.diag_embed(self.log_pivot.exp())
        return factor @ factor.mT

    def fit_scatter(self, scatter: Tensor, count: Tensor, first: bool) -> None:
        matrix, values = floor_eigenvalues(
            self.pooled(scatter) / (self.pooled(count)[..., None] + TINY)
        )
        factor = cholesky(matrix)
        self.put("log_pivot", diagonal(factor).log())
        self.put("below", lower_entries(factor, -1))
        self.record_floored(values)

    def estimates(self, scale: float) -> list[Estimate]:
        return self.matrix_estimates(self.full_matrix() * scale**2, "", self.tied)


class CommonCorrelation(OnGrid):
    """D_k R D_k: one correlation matrix for the group, and free scales for each component (UUE).

    With `tied=True` the scales are common too, which is `Full(tied=True)`.
    """

    log_scale: Tensor
    below: Tensor

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        size = self.size
        self.stack(
            "log_scale", like.new_zeros(size), shape, tied=self.tied, lower=LOG_FLOOR / 2 - 1
        )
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
        sample, _ = floor_eigenvalues(self.pooled(scatter) / count[..., None])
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
        self.record_floored((diagonal(factor) / inverse_scale) ** 2 / (10 * self.size))

    def estimates(self, scale: float) -> list[Estimate]:
        names, edge = self.cell_names(), (self.singular > 0)[..., None]
        variances = matrix_estimates(self.full_matrix() * scale**2, names, "", self.tied, edge)[0]
        pairs = matrix_estimates(self.correlation(), names, "", True, edge)[1]
        renamed = [name.replace("covariance", "correlation", 1) for name in pairs.names]
        return [variances, Estimate(renamed, pairs.value, "atanh", True, pairs.boundary)]
