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
    """Σ = σ² I. With `by`, the variance differs between the levels of that factor.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 0], [0, 4], [2, 4], [2, 8]])  # variances 1 and 8
        >>> group = tm.Gaussian(1, covariance=tm.covariances.Spherical())
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc["variance", "estimate"].round(2).item()
        4.5
    """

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
    """Σ = diag(σ_1², ..., σ_m²): a variance for each time or sample.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 0], [0, 4], [2, 4], [2, 8]])
        >>> group = tm.Gaussian(1, covariance=tm.covariances.Diagonal())
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc[["variance[0]", "variance[1]"], "estimate"].round(2).tolist()
        [1.0, 8.0]
    """

    scale_free = True

    def __init__(self, *, tied: bool = False) -> None:
        super().__init__(tied=tied)

    @property
    def factor(self) -> str:
        return CELL

    def freeze(self, summary: DataSummary) -> None:
        summary.require_grid(self, len(summary.levels(CELL)), STRUCTURED)
        super().freeze(summary)
