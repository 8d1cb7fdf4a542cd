"""Counts whose log-density is  y · θ(η) - exposure · b(η) + a term without η."""

from __future__ import annotations

from torch import Tensor

from ..design._blocks import Block
from ._counts import Counts, contract


class ExponentialCounts(Counts):
    """Sums over units that share η are then matrix products, and so are the M-step's statistics."""

    proportional = False  # a unit's level only multiplies its exposure

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        if "log_density" in vars(cls) and "canonical" not in vars(cls):
            raise TypeError(
                f"The solvers of {cls.__name__}'s base class would not use its log_density. "
                "Derive a new family from Counts."
            )
        super().__init_subclass__(saved_as)

    def canonical(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The natural parameter θ(η) and the cumulant function b(η)."""
        raise NotImplementedError

    def log_base(self, block: Block) -> Tensor:
        """[n, m], the term without η."""
        return -(block.values + 1).lgamma()

    def base_of_values(self, block: Block) -> Tensor:
        return block.memo((self.key, "log base"), lambda: self.log_base(block))

    def base_measure(self, block: Block) -> Tensor:
        """[n], its sum."""
        return block.memo((self.key, "base measure"), lambda: self.log_base(block).sum(-1))

    def log_density(self, block: Block, eta: Tensor) -> Tensor:
        natural, cumulant = self.canonical(eta)
        return block.values * natural - self.exposure(block) * cumulant + self.base_of_values(block)

    def scoring(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the information of η. Both are linear in values and exposure."""
        raise NotImplementedError

    def derivatives(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        return self.scoring(block.values, self.exposure(block), eta)

    def kernel(self, block: Block, eta: Tensor) -> Tensor:
        """[S, K, n], the terms with η."""
        natural, cumulant = self.canonical(eta)
        return contract(block.values, natural) - contract(self.exposure(block), cumulant)

    def log_prob(self, block: Block) -> Tensor:
        if not self.plain:
            return super().log_prob(block)
        return self.kernel(block, self.eta(block)) + self.base_measure(block)
