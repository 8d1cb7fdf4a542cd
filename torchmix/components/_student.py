"""Heavy-tailed components."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from .._core.errors import number
from .._core.layer import Estimate
from ..covariances._base import Covariance
from ..covariances._random import RandomEffects
from ..design._blocks import Block
from ..means._base import Mean
from ..transforms._base import Transform
from ._gaussian import Gaussian
from ._normal import Distances

_LOG_DF_RANGE = (math.log(0.5), math.log(1000))


class StudentT(Gaussian, saved_as="StudentT"):
    """Multivariate t: a `Gaussian` whose covariance is divided by a gamma variable for each unit.

    y | k, u ~ N(mean_k + W γ, (Z Ψ_k Z' + Σ_k) / u), with u ~ χ²(df) / df.

    `df` fixes the degrees of freedom; left out, each component estimates its own, between 0.5 and
    1,000. Reported variances are those of the scale matrix.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[1, 2], [2, 1], [2, 3], [3, 2], [2, 2], [90, 90]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.StudentT(1, df=2)), data)
        >>> fit.curves()[0].round().tolist()  # the means are 16.7
        [2.0, 2.0]
    """

    log_df: Tensor

    heavy_tailed = True

    def __init__(
        self,
        n_components: int,
        mean: Mean | None = None,
        covariance: Covariance | None = None,
        random: RandomEffects | Sequence[RandomEffects] | None = None,
        shared: str | None = None,
        *,
        df: float | None = None,
        transform: Transform | None = None,
    ) -> None:
        super().__init__(n_components, mean, covariance, random, shared, transform=transform)
        self.df = None if df is None else number("df", df)

    def reset(self, starts: int, like: Tensor) -> None:
        super().reset(starts, like)
        initial = like.new_full((1,), math.log(self.df or 10))
        lower, upper = _LOG_DF_RANGE
        shape = (starts, self.n_components)
        self.stack("log_df", initial, shape, trainable=self.df is None, lower=lower, upper=upper)

    def density(self, distances: Distances, counts: Tensor) -> Tensor:
        df = self.log_df.exp()
        half = (df + counts) / 2
        constant = half.lgamma() - (df / 2).lgamma() - counts / 2 * (math.pi * df).log()
        return constant - distances.log_determinant / 2 - half * (distances.squared / df).log1p()

    def given_observed(self, block: Block) -> tuple[Tensor, Tensor]:
        mean, variance = super().given_observed(block)
        df = self.log_df.exp()
        inflation = (df + self.distances(block).squared) / (df + block.sizes - 2).clamp_min(0)
        return mean, variance * inflation.unsqueeze(-1)

    def errors(self, block: Block, generator: np.random.Generator) -> Tensor:
        df = self.log_df[0].exp().detach().cpu().numpy()
        mixing = generator.chisquare(df, (len(df), len(block))) / df
        inflation = block.mask.new_tensor(mixing).rsqrt().unsqueeze(-1)
        return super().errors(block, generator) * inflation

    def estimates(self) -> list[Estimate]:
        edge = (self.log_df <= _LOG_DF_RANGE[0]) | (self.log_df >= _LOG_DF_RANGE[1] - 1e-6)
        own = [] if self.df else [Estimate(["df"], self.log_df.exp(), "log", False, edge)]
        return super().estimates() + own
