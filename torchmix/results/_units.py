"""Predictions within units: missing values and trajectories."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._core.errors import TorchmixError, plural, warn
from ..components._group import Group
from ..covariances._correlated import SeriesTooLong
from ..data._build import long_table
from ..data._profiles import Profiles
from ..data._table import CELL, Table
from ..data._timescale import Timescale
from ..design._blocks import Block
from ..mixture._density import MixtureDensity
from ..mixture._encoding import blocks_for
from ..mixture._new_data import in_model_time, model_timescale, possible_dataset


def _correlated(group: Group) -> bool:
    return group.covariance is not None and (
        bool(group.effects) or not group.covariance.independent
    )


def posterior_blocks(
    density: MixtureDensity, table: Table, *, unobserved: bool
) -> Iterator[tuple[Block, torch.Tensor]]:
    dataset = possible_dataset(density, table, unobserved=unobserved)
    dense = any(_correlated(group) for group in density.groups)
    for block in blocks_for(density, dataset, dense=dense):
        prior = density.mixing.log_weights(block)
        yield block, torch.where(block.counts > 0, density.log_joint(block), prior)[0].softmax(0)


@torch.no_grad()
def _moments(density: MixtureDensity, table: Table, own: bool) -> np.ndarray:
    """Mean and standard deviation of each value given the unit's observed ones, [2, values].

    Both average over the components. With `own`, a third row holds the unit's curve: that of the
    components plus its predicted random effects.
    """
    result = np.full((2 + own, table.values.numel()), np.nan)
    needs_level = any(group.level for group in density.groups)
    for block, posterior in posterior_blocks(density, table, unobserved=True):
        responsibilities = posterior.unsqueeze(-1)
        moments = [group.conditional(block) for group in density.groups]
        means, variances = (density.by_value(block, each) for each in zip(*moments, strict=True))
        mean = (responsibilities * means).sum(0)
        variance = (responsibilities * (variances + (means - mean) ** 2)).sum(0)
        rows = [mean, variance.sqrt()]
        if own:
            curves = [group.trajectory(block) for group in density.groups]
            rows.append((responsibilities * density.by_value(block, curves)).sum(0))
        found = torch.stack(rows)
        if needs_level:
            found[:, block.mask.sum(-1) == 0] = torch.nan
        source = block.source()
        result[:, source[source >= 0]] = found.cpu().numpy()[:, source >= 0]
    values = table.values.detach().cpu().numpy().ravel()
    observed = ~np.isnan(values)
    result[0, observed] = values[observed]
    result[1, observed] = 0
    return result


def imputed(density: MixtureDensity, table: Table) -> tuple[Profiles, Profiles]:
    """The completed values, and their standard deviations, at the table's own times."""
    moments = _moments_where_possible(density, in_model_time(density, table), own=False)
    _warn_of_missing(moments[0])
    tensors = (torch.from_numpy(row).view(table.values.shape).to(table.values) for row in moments)
    values, deviations = (Profiles(replace(table, values=t, mapped=False)) for t in tensors)
    return values, deviations


def _warn_of_missing(means: np.ndarray) -> None:
    if left := int(np.isnan(means).sum()):
        warn(
            f"{plural(left, 'value')} stay missing: their covariates are missing, the model has "
            "no parameter for their time, or their unit has no value to give it a level."
        )


def _moments_where_possible(density: MixtureDensity, table: Table, own: bool) -> np.ndarray:
    """A model with parameters for each cell knows nothing of one that was never observed."""
    try:
        return _moments(density, table, own)
    except SeriesTooLong:
        raise
    except TorchmixError:
        return _moments_of_seen_cells(density, table, own)


def _moments_of_seen_cells(density: MixtureDensity, table: Table, own: bool) -> np.ndarray:
    missing = table.values.isnan().cpu().numpy()
    cells = table.column(CELL)
    seen = pd.Index(cells).isin(cells[~(missing.all(0) if table.wide else missing)])
    if table.names.time is not None:
        rows = table.rows.assign(**{table.names.time: table.rows[table.names.time].where(seen)})
        return _moments(density, replace(table, rows=rows), own)
    moments = np.full((2 + own, *missing.shape), np.nan)
    of_seen = _moments(density, table.take_samples(np.flatnonzero(seen)), own)
    moments[..., seen] = of_seen.reshape(2 + own, len(table), -1)
    return moments.reshape(2 + own, -1)


def trajectories(density: MixtureDensity, table: Table, times: Any) -> pd.DataFrame:
    """`times`, and the times of the result, are on the model's scale."""
    unit = Timescale.of(table).unit
    model_unit = model_timescale(density).unit
    if times is not None and unit and model_unit and unit != model_unit:
        warn(
            f"The data are in {unit}; times= and the result are in the model's unit, {model_unit}."
        )
    table = in_model_time(density, table)
    names = table.names
    frame = Profiles(table).to_frame()
    if times is not None:
        table = _extended(density, table, frame, np.atleast_1d(np.asarray(times, dtype=float)))
        frame = Profiles(table).to_frame()
    # At times that were asked for, a model that cannot predict must say so.
    moments = _moments_where_possible if times is None else _moments
    mean, deviation, own = moments(density, table, own=True)
    _warn_of_missing(mean)
    columns = (names.unit, names.condition, names.replicate, names.time, "sample", names.value)
    kept = [name for name in columns if name in frame]
    return frame[kept].assign(fitted=own, predicted=mean, std=deviation)


def _extended(
    density: MixtureDensity, table: Table, frame: pd.DataFrame, times: np.ndarray
) -> Table:
    """The table with a missing value at each new time of each series."""
    names = table.names
    if names.time is None:
        raise TorchmixError("The data have no time axis, so there are no other times to predict.")
    if not np.isfinite(times).all():
        raise TorchmixError("The times of a trajectory must be finite numbers.")
    series = [name for name in (names.unit, names.condition, names.replicate) if name]
    new = frame.groupby(series, sort=False).last().reset_index().drop(columns=names.time)
    new = new.merge(pd.DataFrame({names.time: np.unique(times)}), how="cross")
    new[names.value] = np.nan
    for name, about in density.frozen.covariates.items():
        if about.times is not None:
            if times.min() < about.times[0] or times.max() > about.times[-1]:
                raise TorchmixError(
                    f"The covariate {name!r} is unknown beyond the fitted times. Add rows with "
                    "its values and a missing response, and pass those data."
                )
            new[name] = about.along(new[names.time])
    keys = [*series, names.time]
    new = new[~pd.MultiIndex.from_frame(new[keys]).isin(pd.MultiIndex.from_frame(frame[keys]))]
    joined = pd.concat([frame, new], ignore_index=True)
    joined["<series>"] = joined.groupby(series).ngroup()
    longer = long_table(joined, names.unit, names.value, names.time, "<series>")
    return replace(longer, names=names, units=table.units.loc[longer.units.index])
