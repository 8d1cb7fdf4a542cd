"""Independent counts, given a linear predictor η = mean + shared + offset + level.

A family subclasses `Counts` and defines `log_density`, `moments` and `draw`. Autograd gives the
rest. One of `ExponentialCounts` also gets the fast solvers.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError, flag
from .._core.layer import Estimate, Link
from ..design._blocks import Block
from ..design._layout import Layout
from ..design._summary import DataSummary
from ..means._base import Mean
from ._group import Group, Uninformative
from ._offsets import Offsets
from ._predictor import Predictor

# Stands in for a total of zero, whose log is not finite.
_NO_COUNTS = 1e-12


class Counts(Group):
    """The link is the log, unless a family overrides `inverse_link`, `guess` and `log_level`."""

    predictor: Predictor
    discrete = True
    link: Link = "log"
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
        random: None = None,
    ) -> None:
        super().__init__(n_components)
        if random is not None or covariance is not None:
            raise TorchmixError(
                "Random effects and covariance layers are not supported for counts. Use "
                "level=True for each unit's abundance, NegativeBinomial for extra variance, or "
                "Gaussian on log counts."
            )
        self.covariance = self.random = None
        self.level = flag("level", level)
        self.predictor = Predictor(mean, shared, level=self.level and self.matches_totals)
        self.offsets = Offsets(offset, size_factors)
        self.shared = shared
        self.offset = offset
        self.size_factors = self.offsets.size_factors

    @property
    def mean(self) -> Mean:
        return self.predictor.mean

    # What a family defines. η is [S, K, n or 1, m], and a missing value is held as 0.

    def log_density(self, block: Block, eta: Tensor) -> Tensor:
        """[S, K, n, m], of each of `block.values`."""
        raise NotImplementedError

    def moments(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each value."""
        raise NotImplementedError

    def draw(self, block: Block, eta: Tensor, generator: np.random.Generator) -> np.ndarray:
        """[K, n, m] values, for one start's η [K, n, m]."""
        raise NotImplementedError

    # What it may override.

    def inverse_link(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def exposure(self, block: Block) -> Tensor:
        """[n, m], 0 where a value is missing."""
        return block.mask

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        """η from the values alone, and its information, to start from."""
        smoothed = values + 0.3 * exposure.clamp_max(1)
        return ((smoothed + 1e-100) / (exposure + 1e-100)).log(), smoothed

    def log_level(self, block: Block, eta: Tensor) -> Tensor:
        """[S, K, n]: what makes a unit's expected total equal to its observed total."""
        top = eta.amax(-1, keepdim=True).detach()
        rates = (eta - top).exp()
        expected = rates.sum(-1) if block.dataset.complete else contract(block.mask, rates)
        return self.totals(block).log() - expected.clamp_min(1e-300).log() - top[..., 0]

    def derivatives(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the information of each value's η."""
        with torch.enable_grad():
            eta = eta.detach().expand(-1, -1, len(block), -1).clone().requires_grad_()
            total = (self.log_density(block, eta) * block.mask).sum()
            (score,) = torch.autograd.grad(total, eta, create_graph=True)
            (curvature,) = torch.autograd.grad(score.sum(), eta)
        return score.detach(), curvature.abs()

    # The group.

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
        self.predictor.freeze(summary, constant_first=self.level)
        self.offsets.freeze(summary)

    def reset(self, starts: int, like: Tensor) -> None:
        self.predictor.reset((starts, self.n_components), like)
        self.n_size_factors = self.offsets.n_parameters()

    def totals(self, block: Block) -> Tensor:
        return block.memo("totals", lambda: block.values.sum(-1).clamp_min(_NO_COUNTS))

    def shape(self, block: Block) -> Tensor:
        """η without the level, [S, K, n or 1, m]."""
        return self.predictor(block) + block.input(self.offsets, "offset")

    def eta(self, block: Block) -> Tensor:
        eta = self.shape(block)
        return eta + self.log_level(block, eta).unsqueeze(-1) if self.level else eta

    def log_prob(self, block: Block) -> Tensor:
        return (self.log_density(block, self.eta(block)) * block.mask).sum(-1)

    def curve(self, block: Block) -> Tensor:
        return self.inverse_link(self.predictor(block))

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        return self.moments(block, self.eta(block))

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        eta = self.eta(block)[0].expand(-1, len(block), -1)
        return block.mask.new_tensor(self.draw(block, eta, generator))

    def estimates(self) -> list[Estimate]:
        return self.predictor.estimates()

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
