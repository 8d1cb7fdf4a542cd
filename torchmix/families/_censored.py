"""Normal scores with a floor or a ceiling."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError, number, warn
from .._core.layer import LOG_2PI, Estimate
from ..components._generalized import Generalized, Random
from ..components._predictor import Predictor
from ..covariances._independent import Spherical
from ..design._blocks import Block
from ..design._layout import Layout
from ..design._summary import DataSummary
from ..means._base import Mean
from ._tails import FAR, cdf, log_cdf, pdf

_ROUNDING = 2e-7  # a value in single precision is only this close to its bound


class Censored(Generalized, saved_as="Censored"):
    """y = min(max(y*, lower), upper), with y* | k ~ N(mean_k + W γ + Z b, σ_k²).

    A value at a bound counts by its tail probability. The coefficients are those of y*, and a
    curve is the expected y of a unit whose random effects are zero.

    Args:
        lower, upper: The bounds. Either may be None.
        covariance: `Spherical(tied=True)` gives the components one σ.

    The other arguments are those of `Poisson`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[6, 8], [8, 10], [10, 10]])
        >>> group = tm.Censored(1, tm.means.Constant(), lower=0, upper=10)
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc["Intercept", "estimate"].round(1).item()  # the values' mean is 8.7
        9.7
    """

    covariance: Spherical
    infinite_cause = "all its values lie at a bound there"

    def __init__(
        self,
        n_components: int,
        mean: Mean | None = None,
        lower: float | None = None,
        upper: float | None = None,
        random: Random = None,
        shared: str | None = None,
        *,
        covariance: Spherical | None = None,
        nodes: int | str = "auto",
    ) -> None:
        super().__init__(n_components, Predictor(mean, shared), random, nodes)
        self.lower = None if lower in (None, -math.inf) else number("lower", lower, -math.inf)
        low = -math.inf if self.lower is None else self.lower
        self.upper = None if upper in (None, math.inf) else number("upper", upper, low)
        self._bounds = low, math.inf if self.upper is None else self.upper
        if self.lower is None and self.upper is None:
            raise TorchmixError("Censored needs a bound. Give lower=, upper= or both.")
        covariance = Spherical() if covariance is None else covariance
        if not (isinstance(covariance, Spherical) and covariance.spherical):
            raise TorchmixError(
                f"Censored takes covariance=Spherical(), tied or not, and not {covariance!r}. Use "
                "random= for dependence within a unit."
            )
        self.covariance = covariance.fresh()

    def bounds(self) -> tuple[float, float]:
        return self._bounds

    def atoms(self) -> tuple[float, ...]:
        return tuple(bound for bound in self._bounds if math.isfinite(bound))

    def _inset(self, share: float) -> tuple[float, float]:
        """The bounds, each moved inwards by a share of its size."""
        low, high = self._bounds
        return low * (1 + math.copysign(1, low) * share), high * (
            1 - math.copysign(1, high) * share
        )

    def check(self, layout: Layout) -> None:
        low, high = self.bounds()
        least, most = self._inset(-_ROUNDING)
        table = layout.table
        for where, chunk in table.chunks():
            if (bad := (chunk < least) | (chunk > most)).any():
                place, value = table.first(where, bad)
                raise TorchmixError(
                    f"{place} holds {value:g}, outside the bounds {low:g} to {high:g}. Correct "
                    "it, declare it with missing= if it is a code, or change lower= or upper=."
                    + " The bounds apply after preprocessing."
                    * bool(table.steps)
                )

    def freeze(self, summary: DataSummary) -> None:
        super().freeze(summary)
        self.covariance.freeze(summary)
        low, high = self._inset(_ROUNDING)
        least, most = summary.value_range
        if low < least and most < high:
            warn(
                f"No value lies at a bound: they run from {least:g} to {most:g}. None is censored."
            )

    def reset(self, starts: int, like: Tensor) -> None:
        super().reset(starts, like)
        self.covariance.reset((starts, self.n_components), like)

    def _side(self, block: Block) -> Tensor:
        """[n, m]: 1 at the lower bound, -1 at the upper, and else 0."""
        low, high = self._inset(_ROUNDING)
        raw = block.raw
        return block.memo(
            (self.key, "side"), lambda: (raw <= low).to(block.mask) - (raw >= high).to(block.mask)
        )

    def _deviation(self) -> Tensor:
        return self.covariance.variance.sqrt().unsqueeze(-1)

    def log_density(self, block: Block, eta: Tensor) -> Tensor:
        side = self._side(block)
        deviation = self._deviation()
        z = (block.values - eta) / deviation
        # A probability has no Jacobian, and one is subtracted for every value.
        tail = log_cdf(side * z) + (block.dataset.one * block.scale).log()
        return torch.where(side == 0, -0.5 * z.square() - (deviation.log() + LOG_2PI / 2), tail)

    def derivatives(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        side = self._side(block)
        deviation = self._deviation()
        z = (block.values - eta) / deviation
        inward = side * z
        near = inward.clamp_min(-FAR)
        hazard = pdf(near) / cdf(near)
        score = torch.where(side == 0, z, -side * (hazard + near - inward))
        information = torch.where(side == 0, 1.0, hazard * (hazard + near))
        return score * (block.mask / deviation), information * (block.mask / deviation.square())

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        return values, exposure

    def _latent(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of y*, in the user's units."""
        center, scale = self.predictor.center_and_scale(block)
        return eta * scale + center, self._deviation() * scale

    def moments(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        center, deviation = self._latent(block, eta)
        finite = np.clip(self.bounds(), -1e100, 1e100).tolist()
        a, b = (((bound - center) / deviation).clamp(-FAR, FAR) for bound in finite)
        first = a * cdf(a) + b * cdf(-b) + pdf(a) - pdf(b)
        inside = cdf(b) - cdf(a) + a * pdf(a) - b * pdf(b)
        second = a.square() * cdf(a) + b.square() * cdf(-b) + inside
        mean = (center + deviation * first).clamp(*finite)
        return mean, deviation.square() * (second - first.square()).clamp_min(0)

    def draw(self, block: Block, eta: Tensor, generator: np.random.Generator) -> np.ndarray:
        center, deviation = (each[0].cpu().numpy() for each in self._latent(block, eta[None]))
        return generator.normal(center, deviation).clip(*self.bounds())

    def curve(self, block: Block) -> Tensor:
        return self.moments(block, self.predictor(block))[0]

    def estimates(self) -> list[Estimate]:
        return super().estimates() + self.covariance.estimates(self.predictor.frozen.scaling.scale)
