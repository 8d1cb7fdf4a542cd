"""Penalised-spline mixtures of the 613 cell-cycle genes, beside flexmix's FLXMRmgcv."""

from __future__ import annotations

import torchmix as tm

from .. import datasets
from .measure import long_with_labels, run_r, show, timed


def run() -> None:
    data = datasets.read("spellman_613.csv", standardize=True)
    model, phase = tm.Mixture(tm.Gaussian(5, tm.means.ThinPlate(df=18))), data.units["phase"]
    peer = run_r("splines", long_with_labels(data, phase)).iloc[0]
    seconds, fit = timed(lambda: tm.EMTrainer().fit(model, data, phase), 11)
    show(
        "flexmix, K = 5 from the phases",
        f"{peer.seconds:.1f} s, log-likelihood {peer.log_likelihood:.1f}",
    )
    show(
        "torchmix, the same",
        f"{seconds:.4f} s, log-likelihood {fit.log_likelihood:.1f}, BIC {fit.bic:.1f}",
    )
    show("ratio", f"{peer.seconds / seconds:.0f}x", "1,000x")
    trainer = tm.EMTrainer(seed=0)
    seconds, selection = timed(
        lambda: tm.select(model, data, components=range(4, 21), trainer=trainer)
    )
    show(
        "torchmix, default search over K = 4 to 20",
        f"{seconds:.1f} s, BIC {selection.best.bic:.1f}",
    )
    show("as a share of flexmix's one fit", f"{seconds / peer.seconds:.2f}", "0.33")
