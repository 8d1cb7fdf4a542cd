"""What several outcomes, survival and weights cost."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import torchmix as tm

from .measure import clusters, in_new_process, in_turns, per_iteration, show, timed

_LINE = tm.means.Polynomial(1)
_SLOPES = tm.RandomEffects("1 + time", tied=True)
_MEMBERS = {
    "score": tm.Gaussian(3, _LINE, random=_SLOPES),
    "marker": tm.Gaussian(
        3, _LINE, tm.covariances.CAR1(tied=True), tm.RandomEffects("1", tied=True)
    ),
    "died": tm.Survival(3, time="exit", shared="smoker"),
}


def cohort(patients: int, value: Any = ("score", "marker")) -> tm.Profiles:
    """Irregular visits. The marker misses a fifth of them, and splits off a third class."""
    data = tm.simulate.dropout(patients)
    generator = np.random.default_rng(1)
    frame = data.to_frame()
    unit = frame["unit"].to_numpy()
    component = np.where(generator.random(patients) < 0.3, 2, data.units["component"])
    frame["time"] = frame["time"] - generator.uniform(0, 0.5, len(frame))
    level = generator.normal(component)[unit]
    marker = generator.normal(level + 0.5 * (component[unit] == 2) * frame["time"])
    frame["marker"] = np.where(generator.random(len(frame)) < 0.2, np.nan, marker)
    frame["component"] = component[unit]
    frame["weight"] = generator.uniform(0.5, 2, patients)[unit]
    return tm.Profiles.from_long(frame, unit="unit", time="time", value=value)


def run() -> None:
    for patients in (1000, 100_000):
        run_iteration(patients)
    run_weights()
    _, peak, (seconds, iterations) = in_new_process(_whole_fit, 100_000)
    figures = f"{seconds:.1f} s, {iterations} last iterations, {peak / 1e9:.2f} GB"
    show("100,000 patients, two outcomes and survival, with errors", figures, "4 GB")


def _iteration(group: Any, data: tm.Profiles) -> Any:
    return partial(per_iteration, tm.Mixture(group), data, data.units["component"], 24)


def run_iteration(patients: int) -> None:
    data = cohort(patients)
    alone = [_iteration(_MEMBERS[name], cohort(patients, name)) for name in ("score", "marker")]
    alone.append(_iteration(tm.Joint({"died": _MEMBERS["died"]}), data))
    joint, *members = (s for s, _ in in_turns(_iteration(tm.Joint(_MEMBERS), data), *alone))
    figures = f"{joint / sum(members):.2f} ({joint * 1e3:.1f} ms)"
    show(f"{patients:,} patients: a joint iteration over its members'", figures, "1.3")


def run_weights() -> None:
    values, labels = clusters(1_000_000, 24, 20)
    grid = tm.Profiles.from_matrix(values)
    grid.units["component"] = labels
    grid.units["weight"] = np.random.default_rng(1).uniform(0.5, 2, len(labels))
    jobs = {
        "1,000,000 x 24, spherical": (tm.Gaussian(20), grid),
        "100,000 patients, joint": (tm.Joint(_MEMBERS), cohort(100_000)),
        "1,000 patients, one outcome": (_MEMBERS["score"], cohort(1000, "score")),
    }
    for title, (group, data) in jobs.items():
        turns = (_iteration(group, own) for own in (data, data.weighted("weight")))
        plain, weighted = (seconds for seconds, _ in in_turns(*turns, rounds=5))
        show(f"{title}: an iteration with weights", f"{weighted / plain:.2f}", "1.1")


def _whole_fit(patients: int) -> tuple[float, int]:
    data = cohort(patients)

    def work() -> tm.Fit:
        fit = tm.EMTrainer(seed=0).fit(tm.Mixture(tm.Joint(_MEMBERS)), data)
        fit.parameters()
        return fit

    seconds, fit = timed(work)
    return seconds, len(fit.history)
