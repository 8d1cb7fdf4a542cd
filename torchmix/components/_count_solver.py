"""EM for counts: one step of iteratively reweighted least squares an iteration.

Scores are linear in the counts and the exposures. Where the units share η, the statistics are
therefore two matrix products, and the step works on one pseudo-observation for each cell.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.linalg import TINY, outer, times
from .._core.newton import Statistics
from ..data._blocks import Block, Dataset
from ._grid_fit import GridFit
from ._group import Solver
from ._predictor import Phase

if TYPE_CHECKING:
    from ._counts import Counts, NegativeBinomial

_LONGEST_STEP = 30.0  # in η


class CountSolver(Solver):
    group: Counts
    warm_passes = 4

    def __init__(self, group: Counts, dataset: Dataset) -> None:
        super().__init__(group, dataset)
        self.template = dataset.template()
        self.by_cell = dataset.layout.grid and (group.proportional or not group.level)
        self.sufficient = self.by_cell and not group.level

    def prepare(self) -> None:
        if self.dataset.layout.grid:
            self.grid = GridFit(self.group.predictor, self.template, self.group.n_components)

    def begin(self, phase: Phase) -> None:
        self.phase = phase
        self.weights: Tensor | None = None
        if self.by_cell:
            self.eta = self.group.shape(self.template)
        if self.by_cell and not self.group.level:
            gain, cost = self.group.terms(self.eta)
            self.weights = torch.cat([gain, -cost, torch.ones_like(gain[..., :1])], -1)[:, :, 0]

    def _features(self, block: Block) -> Tensor:
        """[counts, exposures and the term without η; n]"""
        group = self.group

        def compute() -> Tensor:
            return torch.cat(
                [block.values.T, group.exposure(block).T, group.base_measure(block)[None]]
            )

        return block.memo((group.key, "features"), compute)

    def log_prob(self, block: Block) -> Tensor:
        if self.weights is None:
            return self.group.log_prob(block)
        return self.weights @ self._features(block)

    def statistics(self, block: Block, responsibilities: Tensor) -> Statistics:
        group, weights = self.group, responsibilities.double()
        statistics = {"count": weights.sum(-1)}
        if not self.by_cell:
            return statistics | self._by_value(block, weights)
        if not group.level:
            return statistics | {"sums": weights @ self._features(block)[:-1].T}
        exposure = (weights * group.log_level(block, self.eta).exp()) @ block.mask.contiguous()
        return statistics | {"sums": torch.cat([weights @ block.values, exposure], -1)}

    def _working(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """Score and information. At first they lead to a guess from the values alone."""
        if not self.phase.first:
            return self.group.derivatives(values, exposure, eta)
        guess, weight = self.group.guess(values, exposure)
        return weight * (guess - eta), weight.expand_as(eta)

    def _by_value(self, block: Block, weights: Tensor) -> Statistics:
        group = self.group
        eta = group.eta(block)
        score, information = self._working(block.values, group.exposure(block), eta)
        if group.level and group.matches_totals:
            # The level rises as the curve falls, by each cell's share of the expected total.
            share = eta.exp() * block.mask / group.totals(block).unsqueeze(-1)
            score = score - share * score.sum(-1, keepdim=True)
        return self._reduced(block, weights, score, information)

    def _reduced(
        self, block: Block, weights: Tensor, score: Tensor, information: Tensor
    ) -> Statistics:
        if block.grid:
            return {"score": summed(weights, score), "information": summed(weights, information)}
        design = block.input(self.group.predictor, "design").flatten(0, 1)
        score, information = (
            (weights.unsqueeze(-1) * each).flatten(2) for each in (score, information)
        )
        gram = (information @ outer(design, design).flatten(1)).unflatten(-1, (design.shape[1], -1))
        return {"score": score @ design, "information": gram}

    def maximize(self, statistics: Statistics) -> None:
        if self.by_cell:
            values, exposure = statistics["sums"].unsqueeze(2).chunk(2, -1)
            self._step(*(each[:, :, 0] for each in self._working(values, exposure, self.eta)))
        else:
            self._step(statistics["score"], statistics["information"])

    def _step(self, score: Tensor, information: Tensor) -> None:
        predictor = self.group.predictor
        if self.dataset.layout.grid:
            information = information + 1e-10 * information.mean(-1, keepdim=True) + TINY
            if not self.phase.first:  # far below the data, Newton's step for a log link overshoots
                information = torch.maximum(information, score.abs() / _LONGEST_STEP)
            self.grid.fit(information, information * self.grid.mean() + score, self.phase)
        else:
            predictor.fit(information, times(information, predictor.stacked()) + score, self.phase)
        if (redundant := self.group.redundant()) is not None:
            predictor.coefficients[..., redundant] = 0


def summed(weights: Tensor, terms: Tensor) -> Tensor:
    """Σ_n weights[S, K, n] · terms[S, K, n, m]"""
    return (weights.unsqueeze(-2) @ terms).squeeze(-2)


class DispersionSolver(CountSolver):
    """Adds a Newton step for the log of the negative binomial's size θ."""

    group: NegativeBinomial

    def __init__(self, group: NegativeBinomial, dataset: Dataset) -> None:
        super().__init__(group, dataset)
        self.sufficient = False

    def width(self, length: int) -> int:
        return 3 if self.by_cell else super().width(length)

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
        # μ / θ is a unit's level times a cell's rate, so that one log a value is enough.
        shape, values = group.shape(block), block.values
        log_level = group.log_level(block, shape) - group.log_size
        self.rates, self.levels = shape.exp(), log_level.exp()
        self.ratio = (self.levels.unsqueeze(-1) * self.rates).add_(1)
        self.logs = self.ratio.log() if block.dataset.complete else self.ratio.log() * block.mask
        self.trials = values + size.unsqueeze(-1) * (1 if block.dataset.complete else block.mask)
        linear = shape[:, :, 0] @ values.T + log_level * values.sum(-1)
        return linear - (self.trials * self.logs).sum(-1) + rising + group.base_measure(block)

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
        size, mask = self.group.log_size.exp(), block.mask
        rest = self.ratio.reciprocal_()  # θ / (θ + μ)
        once = self.trials.mul_(rest)
        first, excess = summed(weights, once), once.sum(-1) - size * block.counts
        second = summed(weights, once.mul_(rest))
        exposure = weights @ mask.contiguous()
        rests = summed(weights, rest if block.dataset.complete else rest.mul_(mask))
        pull = weights * excess * self.levels * size / self.group.totals(block)
        score = first - size * exposure - self.rates[:, :, 0] * (pull @ mask.contiguous())
        slope = exposure - summed(weights, self.logs) - first / size
        bend = (exposure - 2 * rests) / size + second / size**2
        return {
            "count": weights.sum(-1),
            "score": score,
            "information": first - second,
            "size": torch.stack([slope.sum(-1), bend.sum(-1)], -1),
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
            parts = self._size_parts(*statistics["sums"].unsqueeze(2).chunk(2, -1), self.eta)
            own = torch.cat([part.sum(-1) for part in parts], -1)
        else:
            own = statistics["size"]
        slope, bend = (own + statistics["gamma"]).chunk(2, -1)
        step = slope / ((bend * log_size.exp() + slope).abs() + TINY)
        slot = group._slots["log_size"]
        slot.set((log_size + step.clamp(-1.5, 1.5)).clamp(slot.lower, slot.upper))
