"""EM for negative binomial counts: the count solver, and a Newton step for the size θ."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.linalg import TINY
from .._core.newton import Statistics
from ..design._blocks import Block, Dataset
from ._count_solver import CountSolver

if TYPE_CHECKING:
    from ._poisson import NegativeBinomial

# Elements of one piece of the work that is done value by value; it should stay in a CPU's cache.
_PIECE = {"cpu": 2**17, "cuda": 2**26}


class DispersionSolver(CountSolver):
    """Adds a Newton step for the log of the negative binomial's size θ."""

    group: NegativeBinomial

    def __init__(self, group: NegativeBinomial, dataset: Dataset) -> None:
        super().__init__(group, dataset)
        self.sufficient = False

    def width(self, length: int) -> int:
        return 4 if self.dataset.layout.grid else super().width(length)

    def _histograms(self, block: Block) -> tuple[Tensor, Tensor, Tensor]:
        """The distinct counts, how often each unit has each (sparse), and its transpose."""

        def compute() -> tuple[Tensor, Tensor, Tensor]:
            distinct, which = self.group.distinct(block)
            unit = torch.arange(len(block), device=which.device).repeat_interleave(block.length)
            entries, ones = torch.stack([unit, which.flatten()]), distinct.new_ones(len(unit))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                shape = (len(block), len(distinct))
                table = torch.sparse_coo_tensor(
                    entries, ones, shape, device=unit.device, check_invariants=False
                )
                return distinct, table.to_sparse_csr(), table.T.to_sparse_csr()

        return block.memo("histograms", compute)

    def log_prob(self, block: Block) -> Tensor:
        group, size = self.group, self.group.log_size.exp()
        distinct, histogram, _ = self._histograms(block)
        table = (distinct + size).lgamma() - size.lgamma()
        rising = (histogram @ table.flatten(0, 1).T.contiguous()).T.unflatten(0, size.shape[:2])
        if self.weights is not None:
            return (self.weights @ self._features(block)).add_(rising)
        if not block.grid:
            return group.kernel(block, group.eta(block)) + rising + group.base_measure(block)
        shape = group.shape(block)
        log_level = group.log_level(block, shape) - group.log_size
        self.rates, self.levels = shape.exp().mT, log_level.exp()
        self.logs, weighted = torch.empty_like(log_level), torch.empty_like(log_level)
        for units, values, mask, ratio in self._pieces(block):
            logs = ratio.log_() if mask is None else ratio.log_().mul_(mask)
            self.logs[..., units] = logs.sum(2)
            weighted[..., units] = logs.mul_(values).sum(2)
        linear = shape[:, :, 0] @ block.values.T + log_level * group.totals(block)
        return linear - weighted - size * self.logs + rising + group.base_measure(block)

    def _pieces(self, block: Block) -> Iterator[tuple[slice, Tensor, Tensor | None, Tensor]]:
        """Some units at a time: their counts [m, n], mask, and 1 + μ / θ [S, K, m, n].

        μ / θ is a unit's level times a cell's rate, so one log a value is enough.
        """
        values = block.memo("by cell", lambda: block.values.T.contiguous())
        step = max(64, _PIECE[values.device.type] // self.rates.numel() // 64 * 64)
        for begin in range(0, len(block), step):
            units = slice(begin, begin + step)
            ratio = (self.rates * self.levels[:, :, None, units]).add_(1)
            mask = None if self.dataset.complete else block.mask[units].T
            yield units, values[:, units], mask, ratio

    def statistics(self, block: Block, responsibilities: Tensor) -> Statistics:
        weights, size = responsibilities.double(), self.group.log_size.exp()
        if self.phase.first:
            return super().statistics(block, weights)
        distinct, _, transposed = self._histograms(block)
        frequency = (transposed @ weights.flatten(0, 1).T.contiguous()).T.unflatten(
            0, size.shape[:2]
        )
        shifted = distinct + size
        slope = (frequency * (shifted.digamma() - size.digamma())).sum(-1)
        bend = (frequency * (shifted.polygamma(1) - size.polygamma(1))).sum(-1)
        if self.by_cell:
            statistics = super().statistics(block, weights)
        elif block.grid:
            statistics = self._with_levels(block, weights)
        else:
            statistics = super().statistics(block, weights)
            parts = self._size_parts(block.values, block.mask, self.group.eta(block))
            statistics["size"] = torch.stack(
                [(weights * part.sum(-1)).sum(-1) for part in parts], -1
            )
        return statistics | {"gamma": torch.stack([slope, bend], -1)}

    def _with_levels(self, block: Block, weights: Tensor) -> Statistics:
        """The statistics of `_by_value` and `_size_parts`, from what `log_prob` left behind."""
        size = self.group.log_size.exp()
        sums, own = weights.new_zeros(3, *self.rates.shape), torch.empty_like(weights)
        for units, values, mask, ratio in self._pieces(block):
            rest = ratio.reciprocal_() if mask is None else ratio.reciprocal_().mul_(mask)
            share, scaled = weights[..., units, None], (values + size.unsqueeze(-1)).mul_(rest)
            own[..., units] = scaled.sum(2)
            sums[0] += rest @ share  # θ / (θ + μ)
            sums[1] += scaled @ share
            sums[2] += scaled.mul_(rest) @ share
        rests, first, second = sums[..., 0]
        pull = weights * (own - size * block.counts) * self.levels * size / self.group.totals(block)
        if self.dataset.complete:
            exposure, pull = weights.sum(-1, keepdim=True), pull.sum(-1, keepdim=True)
        else:
            exposure, pull = weights @ block.mask, pull @ block.mask
        score = first - size * exposure - self.rates[..., 0] * pull
        slope = (exposure - first / size).sum(-1) - (weights * self.logs).sum(-1)
        bend = ((exposure - 2 * rests) / size + second / size**2).sum(-1)
        return {
            "count": weights.sum(-1),
            "score": score,
            "information": first - second,
            "size": torch.stack([slope, bend], -1),
        }

    def _size_parts(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """First and second derivatives by θ of the terms that hold η."""
        size = self.group.log_size.exp().unsqueeze(-1)
        rest = (size.log() - eta).sigmoid()
        share = (values / size + exposure) * rest
        return exposure * (1 + rest.log()) - share, (
            exposure * (1 - 2 * rest) + share * rest
        ) / size

    def maximize(self, statistics: Statistics) -> None:
        group, log_size = self.group, self.group.log_size
        super().maximize(statistics)
        if self.phase.first:
            return
        if self.by_cell:
            values, exposure = statistics["sums"].unsqueeze(2).chunk(2, -1)
            parts = self._size_parts(values, exposure, self.eta)
            own = torch.cat([part.sum(-1) for part in parts], -1)
        else:
            own = statistics["size"]
        slope, bend = (own + statistics["gamma"]).chunk(2, -1)
        step = slope / ((bend * log_size.exp() + slope).abs() + TINY)
        slot = group._slots["log_size"]
        slot.set(slot.bounded(log_size + step.clamp(-1.5, 1.5)))
