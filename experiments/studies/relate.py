"""Bias and coverage of `relate`, beside those of hard labels, as the classes come to overlap."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

import torchmix as tm

from .common import seeds

MEANS = np.array([0.0, 1.0, 2.0])  # of the later outcome
CHANCES = np.array([0.2, 0.4, 0.6])  # of a later event
LOG_ODDS = np.array([1.0, 0.5, 0.0])  # for each standard deviation of the predictor
_SHAPES = np.array([[0, 0, 0, 0], [0, 1 / 3, 2 / 3, 1], [1, 2 / 3, 1 / 3, 0]])
MODEL = tm.Mixture(tm.Gaussian(3, tm.means.Polynomial(1), tm.covariances.Spherical(tied=True)))


def simulate(units: int, separation: float, seed: int) -> tm.Profiles:
    generator = np.random.default_rng(seed)
    predictor = generator.standard_normal(units)
    chances = special.softmax(np.outer(predictor, LOG_ODDS), 1)
    component = (chances.cumsum(1) < generator.random((units, 1))).sum(1)
    values = separation * _SHAPES[component] + generator.standard_normal((units, 4))
    data = tm.Profiles.from_matrix(values)
    data.units["component"] = component
    data.units["predictor"] = predictor
    data.units["outcome"] = generator.normal(MEANS[component])
    data.units["event"] = generator.random(units) < CHANCES[component]
    return data


def recover(units: int, separation: float, datasets: int, seed: int) -> pd.DataFrame:
    """Each fit starts from the true classes, which keeps their order."""
    return pd.concat(_one(simulate(units, separation, own)) for own in seeds(seed, datasets))


def _one(data: tm.Profiles) -> pd.DataFrame:
    fit = tm.EMTrainer().fit(MODEL, data, data.units["component"])
    labels = fit.labels.to_numpy()
    rows = []
    for name, truth in {"outcome": MEANS, "event": CHANCES}.items():
        errors = data.units[name].astype(float).groupby(labels).sem().to_numpy()
        rows.append(_scored(name, tm.relate(fit, outcome=name).table, truth, errors))
    table = tm.relate(fit, predictors="predictor").table
    errors = _logit_errors(data.units["predictor"].to_numpy(), table["uncorrected"].to_numpy())
    slopes = (table["name"] == "predictor").to_numpy()
    rows.append(_scored("predictor", table[slopes], LOG_ODDS[:-1], errors[slopes]))
    return pd.DataFrame(rows).assign(entropy=fit.diagnostics().relative_entropy)


def _logit_errors(predictor: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """Those of an ordinary multinomial logit."""
    design = np.column_stack([np.ones(len(predictor)), predictor])
    logits = np.pad(design @ estimates.reshape(-1, 2).T, ((0, 0), (0, 1)))
    chances = special.softmax(logits, 1)[:, :-1]
    spread = chances[:, :, None] * (np.eye(chances.shape[1]) - chances[:, None])
    information = np.einsum("nkl,na,nb->kalb", spread, design, design)
    return np.sqrt(np.diag(np.linalg.inv(information.reshape(len(estimates), -1))))


def _scored(
    variable: str, table: pd.DataFrame, truth: np.ndarray, hard_errors: np.ndarray
) -> dict[str, float | str]:
    """The bias is that of the first class against the last, as a share of the truth."""
    contrast = np.array([1.0, 0.0, -1.0])[: len(truth)]

    def bias(column: str) -> float:
        return float(table[column] @ contrast / (truth @ contrast) - 1)

    return {
        "variable": variable,
        "bias": bias("estimate"),
        "covered": float(((table["lower"] < truth) & (truth < table["upper"])).mean()),
        "bias_hard": bias("uncorrected"),
        "covered_hard": float((np.abs(table["uncorrected"] - truth) < 1.96 * hard_errors).mean()),
    }
