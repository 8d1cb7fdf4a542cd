"""What several studies share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import torchmix as tm


def seeds(seed: int, count: int) -> list[int]:
    return np.random.SeedSequence(seed).generate_state(count).tolist()


def inclusive(limits: Sequence[int]) -> range:
    return range(limits[0], limits[1] + 1)


def ari(fit: tm.Fit) -> float:
    """The adjusted Rand index against the truth of simulated data."""
    return adjusted_rand_score(fit.data.units["component"], fit.labels)


def selection(
    data: tm.Profiles,
    model: tm.Mixture,
    trainer: tm.EMTrainer,
    components: Sequence[int],
    seed: int,
) -> pd.DataFrame:
    chosen = tm.select(
        model, data, components=inclusive(components), trainer=replace(trainer, seed=seed)
    )
    return chosen.table.drop(columns="model")
