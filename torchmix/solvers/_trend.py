"""EM for negative binomial counts on a grid, with a dispersion that follows the abundance."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.newton import Newton, Statistics
from ..design._blocks import Block
from ._dispersion import DispersionSolver, Levelled
from ._scoring import CountTerms


class TrendSolver(DispersionSolver):
    """The trend takes a scoring step, with each unit's information at its mean count."""

    def prepare(self) -> None:
        super().prepare()
        group = self.group
        self.newton = Newton(group, "trend", group.own_slots(), group.n_components)

    def width(self, length: int) -> int:
        return super().width(length) + 2 * length // self.group.n_components

    def rising(self, block: Block) -> Tensor:
        return self.group.rising(block).sum(-1)

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: CountTerms, carried: Levelled | None
    ) -> Statistics:
        if terms.phase.first or carried is None:
            return super().statistics(block, responsibilities, terms, carried)
        group = self.group
        responsibilities = responsibilities.double()
        statistics, _, by_unit = self.levelled_scoring(block, responsibilities, carried)
        constant, falling = group.dispersion_terms(block)
        size = (constant + falling).reciprocal()
        shares = torch.stack([constant * size, falling * size], -1)[:, 0]  # of log θ, by log_size

        shifted = block.values + size.unsqueeze(-1)
        rising = shifted.digamma_().sum(-1) - block.length * size.digamma()
        slope = responsibilities * size * (rising - carried.logs) - by_unit  # by log θ

        abundance = group.totals(block) / block.counts
        limit = size * (size * size.polygamma(1) - 1)  # the information of a very large count
        information = block.counts * limit.clamp(0.5, 1) * (abundance / (abundance + size)).square()
        weighted = (responsibilities * information).unsqueeze(-2) * shares.mT.unsqueeze(1)
        return statistics | {"slope": slope @ shares, "curvature": weighted @ shares.unsqueeze(1)}

    def maximize(self, statistics: Statistics, terms: CountTerms) -> None:
        if terms.phase.first:
            return
        assert self.newton is not None
        slope = statistics["slope"]
        # As a term vanishes, the curvature of its log comes from the slope alone.
        bent = slope.mean(1, keepdim=True).clamp_min(0)
        curvature = statistics["curvature"] + torch.diag_embed(bent)
        self.newton.step_by(slope, curvature, statistics["size"])
