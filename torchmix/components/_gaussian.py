"""Normal components: a mean, a residual covariance and any random effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from .._core.errors import TorchmixError
from .._core.layer import LOG_2PI, Estimate, Layer, Slot
from .._core.linalg import cholesky, diagonal, times
from ..covariances import Spherical
from ..covariances._base import Covariance, Scaled, observed_part
from ..covariances._random import RandomEffects
from ..design._blocks import Block, Dataset, Encoded
from ..design._layout import Layout
from ..design._summary import DataSummary
from ..means._base import Mean
from ._dense_solver import DenseSolver
from ._group import GradientSolver, Group, Solver
from ._identifiable import refuse_unidentifiable
from ._independent_solver import IndependentSolver
from ._normal import Dense, Distances, independent_distances
from ._predictor import Predictor
from ._ragged_solver import RaggedSolver
from ._woodbury import Woodbury


class Gaussian(Group):
    """y | k ~ N(mean_k + W γ, Z Ψ_k Z' + Σ_k).

    Args:
        n_components: How many components have this form.
        mean: A layer of `torchmix.means`. The default is `Free()`.
        covariance: A layer of `torchmix.covariances`. The default is `Spherical()`.
        random: One `RandomEffects` or a list of them.
        shared: A formula for W, whose coefficients γ are common to the group.
    """

    predictor: Predictor

    def __init__(
        self,
        n_components: int,
        mean: Mean | None = None,
        covariance: Covariance | None = None,
        random: RandomEffects | Sequence[RandomEffects] | None = None,
        shared: str | None = None,
    ) -> None:
        super().__init__(n_components)
        covariance = Spherical() if covariance is None else covariance
        if not isinstance(covariance, Covariance):
            raise TorchmixError(
                f"covariance must be a layer such as tm.covariances.AR1(), not {covariance!r}."
            )
        effects = (
            list(random) if isinstance(random, Sequence) else [] if random is None else [random]
        )
        if not all(isinstance(each, RandomEffects) for each in effects):
            raise TorchmixError(f"random must be tm.RandomEffects(...) or a list, not {random!r}.")
        self.predictor = Predictor(mean, shared)
        self.covariance = covariance.fresh()
        self.effects: list[RandomEffects] = [each.fresh() for each in effects]
        self.random = nn.ModuleList(self.effects)

    @property
    def mean(self) -> Mean:
        return self.predictor.mean

    @property
    def shared(self) -> str | None:
        return self.predictor.shared

    @property
    def independent(self) -> bool:
        return self.covariance.independent and not self.effects

    @property
    def scale_free(self) -> bool:
        return self.predictor.scale_free and self.covariance.scale_free and not self.effects

    def columns(self) -> list[str]:
        parts = [self.predictor.columns(), self.covariance.columns()]
        return [name for part in parts + [e.columns() for e in self.effects] for name in part]

    def prefers_grid(self, cells: int, units: int) -> bool:
        # A grid costs cells³ for each component; ragged units cost their length each.
        return (
            self.independent or not self.covariance.linear_time or cells <= max(32, 2 * units**0.5)
        )

    def check(self, layout: Layout) -> None:
        self.covariance.check(layout)

    def freeze(self, summary: DataSummary) -> None:
        self.predictor.freeze(summary)
        self.covariance.freeze(summary)
        for effects in self.effects:
            effects.freeze(summary)
        self.frozen = {"scaling": [summary.scaling.center, summary.scaling.scale]}

    def encode(self, frame: pd.DataFrame) -> dict[Layer, Encoded]:
        encoded: dict[Layer, Encoded] = {effects: effects.encode(frame) for effects in self.effects}
        encoded[self.predictor] = self.predictor.encode(frame)
        encoded[self.covariance] = self.covariance.encode(frame)
        return encoded

    def reset(self, starts: int, like: Tensor) -> None:
        shape = (starts, self.n_components)
        self.predictor.reset(shape, like)
        self.covariance.reset(shape, like)
        for effects in self.effects:
            effects.reset(shape, like)

    def verify(self, dataset: Dataset) -> None:
        refuse_unidentifiable(self, dataset)

    def matrix(self, block: Block) -> Tensor:
        """The covariance of all of a unit's values, [S, K, n, m, m]."""
        return sum((e.matrix(block) for e in self.effects), self.covariance.matrix(block))

    def woodbury(self, block: Block) -> Woodbury:
        return Woodbury(block, self.predictor, self.covariance, self.effects)

    def distances(self, block: Block) -> Distances:
        if not block.grid:
            return self.woodbury(block).distances()
        mean = self.predictor(block)[:, :, 0]
        if self.independent:
            return independent_distances(block, mean, self.covariance.variances(block)[:, :, 0])
        return Dense(mean, self.matrix(block)[:, :, 0]).distances(block)

    def density(self, distances: Distances, counts: Tensor) -> Tensor:
        return -0.5 * (distances.squared + distances.log_determinant + LOG_2PI * counts)

    def log_prob(self, block: Block) -> Tensor:
        return self.density(self.distances(block), block.sizes)

    def width(self, block_length: int, dataset: Dataset) -> int:
        if dataset.layout.grid:
            extra = 0 if dataset.complete else block_length**2 // 16
            return 4 if self.independent else 2 * block_length + extra
        size = sum(e.size * (1 if e.level == "unit" else 3) for e in self.effects)
        columns = size + self.predictor.n_local + self.predictor.n_shared + 1
        if self.woodbury(dataset.template()).summarised:
            return (size + 1) * columns + block_length // 4
        return block_length * (columns + (0 if self.covariance.linear_time else block_length))

    def solver(self, dataset: Dataset, dtype: torch.dtype) -> Solver:
        if dataset.layout.grid:
            return (IndependentSolver if self.independent else DenseSolver)(self, dataset, dtype)
        return (
            RaggedSolver(self, dataset) if self.predictor.linear else GradientSolver(self, dataset)
        )

    def rescale(self, factor: Tensor) -> None:
        """Multiply the whole covariance by [S, K], or by [S, 1] if any part is tied."""
        self.covariance.rescale(factor)
        for effects in self.effects:
            effects.rescale(factor)

    def covariance_slots(self) -> list[Slot]:
        return self.covariance.trainable() + [s for e in self.effects for s in e.trainable()]

    def curve(self, block: Block) -> Tensor:
        return self.predictor.in_user_units(block)

    def _solved(self, block: Block) -> tuple[Tensor, Tensor, Tensor]:
        """V, the Cholesky factor of its observed part, and V⁻¹e (0 where missing)."""
        matrix = self.matrix(block)
        factor = cholesky(
            observed_part(matrix, block.mask[:1] if block.dataset.complete else block.mask)
        )
        residuals = ((block.values - self.predictor(block)) * block.mask).unsqueeze(-1)
        return matrix, factor, torch.cholesky_solve(residuals, factor).squeeze(-1)

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        scale = block.scale
        if self.independent:
            return self.curve(block), self.covariance.variances(block) * scale**2
        matrix, factor, solved = self._solved(block)
        known = torch.linalg.solve_triangular(
            factor, matrix * block.mask.unsqueeze(-1), upper=False
        )
        variance = (diagonal(matrix) - known.square().sum(-2)).clamp_min(0)
        return self.curve(block) + times(matrix, solved) * scale, variance * scale**2

    def predicted_effects(self, block: Block) -> list[tuple[Tensor, Tensor]]:
        """For each `RandomEffects`, the effects [S, K, n, copies, q] and Z b [S, K, n, m]."""
        scale, solved, found = self.frozen["scaling"][1], self._solved(block)[2], []
        for effects in self.effects:
            design, copies = effects.expanded(block)
            factor = effects.factor().unsqueeze(2)
            inner = (
                times(design.mT, solved).unflatten(-1, (copies, -1)) @ factor @ factor.mT * scale
            )
            found.append((inner @ effects.to_user.T, times(design, inner.flatten(-2))))
        return found

    def errors(self, block: Block, generator: np.random.Generator) -> Tensor:
        """[K, n, m] draws around the curves, on the inner scale."""
        noise = block.mask.new_tensor(generator.standard_normal(tuple(block.mask.shape)))
        if self.independent:
            return self.covariance.variances(block)[0].sqrt() * noise
        matrix = self.matrix(block)
        factor = cholesky(matrix if block.grid else observed_part(matrix, block.present))[0]
        return noise @ factor[:, 0].mT if block.grid else times(factor, noise)

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        return self.curve(block)[0] + self.errors(block, generator) * block.scale

    def collapsible(self) -> Covariance | None:
        return self.covariance if self.covariance.directions else None

    def estimates(self) -> list[Estimate]:
        scale, covariance = self.frozen["scaling"][1], self.covariance
        found = self.predictor.estimates() + covariance.estimates(scale)
        residual = covariance.variance.mean(-1, True) if isinstance(covariance, Scaled) else None
        for effects in self.effects:
            size = effects.root.new_full((1, 1, 1), 0.01) if residual is None else residual
            found += effects.estimates(scale, size)
        return found
