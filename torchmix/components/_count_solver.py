"""EM for counts: one step of iteratively reweighted least squares an iteration.

Scores are linear in the counts and the exposures. Where the units share η, the statistics are
therefore two matrix products, and the step works on one pseudo-observation for each cell.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.linalg import TINY, outer, times
from .._core.newton import Statistics
from ..design._blocks import Block, Dataset
from ._grid_fit import GridFit
from ._group import Solver
from ._predictor import Phase

if TYPE_CHECKING:
    from ._counts import Counts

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

    def rounding(self) -> float:
        # Terms of size y log y cancel, which matters for counts in the millions.
        chunks = self.dataset.layout.table.chunks()
        return 4e-16 * sum(float(chunk.xlogy(chunk).nansum()) for _, chunk in chunks)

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
        levels = weights * group.log_level(block, self.eta).exp()
        exposure = levels @ self._features(block)[block.length : -1].T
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
