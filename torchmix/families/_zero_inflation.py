"""Counts with more zeros than their family gives: each value is 0 with a probability of its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._core.errors import TorchmixError
from .._core.facts import Facts
from .._core.layer import Estimate
from ..components._exponential import ExponentialCounts
from ..components._generalized import Random
from ..design._basis import condense, orthonormalizer
from ..design._blocks import Block, Encoded
from ..design._reader import Reader
from ..design._summary import DataSummary
from ..means._base import Mean
from ..means._parametric import Linear

_INITIAL = -1.5
_INFINITE = 9.0  # a logit beyond which the probability counts as 0 or 1
_LIMIT = 30.0


class LogitFacts(Facts):
    transform: np.ndarray  # from inner coefficients to those of the design


class ZeroLogit(Reader):
    """The logit of the probability of an excess zero, linear in a formula."""

    frozen: LogitFacts
    coefficients: Tensor
    to_user: Tensor

    def __init__(self, formula: str) -> None:
        super().__init__()
        self.formula = formula
        self.basis = Linear(formula)

    def columns(self) -> list[str]:
        return self.basis.columns()

    def freeze(self, summary: DataSummary) -> None:
        self.basis.freeze(summary)
        title = f"zero_inflation={self.formula!r}"
        if not self.basis.names():
            raise TorchmixError(f"{title} has no term. Give '1', or leave it out.")
        columns = condense(self.basis.design, summary.frame, summary.frequencies)
        self.frozen = LogitFacts(transform=orthonormalizer(columns, self.basis.names(), title))

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {"design": self.basis.design(frame) @ self.frozen.transform}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        initial = like.new_zeros(len(self.frozen.transform))
        initial[0] = _INITIAL
        self.stack("coefficients", initial, shape, lower=-_LIMIT, upper=_LIMIT)
        self.constant("to_user", self.frozen.transform, like)

    def forward(self, block: Block) -> Tensor:
        """[S, K, n, m]"""
        design = block.input(self, "design")
        return (self.coefficients @ design.flatten(0, 1).T).unflatten(-1, design.shape[:2])

    def estimate(self) -> Estimate:
        names = [f"zero:{name}" for name in self.basis.names()]
        values = self.coefficients @ self.to_user.T
        sizes = values.new_tensor(np.linalg.norm(np.linalg.inv(self.frozen.transform), axis=0))
        infinite = (self.coefficients.abs() > _INFINITE).any(-1, keepdim=True)
        return Estimate(names, values, boundary=infinite & (values.abs() * sizes > _INFINITE / 3))


class Inflatable(ExponentialCounts):
    """P(y) = π [y = 0] + (1 - π) f(y), if it has a formula for the logit of π."""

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
        zero_inflation: str | None = None,
        nodes: int | str = "auto",
    ) -> None:
        super().__init__(
            n_components,
            mean,
            shared=shared,
            offset=offset,
            size_factors=size_factors,
            level=level,
            covariance=covariance,
            random=random,
            nodes=nodes,
        )
        self.zero_inflation = zero_inflation
        self.zeros = None if zero_inflation is None else ZeroLogit(zero_inflation)

    @property
    def plain(self) -> bool:
        return super().plain and self.zeros is None

    def freeze(self, summary: DataSummary) -> None:
        super().freeze(summary)
        if self.zeros is not None:
            self.zeros.freeze(summary)

    def reset(self, starts: int, like: Tensor) -> None:
        super().reset(starts, like)
        if self.zeros is not None:
            self.zeros.reset((starts, self.n_components), like)

    def _at_zeros(self, block: Block) -> Tensor:
        return block.memo("zeros", lambda: block.values == 0)

    def _kept(self, block: Block) -> Tensor | float:
        """1 - π"""
        return 1.0 if self.zeros is None else (-self.zeros(block)).sigmoid()

    def log_level(self, block: Block, eta: Tensor) -> Tensor:
        thinned = eta if self.zeros is None else eta + logsigmoid(-self.zeros(block))
        return super().log_level(block, thinned)

    def log_given(self, block: Block, eta: Tensor) -> Tensor:
        if self.zeros is None:
            return super().log_given(block, eta)
        logit = self.zeros(block)
        counted = self.log_density(block, eta)
        # logaddexp has no second derivative where its arguments lie far apart.
        excess = -logsigmoid(counted - logit)
        inflated = torch.addcmul(counted, excess, self._at_zeros(block).to(excess))
        return ((inflated + logsigmoid(-logit)) * block.mask).sum(-1)

    def slopes(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        score, information = self.derivatives(block, eta)
        if self.zeros is None:
            return score, information
        odds = self.log_density(block, eta) - self.zeros(block)
        counted = odds.sigmoid().where(self._at_zeros(block), 1.0)  # that a value is no excess zero
        return counted * score, counted * (information - (1 - counted) * score.square())

    def expected(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.moments(block, eta)
        kept = self._kept(block)
        return kept * mean, kept * (variance + (1 - kept) * mean.square())

    def curve_readers(self) -> list[Reader]:
        return [self.predictor] + ([self.zeros] if self.zeros else [])

    def curve(self, block: Block) -> Tensor:
        return super().curve(block) * self._kept(block)

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        counts = super().sample(block, generator)
        if self.zeros is None:
            return counts
        uniform = counts.new_tensor(generator.random(tuple(counts.shape)))
        return counts * (uniform > self.zeros(block)[0].sigmoid())

    def estimates(self) -> list[Estimate]:
        return super().estimates() + ([self.zeros.estimate()] if self.zeros else [])
