"""Negative binomial counts."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._core.errors import TorchmixError, one_of
from .._core.layer import Estimate
from ..components._generalized import Random
from ..design._blocks import Block
from ..means._base import Mean
from ._zero_inflation import Inflatable

_LOWEST, _HIGHEST = math.log(1e-3), math.log(1e6)  # of the size, 1 / dispersion


class NegativeBinomial(Inflatable, saved_as="NegativeBinomial"):
    """Counts with mean μ as for `Poisson`, whose arguments it takes, and variance μ + φ μ².

    Each component has its own φ. With `dispersion="abundance"` and `level=True`, each unit has
    φ = a + b / (its mean count) in every component, so that genes do not cluster by their level.

    Example:
        >>> import torchmix as tm
        >>> data = tm.simulate.counts(400, 1, abundance=50, dispersion=0.1)
        >>> group = tm.NegativeBinomial(1, size_factors="size", level=True)
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters()
        >>> table.query("name == 'dispersion'")["estimate"].round(1).item()
        0.1
    """

    log_size: Tensor  # of each component; or -log a and -log b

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
        dispersion: str = "component",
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
            zero_inflation=zero_inflation,
            nodes=nodes,
        )
        self.dispersion = one_of("dispersion", dispersion, ["component", "abundance"])
        self.trended = dispersion == "abundance"
        if self.trended and not self.level:
            raise TorchmixError(
                "dispersion='abundance' follows each unit's own level. Give level=True too."
            )

    def reset(self, starts: int, like: Tensor) -> None:
        super().reset(starts, like)
        initial = like.new_tensor([math.log(5), 0.0][: 1 + self.trended])
        shape = (starts, self.n_components)
        self.stack("log_size", initial, shape, tied=self.trended, lower=_LOWEST, upper=_HIGHEST)

    def dispersion_terms(self, block: Block) -> tuple[Tensor, Tensor]:
        """a, and b over each unit's mean count."""
        constant, slope = (-self.log_size).exp().chunk(2, -1)
        return constant, slope * (block.counts.clamp_min(1) / self.totals(block).clamp_min(1))

    def log_sizes(self, block: Block) -> Tensor:
        """[S, K, n], or what broadcasts to that."""
        if not self.trended:
            return self.log_size
        constant, falling = self.dispersion_terms(block)
        return -(constant + falling).log()

    def canonical(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return _canonical(eta, self.log_size.unsqueeze(-1))

    def scoring(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        return _scoring(values, exposure, eta, self.log_size.unsqueeze(-1))

    def derivatives(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        return _scoring(block.values, block.mask, eta, self.log_sizes(block).unsqueeze(-1))

    def rising(self, block: Block) -> Tensor:
        """[S, K, n, m], log Γ(y + θ) - log Γ(θ)."""
        size = self.log_sizes(block).exp()
        if self.trended:
            return (block.values + size.unsqueeze(-1)).lgamma() - size.lgamma().unsqueeze(-1)
        distinct, which = self.distinct(block)
        return ((distinct + size).lgamma() - size.lgamma())[..., which]

    def log_density(self, block: Block, eta: Tensor) -> Tensor:
        natural, cumulant = _canonical(eta, self.log_sizes(block).unsqueeze(-1))
        without_eta = self.rising(block) + self.base_of_values(block)
        return block.values * natural - cumulant + without_eta

    def log_prob(self, block: Block) -> Tensor:
        if self.trended:
            return self.log_given(block, self.eta(block))
        log_prob = super().log_prob(block)
        return log_prob + self.rising(block).sum(-1) if self.plain else log_prob

    def distinct(self, block: Block) -> tuple[Tensor, Tensor]:
        """The distinct counts, and each value's position among them. lgamma is slow."""
        return block.memo("distinct", lambda: block.values.detach().unique(return_inverse=True))

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        eta, information = super().guess(values, exposure)
        return eta, information / (1 + eta.exp() / 5)

    def moments(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        mean = eta.exp()
        return mean, mean + mean**2 / self.log_sizes(block).exp().unsqueeze(-1)

    def draw(self, block: Block, eta: Tensor, generator: np.random.Generator) -> np.ndarray:
        size = self.log_sizes(block)[0].exp().unsqueeze(-1).cpu().numpy()
        return generator.poisson(generator.gamma(size, eta.exp().cpu().numpy() / size))

    def estimates(self) -> list[Estimate]:
        names = ["dispersion", "dispersion:1/abundance"][: 1 + self.trended]
        edge = (self.log_size <= _LOWEST) | (self.log_size >= _HIGHEST - 2)
        dispersion = Estimate(names, (-self.log_size).exp(), "log", self.trended, edge)
        return [*super().estimates(), dispersion]


def _canonical(eta: Tensor, log_size: Tensor) -> tuple[Tensor, Tensor]:
    odds = eta - log_size
    rest = logsigmoid(-odds)
    return rest + odds, -log_size.exp() * rest


def _scoring(
    values: Tensor, exposure: Tensor, eta: Tensor, log_size: Tensor
) -> tuple[Tensor, Tensor]:
    expected = (values + exposure * log_size.exp()) * (eta - log_size).sigmoid()
    return values - expected, expected * (log_size - eta).sigmoid()
