"""Refitting a model to resampled data, with the replicates batched as starts are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from ..data._preprocess import restandardized
from ..data._table import Table, index_like
from ..data._weights import FREQUENCY, weight_kind
from ..design._dataset import Dataset
from ..design._order import canonical_order
from ..em._evaluation import at_floors
from ..em._loop import Rules
from ..em._problem import Problem
from ..em._start import start_from
from ..fitting._nodes import coarsen
from ..mixture._copies import at_defaults, copy_parameters
from ..mixture._density import MixtureDensity
from ..mixture._encoding import dataset_for, encode
from ..results._fit import Fit
from ..training._race import Stage, by_likelihood, race
from ..training._seeding import Seeder

BATCH_ELEMENTS = 2_000_000
_SHORT = 15


def usable_data(fit: Fit, table: Table | None = None) -> Dataset:
    """The fit's usable units, or the table's, in an order that ignores that of the rows."""
    if fit._collective.size > 1:
        raise TorchmixError(
            "The bootstrap needs all the units in one process, and this fit is sharded."
        )
    density = fit._density
    table = fit._data(None) if table is None else table
    return dataset_for(density, table.take(canonical_order(dataset_for(density, table))))


def best_of_each(problem: Problem, frequencies: Tensor, rules: Rules) -> np.ndarray:
    """Race the problem's starts, equally many for each replicate, and finish each one's best.

    `frequencies` is [replicates, units]. The problem is left at the results, whose log-likelihoods
    are returned, less the floors' surplus.
    """
    stages = [Stage(rules, 1)]
    if problem.density.starts > len(frequencies):
        stages.insert(0, Stage(replace(rules, max_iter=_SHORT), 2))
    sizes = [problem.density.starts // len(frequencies)] * len(frequencies)
    heats = race(problem, stages, by_likelihood, sizes, frequencies)
    endings = [heat.endings[0] for heat in heats]
    surplus = at_floors(problem, np.stack([ending.sizes for ending in endings])).surplus
    return np.array([ending.log_likelihood for ending in endings]) - surplus


def bootstrap_rules(fit: Fit, min_weight: float = 0.0) -> Rules:
    accelerate = fit._record.settings["accelerate"] is not False
    return Rules(1e-7, 500, min_weight, accelerate, slow=1e-3)


def refitting(fit: Fit, density: MixtureDensity, dataset: Dataset) -> Problem:
    """A problem that estimates as the fit did."""
    classification = fit._record.settings["classification"]
    return Problem(density, dataset, classification=classification).prepare()


def resampled_fits(
    fit: Fit,
    dataset: Dataset,
    replicates: int,
    resample: str,
    starts: int,
    generator: np.random.Generator,
    rules: Rules | None = None,
) -> Iterator[tuple[Problem, Tensor]]:
    """Batches of refits, each from the fit's own parameters and from `starts` new starts.

    Yields a problem that holds them, and the units' frequencies [replicates, units]. Resampled
    units are the same data with other frequencies, so they batch; resampled columns do not.
    """
    n_units = dataset.layout.n_units
    like = fit._density.like
    problem, seeder = _prepared(fit, dataset)
    most = max(1, BATCH_ELEMENTS // (n_units * problem.unit_cost() * (1 + starts)))
    done = 0
    while done < replicates:
        count = min(most, replicates - done) if resample == "units" else 1
        frequencies = like.new_ones(count, n_units)
        if resample == "units":
            frequencies = like.new_tensor(_resampled_units(dataset, count, generator))
        else:
            problem, seeder = _prepared(fit, _resampled_columns(fit._density, dataset, generator))
        problem.restore(value[:1] for value in problem.state())
        copy_parameters(fit._density, problem.density, count)
        states = [value.unsqueeze(1) for value in problem.state()]
        if starts:
            given = seeder.responsibilities(problem.density, count * starts, "kmeans++", generator)
            start_from(problem, given, count * starts, frequencies.repeat_interleave(starts, 0))
            fresh = (value.unflatten(0, (count, starts)) for value in problem.state())
            states = [torch.cat(pair, 1) for pair in zip(states, fresh, strict=True)]
        problem.restore(value.flatten(0, 1) for value in states)
        best_of_each(problem, frequencies, rules or bootstrap_rules(fit))
        yield problem, frequencies
        done += count


def _resampled_units(dataset: Dataset, count: int, generator: np.random.Generator) -> np.ndarray:
    """[count, units] multipliers of the weights. A frequency is that many units to draw from."""
    copies = np.ones(dataset.layout.n_units)
    if dataset.weights is not None and weight_kind(dataset.layout.table) == FREQUENCY:
        copies = dataset.weights
    return generator.multinomial(int(copies.sum()), copies / copies.sum(), count) / copies


def _prepared(fit: Fit, dataset: Dataset) -> tuple[Problem, Seeder]:
    density = at_defaults(fit._density)
    coarsen(density)
    dataset = encode(density, dataset.layout)
    return refitting(fit, density, dataset), Seeder(density, dataset)


def _resampled_columns(
    density: MixtureDensity, dataset: Dataset, generator: np.random.Generator
) -> Dataset:
    layout = dataset.layout
    independent = all(g.covariance is None or g.covariance.independent for g in density.groups)
    if not (layout.grid and independent):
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
    return encode(density, resampled)
