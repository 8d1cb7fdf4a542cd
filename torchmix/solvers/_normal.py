"""What the solvers of normal components have in common."""

from __future__ import annotations

from torch import Tensor

from .._core.newton import Newton, Statistics
from ..components._gaussian import Gaussian
from ..components._normal import Distances
from ..covariances._base import Covariance
from ..covariances._random import RandomEffects
from ..design._blocks import Block
from ._base import Carried, Solver, T


class NormalSolver(Solver[T, Carried]):
    """It yields distances, and takes a second weight, so that it can also serve a t density."""

    group: Gaussian
    newton: Newton | None = None

    def distances(self, block: Block, terms: T) -> tuple[Distances, Carried]:
        raise NotImplementedError

    def log_prob(self, block: Block, terms: T) -> tuple[Tensor, Carried]:
        distances, carried = self.distances(block, terms)
        return self.group.density(distances, block.sizes), carried

    def statistics(
        self,
        block: Block,
        responsibilities: Tensor,
        terms: T,
        carried: Carried,
        scaled: Tensor | None = None,
    ) -> Statistics:
        """`scaled` weights the residuals, if they are not weighted by the responsibilities."""
        raise NotImplementedError

    def slope_products(self, block: Block, scaled: Tensor, terms: T, carried: Carried) -> Tensor:
        """Σ scaled · D'V⁻¹[X, D, y] for a transform's slopes D, as [S, K, d, p + d + 1].

        A solver whose "gram" takes in the slopes has no need of this.
        """
        raise NotImplementedError

    def prepare_covariance(self, closed_form: bool) -> None:
        group = self.group
        self.layers: list[Covariance | RandomEffects] = [group.covariance, *group.effects]
        slots = [slot for layer in self.layers for slot in layer.trainable()]
        self.closed_form = closed_form
        self.tied = any(slot.tied for slot in slots)
        if slots and not closed_form:
            self.newton = Newton(group, "covariance", slots, group.n_components)
            self.may_be_stale = self.dataset.layout.grid

    def rescale(self, squares: Tensor, n_values: Tensor, sizes: Tensor) -> None:
        """Bring the covariance to the size of the residuals, from Σ e'V⁻¹e and their number."""
        if self.tied:
            squares = squares.sum(1, keepdim=True)
            n_values = n_values.sum(1, keepdim=True)
        factor = (squares / n_values).clamp_min(1e-12)
        for layer in self.layers:
            layer.rescale(factor)
        self.group.covariance.constrain(sizes)
