"""Normal components: a mean, a residual covariance and any random effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor, nn

from .._core.errors import TorchmixError
from .._core.layer import LOG_2PI, Estimate
from .._core.linalg import cholesky, diagonal, times
from ..covariances import Spherical
from ..covariances._base import Covariance, observed_part
from ..covariances._random import RandomEffects, as_effects
from ..design._blocks import Block
from ..design._summary import DataSummary
from ..means._base import Mean
from ..transforms._base import Transform
from ._group import Group, PredictedEffects
from ._normal import Dense, Distances, independent_distances, marginal_covariance
from ._predictor import Predictor
from ._woodbury import Woodbury

_NODES = 21  # for the moments of a value whose transform is normal


class Gaussian(Group, saved_as="Gaussian"):
    """y | k ~ N(mean_k + W γ, Z Ψ_k Z' + Σ_k).

    Args:
        n_components: How many components have this form.
        mean: A layer of `torchmix.means`. The default is `Free()`.
        covariance: A layer of `torchmix.covariances`. The default is `Spherical()`.
        random: One `RandomEffects` or a list of them.
        shared: A formula for W, whose coefficients γ are common to the group.
        transform: A layer of `torchmix.transforms`. The model then holds for h(y), and its curves
            are medians in the units of y.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [2, 2], [20, 21], [21, 20], [22, 22]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(2)), data)
        >>> sorted(fit.curves().round(2).to_numpy().T.tolist())
        [[1.0, 1.0], [21.0, 21.0]]
    """

    predictor: Predictor
    covariance: Covariance

    def __init__(
        self,
        n_components: int,
        mean: Mean | None = None,
        covariance: Covariance | None = None,
        random: RandomEffects | Sequence[RandomEffects] | None = None,
        shared: str | None = None,
        *,
        transform: Transform | None = None,
    ) -> None:
        super().__init__(n_components)
        covariance = Spherical() if covariance is None else covariance
        if not isinstance(covariance, Covariance):
            raise TorchmixError(
                f"covariance must be a layer such as tm.covariances.AR1(), not {covariance!r}."
            )
        if not (transform is None or isinstance(transform, Transform)):
            raise TorchmixError(
                f"transform must be a layer such as tm.transforms.BoxCox(), not {transform!r}."
            )
        self.predictor = Predictor(mean, shared)
        self.covariance = covariance.fresh()
        self.effects = as_effects(random)
        self.random = nn.ModuleList(self.effects)
        self.scale_free = self.predictor.pointwise and covariance.scale_free and not self.effects
        self.transform = None if transform is None else transform.fresh()

    @property
    def mean(self) -> Mean:
        return self.predictor.mean

    @property
    def shared(self) -> str | None:
        return self.predictor.shared

    @property
    def independent(self) -> bool:
        return self.covariance.independent and not self.effects

    def freeze(self, summary: DataSummary) -> None:
        self.predictor.freeze(summary)
        self.covariance.freeze(summary)
        for effects in self.effects:
            effects.freeze(summary)
        if self.transform is not None:
            self.transform.freeze(summary)

    def reset(self, starts: int, like: Tensor) -> None:
        shape = (starts, self.n_components)
        self.predictor.reset(shape, like)
        self.covariance.reset(shape, like)
        for effects in self.effects:
            effects.reset(shape, like)
        if self.transform is not None:
            self.transform.reset(shape, like)

    def matrix(self, block: Block) -> Tensor:
        """The covariance of all of a unit's values, [S, K, n, m, m]."""
        return marginal_covariance(self.covariance, self.effects, block)

    def woodbury(self, block: Block) -> Woodbury:
        return Woodbury(block, self.predictor, self.covariance, self.effects)

    def _normal_scale(self, block: Block) -> Block:
        """With the values that the normal model describes."""
        return block if self.transform is None else block.with_values(self.transform(block).values)

    def distances(self, block: Block) -> Distances:
        """A transform's Jacobian is part of the log-determinant."""
        if self.transform is None:
            return self.normal_distances(block)
        values, log_slopes = self.transform(block)
        log_determinant, squared = self.normal_distances(block.with_values(values))
        return Distances(log_determinant - 2 * log_slopes, squared)

    def normal_distances(self, block: Block) -> Distances:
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

    def curve(self, block: Block) -> Tensor:
        return self._in_user_units(block, self.predictor(block))

    def _in_user_units(self, block: Block, inner: Tensor) -> Tensor:
        if self.transform is not None:
            return self.transform.inverse(inner)
        center, scale = self.predictor.center_and_scale(block)
        return inner * scale + center

    def bounds(self) -> tuple[float, float]:
        return super().bounds() if self.transform is None else self.transform.bounds()

    def linearized(self, block: Block) -> Tensor:
        return block.values if self.transform is None else self.transform(block).values[0, 0]

    def _solved(self, block: Block) -> tuple[Tensor, Tensor, Tensor]:
        """V, the Cholesky factor of its observed part, and V⁻¹e (0 where missing)."""
        matrix = self.matrix(block)
        mask = block.mask[:1] if block.dataset.complete else block.mask
        factor = cholesky(observed_part(matrix, mask))
        residuals = self._normal_scale(block).values - self.predictor(block)
        residuals = (residuals * block.mask).unsqueeze(-1)
        return matrix, factor, torch.cholesky_solve(residuals, factor).squeeze(-1)

    def given_observed(self, block: Block) -> tuple[Tensor, Tensor]:
        """As `conditional`, on the inner scale."""
        if self.independent:
            return self.predictor(block), self.covariance.variances(block)
        matrix, factor, solved = self._solved(block)
        with_observed = matrix * block.mask.unsqueeze(-1)
        known = torch.linalg.solve_triangular(factor, with_observed, upper=False)
        variance = (diagonal(matrix) - known.square().sum(-2)).clamp_min(0)
        return self.predictor(block) + times(matrix, solved), variance

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        mean, variance = self.given_observed(block)
        if self.transform is None:
            return self._in_user_units(block, mean), variance * block.scale**2
        nodes, weights = hermegauss(_NODES)
        deviation = variance.clamp_max(1e12).sqrt()
        values = torch.stack(
            [self.transform.inverse(mean + node * deviation) for node in nodes], -1
        )
        chances = mean.new_tensor(weights / weights.sum())
        expected = values @ chances
        return expected, (values - expected.unsqueeze(-1)).square() @ chances

    def residuals(self, block: Block) -> Tensor:
        """They hold the random effects and any correlation."""
        residuals = self._normal_scale(block).values - self.predictor(block)
        variances = self.covariance.cell_variances(block)
        return residuals if variances is None else residuals * variances.rsqrt()

    def trajectory(self, block: Block) -> Tensor:
        inner = self.predictor(block)
        for _, contribution in self.predicted_effects(block):
            inner = inner + contribution / self.predictor.frozen.scaling.scale
        return self._in_user_units(block, inner)

    def predicted_effects(self, block: Block) -> list[PredictedEffects]:
        if not self.effects:
            return []
        solved = self._solved(block)[2] * self.predictor.frozen.scaling.scale
        found = []
        for effects in self.effects:
            design, copies = effects.expanded(block)
            factor = effects.factor().unsqueeze(2)
            inner = times(design.mT, solved).unflatten(-1, (copies, -1)) @ factor @ factor.mT
            contribution = times(design, inner.flatten(-2))
            found.append(PredictedEffects(inner @ effects.to_user.T, contribution))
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
        return self._in_user_units(block, self.predictor(block) + self.errors(block, generator))[0]

    def estimates(self) -> list[Estimate]:
        scale = self.predictor.frozen.scaling.scale
        found = self.predictor.estimates() + self.covariance.estimates(scale)
        residual = self.covariance.residual_variances()
        for effects in self.effects:
            size = effects.root.new_full((1, 1, 1), 0.01) if residual is None else residual
            found += effects.estimates(scale, size.mean(-1, keepdim=True))
        return found + (self.transform.estimates() if self.transform else [])
