"""Newton steps for hazards, in closed form.

With delayed entry the likelihood is divided by P = Σ_k π_k S_k(entry). Its gradient enters exactly,
and its curvature without the part that links the components.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.linalg import outer
from .._core.newton import Newton, Statistics
from ..components._survival import Survival
from ..design._blocks import Block
from ._base import Phase, Solver, Terms


class SurvivalSolver(Solver[Terms, None]):
    """The parameters are the baseline's, then the shared coefficients."""

    group: Survival
    reentrant = True
    warm_passes = 4

    def prepare(self) -> None:
        group = self.group
        self.newton = Newton(group, "hazard", group.trainable(), group.n_components)

    def terms(self, phase: Phase) -> Terms:
        return Terms(phase)

    def log_prob(self, block: Block, terms: Terms) -> tuple[Tensor, None]:
        return self.group.log_prob(block), None

    def _design(self, block: Block) -> Tensor:
        return block.input(self.group.rate, "design")[:, 0]

    def _of_cumulative(self, block: Block, features: Tensor, weights: Tensor) -> list[Tensor]:
        """The gradient and the Hessian of Σ weights · H."""
        rate = self.group.rate
        weights = weights * rate.log_risk(block).exp()
        slopes = rate.baseline.slopes(features) * weights.unsqueeze(2)
        own = rate.baseline.curvature(features, slopes)
        design = self._design(block)
        if not design.shape[1]:
            return [slopes.sum(-1), own]
        hazards = rate.baseline.cumulative(features) * weights
        cross = slopes @ design
        shared = (hazards @ outer(design, design).flatten(1)).unflatten(-1, (design.shape[1], -1))
        rows = [torch.cat([own, cross], -1), torch.cat([cross.mT, shared], -1)]
        return [torch.cat([slopes.sum(-1), hazards @ design], -1), torch.cat(rows, -2)]

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: Terms, carried: None
    ) -> Statistics:
        group = self.group
        responsibilities = responsibilities.double()
        design = self._design(block)
        exits = group.exits(block)
        events = responsibilities * block.values[:, 0]
        slope, bend = group.rate.baseline.of_events(exits, events)
        gradient, curvature = self._of_cumulative(block, exits, responsibilities)
        if group.delayed:
            entries = group.entries(block)
            curvature = curvature - self._of_cumulative(block, entries, responsibilities)[1]
        return {
            "size": responsibilities.sum(-1),
            "gradient": torch.cat([slope, events @ design], -1) - gradient,
            "curvature": curvature + torch.diag_embed(pad(bend, (0, design.shape[1]))),
        }

    def entry_statistics(self, block: Block, entered: Tensor, weights: Tensor) -> Statistics:
        rate = self.group.rate
        entries = self.group.entries(block)
        of_shared = rate.baseline.cumulative(entries).unsqueeze(2) * self._design(block).T
        slopes = torch.cat([rate.baseline.slopes(entries), of_shared], 2)
        slopes = slopes * rate.log_risk(block).exp().unsqueeze(2)
        weighted = slopes * (entered * weights).unsqueeze(2)
        return {
            "entry gradient": weighted.sum(-1),
            "entry curvature": (weighted * (1 - entered).unsqueeze(2)) @ slopes.mT,
        }

    def maximize(self, statistics: Statistics, terms: Terms) -> None:
        gradient = statistics["gradient"] + statistics.get("entry gradient", 0)
        curvature = statistics["curvature"] + statistics.get("entry curvature", 0)
        self.newton.step_by(gradient, curvature, statistics["size"])
