"""Distributions of a value given its linear predictor, one in each file."""

from ._binomial import Binomial
from ._negative_binomial import NegativeBinomial
from ._poisson import Poisson

__all__ = ["Binomial", "NegativeBinomial", "Poisson"]
