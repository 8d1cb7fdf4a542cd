"""Covariance layers: how a unit's errors vary and covary around the curve."""

from ._arma import ARMA
from ._correlated import Exchangeable, SquaredExponential
from ._custom import Custom
from ._eigen import Eigen
from ._independent import Diagonal, Spherical
from ._markov import AR1, CAR1
from ._unstructured import CommonCorrelation, Full

__all__ = [
    "AR1",
    "ARMA",
    "CAR1",
    "CommonCorrelation",
    "Custom",
    "Diagonal",
    "Eigen",
    "Exchangeable",
    "Full",
    "Spherical",
    "SquaredExponential",
]
