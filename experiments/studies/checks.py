"""How often each of `fit.check`'s checks fails: on the right model, and on data with its fault."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import torchmix as tm

from .common import seeds

TIMES = 8
Draw = Callable[[np.ndarray, np.random.Generator], np.ndarray]
_LINE = tm.means.Polynomial(1)
_NORMAL = tm.Gaussian(2, _LINE)
_POISSON = tm.Poisson(2, _LINE)
_INTERCEPT: dict[str, Any] = {"random": tm.RandomEffects("1")}


def _effects(mean: np.ndarray, generator: np.random.Generator, sd: float) -> np.ndarray:
    return generator.normal(0, sd, (len(mean), 1))


def _intercept(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.normal(mean + _effects(mean, generator, 0.5))


def _serial(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    noise = generator.standard_normal(mean.shape)
    for j in range(1, TIMES):
        noise[:, j] = 0.4 * noise[:, j - 1] + 0.9165 * noise[:, j]
    return mean + noise


def _skewed(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return np.exp(generator.normal(mean) / 3)


def _heavy(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    mixing = generator.chisquare(5, (len(mean), 1)) / 5
    return mean + generator.standard_normal(mean.shape) / np.sqrt(mixing)


def _bounded(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.normal(mean).clip(max=2)


def _overdispersed(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.poisson(generator.gamma(6, np.exp(1.5 + mean / 2) / 6))


def _zeros(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.poisson(np.exp(1.5 + mean / 2)) * (generator.random(mean.shape) > 0.1)


def _levels(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.normal(_effects(mean, generator, 2) + 0 * mean)


def _two_levels(mean: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.normal(2 * np.sign(mean[:, -1:]) + 0 * mean)


class Case(NamedTuple):
    draw: Draw
    group: Any
    fault: str | None = None


CASES = {
    "normal": Case(lambda mean, generator: generator.normal(mean), _NORMAL),
    "two levels": Case(_two_levels, _NORMAL),
    "random intercept": Case(_intercept, tm.Gaussian(2, _LINE, **_INTERCEPT)),
    "AR1": Case(_serial, tm.Gaussian(2, _LINE, tm.covariances.AR1())),
    "Box-Cox": Case(_skewed, tm.Gaussian(2, _LINE, transform=tm.transforms.BoxCox())),
    "t": Case(_heavy, tm.StudentT(2, _LINE)),
    "censored": Case(_bounded, tm.Censored(2, _LINE, upper=2)),
    "Poisson": Case(lambda mean, generator: generator.poisson(np.exp(1.5 + mean / 2)), _POISSON),
    "negative binomial": Case(_overdispersed, tm.NegativeBinomial(2, _LINE, level=True)),
    "zero-inflated": Case(_zeros, tm.Poisson(2, _LINE, zero_inflation="1")),
    "intercept left out": Case(_intercept, _NORMAL, "correlation"),
    "AR1 left out": Case(_serial, tm.Gaussian(2, _LINE, **_INTERCEPT), "serial correlation"),
    "skewed": Case(_skewed, _NORMAL, "skew"),
    "heavy tails": Case(_heavy, _NORMAL, "tails"),
    "ceiling": Case(_bounded, _NORMAL, "bound"),
    "overdispersed": Case(_overdispersed, _POISSON, "overdispersion"),
    "excess zeros": Case(_zeros, _POISSON, "zeros"),
    "sliced levels": Case(_levels, tm.Gaussian(5, _LINE), "level"),
}


def checked(name: str, units: int, seed: int) -> pd.DataFrame:
    generator = np.random.default_rng(seed)
    mean = generator.choice([-2, 2], (units, 1)) * np.linspace(-1, 1, TIMES)
    data = tm.Profiles.from_matrix(CASES[name].draw(mean, generator))
    return tm.EMTrainer(seed=seed).fit(tm.Mixture(CASES[name].group), data).check()


def rates(units: int, datasets: int, seed: int) -> pd.DataFrame:
    tables = []
    for name, case in CASES.items():
        for own in seeds(seed, datasets):
            table = checked(name, units, own)
            table = table if case.fault is None else table[table["check"] == case.fault]
            tables.append(table.assign(case=name, faulty=case.fault is not None))
    table = pd.concat(tables)
    return table.assign(failed=~table["passed"])[["case", "check", "faulty", "failed"]]
