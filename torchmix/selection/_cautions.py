"""What `select` warns of."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from .._core.errors import listing
from ..components._group import Group
from ..data._weights import raw_weights
from ..fitting._notes import NOTABLE_GAIN, remedies
from ..mixture._margins import margins
from ..results._fit import Fit

Key = tuple[str, int]  # the model's name, and the requested K
_EVEN = 0.5  # the effective share of the units


def cautions(fits: Mapping[Key, Fit], table: pd.DataFrame, criterion: str) -> list[str]:
    """`table` has a row for each fit, in order."""
    return [
        *_singular(fits, table),
        *_dropped(fits),
        *_forgone(fits, table),
        *_edge(table),
        *_incomparable(fits, criterion),
        *_uneven_weights(fits, criterion),
    ]


def _named(keys: Iterable[Key], fits: Mapping[Key, Fit]) -> str:
    by_model: dict[str, list[str]] = {}
    for name, count in keys:
        by_model.setdefault(name, []).append(str(count))
    several = len({name for name, _ in fits}) > 1
    return "; ".join(
        f"K = {', '.join(counts)}" + f" of {name!r}" * several for name, counts in by_model.items()
    )


def _singular(fits: Mapping[Key, Fit], table: pd.DataFrame) -> list[str]:
    passed_over = table["singular"] > table["singular"].min()
    if not passed_over.any():
        return []
    keys = [key for key, flag in zip(fits, passed_over, strict=True) if flag]
    return [
        f"{len(keys)} of the fits ({_named(keys, fits)}) have a singular covariance, or owe their "
        "lead to slices of rounded values, and were not considered; see the column 'singular'. "
        "A tied or simpler covariance= prevents that."
    ]


def _dropped(fits: Mapping[Key, Fit]) -> list[str]:
    by_reason: dict[str, list[Key]] = {}
    for key, fit in fits.items():
        for reason in fit.dropped["reason"].unique():
            by_reason.setdefault(reason, []).append(key)
    return [
        f"Components were dropped at {_named(keys, fits)} ({reason}); see the column 'fitted_k'. "
        + remedies([reason])
        for reason, keys in by_reason.items()
    ]


def _forgone(fits: Mapping[Key, Fit], table: pd.DataFrame) -> list[str]:
    """A class under `min_weight` that the search passed over, and that BIC would have chosen."""
    best = table.loc[table["best"], "bic"].item()
    keys = [
        key
        for (key, fit), chosen in zip(fits.items(), table["best"], strict=True)
        if not chosen
        and fit._record.forgone > NOTABLE_GAIN
        and fit.bic - 2 * fit._record.forgone < best
    ]
    if not keys:
        return []
    return [
        f"At {_named(keys, fits)} the search passed over a class of very few units, with which "
        "BIC would be better than the chosen fit's. Lower min_weight= to keep it, or add a noise "
        "component if they are outliers."
    ]


def _edge(table: pd.DataFrame) -> list[str]:
    row = table[table["best"]].iloc[0]
    tried = table.loc[table["model"] == row["model"], "requested_k"]
    at_top = row["fitted_k"] == tried.max()
    if len(tried) == 1 or not (at_top or 1 < row["requested_k"] == tried.min()):
        return []
    return [
        f"The best K, {row['requested_k']}, is at the edge of the range {tried.min()} to "
        f"{tried.max()}. Widen the range."
    ]


def _uneven_weights(fits: Mapping[Key, Fit], criterion: str) -> list[str]:
    first = next(iter(fits.values()))
    if len(fits) == 1 or criterion == "heldout" or not first._sampled:
        return []
    weights = np.asarray(raw_weights(first._data(None)))[first._scores.labels >= 0]
    effective = weights.sum() ** 2 / (weights @ weights)
    if effective > _EVEN * len(weights):
        return []
    return [
        f"The sampling weights are so uneven that {len(weights):,} units are worth about "
        f"{effective:,.0f}. The criteria ignore that, and favour too many components. Use "
        "criterion='heldout', or tm.analyze."
    ]


def _incomparable(fits: Mapping[Key, Fit], criterion: str) -> list[str]:
    by_outcome: dict[str, dict[str, Sequence[Group]]] = {}
    for (name, _), fit in fits.items():
        for margin in margins(fit._density).values():
            by_outcome.setdefault(margin.frozen.names.value, {})[name] = margin.groups
    return [note for own in by_outcome.values() for note in _incomparable_in(own, criterion)]


def _incomparable_in(groups: Mapping[str, Sequence[Group]], criterion: str) -> list[str]:
    """Of one outcome, by model."""
    counts = [name for name, own in groups.items() if any(g.discrete for g in own)]
    densities = [name for name, own in groups.items() if any(g.discrete is False for g in own)]
    levels = [name for name, own in groups.items() if any(g.level for g in own)]
    notes = []
    if counts and densities:
        notes.append(
            f"The likelihood of {listing(densities)} is a density and that of {listing(counts)} a "
            "probability, so their criteria cannot be compared, and the choice between them means "
            "nothing. Select within each kind."
        )
    if len({own[0].atoms() for own in groups.values()}) > 1:
        notes.append(
            "A censored value has a probability where another model gives it a density, so their "
            "criteria cannot be compared, and the choice between them means nothing. Select among "
            "Censored models with the same bounds."
        )
    if criterion == "heldout" and 0 < len(levels) < len(groups):
        notes.append(
            f"With level=True, {listing(levels)} takes each held-out unit's level from that unit's "
            "own values, which the other models cannot, so the held-out likelihood favours it. "
            "Compare them by BIC, which charges for the levels."
        )
    return notes
