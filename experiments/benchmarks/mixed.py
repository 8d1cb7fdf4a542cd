"""Mixtures of linear mixed models on irregular visits."""

from __future__ import annotations

import pandas as pd

import torchmix as tm

from .measure import in_new_process, long_with_labels, per_iteration, run_r, show, timed


def _model(components: int, serial: bool = False) -> tm.Mixture:
    covariance = tm.covariances.CAR1() if serial else None
    return tm.Mixture(
        tm.Gaussian(components, tm.means.Polynomial(1), covariance, tm.RandomEffects("1 + time"))
    )


def run() -> None:
    data = tm.simulate.patients(2000, 3)
    truth = data.units["component"]
    peer = run_r("mixed", long_with_labels(data, truth)).iloc[0]
    seconds, fit = timed(lambda: tm.EMTrainer().fit(_model(3), data, truth), 5)
    show(
        "flexmix FLXMRlmm, 2,000 patients, from the truth",
        f"{peer.seconds:.1f} s, log-likelihood {peer.log_likelihood:.2f} "
        f"after {peer.iterations:.0f} iterations",
    )
    show("torchmix, the same", f"{seconds:.3f} s, log-likelihood {fit.log_likelihood:.2f}")
    show("ratio", f"{peer.seconds / seconds:.0f}x", "200x")


def _cohort(patients: int) -> tuple[int, float, float, bool]:
    data = tm.simulate.patients(patients, 4, visits=(4, 25))
    seconds, fit = timed(lambda: tm.EMTrainer(seed=0).fit(_model(4), data))
    return len(data.values), seconds, per_iteration(_model(4), data, fit)[0], fit.converged


def _iteration(data: tm.Profiles, serial: bool) -> float:
    return per_iteration(_model(3, serial), data, [i % 3 for i in range(len(data))])[0]


def run_cohort() -> None:
    for patients in (35_000, 350_000):
        _, peak, (visits, seconds, each, converged) = in_new_process(_cohort, patients)
        figures = f"{seconds:.1f} s ({each * 1e3:.0f} ms an iteration), {peak / 1e9:.2f} GB"
        figures += "" if converged else ", not converged"
        show(
            f"{patients:,} patients, {visits:,} visits, K = 4, default fit", figures, "4 GB, linear"
        )
    short, long = (_iteration(tm.simulate.patients(100, visits=(m, m)), True) for m in (500, 5000))
    show("CAR1: 5,000 visits a unit over 500", f"{long / short:.1f}x", "about 10x")
    usual, one = tm.simulate.patients(5000), tm.simulate.patients(1, visits=(5000, 5000))
    frame = pd.concat([usual.to_frame(), one.to_frame().assign(unit=5000)])
    joined = tm.Profiles.from_long(frame, unit="unit", time="time", value="value")
    for serial in (False, True):
        ratio = _iteration(joined, serial) / _iteration(usual, serial)
        show(
            f"5,000 patients and one with 5,000 visits{', CAR1' * serial}",
            f"{ratio:.2f}x",
            "about 1x",
        )
