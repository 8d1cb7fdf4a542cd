"""What a fit says of events: each class's survival, and a person's risk."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, listing, number, warn
from ..components._survival import Survival
from ..data._follow_up import LANDMARK
from ..data._outcomes import each_outcome, last_visits, outcome_table, until
from ..data._per_unit import numbers_per_unit
from ..data._table import Table
from ..design._blocks import Block
from ..design._joint import Part, layouts_in, parts_of
from ..inference._uncertainty import Uncertainty
from ..mixture._density import MixtureDensity
from ..mixture._encoding import blocks_for
from ..mixture._margins import Margin, events, measures
from ..mixture._new_data import as_fitted, possible_dataset
from ._by_outcome import Models, Settings, at_each, stacked
from ._curves import Curves

_STEPS = 200  # in which competing risks share out the events
_EARLY = 10.0  # a cumulative hazard at which they strike early in the horizon


def required_events(density: MixtureDensity) -> dict[str, Survival]:
    if not (found := events(density)):
        raise TorchmixError("The model has no event. Add a tm.Survival to a tm.Joint.")
    return found


def survival_curves(
    density: MixtureDensity, times: Any, at: Settings, errors: Uncertainty | None, level: float
) -> pd.DataFrame:
    def one(model: MixtureDensity, own: Settings) -> pd.DataFrame:
        time = model.frozen.names.time
        table = Curves(model, times, own).long(errors, level)
        if (table[time] < 0).any():
            raise TorchmixError("The times of a survival curve cannot be negative.")
        name = model.frozen.names.value
        _warn_before_entry({name: events(density)[name]}, table[time].to_numpy())
        return table.rename(columns={time: "time", "mean": "survival"})

    models: Models = {name: Margin(density, name) for name in required_events(density)}
    return stacked(at_each(models, at, one), named=True)


@torch.no_grad()
def risks(density: MixtureDensity, table: Table, horizon: Any, landmark: Any) -> pd.DataFrame:
    """The table's later visits are cut before it is preprocessed."""
    survivals = required_events(density)
    horizons = _horizons(horizon)
    on_one_scale = all(own.frozen.on_visit_scale for own in survivals.values())
    starts = _landmarks(density, table, landmark, on_one_scale)
    _warn_before_entry(survivals, starts)
    if on_one_scale:
        table = each_outcome(table, partial(_visits_until, starts), measures(density))
    elif measures(density):
        warn("The visits count time otherwise than the events do, so all visits were used.")
    found = np.full((len(table), len(survivals), len(horizons)), np.nan)
    source = {key: fact for key, fact in table.source.items() if key != "weights"}
    table = replace(table, units=table.units.assign(**{LANDMARK: starts}), source=source)
    dataset = possible_dataset(density, as_fitted(density, table, preprocess=True))
    for block in blocks_for(density, dataset):
        if not set(survivals) <= set(parts_of(block)):
            break
        posterior = density.log_joint(block)[0].softmax(0)
        for j, length in enumerate(horizons):
            incidence = _incidence(density, block, np.nan_to_num(starts), length)
            found[block.units, :, j] = (posterior * incidence).sum(1).T.cpu().numpy()
    layouts = dict(zip(density.outcomes, layouts_in(dataset.layout), strict=True))
    known = np.all([layouts[name].counts for name in survivals], 0)
    found[~known] = np.nan
    if not known.all():
        lacking = listing(table.units.index[~known], 3)
        warn(f"The risk of unit {lacking} is missing, as is its landmark or one of its covariates.")
    keys = [table.units.index, list(survivals), horizons]
    result = pd.MultiIndex.from_product(keys, names=["unit", "outcome", "horizon"]).to_frame(False)
    result.insert(2, "landmark", starts.repeat(found[0].size))
    return result.assign(risk=found.ravel())


def _horizons(horizon: Any) -> np.ndarray:
    try:
        lengths = np.atleast_1d(np.asarray(horizon, dtype=float))
    except (TypeError, ValueError):
        lengths = np.array([np.nan])
    if lengths.ndim != 1 or not len(lengths) or not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise TorchmixError(f"horizon is one or more lengths of time, not {horizon!r:.60}.")
    return lengths


def _landmarks(density: MixtureDensity, table: Table, given: Any, on_one_scale: bool) -> np.ndarray:
    if given is None and not on_one_scale:
        raise TorchmixError(
            "The visits do not count time as the events do, so the last visit is no landmark. Give "
            "landmark=: the time, or its column, up to which the units are free of events."
        )
    if given is None:
        return last_visits((outcome_table(table, name) for name in measures(density)), len(table))
    if isinstance(given, str):
        return numbers_per_unit(table, given, "landmark", "Give each unit one time.")
    return np.full(len(table), number("landmark", given, closed=True))


def _visits_until(ends: np.ndarray, table: Table) -> Table:
    shortened = until(table, ends)
    cut = bool(shortened.values.isnan().sum() > table.values.isnan().sum())
    if cut and any(step["step"] == "standardize" for step in table.steps):
        warn("The units were standardised with their later visits. Pass the raw data as data=.")
    return shortened


def _warn_before_entry(survivals: dict[str, Survival], times: np.ndarray) -> None:
    for name, own in survivals.items():
        if own.hazard == "piecewise" and (times < own.frozen.earliest_entry).any():
            first = own.frozen.earliest_entry
            warn(f"The hazard of {name!r} is unknown before {first:g}, and was taken as zero.")


def _incidence(density: MixtureDensity, block: Block, starts: np.ndarray, length: float) -> Tensor:
    """[events, K, n]: the chance that each is the first to strike, within `length` of the start."""
    parts = {name: parts_of(block)[name] for name in events(density)}

    def cumulative(passed: float) -> Tensor:
        return torch.stack([_of_all(density, n, own, starts + passed) for n, own in parts.items()])

    first = before = cumulative(0.0)
    steps = np.linspace(0, length, 2 if len(parts) == 1 else _STEPS + 1)[1:]
    if len(parts) > 1 and float((cumulative(length) - first).max()) > _EARLY:
        steps = np.geomspace(1e-8 * length, length, 4 * _STEPS)
    incidence = torch.zeros_like(first)
    for passed in steps:
        after = cumulative(passed)
        total = (after - before).sum(0)
        struck = torch.exp((first - before).sum(0)) * -torch.expm1(-total)
        incidence += struck * (after - before) / total.clamp_min(1e-300)
        before = after
    return incidence


def _of_all(density: MixtureDensity, name: str, part: Part, times: np.ndarray) -> Tensor:
    """[K, n] cumulative hazards of one event."""
    position = density.outcomes.index(name)
    members = (cast(Survival, group.parts()[position]) for group in density.groups)
    own = times[part.block.units]
    return part.spread(torch.cat([each.cumulative_at(part.block, own)[0] for each in members]))
