"""Mean layers: the shape of a component's curve."""

from ._additive import Additive
from ._custom import Custom
from ._parametric import Constant, Free, Linear, Polynomial
from ._penalized import CyclicSpline, PSpline, ThinPlate
from ._sinusoid import Sinusoid
from ._splines import BSpline, NaturalSpline, TruncatedPower

__all__ = [
    "Additive",
    "BSpline",
    "Constant",
    "Custom",
    "CyclicSpline",
    "Free",
    "Linear",
    "NaturalSpline",
    "PSpline",
    "Polynomial",
    "Sinusoid",
    "ThinPlate",
    "TruncatedPower",
]
