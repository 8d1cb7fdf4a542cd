"""Heavy-tailed components."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.errors import number
from .._core.layer import Estimate
from .._core.newton import Newton, Statistics
from ..covariances._base import Covariance
from ..covariances._random import RandomEffects
from ..design._blocks import Block, Dataset
from ..means._base import Mean
from ._gaussian import Gaussian
from ._group import Solver
from ._normal import Distances
from ._normal_solver import NormalSolver
from ._predictor import Phase

_LOG_DF_RANGE = (math.log(0.5), math.log(1000))


class StudentT(Gaussian):
    """Multivariate t: a `Gaussian` whose covariance is divided by a gamma variable for each unit.

    `df` fixes the degrees of freedom; left out, each component estimates its own, between 0.5 and
    1,000. Reported variances are those of the scale matrix.
    """

    log_df: Tensor

    def __init__(
        self,
        n_components: int,
        mean: Mean | None = None,
        covariance: Covariance | None = None,
        random: RandomEffects | Sequence[RandomEffects] | None = None,
        shared: str | None = None,
        *,
        df: float | None = None,
    ) -> None:
        super().__init__(n_components, mean, covariance, random, shared)
        self.df = None if df is None else number("df", df)

    def reset(self, starts: int, like: Tensor) -> None:
        super().reset(starts, like)
        initial, (lower, upper) = like.new_full((1,), math.log(self.df or 10)), _LOG_DF_RANGE
        shape = (starts, self.n_components)
        self.stack("log_df", initial, shape, trainable=self.df is None, lower=lower, upper=upper)

    def density(self, distances: Distances, counts: Tensor) -> Tensor:
        df = self.log_df.exp()
        half = (df + counts) / 2
        constant = half.lgamma() - (df / 2).lgamma() - counts / 2 * (math.pi * df).log()
        return constant - distances.log_determinant / 2 - half * (distances.squared / df).log1p()

    def solver(self, dataset: Dataset, dtype: torch.dtype) -> Solver:
        inner = super().solver(dataset, dtype)
        return StudentSolver(self, inner) if isinstance(inner, NormalSolver) else inner

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        mean, variance = super().conditional(block)
        df = self.log_df.exp()
        inflation = (df + self.distances(block).squared) / (df + block.sizes - 2).clamp_min(0)
        return mean, variance * inflation.unsqueeze(-1)

    def errors(self, block: Block, generator: np.random.Generator) -> Tensor:
        df = self.log_df[0].exp().detach().cpu().numpy()
        mixing = generator.chisquare(df, (len(df), len(block))) / df
        return super().errors(block, generator) * block.mask.new_tensor(mixing).rsqrt().unsqueeze(
            -1
        )

    def estimates(self) -> list[Estimate]:
        edge = (self.log_df <= _LOG_DF_RANGE[0]) | (self.log_df >= _LOG_DF_RANGE[1] - 1e-6)
        own = [] if self.df else [Estimate(["df"], self.log_df.exp(), "log", False, edge)]
        return super().estimates() + own


class StudentSolver(Solver):
    """The normal solver with each unit weighted by its expected precision; Newton for df."""

    group: StudentT

    def __init__(self, group: StudentT, inner: NormalSolver) -> None:
        super().__init__(group, inner.dataset)
        self.inner, self.single_precision = inner, inner.single_precision
        self.newton: Newton | None = None

    def prepare(self) -> None:
        group = self.group
        self.inner.prepare()
        self.warm_passes = self.inner.warm_passes + 2
        if group.df is None:
            own = [slot for slot in group.trainable() if slot.layer is group]
            self.newton = Newton(group, "df", own, group.n_components)

    def cancellation(self) -> Tensor | None:
        return self.inner.cancellation()

    def use_double(self) -> None:
        self.inner.use_double()

    def width(self, length: int) -> int:
        return self.inner.width(length) + 6

    def begin(self, phase: Phase) -> None:
        self.phase = phase
        self.inner.begin(phase)

    def log_prob(self, block: Block) -> Tensor:
        volume, squared = self.inner.distances(block)
        self.distances = Distances(volume, squared.double().clamp_min(0))
        return self.group.density(self.distances, block.sizes)

    def statistics(self, block: Block, responsibilities: Tensor) -> Statistics:
        group, weights = self.group, responsibilities.double()
        df = group.log_df.exp()
        scaled = (
            weights
            if self.phase.first
            else weights * (df + block.sizes) / (df + self.distances.squared)
        )
        statistics = self.inner.statistics(block, weights, scaled)
        if self.newton is not None and not self.phase.first:
            derivatives = self.newton.statistics(
                lambda: (weights * group.density(self.distances, block.sizes)).sum(-1),
                self.phase.refresh,
            )
            statistics.update(derivatives)
        return statistics

    def count(self, statistics: Statistics) -> Tensor:
        return self.inner.count(statistics)

    def maximize(self, statistics: Statistics) -> None:
        self.inner.maximize(statistics)
        if self.newton is not None and not self.phase.first:
            self.newton.step(statistics, self.count(statistics))
