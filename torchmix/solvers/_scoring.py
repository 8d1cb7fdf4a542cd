"""EM for any family of counts: one step of iteratively reweighted least squares an iteration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.linalg import TINY, outer, times
from .._core.newton import Newton, Statistics
from ..components._generalized import Generalized
from ..design._blocks import Block
from ..design._dataset import Dataset
from ._base import Phase, Regression, Solver, Terms
from ._grid import CellSums, GridDesign
from ._least_squares import LinearRegression, NormalEquations

_LONGEST_STEP = 30.0  # in η


@dataclass
class CountTerms(Terms):
    eta: Tensor | None = None  # [S, K, 1, m] without the level, if the units share it
    natural: Tensor | None = None  # coefficients of `CellSolver`'s features, without a level


class ScoringSolver(Solver[CountTerms, Any]):
    """The family's own parameters, such as a dispersion, take a Newton step by autograd."""

    group: Generalized
    warm_passes = 4
    newton: Newton | None = None

    def __init__(self, group: Generalized, dataset: Dataset) -> None:
        super().__init__(group, dataset)
        self.template = dataset.template()

    def prepare(self) -> None:
        self.prepare_mean()
        if slots := self.group.own_slots():
            self.newton = Newton(self.group, "family", slots, self.group.n_components)

    def prepare_mean(self) -> None:
        if self.dataset.layout.grid:
            self.grid = GridDesign(self.group.predictor, self.template, self.group.n_components)

    def rounding(self) -> float:
        # Terms of size y log y cancel, which matters for counts in the millions.
        if self.group.curve_link == "identity":
            return 0.0
        chunks = self.dataset.layout.table.chunks()
        return 1e-15 * sum(float(chunk.xlogy(chunk).nansum()) for _, chunk in chunks)

    def terms(self, phase: Phase) -> CountTerms:
        return CountTerms(phase)

    def log_prob(self, block: Block, terms: CountTerms) -> tuple[Tensor, Any]:
        return self.group.log_prob(block), None

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: CountTerms, carried: Any
    ) -> Statistics:
        group = self.group
        responsibilities = responsibilities.double()
        statistics = {"size": responsibilities.sum(-1)}
        by_value = self.by_value(block, group.eta(block), terms.phase)
        statistics |= self._summed(block, responsibilities, *by_value)
        if self.newton is None or terms.phase.first:
            return statistics
        return statistics | self.newton.statistics(
            lambda: (responsibilities * group.log_prob(block)).sum(-1), terms.phase.refresh
        )

    def toward_guess(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The score and information of the first step, which leads to η from the values alone."""
        guess, information = self.group.guess(values, exposure)
        score = information * (guess - eta)
        return score, information.expand_as(score)

    def by_value(self, block: Block, eta: Tensor, phase: Phase) -> tuple[Tensor, Tensor]:
        """The score and the information of each value's predictor, [S, K, n, m]."""
        group = self.group
        if phase.first:
            score, information = self.toward_guess(block.values, group.exposure(block), eta)
        else:
            score, information = group.derivatives(block, eta)
        if group.predictor.level:
            # The level rises as the curve falls, by each cell's share of the expected total.
            expected = eta.exp() * block.mask
            share = expected / expected.sum(-1, keepdim=True)
            score = score - share * score.sum(-1, keepdim=True)
        return score, information

    def _summed(
        self, block: Block, responsibilities: Tensor, score: Tensor, information: Tensor
    ) -> Statistics:
        """For each cell of a grid, or else for each coefficient."""
        if block.grid:
            rows = responsibilities.unsqueeze(-2)
            return {"score": (rows @ score)[:, :, 0], "information": (rows @ information)[:, :, 0]}
        design = block.input(self.group.predictor, "design").flatten(0, 1)
        score = (responsibilities.unsqueeze(-1) * score).flatten(2)
        information = (responsibilities.unsqueeze(-1) * information).flatten(2)
        gram = (information @ outer(design, design).flatten(1)).unflatten(-1, (design.shape[1], -1))
        return {"score": score @ design, "information": gram}

    def regression(self, statistics: Statistics, terms: CountTerms) -> Regression:
        return self.working_regression(statistics["score"], statistics["information"], terms.phase)

    def working_regression(self, score: Tensor, information: Tensor, phase: Phase) -> Regression:
        predictor = self.group.predictor
        if not self.dataset.layout.grid:
            target = times(information, predictor.stacked()) + score
            return LinearRegression(predictor, NormalEquations(information, target))
        information = information + 1e-10 * information.mean(-1, keepdim=True) + TINY
        if not phase.first:  # far below the data, Newton's step for a log link overshoots
            information = torch.maximum(information, score.abs() / _LONGEST_STEP)
        return self.grid.regression(CellSums(information, information * self.grid.mean() + score))

    def maximize(self, statistics: Statistics, terms: CountTerms) -> None:
        if self.newton is not None and not terms.phase.first:
            self.newton.step(statistics, statistics["size"])
