"""The two analyses of Qin and Self."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import torchmix as tm

from .. import datasets
from .common import inclusive


def breast(
    data: tm.Profiles,
    model: tm.Mixture,
    trainer: tm.EMTrainer,
    components: Sequence[int],
    replicates: int,
    seed: int,
) -> pd.DataFrame:
    chosen = tm.select(
        model, data, components=inclusive(components), trainer=replace(trainer, seed=seed)
    )
    volumes = {
        f"bmv_{resample}": [
            tm.bmv(fit, replicates, resample=resample, seed=seed) for fit in chosen.fits.values()
        ]
        for resample in ("units", "samples")
    }
    return chosen.table.assign(**volumes)


def spellman_phases(data: tm.Profiles) -> pd.Series:
    """The genes have no names, so they are matched to Spellman's by their values."""
    known = datasets.read("spellman_800.csv")
    theirs = known.values.numpy()[:, : data.values.shape[1]]
    seen = ~np.isnan(theirs)
    agree = (np.abs(data.values.numpy()[:, None] - theirs) < 0.006).sum(-1)
    matches = (agree == seen.sum(1)) & (agree >= 10)
    return pd.Series(known.units["phase"].to_numpy()[matches.argmax(1)], data.ids).where(
        matches.sum(1) == 1
    )


def yeast(data: tm.Profiles, trainer: tm.EMTrainer, k: int, seed: int) -> pd.DataFrame:
    splines = "0 + " + " + ".join(f"b{j}" for j in range(1, 10))
    group = tm.Gaussian(k, tm.means.Linear(splines), random=tm.RandomEffects(splines, "identity"))
    fit = replace(trainer, seed=seed).fit(tm.Mixture(group), data)
    pairs = pd.DataFrame({"cluster": fit.labels, "phase": spellman_phases(data)}).dropna()
    table = pairs.value_counts().rename("genes").reset_index()
    return table.assign(
        ari=adjusted_rand_score(pairs["phase"], pairs["cluster"]), log_likelihood=fit.log_likelihood
    )
