"""Data with and without clusters, for judging the blind analysis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import torchmix as tm

from ..benchmarks.measure import run_r
from .common import seeds

Generator = np.random.Generator
_TIED = {"covariance": tm.covariances.Spherical(tied=True)}
_RANGE = range(1, 9)
_SMOOTH = tm.means.BSpline(4)


def _curves(classes: int, generator: Generator) -> np.ndarray:
    """[classes, 3] coefficients of unit length, well spread among random ones."""
    tried = generator.standard_normal((30, classes, 3))
    tried /= np.linalg.norm(tried, axis=-1, keepdims=True)
    gaps = np.linalg.norm(tried[:, :, None] - tried[:, None], axis=-1) + 9 * np.eye(classes)
    return tried[gaps.min((1, 2)).argmax()]


def _signal(classes: int, time: np.ndarray, generator: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Labels, and curves of variance one at times [units, visits] between 0 and 1."""
    labels = generator.choice(classes, len(time), p=generator.dirichlet(np.full(classes, 15)))
    basis = np.polynomial.legendre.legvander(2 * time - 1, 3)[..., 1:] * np.sqrt([3, 5, 7])
    return labels, (basis * _curves(classes, generator)[labels, None]).sum(-1)


def _grid(units: int, times: int) -> np.ndarray:
    return np.tile(np.linspace(0, 1, times), (units, 1))


def _wide(values: np.ndarray) -> tm.Profiles:
    return tm.Profiles.from_matrix(values, time=np.arange(values.shape[1]))


def _intercept(classes: int, generator: Generator) -> tuple[tm.Profiles, np.ndarray]:
    labels, signal = _signal(classes, _grid(400, 8), generator)
    return _wide(generator.normal(10 + 1.1 * signal + generator.normal(0, 2, (400, 1)))), labels


def _slope(classes: int, generator: Generator) -> tuple[tm.Profiles, np.ndarray]:
    time = np.sort(generator.random((400, 10)))
    labels, signal = _signal(classes, time, generator)
    effects = generator.normal(0, 2, (400, 1)) + generator.normal(0, 2, (400, 1)) * time
    values = generator.normal(2.2 * signal + effects)
    frame = pd.DataFrame({"id": np.arange(4000) // 10, "t": 10 * time.ravel(), "y": values.ravel()})
    frame = frame[(generator.random(4000) < 0.75) | (frame.index % 10 == 0)]
    return tm.Profiles.from_long(frame, unit="id", time="t", value="y"), labels


def _skewed(classes: int, generator: Generator) -> tuple[tm.Profiles, np.ndarray]:
    data, labels = _intercept(classes, generator)
    return _wide(np.exp(data.values.numpy() / 3 - 2)), labels


def _serial(classes: int, generator: Generator) -> tuple[tm.Profiles, np.ndarray]:
    labels, signal = _signal(classes, _grid(1500, 12), generator)
    noise = generator.standard_normal(signal.shape)
    for j in range(1, 12):
        noise[:, j] = 0.6 * noise[:, j - 1] + 0.8 * noise[:, j]
    return _wide(1.6 * (classes > 1) * signal + noise).standardize(), labels


def _counts(classes: int, generator: Generator) -> tuple[tm.Profiles, np.ndarray]:
    labels, signal = _signal(classes, _grid(1500, 12), generator)
    levels = generator.normal(3.5, 1.5, (1500, 1))
    mean = np.exp(levels + 0.5 * signal + generator.normal(0, 0.2, 12))
    size = 1 / (0.1 + np.exp(-levels))
    return _wide(generator.poisson(generator.gamma(size, mean / size))), labels


def _random(design: str) -> dict[str, Any]:
    return {**_TIED, "random": tm.RandomEffects(design, tied=True)}


class Setting(NamedTuple):
    draw: Callable[[int, Generator], tuple[tm.Profiles, np.ndarray]]
    true_group: Callable[[int], Any]


SETTINGS = {
    "intercept": Setting(_intercept, lambda k: tm.Gaussian(k, _SMOOTH, **_random("1"))),
    "slope": Setting(_slope, lambda k: tm.Gaussian(k, _SMOOTH, **_random("1 + t"))),
    "skewed": Setting(
        _skewed, lambda k: tm.Gaussian(k, _SMOOTH, **_random("1"), transform=tm.transforms.BoxCox())
    ),
    "serial": Setting(_serial, lambda k: tm.Gaussian(k, _SMOOTH, tm.covariances.AR1(tied=True))),
    "counts": Setting(
        _counts,
        lambda k: tm.NegativeBinomial(
            k, _SMOOTH, size_factors="median-ratio", level=True, dispersion="abundance"
        ),
    ),
}


def _plain(data: tm.Profiles, setting: str, seed: int) -> np.ndarray:
    """As `torchmix fit` does with no model flags but the family, up to K = 8."""
    group: Any = tm.Gaussian(1, tm.means.ThinPlate())
    if setting == "counts":
        group = tm.NegativeBinomial(
            1, tm.means.ThinPlate(), size_factors="median-ratio", level=True
        )
    trainer = tm.EMTrainer(seed=seed)
    return tm.select(
        tm.Mixture(group), data, components=_RANGE, trainer=trainer
    ).best.labels.to_numpy()


def _scikit_learn(values: np.ndarray, seed: int) -> np.ndarray:
    """The best BIC among its four covariance types."""
    fits = [
        GaussianMixture(k, covariance_type=kind, random_state=seed).fit(values)
        for kind in ("spherical", "diag", "tied", "full")
        for k in _RANGE
    ]
    return np.asarray(min(fits, key=lambda fit: fit.bic(values)).predict(values))


def compare(setting: str, real: bool, datasets: int, peers: list[str], seed: int) -> pd.DataFrame:
    """`right` is the verdict "none" where there is one class, and else the true K.

    `shortfall` is the adjusted Rand index of the true model from the truth, less the method's.
    """
    rows = []
    for number, own in enumerate(seeds(seed, datasets)):
        classes = 3 + number % 4 if real else 1
        data, truth = SETTINGS[setting].draw(classes, np.random.default_rng(own))
        trainer = tm.EMTrainer(seed=own)
        found = {"analyze": tm.analyze(data, trainer=trainer).best.labels.to_numpy()}
        if "fit" in peers:
            found["fit"] = _plain(data, setting, own)
        if setting not in ("slope", "counts"):
            # A standardised row is known from all its values but one.
            values = data.values.numpy()[:, int(setting == "serial") :]
            if "scikit-learn" in peers:
                found["scikit-learn"] = _scikit_learn(values, own)
            if "Mclust" in peers:
                found["Mclust"] = run_r("classify", pd.DataFrame(values))["label"].to_numpy()
        model = tm.Mixture(SETTINGS[setting].true_group(classes))
        best = adjusted_rand_score(truth, trainer.fit(model, data, truth).labels) if real else 1.0
        for method, labels in found.items():
            count = len(set(labels) - {-1})
            index = adjusted_rand_score(truth, labels) if real else np.nan
            row = {"k": count, "right": count == classes, "ari": index, "shortfall": best - index}
            rows.append({"method": method, **row})
    return pd.DataFrame(rows)
