"""Distributions of a value given its linear predictor, one in each file."""

from ._binomial import Binomial
from ._censored import Censored
from ._negative_binomial import NegativeBinomial
from ._ordinal import Ordinal
from ._poisson import Poisson

__all__ = ["Binomial", "Censored", "NegativeBinomial", "Ordinal", "Poisson"]
