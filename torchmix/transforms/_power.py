"""Power transforms, with one parameter λ."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from .._core.layer import Estimate
from ..design._layout import Layout
from ._base import Transform, TransformFacts

_LIMIT = 10.0
_NEARLY_ZERO = 1e-6
_BELOW_DATA = 1e-6  # the smallest result of a Box-Cox, as a share of the smallest value
_TRIED = np.linspace(-2, 3, 21)


class PowerFacts(TransformFacts):
    middle: float  # the median, relative to which powers are taken so that they keep their digits


class Power(Transform):
    frozen: PowerFacts
    exponent: Tensor

    def place(self, facts: TransformFacts, sample: np.ndarray) -> TransformFacts:
        return PowerFacts(**vars(facts), middle=float(np.median(facts.reference)))

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        # It starts at the λ that makes all values together most nearly normal.
        tried = like.new_tensor(_TRIED)
        self.stack("exponent", tried[:1], shape, tied=True)
        self.put("exponent", tried.view(-1, 1, 1))
        best = self.at(self.reference)[1].sum(-1).nan_to_num(-torch.inf).argmax(0)
        self.stack("exponent", tried[best], shape, tied=True, lower=-_LIMIT, upper=_LIMIT)

    def estimates(self) -> list[Estimate]:
        edge = self.exponent.abs() >= _LIMIT
        return [Estimate(["lambda"], self.exponent, tied=True, boundary=edge)]


class BoxCox(Power, saved_as="transforms.BoxCox"):
    """h(y) ∝ (y^λ - 1) / λ for positive values, which is log y at λ = 0.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[1, 10], [10, 100], [100, 1000]])
        >>> group = tm.Gaussian(1, transform=tm.transforms.BoxCox())
        >>> fit = tm.EMTrainer().fit(tm.Mixture(group), data)
        >>> fit.curves()[0].round().tolist()  # medians, here geometric means
        [10.0, 100.0]
    """

    def check(self, layout: Layout) -> None:
        table = layout.table
        for where, chunk in table.chunks():
            if (bad := chunk <= 0).any():
                place, value = table.first(where, bad)
                raise TorchmixError(
                    f"BoxCox needs positive values, and {place} holds {value:g}. Use YeoJohnson "
                    "or Spline, which take any."
                )

    def bounds(self) -> tuple[float, float]:
        return max(self.frozen.lower, _BELOW_DATA * self.frozen.low), self.frozen.upper

    def features(self, values: Tensor) -> Tensor:
        return (values / self.frozen.middle).log().unsqueeze(-2)

    def raw(self, features: Tensor) -> tuple[Tensor, Tensor]:
        logs = features[..., 0, :]
        log_slope = (self.exponent - 1) * logs - float(np.log(self.frozen.middle))
        return _power(self.exponent, logs), log_slope

    def raw_slopes(self, features: Tensor) -> tuple[Tensor, Tensor]:
        logs = features[..., 0, :]
        return _power_slope(self.exponent, logs).unsqueeze(2), logs


class YeoJohnson(Power, saved_as="transforms.YeoJohnson"):
    """h(y) ∝ ((1 + y)^λ - 1) / λ for y ≥ 0, and -((1 - y)^(2 - λ) - 1) / (2 - λ) below.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 9], [9, 99], [99, 999]])
        >>> group = tm.Gaussian(1, transform=tm.transforms.YeoJohnson())
        >>> tm.EMTrainer().fit(tm.Mixture(group), data).curves()[0].round().tolist()
        [9.0, 99.0]
    """

    def _middles(self) -> tuple[float, float]:
        """The logs of the median's positive and negative part, plus one."""
        middle = self.frozen.middle
        return float(np.log1p(max(middle, 0))), float(np.log1p(max(-middle, 0)))

    def features(self, values: Tensor) -> Tensor:
        above, below = self._middles()
        positive = values.where(values >= 0, 0.0)
        return torch.stack([positive.log1p() - above, (positive - values).log1p() - below], -2)

    def raw(self, features: Tensor) -> tuple[Tensor, Tensor]:
        up, down = features.unbind(-2)
        exponent = self.exponent
        above, below = self._middles()
        rising = _power(exponent, up) * ((exponent - 2) * below).exp()
        falling = _power(2 - exponent, down) * (-exponent * above).exp()
        return rising - falling, (exponent - 1) * (up - down) - (above + below)

    def raw_slopes(self, features: Tensor) -> tuple[Tensor, Tensor]:
        up, down = features.unbind(-2)
        exponent = self.exponent
        above, below = self._middles()
        rising = _power_slope(exponent, up, below) * ((exponent - 2) * below).exp()
        falling = _power_slope(2 - exponent, down, above) * (-exponent * above).exp()
        return (rising + falling).unsqueeze(2), up - down


def _off_zero(exponent: Tensor) -> Tensor:
    return exponent + 2 * _NEARLY_ZERO * (exponent.abs() < _NEARLY_ZERO).to(exponent)


def _power(exponent: Tensor, logs: Tensor) -> Tensor:
    exponent = _off_zero(exponent)
    return (exponent * logs).expm1() / exponent


def _power_slope(exponent: Tensor, logs: Tensor, times_power: float = 0.0) -> Tensor:
    """The derivative of `_power` by the exponent, plus a multiple of `_power` itself."""
    exponent = _off_zero(exponent)
    power = _power(exponent, logs)
    return torch.addcmul((logs - power) / exponent, power, logs + times_power)
