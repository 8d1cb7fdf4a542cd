"""Increasing transforms h of the values, such that h(y) follows the normal or t model."""

from ._power import BoxCox, YeoJohnson
from ._spline import Spline

__all__ = ["BoxCox", "Spline", "YeoJohnson"]
