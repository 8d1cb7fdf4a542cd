"""The two applications of the slides on contaminated mixtures."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.impute import KNNImputer

import torchmix as tm
from torchmix import covariances


def _figures(fit: tm.Fit) -> dict[str, Any]:
    return {
        **{
            name: getattr(fit, name)
            for name in ("log_likelihood", "n_parameters", "bic", "converged")
        },
        "noise_weight": fit.weights[-1],
        "certain": (fit.certainty.dropna() > 0.8).mean(),
    }


def _shift(trainer: tm.EMTrainer, groups: list[Any], data: tm.Profiles, seed: int) -> float:
    """How far the curves move (root mean square) when 5% gross outliers are added."""
    model, count = tm.Mixture(*groups), groups[0].n_components
    clean, values = trainer.fit(model, data), data.values.numpy()
    reach = 3 * np.abs(values).max()
    outliers = np.random.default_rng(seed).uniform(
        -reach, reach, (len(values) // 20, values.shape[1])
    )
    dirty = tm.Profiles.from_matrix(np.vstack([values, outliers]), time=data.times)
    moved = replace(trainer, min_weight=0).fit(model, dirty, clean.predict(dirty).probabilities)
    return float(np.sqrt(((moved.curves() - clean.curves()).iloc[:, :count] ** 2).mean(axis=None)))


def cell_cycle(data: tm.Profiles, trainer: tm.EMTrainer, k: int, seed: int) -> pd.DataFrame:
    trainer = replace(trainer, seed=seed)
    groups = {
        "A": tm.Gaussian(k, covariance=covariances.Spherical(tied=True)),
        "B": tm.Gaussian(k, covariance=covariances.Diagonal(tied=True)),
        "C": tm.Gaussian(k, covariance=covariances.Full(tied=True)),
        "D": tm.Gaussian(k, tm.means.Sinusoid(), covariances.Diagonal(tied=True)),
    }
    fits = {
        name: trainer.fit(tm.Mixture(group, tm.NormalNoise()), data)
        for name, group in groups.items()
    }
    rows = {name: {"fit": name, **_figures(fit)} for name, fit in fits.items()}
    rows["D"]["period"] = fits["D"].parameters().query("name == 'period'")["estimate"].item()
    rows["A"]["shift_with_noise"] = _shift(
        trainer, [groups["A"], tm.NormalNoise(), tm.UniformNoise()], data, seed
    )
    rows["A"]["shift_without"] = _shift(trainer, [groups["A"]], data, seed)
    return pd.DataFrame(rows.values())


def heat_shock(
    data: tm.Profiles, trainer: tm.EMTrainer, k: int, covariance: str, seed: int
) -> pd.DataFrame:
    layer = {"EEE": covariances.Full(tied=True), "UUE": covariances.CommonCorrelation()}[covariance]
    trainer, model = (
        replace(trainer, seed=seed),
        tm.Mixture(tm.Gaussian(k, covariance=layer), tm.UniformNoise()),
    )
    values = data.values.numpy()
    # The same cells for every model, so that their errors can be compared.
    hidden = ~np.isnan(values) & (np.random.default_rng(0).random(values.shape) < 0.1)
    left = np.where(hidden, np.nan, values)
    fit = trainer.fit(model, tm.Profiles.from_matrix(left, time=data.times))
    row_means = pd.DataFrame(left).mean(axis=1).fillna(np.nanmean(left)).to_numpy()[:, None]
    errors = {
        "rmse": (fit.impute().values.numpy() - values)[hidden],
        "rmse_row_means": (row_means - values)[hidden],
        "rmse_knn": (KNNImputer().fit_transform(left) - values)[hidden],
    }
    within = np.mean(np.abs(errors["rmse"]) < 2 * fit.impute_std().values.numpy()[hidden])
    sizes = {name: np.sqrt(np.mean(error**2)) for name, error in errors.items()}
    return pd.DataFrame([{**_figures(trainer.fit(model, data)), **sizes, "within_two_sd": within}])
