"""Full covariance matrices, beside scikit-learn, pomegranate and mclust."""

from __future__ import annotations

from functools import partial

import pandas as pd

import torchmix as tm

from . import rivals
from .measure import clusters, in_new_process, in_turns, per_iteration, run_r, show, timed


def _fit(rows: int, columns: int, components: int) -> tuple[float, float]:
    values, labels = clusters(rows, columns, components)
    model = tm.Mixture(tm.Gaussian(components, covariance=tm.covariances.Full()))
    seconds, fit = per_iteration(model, tm.Profiles.from_matrix(values), labels)
    return seconds, fit.log_likelihood


def run() -> None:
    peers = (rivals.scikit_learn, rivals.pomegranate)
    turns = [partial(peer, *clusters(200_000, 16, 16), "full") for peer in peers]
    (ours, reached), *others = in_turns(partial(_fit, 200_000, 16, 16), *turns)
    figures = f"{ours * 1e3:.0f} ms, log-likelihood {reached:.1f}"
    show("200,000 x 16, K = 16: torchmix, one iteration", figures)
    for peer, (theirs, reached) in zip(peers, others, strict=True):
        figures = f"{theirs * 1e3:.0f} ms, log-likelihood {reached:.1f}; {theirs / ours:.1f}x"
        show(f"  {peer.__name__}", figures, "10x")
    base, peak, _ = in_new_process(_fit, 50_000, 200, 4)
    show(
        "50,000 x 200, K = 4: peak memory over the data",
        f"{(peak - base) / (50_000 * 200 * 8):.1f}",
    )


def run_mclust() -> None:
    values, labels = clusters(100_000, 8, 5)
    data = tm.Profiles.from_matrix(values)
    for peer in run_r("mclust", pd.DataFrame(values).assign(label=labels + 1)).itertuples():
        model = tm.Mixture(tm.Gaussian(5, covariance=tm.covariances.Eigen(peer.model)))
        # mclust counts the M-step from the labels as an iteration.
        trainer = tm.EMTrainer(tol=0, max_iter=peer.iterations - 1)
        seconds, fit = timed(partial(trainer.fit, model, data, labels), 3)
        show(
            f"{peer.model}, 100,000 x 8, K = 5, {peer.iterations} iterations",
            f"mclust {peer.seconds:.2f} s, ours {seconds:.2f} s, {peer.seconds / seconds:.1f}x; "
            f"log-likelihood ours - theirs {fit.log_likelihood - peer.log_likelihood:+.3f}",
        )
