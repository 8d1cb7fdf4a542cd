"""Poisson counts."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..components._counts import contract
from ..design._blocks import Block
from ._zero_inflation import Inflatable


class Poisson(Inflatable, saved_as="Poisson"):
    """y | k ~ Poisson(μ), with log μ = mean_k + W γ + offset + log size + level + Z b.

    Args:
        n_components: How many components have this form.
        mean: A layer of `torchmix.means`, for the log of the expected count.
        shared: A formula whose coefficients are common to the group.
        offset: A column that is added to the log of the expected count.
        size_factors: Library sizes: "total", "median-ratio", a column, or one for each sample.
        level: Scale each unit's curve to its own total, so that units cluster by shape.
        random: A `RandomEffects` with up to three effects b, in place of `level`.
        zero_inflation: A formula, such as "1", for each component's logit of an excess zero.
        nodes: Quadrature nodes for each random effect. 1 is the Laplace approximation, and "auto"
            takes enough to be within 0.01 of the exact log-likelihood.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[1, 8], [3, 12]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Poisson(1)), data)
        >>> fit.curves()[0].round(3).tolist()
        [2.0, 10.0]
    """

    proportional = True

    def canonical(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return eta, eta.clamp_max(300).exp()

    def scoring(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        expected = exposure * eta.clamp_max(300).exp()
        return values - expected, expected

    def log_prob(self, block: Block) -> Tensor:
        if not (self.level and self.plain):
            return super().log_prob(block)
        # The expected counts sum to the total, so no unit needs an η of its own.
        shape = self.shape(block)
        totals = self.totals(block)
        fixed = contract(block.values, shape) + (self.base_measure(block) - totals)
        return torch.addcmul(fixed, totals, self.log_level(block, shape))

    def moments(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        mean = eta.exp()
        return mean, mean

    def draw(self, block: Block, eta: Tensor, generator: np.random.Generator) -> np.ndarray:
        return generator.poisson(eta.exp().cpu().numpy())
