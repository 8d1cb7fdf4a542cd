"""Mixtures of linear mixed models: the choice of K, gene expression, and interval coverage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import torchmix as tm

from .common import seeds, selection

TRUTH = pd.DataFrame(
    {
        "weight": [0.6, 0.4],
        "Intercept": [12.0, 4.0],
        "time": [0.3, -0.2],
        "variance": [1.0, 2.0],
        "phi": [0.5, 0.2],
        "random_variance[Intercept]": [1.5, 0.8],
    }
)


def choice(
    model: tm.Mixture, trainer: tm.EMTrainer, k: int, most: int, datasets: int, seed: int
) -> pd.DataFrame:
    rows = []
    for own in seeds(seed, datasets):
        table = selection(
            tm.simulate.exchangeable_lines(k, seed=own), model, trainer, (1, most), own
        )
        table = table[table["singular"] == 0]
        for criterion in ("aic", "bic", "bic_units"):
            chosen = table.loc[table[criterion].idxmin(), "fitted_k"]
            rows.append({"criterion": criterion, "chosen": chosen, "correct": chosen == k})
    return pd.DataFrame(rows)


def expression(
    data: tm.Profiles,
    mean: Any,
    trainer: tm.EMTrainer,
    errors: str,
    components: Sequence[int],
    seed: int,
) -> pd.DataFrame:
    covariance, random = {
        "independent": (None, None),
        "ar1": (tm.covariances.AR1(), None),
        "intercept_ar1": (tm.covariances.AR1(), tm.RandomEffects("1")),
    }[errors]
    return selection(
        data, tm.Mixture(tm.Gaussian(1, mean, covariance, random)), trainer, components, seed
    )


def separated_patients(seed: int, count: int = 500, days: int = 10) -> tm.Profiles:
    """Drawn from `TRUTH` without torchmix's own sampler. A fifth of the visits are missed."""
    generator = np.random.default_rng(seed)
    _, intercept, slope, variance, phi, between = TRUTH.to_numpy()[
        generator.choice(2, count, p=TRUTH["weight"])
    ].T
    errors = generator.standard_normal((days, count))
    for day in range(1, days):
        errors[day] = phi * errors[day - 1] + np.sqrt(1 - phi**2) * errors[day]
    level = intercept + np.sqrt(between) * generator.standard_normal(count)
    values = level + slope * np.arange(days)[:, None] + np.sqrt(variance) * errors
    return tm.Profiles.from_matrix(np.where(generator.random(values.shape) < 0.2, np.nan, values).T)


def coverage(datasets: int, seed: int) -> pd.DataFrame:
    model = tm.Mixture(
        tm.Gaussian(2, tm.means.Polynomial(1), tm.covariances.AR1(), tm.RandomEffects("1"))
    )
    trainer, tables = tm.EMTrainer(starts=1, progress=False), []
    for own in seeds(seed, datasets):
        table = replace(trainer, seed=own).fit(model, separated_patients(own)).parameters()
        intercepts = table.query("name == 'Intercept'")["estimate"].to_numpy()
        component = np.argsort(np.argsort(-intercepts))[table["component"].to_numpy(int)]
        truth = np.array(
            [TRUTH.loc[k, name] for k, name in zip(component, table["name"], strict=True)]
        )
        covered = (table["lower"] <= truth) & (truth <= table["upper"])
        tables.append(
            pd.DataFrame({"parameter": table["name"], "component": component, "covered": covered})
        )
    return pd.concat(tables)
