"""A scikit-learn estimator. It needs the extra `sklearn`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ._core.errors import TorchmixError, one_of
from ._model import Mixture
from .components._gaussian import Gaussian
from .components._noise import NormalNoise, UniformNoise
from .components._student import StudentT
from .data._profiles import Profiles
from .families._binomial import Binomial
from .families._censored import Censored
from .families._negative_binomial import NegativeBinomial
from .families._ordinal import Ordinal
from .families._poisson import Poisson
from .fitting._trainer import EMTrainer
from .results._scores import Prediction

__all__ = ["MixtureEstimator"]

_FAMILIES: dict[str, Any] = {
    "gaussian": Gaussian,
    "student-t": StudentT,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "binomial": Binomial,
    "censored": Censored,
    "ordinal": Ordinal,
}
_NOISE = {"uniform": UniformNoise, "normal": NormalNoise}


class MixtureEstimator(DensityMixin, BaseEstimator):
    """Clusters the rows of a matrix, in which NaN marks a missing value.

    Args:
        n_components: The number of clusters.
        mean: A layer of `torchmix.means`.
        covariance: A layer of `torchmix.covariances`.
        random: Random effects.
        family: "gaussian", "student-t", "poisson", "negative-binomial", "binomial", "censored"
            or "ordinal".
        family_options: Further arguments of that group, such as {"level": True}.
        noise: "uniform" or "normal" adds a last component for outliers.
        time: A time for each column. The default is 0, 1, 2, ...
        trainer: An `EMTrainer`.
        random_state: The seed, if not the trainer's.

    Attributes:
        fit_: The `torchmix.Fit`.
        labels_, weights_, converged_: As in that fit.

    Example:
        >>> import torchmix as tm
        >>> from torchmix.sklearn import MixtureEstimator
        >>> X = [[0, 1], [1, 0], [1, 2], [8, 9], [9, 8], [9, 10]]
        >>> estimator = MixtureEstimator(2, trainer=tm.EMTrainer(starts=2), random_state=0)
        >>> estimator.fit(X).predict_proba([[1, float("nan")]]).shape
        (1, 2)
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        mean: Any = None,
        covariance: Any = None,
        random: Any = None,
        family: str = "gaussian",
        family_options: dict[str, Any] | None = None,
        noise: str | None = None,
        time: Any = None,
        trainer: EMTrainer | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.mean = mean
        self.covariance = covariance
        self.random = random
        self.family = family
        self.family_options = family_options
        self.noise = noise
        self.time = time
        self.trainer = trainer
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _profiles(self, X: Any, *, fitting: bool = False) -> Profiles:
        if not fitting:
            check_is_fitted(self)
        values = validate_data(
            self,
            X,
            reset=fitting,
            dtype=np.float64,
            ensure_all_finite="allow-nan",
            ensure_min_samples=1 + fitting,
        )
        return Profiles.from_matrix(values, time=self.time)

    def fit(self, X: Any, y: Any = None) -> Self:
        family = _FAMILIES[one_of("family", self.family, _FAMILIES)]
        options = {"random": self.random, **(self.family_options or {})}
        if self.covariance is not None:
            if family is Ordinal:
                raise TorchmixError("The ordinal family takes no covariance. Use random=.")
            options.setdefault("covariance", self.covariance)
        noise = [] if self.noise is None else [_NOISE[one_of("noise", self.noise, _NOISE)]()]
        trainer = self.trainer or EMTrainer()
        if (seed := self.random_state) is not None:
            if not isinstance(seed, (int, np.integer)):
                seed = check_random_state(seed).randint(2**31)
            trainer = replace(trainer, seed=int(seed))
        model = Mixture(family(self.n_components, self.mean, **options), *noise)
        self.fit_ = trainer.fit(model, self._profiles(X, fitting=True))
        self.labels_ = self.fit_.labels.to_numpy()
        self.weights_ = self.fit_.weights
        self.converged_ = self.fit_.converged
        return self

    def _predict(self, X: Any) -> Prediction:
        data = self._profiles(X)
        return self.fit_.predict(data)

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        return self.fit(X).labels_

    def predict(self, X: Any) -> np.ndarray:
        return self._predict(X).labels.to_numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        return self._predict(X).probabilities.to_numpy()

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-density of each row."""
        data = self._profiles(X)
        return self.fit_.model.log_prob(data).detach().cpu().numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-density of the rows."""
        return float(self.score_samples(X).mean())

    def aic(self, X: Any) -> float:
        return -2 * self._predict(X).log_likelihood + 2 * self.fit_.n_parameters

    def bic(self, X: Any) -> float:
        """With n the number of observed values, as in `Fit.bic`."""
        scores = self._predict(X)._scores
        return -2 * scores.log_likelihood + self.fit_.n_parameters * math.log(scores.n_values)
