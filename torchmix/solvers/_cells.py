"""Scoring for exponential families, on one pseudo-observation for each cell of a grid.

Their scores are linear in the counts and the exposures. Where the units share η, the statistics are
therefore two matrix products. Elsewhere this is the general solver.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core.cores import matmul
from .._core.newton import Statistics
from ..components._exponential import ExponentialCounts
from ..design._blocks import Block
from ..design._dataset import Dataset
from ._base import Phase, Regression
from ._scoring import CountTerms, ScoringSolver
from ._scratch import sums_by_cell


class CellSolver(ScoringSolver):
    group: ExponentialCounts
    reentrant = True

    def __init__(self, group: ExponentialCounts, dataset: Dataset) -> None:
        super().__init__(group, dataset)
        self.by_cell = sums_by_cell(group, dataset)
        self.sufficient = self.by_cell and not group.level

    def terms(self, phase: Phase) -> CountTerms:
        if not self.by_cell:
            return CountTerms(phase)
        eta = self.group.shape(self.template)
        if self.group.level:
            return CountTerms(phase, eta)
        natural, cumulant = self.group.canonical(eta)
        by_feature = torch.cat([natural, -cumulant, torch.ones_like(natural[..., :1])], -1)
        return CountTerms(phase, eta, by_feature[:, :, 0])

    def features(self, block: Block) -> Tensor:
        """[counts, exposures and the term without η; n]"""
        group = self.group

        def compute() -> Tensor:
            rows = [block.values.T, group.exposure(block).T, group.base_measure(block)[None]]
            return torch.cat(rows)

        return block.memo((group.key, "features"), compute)

    def log_prob(self, block: Block, terms: CountTerms) -> tuple[Tensor, Any]:
        if terms.natural is None:
            return super().log_prob(block, terms)
        return matmul(terms.natural, self.features(block)), None

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: CountTerms, carried: Any
    ) -> Statistics:
        if terms.eta is None:
            return super().statistics(block, responsibilities, terms, carried)
        responsibilities = responsibilities.double()
        features = self.features(block)
        if self.group.level:
            levels = responsibilities * self.group.log_level(block, terms.eta).exp()
            exposure = levels @ features[block.length : -1].T
            sums = torch.cat([responsibilities @ block.values, exposure], -1)
        else:
            sums = matmul(responsibilities, features[:-1].T)
        return {"size": responsibilities.sum(-1), "sums": sums}

    def regression(self, statistics: Statistics, terms: CountTerms) -> Regression:
        if terms.eta is None:
            return super().regression(statistics, terms)
        values, exposure = statistics["sums"].unsqueeze(2).chunk(2, -1)
        derivatives = self.toward_guess if terms.phase.first else self.group.scoring
        score, information = derivatives(values, exposure, terms.eta)
        return self.working_regression(score[:, :, 0], information[:, :, 0], terms.phase)
