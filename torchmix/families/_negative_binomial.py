"""Negative binomial counts."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._core.layer import Estimate
from ..components._exponential import ExponentialCounts
from ..design._blocks import Block

_LOWEST, _HIGHEST = math.log(1e-3), math.log(1e6)  # of the size, 1 / dispersion


class NegativeBinomial(ExponentialCounts, saved_as="NegativeBinomial"):
    """Counts with mean μ as for `Poisson`, whose arguments it takes, and variance μ + φ_k μ².

    Example:
        >>> import torchmix as tm
        >>> data = tm.simulate.counts(400, 1, abundance=50, dispersion=0.1)
        >>> group = tm.NegativeBinomial(1, size_factors="size", level=True)
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters()
        >>> table.query("name == 'dispersion'")["estimate"].round(1).item()
        0.1
    """

    log_size: Tensor

    def reset(self, starts: int, like: Tensor) -> None:
        super().reset(starts, like)
        initial = like.new_full((1,), math.log(5))
        self.stack("log_size", initial, (starts, self.n_components), lower=_LOWEST, upper=_HIGHEST)

    def canonical(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        log_size = self.log_size.unsqueeze(-1)
        odds = eta - log_size
        return logsigmoid(odds), -log_size.exp() * logsigmoid(-odds)

    def scoring(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        log_size = self.log_size.unsqueeze(-1)
        expected = (values + exposure * log_size.exp()) * (eta - log_size).sigmoid()
        return values - expected, expected * (log_size - eta).sigmoid()

    def log_density(self, block: Block, eta: Tensor) -> Tensor:
        size = self.log_size.exp().unsqueeze(-1)
        return super().log_density(block, eta) + (block.values + size).lgamma() - size.lgamma()

    def log_prob(self, block: Block) -> Tensor:
        distinct, which = self.distinct(block)
        size = self.log_size.exp()
        rising = (distinct + size).lgamma() - size.lgamma()
        return super().log_prob(block) + rising[..., which].sum(-1)

    def distinct(self, block: Block) -> tuple[Tensor, Tensor]:
        """The distinct counts, and each value's position among them. lgamma is slow."""
        return block.memo("distinct", lambda: block.values.detach().unique(return_inverse=True))

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        eta, information = super().guess(values, exposure)
        return eta, information / (1 + eta.exp() / 5)

    def moments(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        mean = eta.exp()
        return mean, mean + mean**2 / self.log_size.exp().unsqueeze(-1)

    def draw(self, block: Block, eta: Tensor, generator: np.random.Generator) -> np.ndarray:
        size = self.log_size[0].exp().unsqueeze(-1).cpu().numpy()
        return generator.poisson(generator.gamma(size, eta.exp().cpu().numpy() / size))

    def estimates(self) -> list[Estimate]:
        edge = (self.log_size <= _LOWEST) | (self.log_size >= _HIGHEST - 2)
        dispersion = Estimate(["dispersion"], (-self.log_size).exp(), "log", boundary=edge)
        return [*super().estimates(), dispersion]
