"""What the Poisson, negative binomial and binomial components have in common.

All three log-densities have the form  y · a(η) - exposure · c(η) + a term without η.
"""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, flag
from .._core.layer import Estimate, Layer, Link
from ..design._blocks import Block, Dataset, Encoded
from ..design._layout import Layout
from ..design._summary import DataSummary
from ..means._base import Mean
from ._count_solver import CountSolver
from ._group import GradientSolver, Group, Solver, Uninformative
from ._offsets import Offsets
from ._predictor import Predictor

# Stands in for a total of zero, whose log is not finite.
_NO_COUNTS = 1e-12


class Counts(Group):
    """Independent counts with linear predictor η = mean + shared + offset + level."""

    discrete = True
    link: Link = "log"
    predictor: Predictor
    proportional = False  # a unit's level only multiplies its exposure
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
        self.predictor, self.offsets = Predictor(mean, shared), Offsets(offset, size_factors)
        self.shared, self.offset, self.size_factors = shared, offset, self.offsets.size_factors
        self.level = flag("level", level)

    @property
    def mean(self) -> Mean:
        return self.predictor.mean

    def columns(self) -> list[str]:
        return self.predictor.columns() + self.offsets.columns()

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

    def encode(self, frame: pd.DataFrame) -> dict[Layer, Encoded]:
        return {
            self.predictor: self.predictor.encode(frame),
            self: {"offset": self.offsets.values(frame)},
        }

    def reset(self, starts: int, like: Tensor) -> None:
        self.predictor.reset((starts, self.n_components), like)

    def redundant(self) -> int | None:
        """The inner coefficient that the units' levels replace: the intercept."""
        frozen = self.predictor.frozen
        replaced = self.level and self.matches_totals and frozen["constant"] is not None
        return frozen["n_penalized"] if replaced else None

    def exposure(self, block: Block) -> Tensor:
        return block.mask

    def totals(self, block: Block) -> Tensor:
        return block.memo("totals", lambda: block.values.sum(-1).clamp_min(_NO_COUNTS))

    def log_level(self, block: Block, eta: Tensor) -> Tensor:
        """[S, K, n]: what makes a unit's expected total equal to its observed total."""
        top = eta.amax(-1, keepdim=True).detach()
        rates = (eta - top).exp()
        expected = rates.sum(-1) if block.dataset.complete else contract(block.mask, rates)
        return self.totals(block).log() - expected.clamp_min(1e-300).log() - top[..., 0]

    def shape(self, block: Block) -> Tensor:
        """η without the level, [S, K, n or 1, m]."""
        return self.predictor(block) + block.input(self, "offset")

    def eta(self, block: Block) -> Tensor:
        eta = self.shape(block)
        return eta + self.log_level(block, eta).unsqueeze(-1) if self.level else eta

    def terms(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """a(η) and c(η)."""
        raise NotImplementedError

    def derivatives(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the information of η. Both are linear in values and exposure."""
        raise NotImplementedError

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        """η from the values alone, and its weight, to start from."""
        smoothed = values + 0.3 * exposure.clamp_max(1)
        return ((smoothed + 1e-100) / (exposure + 1e-100)).log(), smoothed

    def base_measure(self, block: Block) -> Tensor:
        return block.memo("log factorials", lambda: -(block.values + 1).lgamma().sum(-1))

    def kernel(self, block: Block, eta: Tensor) -> Tensor:
        gain, cost = self.terms(eta)
        return contract(block.values, gain) - contract(self.exposure(block), cost)

    def log_prob(self, block: Block) -> Tensor:
        return self.kernel(block, self.eta(block)) + self.base_measure(block)

    def width(self, block_length: int, dataset: Dataset) -> int:
        by_cell = dataset.layout.grid and (self.proportional or not self.level)
        columns = 2 if dataset.layout.grid else 2 + self.predictor.size // 2
        return 3 if by_cell else columns * block_length

    def solver(self, dataset: Dataset, dtype: torch.dtype) -> Solver:
        fast = dataset.layout.grid or self.predictor.linear
        return CountSolver(self, dataset) if fast else GradientSolver(self, dataset)

    def curve(self, block: Block) -> Tensor:
        return self.predictor(block).exp()

    def displayed(self, block: Block) -> Tensor:
        return block.values * (self.predictor(block) - self.eta(block)).exp()

    def sketch(self, block: Block) -> Tensor:
        exposure, offset = self.exposure(block), block.input(self, "offset")
        values = (self.guess(block.values, exposure)[0] - offset) * block.mask
        if not self.level:
            return values
        values = (values - values.sum(-1, keepdim=True) / block.counts.unsqueeze(-1)) * block.mask
        # Shrink shapes that rest on few counts, so that they do not become seeds.
        average = (self.totals(block) / block.counts).unsqueeze(-1)
        return values * average / (average + 2)

    def estimates(self) -> list[Estimate]:
        return self.predictor.estimates()

    def mean_information(self, block: Block, responsibilities: Tensor) -> Tensor:
        exposure = self.exposure(block)
        variances = self.derivatives(block.values, exposure, self.eta(block))[1][0]
        weights = torch.stack([variances, exposure.sign().expand_as(variances)])
        weights = weights * responsibilities[0].unsqueeze(-1)
        design = block.input(self.predictor, "design").flatten(0, 1)
        weights = weights.sum(2) if block.grid else weights.flatten(2)
        return design.T * weights.unsqueeze(-2) @ design

    def n_data_parameters(self, n_units: int) -> int:
        return n_units * self.level + self.offsets.n_parameters()


def contract(data: Tensor, terms: Tensor) -> Tensor:
    """Σ_m data[n, m] · terms[S, K, n or 1, m]; a matrix product if the units share the terms."""
    return terms[:, :, 0] @ data.T if terms.shape[2] == 1 else (terms * data).sum(-1)
