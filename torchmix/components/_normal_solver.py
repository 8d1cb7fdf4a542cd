"""What the solvers of normal components have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.newton import Newton, Statistics
from ..design._blocks import Block
from ._group import Solver
from ._normal import Distances

if TYPE_CHECKING:
    from ._gaussian import Gaussian


class NormalSolver(Solver):
    """Its statistics take a second weight, so that it can also serve a t distribution."""

    group: Gaussian
    newton: Newton | None = None
    dtype = torch.float64

    def prepare_covariance(self, closed_form: bool) -> None:
        group = self.group
        slots = group.covariance_slots()
        self.closed_form, self.tied = closed_form, any(slot.tied for slot in slots)
        if slots and not closed_form:
            self.newton = Newton(group, "covariance", slots, group.n_components)

    def rescale(self, squares: Tensor, values: Tensor, count: Tensor) -> None:
        """Bring the covariance to the size of the residuals, from Σ e'V⁻¹e and their number."""
        if self.tied:
            squares, values = squares.sum(1, keepdim=True), values.sum(1, keepdim=True)
        self.group.rescale((squares / values).clamp_min(1e-12))
        self.group.covariance.constrain(count)

    def use_double(self) -> None:
        self.dtype = torch.float64

    def distances(self, block: Block) -> Distances:
        return self.group.distances(block)

    def log_prob(self, block: Block) -> Tensor:
        return self.group.density(self.distances(block), block.sizes)

    def statistics(
        self, block: Block, responsibilities: Tensor, scaled: Tensor | None = None
    ) -> Statistics:
        """`scaled` weights the residuals, if they are not weighted by the responsibilities."""
        raise NotImplementedError
