"""Refitting a model to resampled data, with the replicates batched as starts are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from ..components._gaussian import Gaussian
from ..data._preprocess import restandardized
from ..data._table import index_like
from ..design._blocks import Dataset
from ..design._order import canonical_order
from ..mixture._parts import Parts
from ..mixture._seeding import Seeder
from ..mixture._sweep import Sweep
from ..results._fit import Fit
from ..training._loop import Loop, Rules, State, handicaps, stack
from ..training._search import typical_width

BATCH_ELEMENTS = 2_000_000
_SHORT = 15


def usable_data(fit: Fit) -> Dataset:
    """The fit's usable units, in an order that does not depend on that of the rows."""
    if fit._collective.size > 1:
        raise TorchmixError(
            "The bootstrap needs all the units in one process, and this fit is sharded."
        )
    parts, table = fit._parts, fit._data(None)
    return parts.dataset(table.take(canonical_order(parts.dataset(table))))


def best_of_each(sweep: Sweep, states: State, weights: Tensor, rules: Rules) -> np.ndarray:
    """Race [replicates × tries] starts, and finish each replicate's best.

    `weights` is [replicates, units]. The sweep is left at the results, whose log-likelihoods are
    returned.
    """
    tries = len(states[0]) // len(weights)
    if tries > 1:
        for iterations, kept in ((_SHORT, min(2, tries)), (rules.max_iter, 1)):
            sweep.restore(states)
            endings = Loop(
                sweep, replace(rules, max_iter=iterations), weights.repeat_interleave(tries, 0)
            ).run()
            scores = np.array([e.log_likelihood for e in endings]) - handicaps(sweep, endings)
            order = (
                np.argsort(-scores.reshape(-1, tries), 1)[:, :kept]
                + np.arange(len(weights))[:, None] * tries
            )
            endings = [endings[i] for i in order.ravel()]
            states, tries = stack([ending.state for ending in endings]), kept
    else:
        sweep.restore(states)
        endings = Loop(sweep, rules, weights).run()
    sweep.restore(stack([ending.state for ending in endings]))
    return np.array([ending.log_likelihood for ending in endings])


def bootstrap_rules(fit: Fit, min_weight: float = 0.0) -> Rules:
    return Rules(1e-7, 500, min_weight, fit._record.settings["accelerate"] is not False, slow=1e-3)


def refitting(fit: Fit, parts: Parts, dataset: Dataset) -> Sweep:
    """A sweep that estimates as the fit did."""
    return Sweep(parts, dataset, classification=fit._record.settings["classification"]).prepare()


def resampled_fits(
    fit: Fit,
    dataset: Dataset,
    replicates: int,
    resample: str,
    starts: int,
    generator: np.random.Generator,
) -> Iterator[tuple[Sweep, Tensor]]:
    """Batches of refits, each from the fit's own parameters and from `starts` new starts.

    Yields a sweep that holds them, and the units' frequencies [replicates, units]. Resampled units
    are weights on the same data, so they batch; each resample of the columns is a batch of its own.
    """
    n_units, like, done = dataset.layout.n_units, fit._parts.like, 0
    sweep, seeder = _prepared(fit, dataset)
    most = max(1, BATCH_ELEMENTS // (n_units * typical_width(sweep) * (1 + starts)))
    while done < replicates:
        count = min(most, replicates - done) if resample == "units" else 1
        weights = like.new_ones(count, n_units)
        if resample == "units":
            weights = like.new_tensor(
                generator.multinomial(n_units, np.full(n_units, 1 / n_units), count)
            )
        else:
            sweep, seeder = _prepared(fit, _resampled_columns(fit._parts, dataset, generator))
        sweep.restore(value[:1] for value in sweep.state())
        sweep.parts.adopt(fit._parts, count)
        states = [value.unsqueeze(1) for value in sweep.state()]
        if starts:
            given = seeder.responsibilities(sweep.parts, count * starts, "kmeans++", generator)
            sweep.start_from(given, count * starts, weights.repeat_interleave(starts, 0))
            fresh = (value.unflatten(0, (count, starts)) for value in sweep.state())
            states = [torch.cat(pair, 1) for pair in zip(states, fresh, strict=True)]
        best_of_each(
            sweep, [value.flatten(0, 1) for value in states], weights, bootstrap_rules(fit)
        )
        yield sweep, weights
        done += count


def _prepared(fit: Fit, dataset: Dataset) -> tuple[Sweep, Seeder]:
    parts = fit._parts.copy()
    dataset = parts.encode(dataset.layout)
    return refitting(fit, parts, dataset), Seeder(parts, dataset)


def _resampled_columns(parts: Parts, dataset: Dataset, generator: np.random.Generator) -> Dataset:
    layout = dataset.layout
    if not layout.grid or any(
        isinstance(g, Gaussian) and not g.covariance.independent for g in parts.members
    ):
        raise TorchmixError(
            "resample='samples' needs samples that the units share, with independent errors."
        )
    chosen = generator.integers(len(layout.frame), size=len(layout.frame))
    columns = chosen if layout.columns is None else layout.columns[chosen]
    values = layout.values[:, index_like(columns, layout.values)]
    drawn = restandardized(replace(layout.table, values=values, offsets=None))
    seen = ~drawn.values.isnan().cpu().numpy()
    counts = seen.sum(1)
    resampled = replace(
        layout,
        frame=layout.frame.iloc[chosen].reset_index(drop=True),
        values=drawn.values,
        columns=None,
        counts=counts,
        frame_counts=seen.sum(0),
        units=None if counts.all() else np.flatnonzero(counts),
    )
    return parts.encode(resampled)
