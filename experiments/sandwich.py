"""Coverage of 95% bands when a random intercept is left out: `python -m experiments.sandwich`."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

import torchmix as tm

TIMES = np.linspace(0, 1, 10)
ARCH = 4 * TIMES * (1 - TIMES)
# The true curves, and the number of units. The random intercept has sd 1 and the errors 0.5.
SETTINGS = {
    "one arch": (np.array([3 * ARCH]), 150),
    "one faint arch": (np.array([0.15 * ARCH]), 150),
    "two shapes": (np.array([3 * ARCH - 2, 2 - 3 * ARCH]), 150),
    "three shapes": (np.array([3 * ARCH - 2, 2 - 3 * ARCH, 6 * TIMES - 3]), 150),
    "two levels": (np.array([ARCH, ARCH + 2]), 150),
    "three levels": (np.array([ARCH, ARCH + 2, ARCH + 4]), 150),
    "two levels, 1,000 units": (np.array([ARCH, ARCH + 2]), 1000),
}
MEANS = {"quadratic": tm.means.Polynomial(2), "penalised": tm.means.ThinPlate()}


def replicate(curves: np.ndarray, count: int, mean: str, seed: int) -> pd.DataFrame:
    """The error of each point of the curves, and whether each kind of band covers it."""
    generator = np.random.default_rng(seed)
    labels = np.arange(count) % len(curves)
    intercepts = generator.normal(0, 1, (count, 1))
    values = curves[labels] + intercepts + generator.normal(0, 0.5, (count, len(TIMES)))
    model = tm.Mixture(tm.Gaussian(len(curves), MEANS[mean]))
    trainer = tm.EMTrainer(tol=1e-8, progress=False)
    fit = trainer.fit(model, tm.Profiles.from_matrix(values, time=TIMES), labels)
    truth = curves.ravel()
    found = {"error": fit.bands()["mean"] - truth}
    for name, sandwich in (("plain", False), ("sandwich", True)):
        bands = fit.bands(sandwich=sandwich)
        found[name] = (bands["lower"] <= truth) & (truth <= bands["upper"])
    return pd.DataFrame(found)


def coverage(datasets: int = 200) -> pd.DataFrame:
    rows = {}
    for setting, (curves, count) in SETTINGS.items():
        for mean in MEANS:
            points = pd.concat(replicate(curves, count, mean, seed) for seed in range(datasets))
            errors = points["error"].groupby(level=0)
            rows[setting, mean] = {
                **points[["plain", "sandwich"]].mean(),
                "bias": errors.mean().abs().mean(),
                "sd": errors.std().mean(),
            }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", tm.TorchmixWarning)
    print(coverage().round(3).to_string())
