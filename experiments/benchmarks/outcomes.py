"""Generalised mixed models beside glmer and clmm, the cost of a transform, and a large cohort."""

from __future__ import annotations

import subprocess
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import torchmix as tm

from ..datasets import locate
from ..studies.outcomes import FAMILIES, simulate
from .measure import in_new_process, in_turns, per_iteration, run_r, show, timed

_PATIENCE = 90  # seconds
_START = 10  # more, for R to start and read the table
_MEAN = tm.means.Linear("age65 + male")
_RANDOM = tm.RandomEffects("1")
_PEERS = {
    "glmer": ("CESD", tm.Poisson(1, _MEAN, random=_RANDOM)),
    "clmm": ("HIER", tm.Ordinal(1, _MEAN, random=_RANDOM)),
}


def run() -> None:
    frame = pd.read_csv(locate("paquid_full.csv"))
    frame["age65"] = (frame["age"] - 65) / 10
    for peer in _PEERS:
        run_peer(peer, frame)
    run_transforms(frame)
    run_visits()
    run_cohort()


def _fit(group: Any, data: tm.Profiles) -> tm.Fit:
    return tm.EMTrainer(seed=0).fit(tm.Mixture(group), data)


def _with_errors(group: Any, data: tm.Profiles) -> tm.Fit:
    fit = _fit(group, data)
    fit.parameters()
    return fit


def _profiles(frame: pd.DataFrame, value: str) -> tm.Profiles:
    return tm.Profiles.from_long(frame, unit="ID", time="age65", value=value)


def run_peer(peer: str, frame: pd.DataFrame) -> None:
    """With standard errors, as the peers give them. The large cohort is drawn from the fit."""
    value, group = _PEERS[peer]
    small = _profiles(frame[["ID", "age65", "male", value]].dropna(), value)
    copies = [small.to_frame().eval(f"ID = ID + {1000 * copy}") for copy in range(40)]
    large = _fit(group, small).model.sample(_profiles(pd.concat(copies), value))
    for data, target in ((small, "1x"), (large, "5x")):
        seconds, fit = timed(partial(_with_errors, group, data), 3)
        try:
            theirs = run_r(peer, data.to_frame(), _PATIENCE + _START).iloc[0]
        except subprocess.TimeoutExpired:
            figures = f"unfinished after {_PATIENCE} s, against {seconds:.2f} s"
            show(
                f"{peer}, {len(data):,} patients",
                f"{figures}, over {_PATIENCE / seconds:.0f}x",
                target,
            )
            continue
        show(
            f"{peer}, {len(data):,} patients",
            f"{theirs.seconds:.2f} s against {seconds:.2f} s, {theirs.seconds / seconds:.1f}x; "
            f"log-likelihoods differ by {fit.log_likelihood - theirs.log_likelihood:.4f}",
            target,
        )


def run_transforms(frame: pd.DataFrame) -> None:
    genes = tm.simulate.time_course(5000)
    genes = tm.Profiles.from_matrix((genes.values / 4).exp(), time=genes.times)
    cohort = _profiles(frame.assign(CESD=frame["CESD"] + 1), "CESD")
    slopes = tm.RandomEffects("1 + age65", tied=True)
    jobs = {
        "paquid, K = 3": (cohort, partial(tm.Gaussian, 3, tm.means.Polynomial(2), random=slopes)),
        "5,000 genes, K = 6": (genes, partial(tm.Gaussian, 6, tm.means.ThinPlate())),
    }
    layers = [None, tm.transforms.BoxCox(), tm.transforms.YeoJohnson(), tm.transforms.Spline()]
    for title, (data, group) in jobs.items():
        fits = [partial(_fit, group(transform=layer), data) for layer in layers]
        plain, *others = (seconds for seconds, _ in in_turns(*(partial(timed, f) for f in fits)))
        ratios = ", ".join(f"{seconds / plain:.1f}x" for seconds in others)
        show(f"{title}: Box-Cox, Yeo-Johnson, spline", f"{ratios} of {plain:.2f} s", "3x")


def _cohort(patients: int) -> tuple[float, int]:
    data = simulate("poisson", patients, 0)
    # A fourth class, at a level of its own.
    frame = data.to_frame()
    high = frame["unit"] % 5 == 0
    frame.loc[high, "value"] = np.random.default_rng(0).poisson(
        np.exp(4.5 + 0.5 * np.sin(frame.loc[high, "unit"]))
    )
    group = FAMILIES["poisson"][0].fresh()
    group.n_components = 4
    data = tm.Profiles.from_long(frame, unit="unit", time="time", value="value")
    seconds, fit = timed(partial(_fit, group, data))
    return seconds, len(fit.history)


def _by_visits(visits: int) -> float:
    data = tm.simulate.patients(2000, visits=(visits, visits))
    frame = data.to_frame()
    frame["value"] = np.random.default_rng(0).poisson(np.exp(frame["value"] / 5))
    counts = tm.Profiles.from_long(frame, unit="unit", time="time", value="value")
    group = tm.Poisson(3, tm.means.Polynomial(1), random=_RANDOM, nodes=9)
    return per_iteration(tm.Mixture(group), counts, data.units["component"])[0]


def run_visits() -> None:
    runs = [in_new_process(_by_visits, visits) for visits in (20, 200)]
    times = runs[1][2] / runs[0][2]
    memory = (runs[1][1] - runs[1][0]) / (runs[0][1] - runs[0][0])
    figures = f"an iteration {times:.1f}x, memory {memory:.1f}x"
    show("2,000 patients, 200 visits over 20", figures, "linear")


def run_cohort() -> None:
    for patients in (10_000, 100_000):
        _, peak, (seconds, iterations) = in_new_process(_cohort, patients)
        figures = f"{seconds:.1f} s, {iterations} last iterations, {peak / 1e9:.2f} GB"
        show(f"{patients:,} patients, K = 4, Poisson with a random intercept", figures, "4 GB")
