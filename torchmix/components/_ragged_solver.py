"""EM for units with their own designs: generalised least squares, and a Newton step for V."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.linalg import times
from .._core.newton import Statistics
from ..covariances._base import Scaled
from ..design._blocks import Block
from ._normal_solver import NormalSolver


class RaggedSolver(NormalSolver):
    def prepare(self) -> None:
        group = self.group
        # A lone variance has a closed form: the mean squared residual.
        self.prepare_covariance(
            group.independent and group.woodbury(self.dataset.template()).summarised
        )
        self.monotone = self.closed_form
        self.warm_passes = (2 if group.predictor.smoothing else 1) if self.closed_form else 3

    def cancellation(self) -> Tensor | None:
        covariance = self.group.covariance
        if not isinstance(covariance, Scaled):
            return None
        # The inner values have a mean square of one.
        layout = self.dataset.layout
        return layout.n_values / layout.n_units / covariance.variance.amin(-1)

    def statistics(
        self, block: Block, responsibilities: Tensor, scaled: Tensor | None = None
    ) -> Statistics:
        weights = responsibilities.double()
        scaled = weights if scaled is None else scaled
        woodbury = self.group.woodbury(block)
        statistics = {
            "count": weights.sum(-1),
            "values": weights @ block.counts,
            "gram": woodbury.gram(scaled),
        }

        def objective() -> Tensor:
            volume, squared = woodbury.distances()
            return -0.5 * (weights * volume + scaled * squared).sum(-1)

        if self.newton is not None and not self.phase.first:
            statistics.update(self.newton.statistics(objective, self.phase.refresh))
        return statistics

    def maximize(self, statistics: Statistics) -> None:
        predictor, gram, values = self.group.predictor, statistics["gram"], statistics["values"]
        predictor.fit(gram[..., :-1, :-1], gram[..., :-1, -1], self.phase, values, self.tied)
        if self.closed_form or self.phase.first:
            weights = torch.nn.functional.pad(-predictor.stacked(), (0, 1), value=1.0)
            self.rescale((times(gram, weights) * weights).sum(-1), values, statistics["count"])
        elif self.newton is not None:
            self.newton.step(statistics, statistics["count"])
            self.group.covariance.constrain(statistics["count"])
