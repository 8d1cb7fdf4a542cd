"""New units to which no component gives a density."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.errors import listing, plural
from ..data._table import Table
from ..mixture._density import MixtureDensity
from ._scores import UNUSABLE, Scores


def without_impossible(
    density: MixtureDensity, scores: Scores, table: Table
) -> tuple[Scores, list[str]]:
    """Such units become unusable, with a note, and the others keep their assignments."""
    failed = (scores.labels != UNUSABLE) & np.isnan(scores.certainty)
    if not failed.any():
        return scores, []
    assert scores.probabilities is not None
    weights = scores.weights
    if not np.isfinite(weights).all():
        weights = density.mixing.typical_weights().detach().cpu().numpy()
    labels = np.where(failed, UNUSABLE, scores.labels)
    count = int(failed.sum())
    note = (
        f"No component gives a density to {plural(count, 'unit')} "
        f"({listing(table.units.index[failed], 3)}), so the label is -1. Look for values, times "
        "or covariates that the model cannot describe, such as extremely large ones."
    )
    usable = replace(
        scores,
        labels=labels,
        probabilities=np.where((labels == UNUSABLE)[:, None], weights, scores.probabilities),
        log_likelihood=-np.inf,
        n_units=scores.n_units - count,
    )
    return usable, [note]
