"""Newton steps on all of a group's parameters, from its `log_prob` alone."""

from __future__ import annotations

from torch import Tensor

from .._core.newton import Newton, Statistics
from ..design._blocks import Block
from ..means._base import NonlinearMean
from ._base import Phase, Solver, Terms


class GradientSolver(Solver[Terms, None]):
    newton: Newton | None = None

    def prepare(self) -> None:
        if slots := self.group.trainable():
            self.newton = Newton(self.group, "all", slots, self.group.n_components)
            self.warm_passes = 12
        self.monotone = self.sufficient = not slots

    def width(self, length: int) -> int:
        return 4 * super().width(length)

    def terms(self, phase: Phase) -> Terms:
        return Terms(phase)

    def log_prob(self, block: Block, terms: Terms) -> tuple[Tensor, None]:
        return self.group.log_prob(block), None

    def _starting(self, phase: Phase) -> NonlinearMean | None:
        """The mean, if this step only chooses its initial parameters."""
        mean = self.group.predictor.mean if self.group.predictor else None
        return mean if phase.first and isinstance(mean, NonlinearMean) else None

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: Terms, carried: None
    ) -> Statistics:
        group = self.group
        responsibilities = responsibilities.to(block.mask.dtype)
        statistics = {"size": responsibilities.sum(-1)}
        if (mean := self._starting(terms.phase)) is not None:
            inputs = block.input(group.predictor or group, "inputs").expand(len(block), -1, -1)
            shares = responsibilities.unsqueeze(-1) * block.mask
            totals = shares * group.linearized(block)
            sums = mean.start_statistics(inputs.flatten(0, 1), shares.flatten(2), totals.flatten(2))
            return statistics | sums
        if self.newton is None:
            return statistics
        return statistics | self.newton.statistics(
            lambda: (responsibilities * group.log_prob(block)).sum(-1), terms.phase.refresh
        )

    def maximize(self, statistics: Statistics, terms: Terms) -> None:
        if (mean := self._starting(terms.phase)) is not None:
            mean.start(statistics)
        elif self.newton is not None:
            self.newton.step(statistics, statistics["size"])
            if self.group.covariance is not None:
                self.group.covariance.constrain(statistics["size"])
