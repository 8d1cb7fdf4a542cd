"""The two numbers that a normal or t density needs: log det V and the squared distance e'V⁻¹e."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.cores import matmul
from .._core.linalg import cholesky, inverse_factor, log_determinant, times
from ..covariances._base import Covariance
from ..covariances._random import RandomEffects
from ..design._blocks import Block, Patterns


class Distances(NamedTuple):
    log_determinant: Tensor  # [S, K, n], or anything that broadcasts to it
    squared: Tensor  # [S, K, n]


def marginal_covariance(
    covariance: Covariance, effects: Sequence[RandomEffects], block: Block
) -> Tensor:
    """V = Z Ψ Z' + Σ of all of a unit's values, [S, K, n, m, m]."""
    return sum((each.matrix(block) for each in effects), covariance.matrix(block))


def independent_distances(block: Block, mean: Tensor, variances: Tensor) -> Distances:
    """On a grid, from [S, K, m] means and variances."""
    if block.transformed:
        squares = (block.values - mean.unsqueeze(2)).square() / variances.unsqueeze(2)
        return Distances(variances.log() @ block.mask.T, (squares * block.mask).sum(-1))
    values = block.values.T
    mask = block.mask.T
    precision = 1 / variances
    squared = precision @ values**2 - 2 * (mean * precision) @ values + (mean**2 * precision) @ mask
    return Distances(variances.log() @ mask, squared)


class Completed(NamedTuple):
    """Residuals of the units of one `Patterns`, with the missing ones at their expectations."""

    residuals: Tensor  # [S, K, n, m]
    distances: Distances
    covariance: Tensor | None  # [S, K, patterns, c, c] of the missing given the observed


class Dense:
    """A normal distribution on a grid, [S, K, m] and [S, K, m, m].

    Missing cells are handled through the precision P. For the missing set M, the conditional
    covariance is the inverse of P[M, M], and det V[O, O] = det V · det P[M, M]. Only that small
    block is factorised, once for each pattern.
    """

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        factor = cholesky(covariance)
        self.mean = mean
        self.covariance = covariance
        self.whitener = inverse_factor(factor)
        self.precision = matmul(self.whitener.mT, self.whitener)
        self.log_determinant = log_determinant(factor).unsqueeze(-1)

    def complete(self, block: Block, part: Patterns, dtype: torch.dtype) -> Completed:
        residuals = block.values[..., part.rows, :].to(dtype) - self.mean.unsqueeze(-2).to(dtype)
        volume = self.log_determinant
        covariance = None
        if part.missing.shape[1]:
            residuals = residuals * block.mask[part.rows].to(dtype)
            factor = cholesky(
                self.precision[..., part.missing[:, :, None], part.missing[:, None, :]]
            )
            inverse = inverse_factor(factor)
            covariance = inverse.mT @ inverse
            cells = part.missing[part.which].expand(*residuals.shape[:3], -1)
            pull = (residuals @ self.precision.to(dtype)).gather(-1, cells)
            filled = -times(covariance.to(dtype)[:, :, part.which], pull)
            residuals = residuals.scatter(-1, cells, filled)
            volume = volume + log_determinant(factor)[..., part.which]
        squared = (self.whitener.to(dtype) @ residuals.mT).square().sum(-2)
        return Completed(residuals, Distances(volume, squared), covariance)

    def solve(self, part: Patterns, columns: Tensor, covariance: Tensor | None) -> Tensor:
        """V⁻¹ of the observed cells times columns [S, 1, d, n, m], which are 0 in the others."""
        precision = self.precision.unsqueeze(2)
        solved = columns @ precision
        if covariance is None:
            return solved
        cells = part.missing[part.which].expand(*solved.shape[:-1], -1)
        filled = times(covariance[:, :, None, part.which], solved.gather(-1, cells))
        return solved - torch.zeros_like(solved).scatter(-1, cells, filled) @ precision

    def distances(self, block: Block) -> Distances:
        parts = [self.complete(block, part, self.mean.dtype).distances for part in block.patterns]
        return join(block, parts)


def join(block: Block, parts: Sequence[Distances]) -> Distances:
    """Put the distances of a block's pattern groups back in the order of its units."""
    if len(parts) == 1:
        return parts[0]

    def order() -> Tensor:
        return torch.cat([p.rows for p in block.patterns if isinstance(p.rows, Tensor)]).argsort()

    position = block.memo("pattern order", order)
    volumes = [part.log_determinant.expand_as(part.squared) for part in parts]
    squared = [part.squared for part in parts]
    return Distances(torch.cat(volumes, -1)[..., position], torch.cat(squared, -1)[..., position])
