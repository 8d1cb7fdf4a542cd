"""Values that are independent given a predictor η = mean + shared + random effects.

A family defines `log_density`, `moments`, `draw` and `guess`. Autograd and the quadrature give the
rest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from .._core.layer import Estimate
from .._core.linalg import times
from ..covariances._random import RandomEffects, as_effects
from ..design._blocks import Block
from ..design._summary import DataSummary
from ..means._base import Mean
from ._group import Group, PredictedEffects
from ._predictor import Predictor
from ._quadrature import Mode, Quadrature, find_mode, shifted

Random = RandomEffects | Sequence[RandomEffects] | None


class Generalized(Group):
    """Its curves are those of a typical unit, whose random effects are zero."""

    predictor: Predictor
    random: RandomEffects | None
    quadrature: Quadrature | None
    infinite_cause = "all its counts are zero there, or as low as they can be"

    def __init__(
        self, n_components: int, predictor: Predictor, random: Random, nodes: int | str
    ) -> None:
        super().__init__(n_components)
        effects = as_effects(random)
        if len(effects) > 1 or any(each.level != "unit" for each in effects):
            raise TorchmixError(
                f"{type(self).__name__} takes one RandomEffects, at the level of the unit. Nested "
                "effects need Gaussian or StudentT."
            )
        if not effects and nodes != "auto":
            raise TorchmixError("nodes= sets the quadrature of random effects. Give random= too.")
        self.predictor = predictor
        self.covariance = None
        self.effects = effects
        self.random = effects[0] if effects else None
        self.quadrature = Quadrature(nodes) if effects else None
        self.nodes = nodes

    @property
    def mean(self) -> Mean:
        return self.predictor.mean

    @property
    def shared(self) -> str | None:
        return self.predictor.shared

    # What a family defines. η is [..., S, K, n or 1, m], and a missing value is held as 0.

    def log_density(self, block: Block, eta: Tensor) -> Tensor:
        """[..., S, K, n, m], of each of `block.values`."""
        raise NotImplementedError

    def moments(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each value, in the user's units."""
        raise NotImplementedError

    def draw(self, block: Block, eta: Tensor, generator: np.random.Generator) -> np.ndarray:
        """[K, n, m] values, for one start's η [K, n, m]."""
        raise NotImplementedError

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        """η from the values alone, and its information, to start from."""
        raise NotImplementedError

    # What it may override.

    def exposure(self, block: Block) -> Tensor:
        """[n, m], 0 where a value is missing."""
        return block.mask

    def derivatives(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the information of each value's η; 0 if it is missing. Differentiable."""
        tracked = torch.is_grad_enabled()
        with torch.enable_grad():
            shift = eta.new_zeros(*eta.shape[:2], len(block), block.length).requires_grad_()
            total = (self.log_density(block, eta + shift) * block.mask).sum()
            (score,) = torch.autograd.grad(total, shift, create_graph=True)
            (curvature,) = torch.autograd.grad(score.sum(), shift, create_graph=tracked)
        return score if tracked else score.detach(), curvature.abs()

    def eta(self, block: Block) -> Tensor:
        """Without the random effects."""
        return self.predictor(block)

    # The values given η. Zero inflation changes these.

    def log_given(self, block: Block, eta: Tensor) -> Tensor:
        """[..., S, K, n]"""
        return (self.log_density(block, eta) * block.mask).sum(-1)

    def slopes(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        return self.derivatives(block, eta)

    def expected(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        return self.moments(block, eta)

    # The group.

    def freeze(self, summary: DataSummary) -> None:
        self.predictor.freeze(summary, constant_first=self.level)
        if self.random is not None and self.quadrature is not None:
            self.random.freeze(summary)
            self.quadrature.freeze(self.random.size)

    def reset(self, starts: int, like: Tensor) -> None:
        shape = (starts, self.n_components)
        self.predictor.reset(shape, like)
        if self.random is not None and self.quadrature is not None:
            self.random.reset(shape, like)
            self.quadrature.reset(like)

    def spread(self, block: Block) -> Sequence[Tensor]:
        """The columns of Z L, each [S, K, n, m]."""
        if self.random is None:
            return []
        design = block.input(self.random, "design")
        columns = self.random.factor().mT @ design.flatten(0, 1).T
        return columns.unflatten(-1, design.shape[:2]).unbind(2)

    def mode(self, block: Block) -> Mode:
        return find_mode(self, block, self.eta(block), self.spread(block), order=1)

    def own_eta(self, block: Block) -> Tensor:
        """With each unit's likeliest effects."""
        return self.mode(block).eta if self.effects else self.eta(block)

    def integrated(self, block: Block, order: int) -> tuple[Tensor, Mode]:
        """`log_prob` with random effects, differentiable up to `order`."""
        assert self.quadrature is not None
        spread = self.spread(block)
        mode = find_mode(self, block, self.eta(block), spread, order)
        return self.quadrature.at_nodes(self, block, spread, mode)[1].logsumexp(0), mode

    def log_prob(self, block: Block) -> Tensor:
        if self.effects:
            return self.integrated(block, order=1 + torch.is_grad_enabled())[0]
        return self.log_given(block, self.eta(block))

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        if self.quadrature is None:
            return self.expected(block, self.eta(block))
        eta, terms = self.quadrature.at_nodes(self, block, self.spread(block), self.mode(block))
        chances = terms.softmax(0).unsqueeze(-1)
        means, variances = self.expected(block, eta)
        mean = (chances * means).sum(0)
        return mean, (chances * (variances + (means - mean).square())).sum(0)

    def trajectory(self, block: Block) -> Tensor:
        return self.expected(block, self.own_eta(block))[0]

    def residuals(self, block: Block) -> Tensor:
        """Pearson's, given each unit's likeliest effects."""
        mean, variance = self.expected(block, self.own_eta(block))
        return (block.raw.to(block.mask) - mean) * variance.clamp_min(1e-12).rsqrt()

    def predicted_effects(self, block: Block) -> list[PredictedEffects]:
        if self.random is None:
            return []
        scale = self.predictor.frozen.scaling.scale
        mode = self.mode(block)
        inner = times(self.random.factor().unsqueeze(2), torch.stack(mode.effects, -1))
        effects = inner @ self.random.to_user.T * scale
        return [PredictedEffects(effects.unsqueeze(-2), (mode.eta - self.eta(block)) * scale)]

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        spread = self.spread(block)
        effects = [block.mask.new_tensor(generator.standard_normal(len(block))) for _ in spread]
        eta = shifted(self.eta(block), spread, effects)[0].expand(-1, len(block), -1)
        return block.mask.new_tensor(self.draw(block, eta, generator))

    def estimates(self) -> list[Estimate]:
        found = self.predictor.estimates()
        if self.random is None:
            return found
        scale = self.predictor.frozen.scaling.scale
        return found + self.random.estimates(scale, self.random.root.new_ones(1, 1, 1))

    def linearized(self, block: Block) -> Tensor:
        return self.guess(block.values, self.exposure(block))[0] * block.mask
