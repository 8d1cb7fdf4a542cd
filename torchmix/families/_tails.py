"""The standard normal distribution, far into its tails."""

from __future__ import annotations

import math

from torch import Tensor

from .._core.layer import LOG_2PI

# Beyond this, the square of a probability would underflow in a second derivative.
FAR = 20.0


def pdf(z: Tensor) -> Tensor:
    return (-0.5 * (z.square() + LOG_2PI)).clamp_min(-700).exp()


def cdf(z: Tensor) -> Tensor:
    """With all its digits in the lower tail."""
    return (z * -math.sqrt(0.5)).erfc() / 2


def log_cdf(z: Tensor) -> Tensor:
    near = z.clamp_min(-FAR)
    return cdf(near).log() + (near.square() - z.square()) / 2
