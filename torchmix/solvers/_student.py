"""EM for t components: a normal solver with each unit weighted by its expected precision."""

from __future__ import annotations

from typing import Any

from torch import Tensor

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

        def objective() -> Tensor:
            return (responsibilities * self.group.density(distances, block.sizes)).sum(-1)

        return statistics | self.newton.statistics(objective, terms.phase.refresh)

    def sizes(self, statistics: Statistics) -> Tensor:
        return self.normal.sizes(statistics)

    def regression(self, statistics: Statistics, terms: Terms) -> Regression | None:
        return self.normal.regression(statistics, terms)

    def maximize(self, statistics: Statistics, terms: Terms) -> None:
        self.normal.maximize(statistics, terms)
        if self.newton is not None and not terms.phase.first:
            self.newton.step(statistics, self.sizes(statistics))
