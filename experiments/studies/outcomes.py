"""Three classes with a random intercept, in each family: bias, and the coverage of intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import torchmix as tm

from .common import seeds

WEIGHTS = np.array([0.4, 0.35, 0.25])
INTERCEPTS = np.array([0.0, 2.5, 1.5])
SLOPES = np.array([2.0, 0.0, -2.5])
DEVIATION = 0.5
THRESHOLDS = [0.0, 1.0, 2.0, 3.0]
VISITS = 8

Draw = Callable[[np.ndarray, np.random.Generator], np.ndarray]
_LINE = tm.means.Polynomial(1)
_RANDOM: dict[str, Any] = {"random": tm.RandomEffects("1", tied=True)}
_CUTS = {f"threshold[{c}|{c + 1}]": value for c, value in enumerate(THRESHOLDS)}


def _overdispersed(eta: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.poisson(generator.gamma(5, np.exp(eta) / 5))


def _inflated(draw: Draw) -> Draw:
    return lambda eta, g: draw(eta, g) * (g.random(eta.shape) > special.expit(-1.2))


# For each family: its group, how values are drawn from η, and its own parameters.
FAMILIES: dict[str, tuple[Any, Draw, dict[str, float]]] = {
    "poisson": (tm.Poisson(3, _LINE, **_RANDOM), lambda eta, g: g.poisson(np.exp(eta)), {}),
    "negative_binomial": (
        tm.NegativeBinomial(3, _LINE, **_RANDOM),
        _overdispersed,
        {"dispersion": 0.2},
    ),
    "zero_inflated_poisson": (
        tm.Poisson(3, _LINE, **_RANDOM, zero_inflation="1"),
        _inflated(lambda eta, g: g.poisson(np.exp(eta))),
        {"zero:Intercept": -1.2},
    ),
    "zero_inflated_negative_binomial": (
        tm.NegativeBinomial(3, _LINE, **_RANDOM, zero_inflation="1"),
        _inflated(_overdispersed),
        {"zero:Intercept": -1.2, "dispersion": 0.2},
    ),
    "binomial": (
        tm.Binomial(3, _LINE, trials=5, **_RANDOM),
        lambda eta, g: g.binomial(5, special.expit(eta)),
        {},
    ),
    "censored": (
        tm.Censored(3, _LINE, 0, 3, **_RANDOM),
        lambda eta, g: g.normal(eta, 0.7).clip(0, 3),
        {"variance": 0.49},
    ),
    "probit": (
        tm.Ordinal(3, _LINE, **_RANDOM),
        lambda eta, g: np.digitize(g.normal(eta), THRESHOLDS),
        _CUTS,
    ),
    "logit": (
        tm.Ordinal(3, _LINE, "logit", **_RANDOM),
        lambda eta, g: np.digitize(g.logistic(eta), THRESHOLDS),
        _CUTS,
    ),
    "box_cox": (
        tm.Gaussian(3, _LINE, **_RANDOM, transform=tm.transforms.BoxCox()),
        lambda eta, g: (1 + 0.2 * g.normal(eta + 3, 0.7)) ** 5,
        {"lambda": 0.2},
    ),
}


def simulate(family: str, patients: int, seed: int) -> tm.Profiles:
    generator = np.random.default_rng(seed)
    component = generator.choice(3, patients, p=WEIGHTS)
    unit = np.repeat(np.arange(patients), VISITS)
    time = generator.random(len(unit))
    level = generator.normal(INTERCEPTS[component], DEVIATION)
    eta = level[unit] + SLOPES[component[unit]] * time
    columns = {"unit": unit, "time": time, "component": component[unit]}
    frame = pd.DataFrame({**columns, "value": FAMILIES[family][1](eta, generator)})
    return tm.Profiles.from_long(frame, unit="unit", time="time", value="value")


def _truth(family: str, component: int | str, name: str) -> float:
    """NaN for what is fixed, or lies on a transform's own scale."""
    group, _, own = FAMILIES[family]
    if name == "weight":
        return float(WEIGHTS[int(component)])
    if name in own or group.transform is not None:
        return own.get(name, np.nan)
    if isinstance(group, tm.Ordinal) and (component, name) == (0, "Intercept"):
        return np.nan
    by_class = {"Intercept": INTERCEPTS, "time": SLOPES}
    return float(by_class[name][int(component)]) if name in by_class else DEVIATION**2


def coverage(family: str, patients: int, datasets: int, seed: int) -> pd.DataFrame:
    """Each fit starts from the true classes, which keeps their order."""
    tables = []
    for own in seeds(seed, datasets):
        data = simulate(family, patients, own)
        fit = tm.EMTrainer().fit(tm.Mixture(FAMILIES[family][0]), data, data.units["component"])
        table = fit.parameters()
        rows = zip(table["component"], table["name"], strict=True)
        tables.append(table.assign(truth=[_truth(family, *row) for row in rows]))
    table = pd.concat(tables).dropna(subset="truth")
    return table.assign(
        component=table["component"].astype(str),
        covered=(table["lower"] < table["truth"]) & (table["truth"] < table["upper"]),
        error=table["estimate"] - table["truth"],
    )[["component", "name", "covered", "error", "std_error"]]
