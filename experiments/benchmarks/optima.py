"""How often the blind search reaches the best optimum that is known."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd

import torchmix as tm

from . import workloads
from .measure import run_r, show


def run() -> None:
    run_full()
    run_spruce()
    run_flat()


def run_full(seeds: Iterable[int] = range(120, 140)) -> None:
    def gap(seed: int) -> float:
        values, labels = workloads.blobs("full", seed)
        return _gap(workloads.blob_model("full"), tm.Profiles.from_matrix(values), labels, seed)

    show("200,000 x 16, full: within 5 of the true start", _share(map(gap, seeds), 5), "19 of 20")


def run_spruce(seeds: Iterable[int] = range(5)) -> None:
    frame = run_r("Spruce", pd.DataFrame({"nothing": [0]}))
    data = tm.Profiles.from_long(frame, unit="Tree", time="days", value="logSize")
    group = tm.Gaussian(3, tm.means.ThinPlate(), tm.covariances.CAR1(), tm.RandomEffects("1"))
    fits = [tm.EMTrainer(seed=seed).fit(tm.Mixture(group), data) for seed in seeds]
    reached = np.array([fit.log_likelihood for fit in fits])
    show("Spruce: within 0.1 of the best seed", _share(reached.max() - reached, 0.1), "5 of 5")


def run_flat() -> None:
    """One data set for each of the 27 settings of Grün et al."""
    flat = tm.StudentT(1, tm.means.Constant(), random=tm.RandomEffects("1"))
    model = tm.Mixture(tm.Gaussian(15, tm.means.ThinPlate(df=16)), flat)
    gaps = []
    settings = itertools.product((0.1, 0.3, 0.5), (100, 500, 1000), (0, 1, 2))
    for seed, setting in enumerate(settings, 200):
        data = tm.simulate.integrated_ar(*setting, seed=seed)
        gaps.append(_gap(model, data, data.units["component"], seed))
    show("With a flat component: within 0.1 of the true start", _share(gaps, 0.1), "90%")


def _gap(model: tm.Mixture, data: tm.Profiles, labels: object, seed: int) -> float:
    trainer = tm.EMTrainer(seed=seed)
    return trainer.fit(model, data, labels).log_likelihood - trainer.fit(model, data).log_likelihood


def _share(gaps: Iterable[float], slack: float) -> str:
    gaps = list(gaps)
    return f"{sum(gap < slack for gap in gaps)} of {len(gaps)}; at worst {max(gaps):.1f} below"
