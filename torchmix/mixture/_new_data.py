"""Making data that a model was not fitted to ready for it."""

from __future__ import annotations

import numpy as np

from ..data._levels import on_levels
from ..data._outcomes import each_outcome
from ..data._per_unit import has_column, with_unit_column
from ..data._preprocess import repeat_steps
from ..data._table import Table
from ..data._timescale import Timescale, on_timescale
from ..design._dataset import Dataset
from ..design._joint import JointLayout
from ..design._layout import Layout
from ._density import MixtureDensity
from ._encoding import encode, layout_for, require_frozen
from ._freezing import frozen_tree
from ._margins import events, margin_tables, margins, measures


def model_timescale(density: MixtureDensity) -> Timescale:
    return Timescale(density.frozen.time_unit, density.frozen.origin)


def in_model_time(density: MixtureDensity, table: Table) -> Table:
    """The table with the model's unit of time and origin of dates."""
    require_frozen(density)
    scale = model_timescale(density)
    if density.frozen.names.time is None or Timescale.of(table) == scale:
        return table
    looked_up = (np.asarray(facts.looked_up()) for facts in frozen_tree(density).values())
    times = [array for array in looked_up if array.dtype.kind == "f" and array.size]
    return on_timescale(table, scale, times)


def possible_dataset(density: MixtureDensity, table: Table, *, unobserved: bool = False) -> Dataset:
    """As `dataset_for`, but refuses series that the fitted parameters rule out."""
    require_frozen(density)
    tables = margin_tables(density, table)
    parts = {n: _possible(own, tables[n], unobserved) for n, own in margins(density).items()}
    return encode(density, JointLayout.of(table, parts) if density.outcomes else parts[""])


def _possible(density: MixtureDensity, table: Table, unobserved: bool) -> Layout:
    covariances = [group.covariance for group in density.groups if group.covariance is not None]
    layout = layout_for(density, table, unobserved=unobserved)
    if layout.grid and any(each.fails_on_grid(layout, unobserved) for each in covariances):
        layout = layout_for(density, table, unobserved=unobserved, ragged=True)
    for covariance in covariances:
        covariance.require_possible(layout)
    return layout


def as_fitted(density: MixtureDensity, table: Table, preprocess: bool) -> Table:
    """With the model's codes for the levels and, if `preprocess`, the steps that it still lacks."""
    outcomes = density.frozen.outcomes or {}

    def prepared(own: Table) -> Table:
        frozen = outcomes.get(own.names.value, density.frozen)
        own = on_levels(own, frozen.reading.get("levels"))
        return repeat_steps(own, frozen.steps) if preprocess else own

    if not outcomes:
        return prepared(table)
    return _with_follow_up(density, each_outcome(table, prepared, measures(density)))


def _with_follow_up(density: MixtureDensity, table: Table) -> Table:
    """New units may have no follow-up yet."""
    unknown = {name: own for name, own in events(density).items() if not has_column(table, name)}
    for name, own in unknown.items():
        for column in (name, own.time, own.entry, *own.rate.covariates()):
            if column is not None and not has_column(table, column):
                table = with_unit_column(table, column, np.full(len(table), np.nan))
        table = table.noted(f"The data have no column {name!r}, so that outcome was not used.")
    return table
