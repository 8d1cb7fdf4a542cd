"""One EM iteration of scikit-learn and of pomegranate, from the same labels as ours."""

from __future__ import annotations

import warnings

import numpy as np
import torch

from .measure import timed


def _moments(
    values: np.ndarray, labels: np.ndarray, kind: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    members = [values[labels == k] for k in range(labels.max() + 1)]
    spread = {
        "spherical": lambda rows: rows.var(0).mean(),
        "diag": lambda rows: rows.var(0),
        "full": lambda rows: np.cov(rows.T, bias=True),
    }[kind]
    return (
        np.bincount(labels) / len(labels),
        np.array([m.mean(0) for m in members]),
        np.array([*map(spread, members)]),
    )


def scikit_learn(
    values: np.ndarray, labels: np.ndarray, kind: str, iterations: int = 8
) -> tuple[float, float]:
    """Seconds for an iteration (by the difference of two runs), and the log-likelihood."""
    from sklearn.mixture import GaussianMixture

    weights, means, spread = _moments(values, labels, kind)
    precisions = np.linalg.inv(spread) if kind == "full" else 1 / spread

    def fit(count: int) -> GaussianMixture:
        model = GaussianMixture(
            len(means),
            covariance_type=kind,
            tol=0,
            max_iter=count,
            reg_covar=0,
            init_params="random_from_data",
            weights_init=weights,
            means_init=means,
            precisions_init=precisions,
        )
        with warnings.catch_warnings(action="ignore"):
            return model.fit(values)

    (short, _), (long, model) = timed(lambda: fit(1)), timed(lambda: fit(iterations))
    return (long - short) / (iterations - 1), model.score(values) * len(values)


def pomegranate(
    values: np.ndarray, labels: np.ndarray, kind: str, iterations: int = 8
) -> tuple[float, float]:
    """As `scikit_learn`, for "diag" and "full"."""
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    weights, means, spread = map(torch.tensor, _moments(values, labels, kind))
    parts = [
        Normal(mean, each, covariance_type=kind) for mean, each in zip(means, spread, strict=True)
    ]
    model, data = GeneralMixtureModel(parts, priors=weights).double(), torch.from_numpy(values)

    def iterate() -> None:
        model.summarize(data)
        model.from_summaries()

    return timed(iterate, iterations)[0], float(model.log_probability(data).sum())
