"""Fitting every model with every number of components, to all units or to folds of them."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._core.collective import Collective
from .._core.errors import TorchmixError
from .._model import Mixture
from ..covariances._correlated import SeriesTooLong
from ..data._profiles import Profiles
from ..data._table import Table
from ..design._order import canonical_order
from ..fitting._bar import Bar
from ..fitting._estimation import Estimation
from ..fitting._trainer import run_job
from ..mixture._complexity import varied_group
from ..mixture._encoding import dataset_for
from ..results._fit import Fit
from ..training._search import Search
from ..training._settings import Settings
from ._cautions import Key


def fit_grid(
    models: dict[str, Mixture], counts: list[int], settings: Settings, table: Table
) -> dict[Key, Fit]:
    fits = run_job(settings, partial(_fit_all, models, counts), table)
    return {(fit._record.settings["name"], fit._record.settings["k"]): fit for fit in fits}


def _fit_all(
    models: dict[str, Mixture],
    counts: list[int],
    settings: Settings,
    table: Table,
    _: None,
    collective: Collective,
) -> list[Fit]:
    fits = []
    with Bar(collective.rank == 0 and settings.progress, 2 * len(models) * len(counts)) as bar:
        for name, model in models.items():
            varied = varied_group(model._density)
            largest = model.fresh()
            largest._density.groups[varied].n_components = counts[-1]
            estimation = Estimation(settings, largest, table, bar, collective)
            label = f"{name}, " if len(models) > 1 else ""
            for count, search in _search_all(estimation, varied, counts, label).items():
                bar.title = f"{label}K = {count}: "
                fit = estimation.finish(search)
                fit._record.settings.update(name=name, group=varied, k=count)
                fits.append(fit)
                bar.advance()
            if estimation.interrupted:
                break
    return fits


def _search_all(
    estimation: Estimation, varied: int, counts: list[int], label: str
) -> dict[int, Search]:
    """Up the range and down again, each K starting also from its neighbour's best."""
    sizes = estimation.template.sizes
    seeder = estimation.pilot.seeder
    searches: dict[int, Search] = {}
    others = sum(sizes) - sizes[varied] - estimation.template.mixing.n_noise
    seeder.check_distinct(counts[0] + others)
    first = sum(sizes[:varied])
    try:
        for count in (count for count in counts if count + others <= seeder.distinct):
            estimation.bar.title = f"{label}K = {count}: "
            search = estimation.new_search([*sizes[:varied], count, *sizes[varied + 1 :]])
            searches[count] = search
            search.start()
            if count - 1 in searches:
                search.borrow(searches[count - 1], first, first + count - 1)
            search.improve(patience=1 if count - 1 in searches else 2)
            estimation.bar.advance()
        for count in sorted(searches, reverse=True):
            estimation.bar.title = f"{label}K = {count} again: "
            if count + 1 in searches:
                searches[count].borrow(searches[count + 1], first, first + count)
            searches[count].improve(patience=1)
    except KeyboardInterrupt:
        searches = {count: search for count, search in searches.items() if search.best is not None}
        if not searches:
            raise
        estimation.interrupted = True
    return searches


def cross_validate(
    models: dict[str, Mixture], counts: list[int], settings: Settings, fit: Fit, folds: int
) -> dict[Key, float]:
    if settings.sharded:
        raise TorchmixError("criterion='heldout' is not available with sharded=True.")
    table = fit._data(None)
    canonical = canonical_order(dataset_for(fit._density, table))
    order = np.random.default_rng(settings.seed).permutation(canonical)
    if len(order) < folds:
        raise TorchmixError(f"There are {len(order)} units for {folds} folds. Use fewer folds.")
    totals = dict.fromkeys(((name, count) for name in models for count in counts), 0.0)
    for held in np.array_split(order, folds):
        fits = fit_grid(models, counts, settings, table.take(np.setdiff1d(order, held)))
        test = Profiles(table.take(held))
        for key in totals:
            totals[key] += _held_out(fits[key], test) if key in fits else -np.inf
    return totals


def _held_out(fit: Fit, data: Profiles) -> float:
    try:
        return fit.predict(data).log_likelihood
    except SeriesTooLong:
        return -np.inf
