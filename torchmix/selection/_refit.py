"""Refitting a model to resampled data, with the replicates batched as starts are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from ..components._gaussian import Gaussian
from ..data._blocks import Dataset
from ..mixture._parts import Parts
from ..mixture._seeding import Seeder, canonical_order
from ..mixture._sweep import Sweep
from ..results._fit import Fit
from ..training._loop import Loop, Rules, State, stack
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
    return parts.dataset(table.take(canonical_order(parts.dataset(table).layout)))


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
            sweep.restore(stack([ending.state for ending in endings]))
            spikes = sweep.parts.spikes().cpu().numpy()
            scores = np.array([e.log_likelihood for e in endings]) - 100.0 * sweep.n_values * spikes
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
    sweep, seeder = _prepared(fit._parts, dataset)
    most = max(1, BATCH_ELEMENTS // (n_units * typical_width(sweep) * (1 + starts)))
    while done < replicates:
        count = min(most, replicates - done) if resample == "units" else 1
        weights = like.new_ones(count, n_units)
        if resample == "units":
            weights = like.new_tensor(
                generator.multinomial(n_units, np.full(n_units, 1 / n_units), count)
            )
        else:
            sweep, seeder = _prepared(
                fit._parts, _resampled_columns(fit._parts, dataset, generator)
            )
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


def _prepared(fitted: Parts, dataset: Dataset) -> tuple[Sweep, Seeder]:
    parts = fitted.copy()
    dataset = parts.encode(dataset.layout)
    return Sweep(parts, dataset).prepare(), Seeder(parts, dataset)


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
    seen = ~np.isnan(layout.values.cpu().numpy()[:, columns])
    counts = seen.sum(1)
    resampled = replace(
        layout,
        frame=layout.frame.iloc[chosen].reset_index(drop=True),
        columns=columns,
        counts=counts,
        frame_counts=seen.sum(0),
        units=None if counts.all() else np.flatnonzero(counts),
    )
    return parts.encode(resampled)
