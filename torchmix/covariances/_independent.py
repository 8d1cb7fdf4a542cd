"""Independent errors."""

from __future__ import annotations

from torch import Tensor

from .._core.linalg import TINY
from ..data._table import CELL
from ..design._blocks import Block
from ..design._summary import DataSummary
from ._base import STRUCTURED
from ._scaled import Scaled


class Spherical(Scaled, saved_as="covariances.Spherical"):
    """σ² I. With `by`, the variance differs between the levels of that factor."""

    independent = linear_time = True

    def __init__(self, *, tied: bool = False, by: str | None = None) -> None:
        super().__init__(tied=tied, by=by)
        self.spherical = self.factor is None

    def closed_form(self, block: Block) -> bool:
        return True

    def maximize(self, block: Block, scatter: Tensor, count: Tensor, first: bool) -> None:
        variance = self._by_level(block, scatter) / (self._by_level(block, count) + TINY)
        self.put("log_variance", variance.clamp_min(TINY).log().clamp_min(self.log_floors))

    def _by_level(self, block: Block, cells: Tensor) -> Tensor:
        if self.factor is None:
            return self.pooled(cells.sum(-1, keepdim=True))
        totals = cells.new_zeros(*cells.shape[:2], len(self.frozen.levels))
        return self.pooled(totals.index_add(-1, block.input(self, "level")[0], cells))


class Diagonal(Spherical, saved_as="covariances.Diagonal"):
    """A variance for each time or sample."""

    scale_free = True

    def __init__(self, *, tied: bool = False) -> None:
        super().__init__(tied=tied)

    @property
    def factor(self) -> str:
        return CELL

    def freeze(self, summary: DataSummary) -> None:
        summary.require_grid(self, len(summary.levels(CELL)), STRUCTURED)
        super().freeze(summary)
