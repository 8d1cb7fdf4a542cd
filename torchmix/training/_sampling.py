"""Drawing new values from a model, at the units, times and covariates of given data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from ..components._survival import Survival
from ..data._follow_up import ENTRY, LAST_VISIT
from ..data._outcomes import outcome_table, until, with_outcome
from ..data._per_unit import with_unit_column
from ..data._table import TIME, Table, index_like
from ..design._blocks import Block
from ..design._dataset import Dataset
from ..design._joint import datasets_in
from ..mixture._density import MixtureDensity
from ..mixture._encoding import blocks_for
from ..mixture._margins import Margin, events, measures
from ..mixture._new_data import in_model_time, possible_dataset
from ._kmeans import draw

_HALVINGS = 50


def sampled(density: MixtureDensity, table: Table, generator: np.random.Generator) -> Table:
    dataset = possible_dataset(density, in_model_time(density, table))
    labels = np.full(len(table), -1)
    table = replace(table, notes=())
    if not density.outcomes:
        drawn = _with_values(density, dataset, table, labels, generator)
        return replace(drawn, units=table.units.assign(component=labels))
    for block in blocks_for(density, dataset):
        _draw_labels(density, block, labels, generator)
    parts = dict(zip(density.outcomes, datasets_in(dataset), strict=True))
    for name in measures(density):
        own = outcome_table(table, name)
        table = with_outcome(
            table, _with_values(Margin(density, name), parts[name], own, labels, generator)
        )
    for time in dict.fromkeys(own.time for own in events(density).values()):
        risks = {name: parts[name] for name, own in events(density).items() if own.time == time}
        table = _with_events(density, risks, table, labels, generator)
    return replace(table, units=table.units.assign(component=labels))


def _draw_labels(
    density: MixtureDensity, block: Block, labels: np.ndarray, generator: np.random.Generator
) -> None:
    chances = density.log_entered(block)[0].softmax(0).T.expand(len(block), -1)
    labels[block.units] = draw(chances, 1, generator)[:, 0].cpu().numpy()


def _with_values(
    density: MixtureDensity,
    dataset: Dataset,
    table: Table,
    labels: np.ndarray,
    generator: np.random.Generator,
) -> Table:
    """Labels that are still -1 are drawn too."""
    values = np.full(table.values.numel(), np.nan)
    for block in blocks_for(density, dataset, dense=not dataset.layout.grid):
        if (labels[block.units] < 0).any():
            _draw_labels(density, block, labels, generator)
        chosen = index_like(labels[block.units], density.like)
        draws = density.by_value(block, [g.sample(block, generator) for g in density.groups])
        drawn = draws[chosen, torch.arange(len(block), device=chosen.device)]
        observed = block.mask.cpu().numpy() > 0
        values[block.source()[observed]] = drawn.cpu().numpy()[observed]
    drawn = torch.from_numpy(values).view(table.values.shape).to(table.values.device)
    if (kept := dataset.layout.uninformative) is not None:
        drawn = drawn.where(~drawn.isnan(), table.blanked(~kept).values)
    return replace(table, values=drawn, mapped=False)


def _with_events(
    density: MixtureDensity,
    risks: dict[str, Dataset],
    table: Table,
    labels: np.ndarray,
    generator: np.random.Generator,
) -> Table:
    """Risks with one exit time, of which the first to strike ends the follow-up and the visits."""
    follow_ups = [own.layout.table for own in risks.values()]
    usable = np.array([own.layout.counts > 0 for own in risks.values()])
    followed = np.asarray(usable.any(0))
    before = np.array([own.values.cpu().numpy() for own in follow_ups])
    exits = follow_ups[0].column(TIME)
    ends = _censoring(follow_ups[0], (before == 1).any(0), followed, generator)
    times = np.array(
        [
            _event_times(Margin(density, name), own, labels, ends, generator)
            for name, own in risks.items()
        ]
    )
    exits = np.where(followed, np.minimum(ends, times.min(0)), exits)
    struck = times <= exits
    survival = events(density)[next(iter(risks))]
    table = with_unit_column(table, survival.time, exits)
    for name, own in zip(risks, np.where(usable, struck, before), strict=True):
        table = with_unit_column(table, name, own)
    late = struck.any(0) & (follow_ups[0].column(LAST_VISIT) > exits)
    for name in measures(density) if survival.frozen.on_visit_scale else ():
        shortened = until(outcome_table(table, name), np.where(late, exits, np.nan))
        table = with_outcome(table, shortened)
    return table


def _censoring(
    follow_up: Table, struck: np.ndarray, usable: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """When each follow-up would have ended. An event hid that, so it is drawn (Kaplan–Meier)."""
    entries = follow_up.column(ENTRY)
    lengths = follow_up.column(TIME) - entries
    order = np.flatnonzero(usable)[np.lexsort([~struck[usable], lengths[usable]])]
    if not len(order):
        return entries + lengths
    staying = 1 - ~struck[order] / np.arange(len(order), 0, -1)
    hazards = -np.log(staying.clip(1e-300)).cumsum()
    reached = np.searchsorted(hazards, hazards + generator.exponential(size=len(order)))
    drawn = lengths[order][reached.clip(0, len(order) - 1)]
    lengths[order] = np.where(struck[order], drawn, lengths[order])
    return entries + lengths


def _event_times(
    density: MixtureDensity,
    dataset: Dataset,
    labels: np.ndarray,
    ends: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """After each unit's entry, by bisection; infinite if that is after its end."""
    times = np.full(len(labels), np.inf)
    entries = dataset.layout.table.column(ENTRY)
    for block in blocks_for(density, dataset):
        units = block.unit_positions()
        low, high = entries[units], ends[units]
        wanted = _cumulative(density, block, labels, low) + generator.exponential(size=len(block))
        strikes = _cumulative(density, block, labels, high) > wanted
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            beyond = _cumulative(density, block, labels, middle) > wanted
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        times[units[strikes]] = high[strikes]
    return times


def _cumulative(
    density: MixtureDensity, block: Block, labels: np.ndarray, times: np.ndarray
) -> np.ndarray:
    hazards = [g.cumulative_at(block, times)[0] for g in density.groups if isinstance(g, Survival)]
    return torch.cat(hazards).cpu().numpy()[labels[block.units], np.arange(len(block))]
