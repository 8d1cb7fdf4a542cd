"""EM for t components: a normal solver with each unit weighted by its expected precision."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core.cores import log_
from .._core.layer import Slot
from .._core.newton import Newton, Statistics
from ..components._normal import Distances
from ..components._student import StudentT
from ..design._blocks import Block
from ._base import Phase, Regression, Solver, Terms
from ._normal import NormalSolver


class StudentSolver(Solver[Terms, tuple[Distances, Any]]):
    """It carries the distances, and whatever the normal solver does. df takes a Newton step."""

    group: StudentT
    newton: Newton | None = None

    def __init__(self, group: StudentT, normal: NormalSolver[Any, Any]) -> None:
        super().__init__(group, normal.dataset)
        self.normal = normal
        self.single_precision = normal.single_precision

    def prepare(self) -> None:
        self.normal.prepare()
        self.warm_passes = self.normal.warm_passes + 2
        self.may_be_stale = self.normal.may_be_stale
        if slots := self.group.own_slots():
            self.newton = Newton(self.group, "df", slots, self.group.n_components)

    def width(self, length: int) -> int:
        return self.normal.width(length) + 6

    def use_double(self) -> None:
        self.normal.use_double()

    def held(self) -> list[Slot]:
        return self.normal.held()

    def terms(self, phase: Phase) -> Terms:
        return self.normal.terms(phase)

    def cancellation(self, terms: Terms) -> Tensor | None:
        return self.normal.cancellation(terms)

    def log_prob(self, block: Block, terms: Terms) -> tuple[Tensor, tuple[Distances, Any]]:
        (log_determinant, squared), carried = self.normal.distances(block, terms)
        distances = Distances(log_determinant, squared.double().clamp_min(0))
        return self.group.density(distances, block.sizes), (distances, carried)

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: Terms, carried: tuple[Distances, Any]
    ) -> Statistics:
        distances, of_normal = carried
        scaled = responsibilities = responsibilities.double()
        if not terms.phase.first:
            df = self.group.log_df.exp()
            scaled = responsibilities * (df + block.sizes) / (df + distances.squared)
        statistics = self.normal.statistics(block, responsibilities, terms, of_normal, scaled)
        if self.newton is None or terms.phase.first:
            return statistics
        return statistics | {"df": self._df_derivatives(block, responsibilities, distances)}

    def _df_derivatives(
        self, block: Block, responsibilities: Tensor, distances: Distances
    ) -> Tensor:
        """[S, K, 2]: the first and second derivative by df."""
        df = self.group.log_df.exp()
        lengths, which = block.memo("lengths", lambda: block.counts.unique(return_inverse=True))
        by_length = df.new_zeros(*df.shape[:2], len(lengths)).index_add_(
            -1, which, responsibilities
        )
        half = (df + lengths) / 2
        slope = (by_length * (half.digamma() - (df / 2).digamma() + 1)).sum(-1)
        curvature = (by_length * ((half.polygamma(1) - (df / 2).polygamma(1)) / 2 + 1 / df)).sum(-1)

        inverse = (df + distances.squared).reciprocal_()
        precision = (df + block.sizes) * inverse
        slope += (responsibilities * log_(df * inverse).sub_(precision)).sum(-1)
        curvature += (responsibilities * precision.sub_(2).mul_(inverse)).sum(-1)
        return torch.stack([slope, curvature], -1) / 2

    def sizes(self, statistics: Statistics) -> Tensor:
        return self.normal.sizes(statistics)

    def regression(self, statistics: Statistics, terms: Terms) -> Regression | None:
        return self.normal.regression(statistics, terms)

    def maximize(self, statistics: Statistics, terms: Terms) -> None:
        self.normal.maximize(statistics, terms)
        if self.newton is not None and not terms.phase.first:
            df = self.group.log_df.exp()
            slope, curvature = statistics["df"].chunk(2, -1)
            in_logs = df * slope + df**2 * curvature
            self.newton.step_by(df * slope, -in_logs.unsqueeze(-1), self.sizes(statistics))
