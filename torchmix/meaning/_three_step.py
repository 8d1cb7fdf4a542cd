"""Corrections for misclassification, given the posterior and the labels.

With D[k, j] = P(label j | class k): Bolck, Croon and Hagenaars's weights for an outcome, and
Vermunt's likelihood for predictors. Each also gives the derivatives that its variance needs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

_ITERATIONS = 500
_NOTHING = 1e-30  # what the floor of the posterior leaks between separate classes
_FLAT = 1e-7  # information for each unit, along an axis of the orthonormal design


class Classification(NamedTuple):
    """Of the usable units. One that lacks the variable has the weight 0, and so no part in D.

    That is right if whether it is missing depends on the clustered values, as the mixture assumes.
    """

    components: np.ndarray  # the fit's number of each class
    posterior: np.ndarray  # [n, K]
    labels: np.ndarray
    weights: np.ndarray

    @property
    def indicators(self) -> np.ndarray:
        return self.labels[:, None] == np.arange(len(self.components))

    @property
    def sizes(self) -> np.ndarray:
        return self.weights @ self.posterior

    def error_rates(self) -> np.ndarray:
        """D"""
        counts = (self.posterior.T * self.weights) @ self.indicators
        return np.asarray(counts / counts.sum(1, keepdims=True).clip(1e-300))

    def shares(self, rates: np.ndarray) -> np.ndarray:
        """[n, K]: what each unit's value, times its weight, adds to each class's mean."""
        shares = np.linalg.inv(rates)[self.labels]
        return np.asarray(shares / (self.weights @ shares))


class Corrected(NamedTuple):
    classes: Classification
    estimates: np.ndarray  # [m]
    by_weight: np.ndarray  # [n, m], the derivatives by each unit's weight while D is held
    by_rate: np.ndarray  # [m, K, K], those by D
    infinite: bool = False  # the likelihood has its maximum at infinity


def class_means(classes: Classification, values: np.ndarray, rates: np.ndarray) -> Corrected:
    """Of each column of `values` [n, c], in the order column, class."""
    shares = classes.shares(rates)
    sizes = classes.sizes
    means = (values.T * classes.weights) @ shares
    means[np.abs(means) < _NOTHING * np.abs(values).max()] = 0
    by_weight = ((values[:, :, None] - means) * shares[:, None]).reshape(len(values), -1)
    gaps = (means[:, :, None] - means[:, None]) * sizes / sizes[:, None]
    by_rate = np.einsum("ckl,jk->cklj", gaps, np.linalg.inv(rates))
    return Corrected(classes, means.ravel(), by_weight, by_rate.reshape(-1, *rates.shape))


def class_logits(
    classes: Classification, design: np.ndarray, rates: np.ndarray, reference: int
) -> Corrected:
    """In the order class, column of `design`, without the reference."""
    model = _LabelModel(classes, design, rates, reference)
    found = scipy.optimize.minimize(
        model.loss,
        np.zeros(len(model.others) * design.shape[1]),
        jac=lambda logits: -classes.weights @ model.scores(logits) / model.total,
        hess=lambda logits: model.information(logits) / model.total,
        method="trust-exact",
        options={"gtol": 1e-10, "maxiter": _ITERATIONS},
    )
    information = model.information(found.x)
    inverse = np.linalg.pinv(information, 1e-14, hermitian=True)
    infinite = bool(np.linalg.eigvalsh(information)[0] < _FLAT * model.total)
    by_rate = np.tensordot(inverse, model.score_by_rate(found.x), 1)
    return Corrected(classes, found.x, model.scores(found.x) @ inverse, by_rate, infinite)


class _LabelModel:
    """P(label j | x) = Σ_k π_k(x) D[k, j], where π is a multinomial logit."""

    def __init__(
        self, classes: Classification, design: np.ndarray, rates: np.ndarray, reference: int
    ) -> None:
        self.classes = classes
        self.design = design
        self.rates = rates.clip(1e-300)
        self.total = classes.weights.sum()
        self.others = np.delete(np.arange(len(rates)), reference)
        self.log_rates = np.log(self.rates).T[classes.labels]

    def _log_prior(self, logits: np.ndarray) -> np.ndarray:
        scores = np.zeros(self.log_rates.shape)
        scores[:, self.others] = self.design @ logits.reshape(len(self.others), -1).T
        return np.asarray(scipy.special.log_softmax(scores, 1))

    def _chances(self, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the classes, before and after seeing the label."""
        log_prior = self._log_prior(logits)
        return np.exp(log_prior), scipy.special.softmax(log_prior + self.log_rates, 1)

    def _by_column(self, by_class: np.ndarray) -> np.ndarray:
        products = by_class[:, self.others, None] * self.design[:, None]
        return products.reshape(len(by_class), -1)

    def loss(self, logits: np.ndarray) -> float:
        each = scipy.special.logsumexp(self._log_prior(logits) + self.log_rates, 1)
        return float(-self.classes.weights @ each / self.total)

    def scores(self, logits: np.ndarray) -> np.ndarray:
        before, after = self._chances(logits)
        return self._by_column(after - before)

    def information(self, logits: np.ndarray) -> np.ndarray:
        before, after = (self._spread(chances) for chances in self._chances(logits))
        return before - after

    def _spread(self, chances: np.ndarray) -> np.ndarray:
        """Σ weight · Cov(class indicators) ⊗ x x'"""
        weights = self.classes.weights
        own = ((self.design.T * (weights * chances[:, k])) @ self.design for k in self.others)
        means = self._by_column(chances)
        return np.asarray(scipy.linalg.block_diag(*own) - (means.T * weights) @ means)

    def score_by_rate(self, logits: np.ndarray) -> np.ndarray:
        """[parameters, K, K]"""
        after = self._chances(logits)[1]
        of_label = self.classes.indicators * self.classes.weights[:, None]
        own = np.eye(len(self.rates))
        slopes = [
            self._by_column((own[k] - after) * after[:, k, None]).T @ of_label
            for k in range(len(own))
        ]
        return np.stack(slopes, 1) / self.rates
