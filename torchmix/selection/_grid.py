"""Fitting every model with every number of components, to all units or to folds of them."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial

import numpy as np

from .._core import cores, forks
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
from ..mixture._density import MixtureDensity
from ..mixture._encoding import dataset_for
from ..results._fit import Fit
from ..results._record import Record
from ..results._scores import Scores
from ..training._ladder import Ladder
from ..training._settings import Settings, resolve_device
from ._cautions import Key
from ._contest import Contest, Entrant, charge_of, screens


def fit_grid(
    models: dict[str, Mixture], counts: list[int], settings: Settings, table: Table, criterion: str
) -> dict[Key, Fit]:
    fits = run_job(settings, partial(_fit_all, models, counts, criterion), table)
    return {(fit._record.settings["name"], fit._record.settings["k"]): fit for fit in fits}


def _fit_all(
    models: dict[str, Mixture],
    counts: list[int],
    criterion: str,
    settings: Settings,
    table: Table,
    _: None,
    collective: Collective,
) -> list[Fit]:
    screening = screens(settings, criterion) and len(models) * len(counts) > 1
    entrants: dict[str, Entrant] = {}
    contest = Contest(entrants, criterion)
    device = resolve_device(settings.device)

    steps = len(models) * (1 + len(counts))
    with Bar(collective.rank == 0 and settings.progress, steps) as bar, ExitStack() as on_cores:
        on_cores.enter_context(cores.by_block(device))
        try:
            for name, model in models.items():
                entrants[name] = _enter(model, counts, criterion, settings, table, bar, collective)
            for name in contest.first_look() if screening else contest.without_screening():
                bar.say(f"searched {name}")
                bar.advance()
            if screening:
                bar.title = "the best fits: "
                contest.run()
        except KeyboardInterrupt:
            if not any(_found(entrant) for entrant in entrants.values()):
                raise
            _interrupt(entrants)
        if not _all_small(entrants):
            on_cores.close()
        fits = _finish_all(
            entrants, _reached(entrants), contest.thorough if screening else None, bar
        )
        while screening and (winner := _brief_winner(fits, criterion)) is not None:
            contest.promote(winner)
            fits |= _finish_all(entrants, [winner], None, bar)
        return list(fits.values())


def _reached(entrants: dict[str, Entrant]) -> list[Key]:
    return [
        (name, count)
        for name, own in entrants.items()
        for count in (_found(own) if own.estimation.interrupted else own.ladder.searches)
    ]


def _brief_winner(fits: dict[Key, Fit], criterion: str) -> Key | None:
    def rank(key: Key) -> tuple[int, float]:
        record = fits[key]._record
        return record.singular, getattr(fits[key], criterion) + 2 * record.surplus

    winner = min(fits, key=rank)
    interrupted = any(fit.stop_reason == "interrupted" for fit in fits.values())
    return winner if fits[winner]._record.search.get("brief") and not interrupted else None


def _enter(
    model: Mixture,
    counts: list[int],
    criterion: str,
    settings: Settings,
    table: Table,
    bar: Bar,
    collective: Collective,
) -> Entrant:
    varied = varied_group(model._density)
    largest = model.fresh()
    largest._density.groups[varied].n_components = counts[-1]
    estimation = Estimation(settings, largest, table, bar, collective)
    sizes = estimation.template.sizes
    seeder = estimation.pilot.seeder
    others = sum(sizes) - sizes[varied] - estimation.template.mixing.n_noise
    seeder.check_distinct(counts[0] + others)
    # Where K is chosen, the optima of one K compete by the criterion too.
    charge = charge_of(criterion, estimation.pilot.dataset.totals()) * (len(counts) > 1)
    searches = {
        count: estimation.new_search([*sizes[:varied], count, *sizes[varied + 1 :]], charge)
        for count in counts
        if count + others <= seeder.distinct
    }
    return Entrant(estimation, Ladder(searches, varied))


def _found(entrant: Entrant) -> list[int]:
    return [count for count, search in entrant.ladder.searches.items() if search.best is not None]


def _interrupt(entrants: dict[str, Entrant]) -> None:
    for entrant in entrants.values():
        entrant.estimation.interrupted = True


def _all_small(entrants: dict[str, Entrant]) -> bool:
    """Whether the final runs are no larger than the searches, and so may have a core each."""
    return all(
        own.forkable()
        and own.estimation.pilot.dataset.layout.n_units == own.estimation.whole.n_units
        for own in entrants.values()
    )


def _finish_all(
    entrants: dict[str, Entrant], keys: list[Key], thorough: set[Key] | None, bar: Bar
) -> dict[Key, Fit]:
    def finish(key: Key) -> tuple[MixtureDensity, Scores, Record]:
        name, count = key
        entrant = entrants[name]
        search = entrant.ladder.searches[count]
        brief = thorough is not None and key not in thorough and search.iterates
        brief = brief and not entrant.estimation.interrupted
        bar.title = f"K = {count}: "
        fit = entrant.estimation.finish(search, brief=brief)
        fit._record.settings.update(name=name, group=entrant.ladder.group, k=count)
        if entrant.estimation.interrupted:
            _interrupt(entrants)
        if count == max(entrant.ladder.searches):
            entrant.estimation.dataset.forget_blocks()
        return fit._density, fit._scores, fit._record

    fits: dict[Key, Fit] = {}

    def collect(apart: bool) -> None:
        for key, (density, scores, record) in forks.apart(
            finish, [key for key in keys if key not in fits], apart
        ):
            estimation = entrants[key[0]].estimation
            table = estimation.table
            fits[key] = Fit(
                density, table, table.units.index, scores, record, estimation.collective
            )
            bar.advance()

    try:
        collect(apart=len(keys) > 2)
    except KeyboardInterrupt:
        _interrupt(entrants)
        collect(apart=False)
    return {key: fits[key] for key in keys}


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
        fits = fit_grid(models, counts, settings, table.take(np.setdiff1d(order, held)), "heldout")
        test = Profiles(table.take(held))
        for key in totals:
            totals[key] += _held_out(fits[key], test) if key in fits else -np.inf
    return totals


def _held_out(fit: Fit, data: Profiles) -> float:
    try:
        return fit.predict(data).log_likelihood
    except SeriesTooLong:
        return -np.inf
    except TorchmixError as reason:
        raise TorchmixError(
            f"A held-out fold has something that the other folds lack. {reason} Or use BIC."
        ) from None
