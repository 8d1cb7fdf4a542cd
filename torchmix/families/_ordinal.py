"""Ordered categories."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from .._core.errors import one_of
from .._core.layer import Estimate
from ..components._generalized import Generalized, Random
from ..components._predictor import Predictor
from ..design._blocks import Block
from ..design._categories import Categories, find_categories, refuse_unseen
from ..design._layout import Layout
from ..design._summary import DataSummary
from ..means._base import Mean
from ._tails import FAR, cdf, pdf

_BEYOND = 1e3  # stands in for the infinite outer thresholds
_LEAST_LOG_GAP = -12.0


class Ordinal(Generalized, saved_as="Ordinal"):
    """P(y ≤ c | k) = F(τ_c - mean_k - W γ - Z b), where F is the "probit" or "logit" `link`.

    The categories are the distinct values of the data. The thresholds τ are common to the group,
    and the intercept of its first component is fixed at zero. A curve is the expected value for a
    unit whose random effects are zero. The other arguments are those of `Poisson`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[1, 2], [2, 3]])
        >>> group = tm.Ordinal(1, tm.means.Constant(), link="logit")
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc[["threshold[1|2]", "threshold[2|3]"], "estimate"].round(2).tolist()
        [-1.1, 1.1]
    """

    frozen: Categories
    log_gaps: Tensor
    first_threshold: Tensor  # a parameter only if the mean has no intercept to take its place
    categories: Tensor
    scores: Tensor  # of each category, on the scale of η
    discrete = True
    infinite_cause = "all its values lie in the lowest or the highest category there"

    def __init__(
        self,
        n_components: int,
        mean: Mean | None = None,
        link: str = "probit",
        random: Random = None,
        shared: str | None = None,
        *,
        nodes: int | str = "auto",
    ) -> None:
        super().__init__(n_components, Predictor(mean, shared), random, nodes)
        self.link = one_of("link", link, ["probit", "logit"])

    def bounds(self) -> tuple[float, float]:
        return float(self.frozen.values[0]), float(self.frozen.values[-1])

    def check(self, layout: Layout) -> None:
        if self.frozen is not None:
            refuse_unseen(self.frozen, layout.table)

    def freeze(self, summary: DataSummary) -> None:
        super().freeze(summary)
        self.frozen = find_categories(summary)

    def reset(self, starts: int, like: Tensor) -> None:
        super().reset(starts, like)
        shares = self.frozen.shares
        quantile = special.ndtri if self.link == "probit" else special.logit
        thresholds = quantile(shares.cumsum()[:-1])
        shape = (starts, self.n_components)
        log_gaps = like.new_tensor(np.log(np.diff(thresholds)))
        self.stack("log_gaps", log_gaps, shape, tied=True, lower=_LEAST_LOG_GAP, upper=5.0)
        free = self.predictor.linear and self.predictor.frozen.constant is None
        self.stack("first_threshold", like.new_zeros(1), shape, tied=True, trainable=free)
        self.constant("categories", self.frozen.values, like)
        self.constant("scores", quantile(shares.cumsum() - shares / 2) - thresholds[0], like)

    def thresholds(self) -> Tensor:
        """[S, K, categories - 1]"""
        return self.first_threshold + pad(self.log_gaps.exp().cumsum(-1), (1, 0))

    def _position(self, values: Tensor) -> Tensor:
        return torch.bucketize(values.detach().contiguous(), self.categories[:-1])

    def _interval(self, block: Block) -> tuple[Tensor, Tensor]:
        """The thresholds below and above each value, [S, K, n, m]."""
        position = block.memo((self.key, "position"), lambda: self._position(block.values))
        thresholds = self.thresholds()
        below = pad(thresholds, (1, 0), value=-_BEYOND)
        above = pad(thresholds, (0, 1), value=_BEYOND)
        index = position.flatten().expand(*thresholds.shape[:2], -1)
        low, high = (
            each.gather(-1, index).unflatten(-1, position.shape) for each in (below, above)
        )
        return low, high

    def log_density(self, block: Block, eta: Tensor) -> Tensor:
        low, high = self._interval(block)
        if self.link == "probit":
            return _normal_interval(low, high, eta)[2].log()
        both = (high - eta).sigmoid() * (eta - low).sigmoid()
        return both.clamp_min(1e-100).log() + (-(low - high).expm1()).log()

    def derivatives(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._interval(block)
        if self.link == "probit":
            a, b, chance = _normal_interval(low, high, eta)
            at_low = pdf(a) / chance
            at_high = pdf(b) / chance
            score = at_low - at_high
            information = score.square() + b * at_high - a * at_low
        else:
            below = (low - eta).sigmoid()
            above = (eta - high).sigmoid()
            score = below - above
            information = below * (1 - below) + above * (1 - above)
        return score * block.mask, information * block.mask

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        return self.scores[self._position(values)], exposure / 2

    def probabilities(self, eta: Tensor) -> Tensor:
        """[..., S, K, n, m, categories]"""
        gaps = self.thresholds()[:, :, None, None] - eta.unsqueeze(-1)
        at_most = cdf(gaps) if self.link == "probit" else gaps.sigmoid()
        return pad(at_most, (0, 1), value=1.0) - pad(at_most, (1, 0))

    def moments(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        chances = self.probabilities(eta)
        mean = chances @ self.categories
        return mean, (chances @ self.categories.square() - mean.square()).clamp_min(0)

    def draw(self, block: Block, eta: Tensor, generator: np.random.Generator) -> np.ndarray:
        noise = generator.normal if self.link == "probit" else generator.logistic
        latent = noise(eta.cpu().numpy())
        return self.frozen.values[np.searchsorted(self.thresholds()[0, 0].cpu().numpy(), latent)]

    def curve(self, block: Block) -> Tensor:
        return self.moments(block, self.predictor(block))[0]

    def estimates(self) -> list[Estimate]:
        labels = self.frozen.labels
        names = [f"threshold[{low}|{high}]" for low, high in pairwise(labels)]
        merged = pad(self.log_gaps <= _LEAST_LOG_GAP + 1, (1, 0))
        thresholds = Estimate(names, self.thresholds(), tied=True, boundary=merged)
        own, *others = super().estimates()
        if (constant := self.predictor.reported_constant()) is None:
            return [own, *others, thresholds]
        own = replace(own, shifts=constant[: len(own.names)].tolist())
        return [own, *others, replace(thresholds, shifts=[1.0] * len(names))]


def _normal_interval(low: Tensor, high: Tensor, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The standardised limits, and the probability between them."""
    eta = eta.clamp(low - FAR, high + FAR)
    a = low - eta
    b = high - eta
    sign = (a + b).detach().le(0).to(a) * 2 - 1  # the lower tail has the digits
    return a, b, sign * (cdf(sign * b) - cdf(sign * a))
