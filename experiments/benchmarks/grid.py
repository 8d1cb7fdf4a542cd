"""Spherical and diagonal mixtures on 1,000,000 x 24 with K = 20."""

from __future__ import annotations

from functools import partial

import numpy as np

import torchmix as tm

from . import rivals
from .measure import clusters, in_new_process, in_turns, per_iteration, show, timed

ROWS, COLUMNS, COMPONENTS = 1_000_000, 24, 20
LAYERS = {"spherical": tm.covariances.Spherical, "diag": tm.covariances.Diagonal}


def _model(kind: str) -> tm.Mixture:
    return tm.Mixture(tm.Gaussian(COMPONENTS, covariance=LAYERS[kind]()))


def _bare_products(features: int, chunk: int) -> float:
    """The two products of a pass alone, in NumPy, on features made beforehand."""
    generator = np.random.default_rng(0)
    blocks = [generator.random((min(chunk, ROWS - i), features)) for i in range(0, ROWS, chunk)]
    weights = generator.random((features, COMPONENTS))
    by_row = timed(lambda: [(block @ weights).T @ block for block in blocks], 7)[0]
    blocks = [block.T.copy() for block in blocks]
    return min(by_row, timed(lambda: [(weights.T @ block) @ block.T for block in blocks], 7)[0])


def _fit_for_memory(kind: str) -> int:
    values, labels = clusters(ROWS, COLUMNS, COMPONENTS)
    fit = per_iteration(_model(kind), tm.Profiles.from_matrix(values), labels, 3)[1]
    return int(fit.probabilities.to_numpy().nbytes)


def run() -> None:
    values, labels = clusters(ROWS, COLUMNS, COMPONENTS)
    data = tm.Profiles.from_matrix(values)
    holes = tm.Profiles.from_matrix(
        np.where(np.random.default_rng(1).random(values.shape) < 0.2, np.nan, values)
    )
    for kind, features in (("spherical", COLUMNS + 2), ("diag", 2 * COLUMNS + 1)):
        iterate = partial(per_iteration, _model(kind))
        peer = partial(rivals.scikit_learn, values, labels, kind, 5)
        (ours, fit), (theirs, reached) = in_turns(partial(iterate, data, labels, 5), peer)
        show(
            f"{kind}: torchmix, one iteration",
            f"{ours * 1e3:.0f} ms, log-likelihood {fit.log_likelihood:.1f}",
        )
        show(
            "  scikit-learn",
            f"{theirs * 1e3:.0f} ms, log-likelihood {reached:.1f}; {theirs / ours:.1f}x",
            "10x, aim 15x",
        )
        if kind == "diag":
            theirs, reached = rivals.pomegranate(values, labels, kind, 5)
            show(
                "  pomegranate",
                f"{theirs * 1e3:.0f} ms, log-likelihood {reached:.1f}; {theirs / ours:.1f}x",
            )
        whole, cached = _bare_products(features, ROWS), _bare_products(features, 8192)
        show(
            "  ours over the two bare products, whole",
            f"{ours / whole:.2f} ({whole * 1e3:.0f} ms)",
            "1.5",
        )
        show(
            "  ours over the same, in cache-sized chunks",
            f"{ours / cached:.2f} ({cached * 1e3:.0f} ms)",
        )
        plain, missing, tenth, single = (
            seconds
            for seconds, _ in in_turns(
                partial(iterate, data, labels),
                partial(iterate, holes, labels),
                partial(iterate, data[: ROWS // 10], labels[: ROWS // 10], 30),
                partial(iterate, data, labels, dtype="float32"),
            )
        )
        show("  20% missing over complete", f"{missing / plain:.2f}", "3")
        show("  ten times the genes", f"{plain / tenth:.1f}x", "12x")
        show("  float32 over float64", f"{single / plain:.2f}")
        base, peak, returned = in_new_process(_fit_for_memory, kind)
        show(
            "  peak memory less the probabilities, over the data",
            f"{(peak - base - returned) / values.nbytes:.2f}",
            "4",
        )
