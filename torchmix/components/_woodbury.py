"""Normal densities of ragged units, with random effects integrated out on q × q blocks.

With V = Z L L' Z' + R, whitening by R and eliminating M = I + L'Z'R⁻¹Z L gives
log det V = log det R + log det M and w'V⁻¹w = w'R⁻¹w - |G|², where G = chol(M)⁻¹ L'Z'R⁻¹w.
The units are the last axis of the small matrices, so that every operation vectorises over them.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.linalg import cholesky, identity, log_determinant, outer
from ..covariances._base import Covariance
from ..covariances._random import RandomEffects
from ..design._blocks import Block
from ._normal import Distances
from ._predictor import Predictor

_UNROLLED = 4


class Woodbury:
    def __init__(
        self,
        block: Block,
        predictor: Predictor,
        covariance: Covariance,
        random: Sequence[RandomEffects],
    ) -> None:
        self.block = block
        self.predictor = predictor
        self.covariance = covariance
        self.random = random
        # With one variance and a linear mean, per-unit cross-products are all that is needed.
        self.summarised = covariance.spherical and predictor.linear and not block.transformed

    def distances(self) -> Distances:
        block = self.block
        if self.summarised:
            own, mixed, plain = self._cross_products()
            contrast = self.predictor.residual_contrast()
            variance = self._variance()
            volume = variance.log() * block.counts
            squared = (outer(contrast, contrast).flatten(-2) / variance) @ plain
            if self.random:
                residual = contrast @ mixed.transpose(0, 1).flatten(1)
                residual = residual.unflatten(-1, (len(own), 1, -1))
                extra, projected = self._project(own, residual, variance)
        else:
            residuals = (block.values - self.predictor(block)).unsqueeze(2)
            volume, whitened, extra, projected = self._whiten(residuals)
            squared = whitened[:, :, 0].square().sum(-1)
        if not self.random:
            return Distances(volume, squared)
        return Distances(volume + extra, squared - projected[:, :, :, 0].square().sum(2))

    def gram(self, responsibilities: Tensor) -> Tensor:
        """Σ responsibilities · W'V⁻¹W for the `regression_columns` W, [S, K, c, c]."""
        if self.summarised:
            own, mixed, plain = self._cross_products()
            variance = self._variance()
            gram = (responsibilities @ plain.T / variance).unflatten(-1, (mixed.shape[1], -1))
            if self.random:
                _, projected = self._project(own, mixed[None, None], variance)
        else:
            _, whitened, _, projected = self._whiten(regression_columns(self.block, self.predictor))
            weighted = whitened * responsibilities[:, :, None, :, None]
            gram = weighted.flatten(-2) @ whitened.flatten(-2).mT
        if not self.random:
            return gram
        return gram - (projected * responsibilities[:, :, None, None] @ projected.mT).sum(2)

    def _variance(self) -> Tensor:
        variance = self.covariance.residual_variances()
        assert variance is not None
        return variance

    def _design(self) -> Tensor:
        """Z of all levels, [n, m, q]."""
        block = self.block
        empty = block.mask.new_zeros(*block.mask.shape, 0)
        designs = [effects.expanded(block)[0] for effects in self.random]
        return torch.cat([empty, *designs], -1) * block.mask.unsqueeze(-1)

    def _factor(self) -> Tensor:
        """L of all levels, block-diagonal, [S, K, q, q]."""
        blocks = []
        for effects in self.random:
            copies = 1 if effects.level == "unit" else effects.replicate_of(self.block)[1]
            blocks += [effects.factor()] * copies
        if len(blocks) == 1:
            return blocks[0]
        size = sum(b.shape[-1] for b in blocks)
        before = 0
        total = blocks[0].new_zeros(())
        for factor in blocks:
            after = size - before - factor.shape[-1]
            total = total + torch.nn.functional.pad(factor, (before, after, before, after))
            before += factor.shape[-1]
        return total

    def _cross_products(self) -> tuple[Tensor, Tensor, Tensor]:
        """Z'Z [q, q, n], Z'W [q, p + 1, n] and W'W [(p + 1)², n]."""

        def product(left: Tensor, right: Tensor) -> Tensor:
            return (left.mT @ right).movedim(0, -1).contiguous()

        def compute() -> tuple[Tensor, Tensor, Tensor]:
            z = self._design()
            w = regression_columns(self.block, self.predictor)[0, 0].movedim(0, -1)
            return product(z, z), product(z, w), product(w, w).flatten(0, 1)

        return self.block.memo((self.predictor.key, "cross-products"), compute)

    def _project(self, own: Tensor, mixed: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        left = self._factor().mT * variance.rsqrt().unsqueeze(-1)
        size = len(own)
        if size <= _UNROLLED:
            both = (left[..., :, None, :, None] * left[..., None, :, None, :]).flatten(-2)
            inner = both @ own.flatten(0, 1)
        else:
            inner = left.unsqueeze(2) @ (left @ own.flatten(1)).unflatten(-1, (size, -1))
        right = (left * variance.rsqrt().unsqueeze(-1)) @ mixed.flatten(-2)
        return eliminate(inner, right.unflatten(-1, mixed.shape[-2:]))

    def _whiten(self, columns: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """log det R, the whitened columns [S, K, c, n, m], log det M and G [S, K, q, c, n]."""
        block = self.block
        shape = self.predictor.coefficients.shape[:2]
        columns = columns.expand(*shape, *columns.shape[2:])
        if not self.random:
            whitened, volume = self.covariance.whiten(block, columns)
            return volume, whitened, volume, whitened
        key = (self.predictor.key, "random design")
        design = block.memo(key, lambda: self._design().movedim(-1, 0).contiguous())
        size = len(design)
        joined = torch.cat([design.expand(*shape, *design.shape), columns], 2)
        whitened, volume = self.covariance.whiten(block, joined)
        if size <= 2:
            rows = [(whitened[:, :, j, None] * whitened).sum(-1) for j in range(size)]
            products = torch.stack(rows, 2)
        else:
            products = torch.einsum("skanm,skbnm->skabn", whitened[:, :, :size], whitened)
        left = self._factor().mT
        products = (left @ products.flatten(-2)).unflatten(-1, products.shape[-2:])
        inner = left.unsqueeze(2) @ products[:, :, :, :size]
        return volume, whitened[:, :, size:], *eliminate(inner, products[:, :, :, size:])


def regression_columns(block: Block, predictor: Predictor, before: Tensor | None = None) -> Tensor:
    """[X, any slopes of a transform, y], as [S or 1, 1, c, n, m]; 0 where a value is missing.

    `before` [n, m, q] holds columns to put first.
    """
    design = block.input(predictor, "design")
    design = design if before is None else torch.cat([before, design], -1)
    values = block.values if block.transformed else block.values[None, None]
    values = (values - predictor.offset * block.mask).unsqueeze(2)
    design = (design.movedim(-1, 0) * block.mask).expand(len(values), 1, -1, -1, -1)
    return torch.cat([design, *([] if block.slopes is None else [block.slopes]), values], 2)


def eliminate(inner: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """log det M and chol(M)⁻¹ right, for M = I + inner. Both are [S, K, q, ·, n]."""
    size = inner.shape[2]
    inner = inner + identity(size, inner).unsqueeze(-1)
    if size > _UNROLLED:
        factor = cholesky(inner.movedim(-1, 2))
        solved = torch.linalg.solve_triangular(factor, right.movedim(-1, 2), upper=False)
        return log_determinant(factor), solved.movedim(2, -1)
    rows = []
    volume = inner.new_zeros(())
    for j in range(size):
        pivot = inner[:, :, :1, :1]
        scale = pivot.rsqrt()
        rows.append(right[:, :, :1] * scale)
        volume = volume + pivot.log()
        if j + 1 < size:
            column = inner[:, :, 1:, :1] * scale
            right = right[:, :, 1:] - column * rows[-1]
            inner = inner[:, :, 1:, 1:] - column * column.transpose(2, 3)
    return volume[:, :, 0, 0], torch.cat(rows, 2)
