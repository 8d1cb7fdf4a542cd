"""EM for negative binomial counts: scoring for the mean, and a Newton step for the size θ."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.cores import log_, matmul
from .._core.linalg import TINY
from .._core.newton import Statistics
from ..design._blocks import Block, Dataset
from ..families._negative_binomial import NegativeBinomial
from ._cells import CellSolver
from ._scoring import CountTerms

# Elements of one piece of the work that is done value by value; it should stay in a CPU's cache.
_PIECE = {"cpu": 2**17, "cuda": 2**26}


class _Histograms(NamedTuple):
    distinct: Tensor  # the counts that occur in a block
    by_unit: Tensor  # sparse [n, distinct]: how often each unit has each
    by_count: Tensor  # its transpose


class _Levelled(NamedTuple):
    """On a grid, μ / θ is a unit's level times a cell's rate, so one log a value is enough."""

    rates: Tensor  # [S, K, m, 1]
    levels: Tensor  # [S, K, n]
    logs: Tensor  # [S, K, n], Σ log(1 + μ / θ)


class DispersionSolver(CellSolver):
    """With levels on a grid, it carries `_Levelled`."""

    group: NegativeBinomial

    def __init__(self, group: NegativeBinomial, dataset: Dataset) -> None:
        super().__init__(group, dataset)
        self.sufficient = False

    def prepare(self) -> None:
        self.prepare_mean()

    def width(self, length: int) -> int:
        return 8 if self.dataset.layout.grid else super().width(length)

    def _histograms(self, block: Block) -> _Histograms:
        def compute() -> _Histograms:
            distinct, which = self.group.distinct(block)
            unit = torch.arange(len(block), device=which.device).repeat_interleave(block.length)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                table = torch.sparse_coo_tensor(
                    torch.stack([unit, which.flatten()]),
                    distinct.new_ones(len(unit)),
                    (len(block), len(distinct)),
                    device=unit.device,
                    check_invariants=False,
                )
                return _Histograms(distinct, table.to_sparse_csr(), table.T.to_sparse_csr())

        return block.memo("histograms", compute)

    def log_prob(self, block: Block, terms: CountTerms) -> tuple[Tensor, _Levelled | None]:
        group = self.group
        size = group.log_size.exp()
        histograms = self._histograms(block)
        rising = _apply(histograms.by_unit, (histograms.distinct + size).lgamma() - size.lgamma())
        if terms.natural is not None:
            return (terms.natural @ self.features(block)).add_(rising), None
        if not block.grid:
            return group.kernel(block, group.eta(block)) + rising + group.base_measure(block), None
        shape = group.shape(block)
        log_level = group.log_level(block, shape) - group.log_size
        carried = _Levelled(shape.exp().mT, log_level.exp(), torch.empty_like(log_level))
        weighted = torch.empty_like(log_level)
        for units, values, mask, ratio in self._pieces(block, carried):
            logs = log_(ratio) if mask is None else log_(ratio).mul_(mask)
            carried.logs[..., units] = logs.sum(2)
            weighted[..., units] = logs.mul_(values).sum(2)
        linear = shape[:, :, 0] @ block.values.T + log_level * group.totals(block)
        return linear - weighted - size * carried.logs + rising + group.base_measure(block), carried

    def _pieces(
        self, block: Block, levelled: _Levelled
    ) -> Iterator[tuple[slice, Tensor, Tensor | None, Tensor]]:
        """Some units at a time: their counts [m, n], mask, and 1 + μ / θ [S, K, m, n]."""
        values = block.memo("by cell", lambda: block.values.T.contiguous())
        step = max(64, _PIECE[values.device.type] // levelled.rates.numel() // 64 * 64)
        for begin in range(0, len(block), step):
            units = slice(begin, begin + step)
            ratio = (levelled.rates * levelled.levels[:, :, None, units]).add_(1)
            mask = None if self.dataset.complete else block.mask[units].T
            yield units, values[:, units], mask, ratio

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: CountTerms, carried: _Levelled | None
    ) -> Statistics:
        responsibilities = responsibilities.double()
        if terms.phase.first:
            return super().statistics(block, responsibilities, terms, carried)
        gamma = {"gamma": self._gamma_derivatives(block, responsibilities)}
        if carried is not None:
            return self._with_levels(block, responsibilities, carried) | gamma
        statistics = super().statistics(block, responsibilities, terms, carried) | gamma
        if not self.by_cell:
            by_value = self._kernel_derivatives(block.values, block.mask, self.group.eta(block))
            sums = [(responsibilities * each.sum(-1)).sum(-1) for each in by_value]
            statistics["kernel"] = torch.stack(sums, -1)
        return statistics

    def _gamma_derivatives(self, block: Block, responsibilities: Tensor) -> Tensor:
        """[S, K, 2]: first and second derivatives by θ of Σ log Γ(y + θ) - log Γ(θ)."""
        size = self.group.log_size.exp()
        histograms = self._histograms(block)
        frequencies = _apply(histograms.by_count, responsibilities)
        shifted = histograms.distinct + size
        slope = (frequencies * (shifted.digamma() - size.digamma())).sum(-1)
        curvature = (frequencies * (shifted.polygamma(1) - size.polygamma(1))).sum(-1)
        return torch.stack([slope, curvature], -1)

    def _kernel_derivatives(
        self, values: Tensor, exposure: Tensor, eta: Tensor
    ) -> tuple[Tensor, Tensor]:
        """First and second derivatives by θ of the terms that hold η."""
        size = self.group.log_size.exp().unsqueeze(-1)
        rest = (size.log() - eta).sigmoid()  # θ / (θ + μ)
        share = (values / size + exposure) * rest
        slope = exposure * (1 + rest.log()) - share
        return slope, (exposure * (1 - 2 * rest) + share * rest) / size

    def _with_levels(
        self, block: Block, responsibilities: Tensor, levelled: _Levelled
    ) -> Statistics:
        """The scoring statistics and the sums of `_kernel_derivatives`, in one pass."""
        size = self.group.log_size.exp()
        sums = responsibilities.new_zeros(3, *levelled.rates.shape)
        by_unit = torch.empty_like(responsibilities)
        for units, values, mask, ratio in self._pieces(block, levelled):
            rest = ratio.reciprocal_() if mask is None else ratio.reciprocal_().mul_(mask)
            share = responsibilities[..., units, None]
            scaled = (values + size.unsqueeze(-1)).mul_(rest)
            by_unit[..., units] = scaled.sum(2)
            sums[0] += matmul(rest, share)  # θ / (θ + μ)
            sums[1] += matmul(scaled, share)
            sums[2] += matmul(scaled.mul_(rest), share)
        rests, first, second = sums[..., 0]
        # What the score of a unit's level takes back from each cell.
        pull = responsibilities * (by_unit - size * block.counts) * levelled.levels
        pull = pull * size / self.group.totals(block)
        if self.dataset.complete:
            exposure = responsibilities.sum(-1, keepdim=True)
            pull = pull.sum(-1, keepdim=True)
        else:
            exposure = responsibilities @ block.mask
            pull = pull @ block.mask
        slope = (exposure - first / size).sum(-1) - (responsibilities * levelled.logs).sum(-1)
        curvature = ((exposure - 2 * rests) / size + second / size**2).sum(-1)
        return {
            "size": responsibilities.sum(-1),
            "score": first - size * exposure - levelled.rates[..., 0] * pull,
            "information": first - second,
            "kernel": torch.stack([slope, curvature], -1),
        }

    def maximize(self, statistics: Statistics, terms: CountTerms) -> None:
        if terms.phase.first:
            return
        if terms.eta is None:
            kernel = statistics["kernel"]
        else:
            values, exposure = statistics["sums"].unsqueeze(2).chunk(2, -1)
            by_cell = self._kernel_derivatives(values, exposure, terms.eta)
            kernel = torch.cat([each.sum(-1) for each in by_cell], -1)
        slope, curvature = (kernel + statistics["gamma"]).chunk(2, -1)
        (slot,) = self.group.own_slots()
        step = slope / ((curvature * slot.get().exp() + slope).abs() + TINY)  # in log θ
        slot.set(slot.bounded(slot.get() + step.clamp(-1.5, 1.5)))


def _apply(sparse: Tensor, vectors: Tensor) -> Tensor:
    """A sparse matrix times each of the vectors [S, K, ·]."""
    return (sparse @ vectors.flatten(0, 1).T.contiguous()).T.unflatten(0, vectors.shape[:2])
