"""Counts whose log-density is  y · θ(η) - exposure · b(η) + a term without η."""

from __future__ import annotations

from torch import Tensor

from ..design._blocks import Block
from ._counts import Counts, contract


class ExponentialCounts(Counts):
    """Sums over units that share η are then matrix products, and so are the M-step's statistics."""

    proportional = False  # a unit's level only multiplies its exposure

    def canonical(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The natural parameter θ(η) and the cumulant function b(η)."""
        raise NotImplementedError

    def base_measure(self, block: Block) -> Tensor:
        """[n], the term without η."""
        return block.memo("log factorials", lambda: -(block.values + 1).lgamma().sum(-1))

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
        return self.kernel(block, self.eta(block)) + self.base_measure(block)
