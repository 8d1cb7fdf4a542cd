"""Counts, whose predictor also takes an offset, size factors and a level for each unit.

A family subclasses `Counts` and defines `log_density`, `moments` and `draw`. Autograd gives the
rest. One of `ExponentialCounts` also gets the fast solvers.
"""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from .._core.errors import TorchmixError, flag
from .._core.layer import Link
from ..design._blocks import Block
from ..design._layout import Layout
from ..design._summary import DataSummary
from ..means._base import Mean
from ._generalized import Generalized, Random
from ._group import Uninformative
from ._offsets import Offsets
from ._predictor import Predictor

# Stands in for a total of zero, whose log is not finite.
_NO_COUNTS = 1e-12


class Counts(Generalized):
    """The link is the log, unless a family overrides `inverse_link`, `guess` and `log_level`."""

    discrete = True
    curve_link: Link = "log"
    matches_totals = True  # the level makes a unit's expected total equal its observed one

    def __init__(
        self,
        n_components: int,
        mean: Mean | None = None,
        *,
        shared: str | None = None,
        offset: str | None = None,
        size_factors: str | Sequence[float] | None = None,
        level: bool = False,
        covariance: None = None,
        random: Random = None,
        nodes: int | str = "auto",
    ) -> None:
        level = flag("level", level)
        predictor = Predictor(mean, shared, level=level and self.matches_totals)
        super().__init__(n_components, predictor, random, nodes)
        if covariance is not None:
            raise TorchmixError(
                "Covariance layers are not supported for counts. Use random= for dependence within "
                "a unit, NegativeBinomial for extra variance, or Gaussian on log counts."
            )
        if level and self.effects:
            raise TorchmixError(
                "level=True takes each unit's level from its own total, which leaves nothing for "
                "random= to describe. Use one or the other."
            )
        self.level = level
        self.offsets = Offsets(offset, size_factors)
        self.offset = offset
        self.size_factors = self.offsets.size_factors

    @property
    def plain(self) -> bool:
        """Whether the family's own density, at η without random effects, is all there is."""
        return not self.effects

    def inverse_link(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        smoothed = values + 0.3 * exposure.clamp_max(1)
        return ((smoothed + 1e-100) / (exposure + 1e-100)).log(), smoothed

    def log_level(self, block: Block, eta: Tensor) -> Tensor:
        """[S, K, n]: what makes a unit's expected total equal to its observed total."""
        top = eta.amax(-1, keepdim=True).detach()
        rates = (eta - top).exp()
        expected = rates.sum(-1) if block.dataset.complete else contract(block.mask, rates)
        return self.totals(block).log() - expected.clamp_min(1e-300).log() - top[..., 0]

    def check(self, layout: Layout) -> None:
        table = layout.table
        for where, chunk in table.chunks():
            if (bad := (chunk < 0) | (chunk.frac() > 0)).any():
                place, value = table.first(where, bad)
                raise TorchmixError(
                    f"{type(self).__name__} needs counts, and {place} holds the "
                    f"{'negative' if value < 0 else 'fractional'} value {value:g}. Give raw "
                    "whole-number counts, neither normalised nor standardised."
                )

    def uninformative(self, layout: Layout) -> Uninformative | None:
        if not self.level:
            return None
        units = (layout.extremes()[1] == 0) | (layout.counts == 1)
        return Uninformative(units, "with no counts or a single value, and so a level but no shape")

    def freeze(self, summary: DataSummary) -> None:
        super().freeze(summary)
        self.offsets.freeze(summary)

    def reset(self, starts: int, like: Tensor) -> None:
        super().reset(starts, like)
        self.n_size_factors = self.offsets.n_parameters()

    def totals(self, block: Block) -> Tensor:
        return block.memo("totals", lambda: block.values.sum(-1).clamp_min(_NO_COUNTS))

    def shape(self, block: Block) -> Tensor:
        """η without the level, [S, K, n or 1, m]."""
        return self.predictor(block) + block.input(self.offsets, "offset")

    def eta(self, block: Block) -> Tensor:
        eta = self.shape(block)
        return eta + self.log_level(block, eta).unsqueeze(-1) if self.level else eta

    def curve(self, block: Block) -> Tensor:
        return self.inverse_link(self.predictor(block))

    def normalized(self, block: Block) -> Tensor:
        return block.values * (self.predictor(block) - self.eta(block)).exp()

    def linearized(self, block: Block) -> Tensor:
        eta = self.guess(block.values, self.exposure(block))[0]
        values = (eta - block.input(self.offsets, "offset")) * block.mask
        if not self.level:
            return values
        values = (values - values.sum(-1, keepdim=True) / block.counts.unsqueeze(-1)) * block.mask
        # Shrink shapes that rest on few counts, so that they do not become seeds.
        average = (self.totals(block) / block.counts).unsqueeze(-1)
        return values * average / (average + 2)


def contract(data: Tensor, terms: Tensor) -> Tensor:
    """Σ_m data[n, m] · terms[S, K, n or 1, m]; a matrix product if the units share the terms."""
    return terms[:, :, 0] @ data.T if terms.shape[2] == 1 else (terms * data).sum(-1)
