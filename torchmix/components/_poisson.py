"""Poisson and negative binomial components, whose link is the log."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._core.layer import Estimate
from ..design._blocks import Block, Dataset
from ._count_solver import CountSolver
from ._counts import Counts, contract
from ._dispersion_solver import DispersionSolver
from ._group import Solver

_LOG_SIZE_RANGE = (math.log(1e-3), math.log(1e6))


class Poisson(Counts):
    """Poisson counts with a log link.

    Args:
        n_components: How many components have this form.
        mean: A layer of `torchmix.means`, for the log of the expected count.
        shared: A formula whose coefficients are common to the group.
        offset: A column that is added to the log of the expected count.
        size_factors: Library sizes: "total", "median-ratio", a column, or one for each sample.
        level: Scale each unit's curve to its own total, so that units cluster by shape.
    """

    proportional = True

    def terms(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return eta, eta.clamp_max(300).exp()

    def log_prob(self, block: Block) -> Tensor:
        if not self.level:
            return super().log_prob(block)
        eta, totals = self.shape(block), self.totals(block)
        constant = self.base_measure(block) - totals
        return torch.addcmul(
            contract(block.values, eta) + constant, totals, self.log_level(block, eta)
        )

    def derivatives(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        expected = exposure * eta.clamp_max(300).exp()
        return values - expected, expected

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        mean = self.eta(block).exp()
        return mean, mean

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        mean = self.eta(block)[0].exp().expand(-1, len(block), -1)
        return block.mask.new_tensor(generator.poisson(mean.cpu().numpy()))


class NegativeBinomial(Counts):
    """Counts with variance μ + dispersion · μ², and a dispersion for each component.

    The arguments are those of `Poisson`.
    """

    log_size: Tensor

    def reset(self, starts: int, like: Tensor) -> None:
        super().reset(starts, like)
        (lower, upper), shape = _LOG_SIZE_RANGE, (starts, self.n_components)
        self.stack("log_size", like.new_full((1,), math.log(5)), shape, lower=lower, upper=upper)

    def terms(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        log_size = self.log_size.unsqueeze(-1)
        odds = eta - log_size
        return logsigmoid(odds), -log_size.exp() * logsigmoid(-odds)

    def derivatives(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        log_size = self.log_size.unsqueeze(-1)
        expected = (values + exposure * log_size.exp()) * (eta - log_size).sigmoid()
        return values - expected, expected * (log_size - eta).sigmoid()

    def log_prob(self, block: Block) -> Tensor:
        distinct, which = self.distinct(block)
        size = self.log_size.exp()
        return super().log_prob(block) + ((distinct + size).lgamma() - size.lgamma())[
            ..., which
        ].sum(-1)

    def distinct(self, block: Block) -> tuple[Tensor, Tensor]:
        """The distinct counts, and each value's position among them. lgamma is slow."""
        return block.memo("distinct", lambda: block.values.detach().unique(return_inverse=True))

    def width(self, block_length: int, dataset: Dataset) -> int:
        return max(super().width(block_length, dataset), block_length)

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        eta, weight = super().guess(values, exposure)
        return eta, weight / (1 + eta.exp() / 5)

    def solver(self, dataset: Dataset, dtype: torch.dtype) -> Solver:
        general = super().solver(dataset, dtype)
        return DispersionSolver(self, dataset) if isinstance(general, CountSolver) else general

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        mean = self.eta(block).exp()
        return mean, mean + mean**2 / self.log_size.exp().unsqueeze(-1)

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        mean = self.eta(block)[0].exp().expand(-1, len(block), -1).cpu().numpy()
        size = self.log_size[0].exp().unsqueeze(-1).cpu().numpy()
        return block.mask.new_tensor(generator.poisson(generator.gamma(size, mean / size)))

    def estimates(self) -> list[Estimate]:
        edge = (self.log_size <= _LOG_SIZE_RANGE[0]) | (self.log_size >= _LOG_SIZE_RANGE[1] - 2)
        return [
            *super().estimates(),
            Estimate(["dispersion"], (-self.log_size).exp(), "log", False, edge),
        ]
