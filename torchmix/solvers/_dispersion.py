"""EM for negative binomial counts: scoring for the mean, and a Newton step for the size θ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.cores import log_, matmul, plain
from .._core.linalg import TINY
from .._core.newton import Statistics
from ..design._blocks import Block
from ..design._dataset import Dataset
from ..families._negative_binomial import NegativeBinomial
from ._cells import CellSolver
from ._histograms import Histograms, histograms
from ._scoring import CountTerms

# Work that is done value by value takes a block's allowance in pieces, which stay in a CPU's cache.
_PIECES = 8
_NEGLIGIBLE = 1e-13  # as a share of a component's largest responsibility


class Levelled(NamedTuple):
    """On a grid, μ / θ is a unit's level times a cell's rate, so one log a value is enough."""

    rates: Tensor  # [S K, m]
    levels: Tensor  # [S K, n]
    logs: Tensor  # [S, K, n], Σ log(1 + μ / θ)


class DispersionSolver(CellSolver):
    """With levels on a grid, it carries `Levelled`."""

    group: NegativeBinomial

    def __init__(self, group: NegativeBinomial, dataset: Dataset) -> None:
        super().__init__(group, dataset)
        self.sufficient = False

    def prepare(self) -> None:
        self.prepare_mean()

    def width(self, length: int) -> int:
        return 8 if self.dataset.layout.grid else super().width(length)

    def _piece(self) -> int:
        return self.dataset.allowance.elements // _PIECES

    def _histograms(self, block: Block) -> Histograms:
        return block.memo("histograms", lambda: histograms(*self.group.distinct(block)))

    def rising(self, block: Block) -> Tensor:
        """[S, K, n], the sum of log Γ(y + θ) - log Γ(θ)."""
        size = self.group.log_size.exp()
        counts = self._histograms(block)
        return counts.unit_sums((counts.nodes + size).lgamma() - size.lgamma())

    def log_prob(self, block: Block, terms: CountTerms) -> tuple[Tensor, Levelled | None]:
        group = self.group
        rising = self.rising(block)
        if terms.natural is not None:
            return (terms.natural @ self.features(block)).add_(rising), None
        if not block.grid:
            return group.kernel(block, group.eta(block)) + rising + group.base_measure(block), None
        shape = group.shape(block)
        log_size = group.log_sizes(block)
        log_level = group.log_level(block, shape) - log_size
        rates = shape.exp().flatten(0, 2)
        levels = log_level.exp().flatten(0, 1)
        weighted, logs = self._log_sums(block, rates, levels).unflatten(1, log_level.shape[:2])
        linear = shape[:, :, 0] @ block.values.T + log_level * group.totals(block)
        log_prob = linear - weighted - log_size.exp() * logs + rising + group.base_measure(block)
        return log_prob, Levelled(rates, levels, logs)

    def _log_sums(self, block: Block, rates: Tensor, levels: Tensor) -> Tensor:
        """[2, S K, n]: the sums of log(1 + μ / θ), with the counts as weights and without."""
        weights = block.memo("counts and mask", lambda: torch.stack([block.values, block.mask], 1))
        step = max(1, self._piece() // rates.numel())
        by_cell = rates.T.contiguous()
        pieces = zip(
            levels.T.contiguous().unsqueeze(1).split(step), weights.split(step), strict=True
        )
        sums = [matmul(own, log_((by_cell * level).add_(1))) for level, own in pieces]
        return torch.cat(sums).permute(1, 2, 0).contiguous()

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: CountTerms, carried: Levelled | None
    ) -> Statistics:
        responsibilities = responsibilities.double()
        if terms.phase.first:
            return self._first_statistics(block, responsibilities, terms)
        gamma = {"gamma": self._gamma_derivatives(block, responsibilities)}
        if carried is not None:
            return self._with_levels(block, responsibilities, carried) | gamma
        statistics = super().statistics(block, responsibilities, terms, carried) | gamma
        if not self.by_cell:
            by_value = self._kernel_derivatives(block.values, block.mask, self.group.eta(block))
            sums = [(responsibilities * each.sum(-1)).sum(-1) for each in by_value]
            statistics["kernel"] = torch.stack(sums, -1)
        return statistics

    def _first_statistics(
        self, block: Block, responsibilities: Tensor, terms: CountTerms
    ) -> Statistics:
        if self.by_cell or not block.grid:
            return super().statistics(block, responsibilities, terms, None)
        # At the defaults all components are alike, so the first one's scores serve for all.
        group = self.group
        shape = group.shape(block)[:1, :1]
        eta = shape + group.log_level(block, shape).unsqueeze(-1)
        score, information = (each[0, 0] for each in self.by_value(block, eta, terms.phase))
        return {
            "size": responsibilities.sum(-1),
            "score": responsibilities @ score,
            "information": responsibilities @ information,
        }

    def _gamma_derivatives(self, block: Block, responsibilities: Tensor) -> Tensor:
        """[S, K, 2]: first and second derivatives by θ of Σ log Γ(y + θ) - log Γ(θ)."""
        size = self.group.log_size.exp()
        counts = self._histograms(block)
        frequencies = counts.frequencies(responsibilities)
        shifted = counts.nodes + size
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
        self, block: Block, responsibilities: Tensor, levelled: Levelled
    ) -> Statistics:
        """The scoring statistics and the sums of `_kernel_derivatives`, in one pass."""
        size = self.group.log_size.exp()
        statistics, (rests, first, second), _ = self.levelled_scoring(
            block, responsibilities, levelled
        )
        exposure = self._by_cell(block, responsibilities)
        slope = (exposure - first / size).sum(-1) - (responsibilities * levelled.logs).sum(-1)
        curvature = ((exposure - 2 * rests) / size + second / size**2).sum(-1)
        return statistics | {"kernel": torch.stack([slope, curvature], -1)}

    def _by_cell(self, block: Block, by_unit: Tensor) -> Tensor:
        """The sum over the units that have each cell."""
        return by_unit.sum(-1, keepdim=True) if self.dataset.complete else by_unit @ block.mask

    def levelled_scoring(
        self, block: Block, responsibilities: Tensor, levelled: Levelled
    ) -> tuple[Statistics, Tensor, Tensor]:
        """The scoring statistics, and both results of `_weighted_sums` with an axis for starts."""
        shape = responsibilities.shape[:2]
        size = self.group.log_sizes(block).exp()
        sums, by_unit = self._weighted_sums(block, responsibilities.flatten(0, 1), levelled)
        sums = sums.unflatten(1, shape)
        # What the score of a unit's level takes back from each cell.
        pull = (by_unit * levelled.levels).unflatten(0, shape) * size / self.group.totals(block)
        taken = levelled.rates.unflatten(0, shape) * self._by_cell(block, pull)
        statistics = {
            "size": responsibilities.sum(-1),
            "score": sums[1] - self._by_cell(block, responsibilities * size) - taken,
            "information": sums[1] - sums[2],
        }
        return statistics, sums, by_unit.unflatten(0, shape)

    def _weighted_sums(
        self, block: Block, responsibilities: Tensor, levelled: Levelled
    ) -> tuple[Tensor, Tensor]:
        """With r = θ / (θ + μ), the sums [3, S K, m] of r, (y + θ) r and (y + θ) r² over the units.

        Also each unit's sum of (y + θ) r - θ, [S K, n]. All are weighted by the responsibilities.
        """
        size = self.group.log_sizes(block).exp().expand(-1, self.group.n_components, -1)
        size = size.flatten(0, 1).expand_as(responsibilities)
        sums = size.new_zeros(3, *levelled.rates.shape)
        by_unit = torch.zeros_like(responsibilities)
        step = self._piece() // block.length + 1
        for pairs in _pairs_that_count(responsibilities).split(step):
            component = pairs // len(block)
            unit = pairs % len(block)
            share = responsibilities.take(pairs).unsqueeze(1)
            own_size = size[component, unit].unsqueeze(1)
            rest = levelled.rates.index_select(0, component)
            rest.mul_(levelled.levels.take(pairs).unsqueeze(1)).add_(1).reciprocal_()
            weighted = rest * (share if self.dataset.complete else share * block.mask[unit])
            sums[0].index_add_(0, component, weighted)
            weighted.mul_(block.values.index_select(0, unit).add_(own_size))
            sums[1].index_add_(0, component, weighted)
            by_unit.put_(pairs, weighted.sum(1) - (share * own_size)[:, 0] * block.counts[unit])
            sums[2].index_add_(0, component, weighted.mul_(rest))
        return sums, by_unit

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


def _pairs_that_count(responsibilities: Tensor) -> Tensor:
    """Flat positions. Most units are far from most components, which a CPU can exploit."""
    if not plain(responsibilities):
        return torch.arange(responsibilities.numel(), device=responsibilities.device)
    least = _NEGLIGIBLE * responsibilities.amax(1, keepdim=True)
    return torch.from_numpy(np.flatnonzero((responsibilities >= least).numpy()))
