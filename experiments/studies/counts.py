"""A negative binomial mixture beside Gaussian ones on log counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import torchmix as tm

from .common import seeds


def compare(
    trainer: tm.EMTrainer, abundance: float, genes: int, datasets: int, seed: int
) -> pd.DataFrame:
    mean, rows = tm.means.BSpline(df=5), []
    for own in seeds(seed, datasets):
        data = tm.simulate.counts(genes, 4, abundance=abundance, seed=own)
        counts = data.values.numpy()
        # The Gaussian gets the usual help: library sizes are divided out, and genes are centred.
        logs = np.log2(counts / (counts.sum(0) / counts.sum(0).mean()) + 1)
        centred = tm.Profiles.from_matrix(logs - logs.mean(1, keepdims=True), samples=data.samples)
        cases = {
            "negative binomial": (
                tm.NegativeBinomial(4, mean, size_factors="total", level=True),
                data,
            ),
            "Gaussian, centred logs": (tm.Gaussian(4, mean), centred),
            "Gaussian, standardised logs": (tm.Gaussian(4, mean), centred.standardize()),
        }
        for name, (group, given) in cases.items():
            labels = replace(trainer, seed=own, starts=8).fit(tm.Mixture(group), given).labels
            rows.append(
                {"model": name, "ari": adjusted_rand_score(data.units["component"], labels)}
            )
    return pd.DataFrame(rows)
