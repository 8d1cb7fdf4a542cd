"""Results of a joint model: those of each measured outcome, put together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from .._core.errors import TorchmixError, concerning, listing, one_of
from ..data._outcomes import with_outcome
from ..data._profiles import Profiles
from ..data._table import Table
from ..mixture._density import MixtureDensity
from ..mixture._encoding import curve_readers
from ..mixture._evidence import given_the_others, with_evidence
from ..mixture._margins import Margin, measures
from ..mixture._new_data import in_model_time
from ._units import imputed

Models = dict[str, MixtureDensity]
Settings = Mapping[str, Any] | None


def measured(density: MixtureDensity, outcome: str | None = None) -> Models:
    """A plain model for each measured outcome, or for the one that is named."""
    if not density.outcomes:
        name = density.frozen.names.value
        return {one_of("outcome", name if outcome is None else outcome, [name]): density}
    if not (names := measures(density)):
        raise TorchmixError("The model has only events, and no measured outcome. See survival().")
    names = names if outcome is None else [one_of("outcome", outcome, names)]
    return {name: given_the_others(density, name) for name in names}


def having(models: Models, wanted: Callable[[MixtureDensity], bool]) -> Models:
    """If none has what is wanted, all stay, and the first will say so."""
    return {name: model for name, model in models.items() if wanted(model)} or models


def table_for(model: MixtureDensity, table: Table) -> Table:
    """The data as one of the `measured` models reads them."""
    if not isinstance(model, Margin):
        return table
    name = model.frozen.names.value
    return with_evidence(model.whole, name, in_model_time(model.whole, table))


def stacked(frames: dict[str, pd.DataFrame], named: bool = False) -> pd.DataFrame:
    """With a first column `outcome`, if there are several or they are to be `named`."""
    if len(frames) == 1 and not named:
        return next(iter(frames.values()))
    table = pd.concat(frames.values(), ignore_index=True)
    common = [
        name for name in next(iter(frames.values())) if all(name in f for f in frames.values())
    ]
    # The covariates that only some outcomes have go before the time and the figures.
    first = common[:1] if common[:1] in (["component"], ["unit"]) else []
    table = table[[*first, *(name for name in table if name not in common), *common[len(first) :]]]
    names = [name for name, frame in frames.items() for _ in range(len(frame))]
    table.insert(0, "outcome", names, allow_duplicates=True)
    return table


def at_each(
    models: Models, at: Settings, compute: Callable[[MixtureDensity, Settings], pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """Each model gets those of the settings `at` that its curves depend on."""
    if len(models) == 1:
        return {name: compute(model, at) for name, model in models.items()}
    read = {n: {c for r in curve_readers(own) for c in r.columns()} for n, own in models.items()}
    if unknown := set(at or ()).difference(*read.values()):
        raise TorchmixError(f"The curves do not depend on {listing(unknown)}.")
    found = {}
    for name, model in models.items():
        with concerning(name):
            found[name] = compute(model, {k: v for k, v in (at or {}).items() if k in read[name]})
    return found


def side_by_side(curves: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Wide curves, with `outcome` as the first level of the index if there are several."""
    first = next(iter(curves.values()))
    if len(curves) == 1:
        return first
    table = stacked({name: own.reset_index() for name, own in curves.items()})
    keys = [name for name in table if name not in first.columns]
    return table.set_index(keys).set_axis(first.columns, axis=1)


def completed(density: MixtureDensity, table: Table, deviations: bool) -> Profiles:
    """The imputed values of every measured outcome, or their standard deviations."""
    if not density.outcomes:
        return imputed(density, table)[deviations]
    result = table
    for model in measured(density).values():
        result = with_outcome(result, imputed(model, table_for(model, table))[deviations]._table)
    return Profiles(result)
