"""Finite mixtures for repeated measurements, on PyTorch.

Names are imported when first used, so that `torchmix --help` does not wait for torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._core.version import __version__ as __version__

if _TYPE_CHECKING:
    from . import covariances, means, simulate, transforms
    from ._core.errors import TorchmixError, TorchmixWarning
    from ._model import Mixture
    from .analysis._analyze import analyze
    from .analysis._result import Analysis
    from .components._custom import CustomGroup
    from .components._gaussian import Gaussian
    from .components._joint import Joint
    from .components._noise import NormalNoise, UniformNoise
    from .components._student import StudentT
    from .components._survival import Survival
    from .covariances._random import RandomEffects
    from .data._profiles import Profiles
    from .data._read import read
    from .families._binomial import Binomial
    from .families._censored import Censored
    from .families._negative_binomial import NegativeBinomial
    from .families._ordinal import Ordinal
    from .families._poisson import Poisson
    from .fitting._trainer import EMTrainer
    from .meaning._enrichment import enrichment
    from .meaning._relate import relate
    from .results._fit import Fit
    from .results._saved import load
    from .results._scores import Prediction
    from .selection._bootstrap import bmv, stability
    from .selection._select import Selection, select
    from .selection._tests import bootstrap_test, likelihood_ratio_test

_HOMES = {
    "Analysis": "analysis._result",
    "Binomial": "families._binomial",
    "Censored": "families._censored",
    "CustomGroup": "components._custom",
    "EMTrainer": "fitting._trainer",
    "Fit": "results._fit",
    "Gaussian": "components._gaussian",
    "Joint": "components._joint",
    "Mixture": "_model",
    "NegativeBinomial": "families._negative_binomial",
    "NormalNoise": "components._noise",
    "Ordinal": "families._ordinal",
    "Poisson": "families._poisson",
    "Prediction": "results._scores",
    "Profiles": "data._profiles",
    "RandomEffects": "covariances._random",
    "Selection": "selection._select",
    "StudentT": "components._student",
    "Survival": "components._survival",
    "TorchmixError": "_core.errors",
    "TorchmixWarning": "_core.errors",
    "UniformNoise": "components._noise",
    "analyze": "analysis._analyze",
    "bmv": "selection._bootstrap",
    "bootstrap_test": "selection._tests",
    "enrichment": "meaning._enrichment",
    "likelihood_ratio_test": "selection._tests",
    "load": "results._saved",
    "read": "data._read",
    "relate": "meaning._relate",
    "select": "selection._select",
    "stability": "selection._bootstrap",
}
_MODULES = ("covariances", "means", "simulate", "transforms", "lightning", "sklearn")

__all__ = [
    "Analysis", "Binomial", "Censored", "CustomGroup", "EMTrainer", "Fit", "Gaussian", "Joint",
    "Mixture", "NegativeBinomial", "NormalNoise", "Ordinal", "Poisson", "Prediction", "Profiles",
    "RandomEffects", "Selection", "StudentT", "Survival", "TorchmixError", "TorchmixWarning",
    "UniformNoise", "analyze", "bmv", "bootstrap_test", "covariances", "enrichment",
    "likelihood_ratio_test", "load", "means", "read", "relate", "select", "simulate", "stability",
    "transforms",
]  # fmt: skip

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module 'torchmix' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
