"""What layers may learn of the data when they freeze, pooled over all processes."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from .._core.collective import ALONE, Collective
from .._core.errors import TorchmixError
from ..data._table import CELL, POINT, ROLES, SERIES, TIME
from ..io._cells import label
from ._basis import check_width
from ._layout import Layout
from ._scaling import Scaling
from ._spread import Spread, Spreads

# Points that lie this many standard deviations apart would cost the variances their digits.
_FAR_APART = 1e3


class DataSummary:
    """Covariates with their frequencies, and summaries of the values."""

    def __init__(self, layout: Layout, collective: Collective = ALONE) -> None:
        self.layout = layout
        self.table = layout.table
        self.collective = collective
        parts = collective.gather((layout.frame, layout.frame_counts, layout.n_units))
        self.frame = pd.concat([part[0] for part in parts], ignore_index=True)
        self.frequencies = np.concatenate([part[1] for part in parts]).astype(float)
        self.n_units = sum(part[2] for part in parts)
        self.n_values = int(self.frequencies.sum())
        self.spreads = Spreads(layout, collective)
        self.scaling = Scaling()  # the model sets its own before its layers freeze
        if not self.n_values:
            reasons = layout.notes or ["Every one is missing."]
            raise TorchmixError(" ".join(["The data hold no usable value.", *reasons]))

    def title(self, name: str) -> str:
        """A column or role as the user knows it."""
        return (self.table.names.time or "sample") if name in ROLES else name

    def numbers(self, name: str) -> np.ndarray:
        if self.frame[name].dtype.kind != "f":
            raise TorchmixError(f"Column {self.title(name)!r} must hold numbers, and holds text.")
        return self.frame[name].to_numpy()

    def distinct(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The sorted distinct values of a numeric column, and their frequencies."""
        values, inverse = np.unique(self.numbers(name), return_inverse=True)
        return values, np.bincount(inverse, self.frequencies)

    def levels(self, name: str) -> list[Any]:
        """The distinct values of a column: numbers and factors sorted, samples as they stand."""
        found = self.frame[name].unique().tolist()
        return found if name in ROLES and self.frame[name].dtype == object else sorted(found)

    def require_grid(self, layer: object, cells: int, alternative: str) -> None:
        """Refuse a layer with parameters for each cell if few units have any one cell."""
        if cells > 50 and self.n_values < 0.1 * cells * self.n_units:
            raise TorchmixError(
                f"{layer!r} has parameters for each time, and these units do not share their times "
                f"({cells:,} distinct). It is not identifiable: use {alternative}."
            )
        check_width(cells, repr(layer), f"Use {alternative}.")

    def standardizing(self, *, by_point: bool) -> Scaling:
        """The scaling that brings the values, or each point's, to mean 0 and variance 1."""
        overall = self.spreads.overall
        if not by_point:
            return Scaling(overall.center, overall.scale)
        points = self.levels(POINT)
        spreads = self.spreads.by(POINT, points)
        scales = np.array([spread.scale for spread in spreads])
        scales[scales == 0] = np.median(scales[scales > 0]) if scales.any() else overall.scale
        centers = np.array([spread.center for spread in spreads])
        return Scaling(overall.center, overall.scale, points, centers, scales)

    def centering(self) -> Scaling:
        """As `standardizing` with one scale, but each point has its own centre if it needs one."""
        overall = self.spreads.overall
        if not 0 < self.spreads.sampled_within(POINT) < overall.scale / _FAR_APART:
            return self.standardizing(by_point=False)
        own = self.standardizing(by_point=True)
        scale = self.within_points().scale
        return replace(own, scale=scale, scales=np.full(len(self.levels(POINT)), scale))

    def within_points(self) -> Spread:
        """The spread of the values about the centres of their points."""
        spreads = self.spreads.by(POINT, self.levels(POINT))
        scale = float(np.sqrt(np.mean([spread.scale**2 for spread in spreads])))
        step = min((spread.step for spread in spreads if spread.scale), default=0.0)
        return replace(self.spreads.overall, scale=scale, step=step, deviation=scale)

    def wild(self) -> bool:
        """Whether a few values lie far beyond all others on their scale."""
        if self.scaling.points is None:
            return self.spreads.overall.wild
        return any(spread.wild for spread in self.spreads.by(POINT, self.scaling.points))

    @cached_property
    def cells(self) -> pd.DataFrame:
        """`low`, `high`, `total` and `count` of the values in each cell, or overall if ragged."""
        table = self.table
        usable = self.layout.counts > 0
        if table.wide:
            keys = table.column(CELL)
            parts = []
            for where, chunk in table.chunks():
                v = chunk.cpu().numpy().astype(float, copy=False)
                if not usable[where].all():
                    v = np.where(usable[where, None], v, np.nan)
                summary = np.fmin.reduce(v), np.fmax.reduce(v), np.nansum(v, 0), (v == v).sum(0)
                parts.append(pd.DataFrame(dict(zip(_POOLING, summary, strict=True)), keys))
        else:
            keys = table.column(CELL) if table.names.time else np.zeros(len(table.rows))
            values = pd.Series(table.values.detach().cpu().numpy())
            grouped = values.where(usable[table.unit_of_row()]).groupby(keys)
            parts = [grouped.agg(low="min", high="max", total="sum", count="count")]
        joined = pd.concat(reduce(operator.iadd, self.collective.gather(parts), []))
        cells = joined.groupby(level=0, sort=False).agg(_POOLING)
        return cells[cells["count"] > 0]

    @cached_property
    def value_range(self) -> tuple[float, float]:
        """Of the usable values."""
        low, high = self.layout.extremes()
        lows, highs = zip(*self.collective.gather((np.nanmin(low), np.nanmax(high))), strict=True)
        return float(min(lows)), float(max(highs))

    @cached_property
    def all_times(self) -> np.ndarray:
        """The time grid, with the times at which every value is missing."""
        own = np.unique(self.table.column(TIME))
        times = np.unique(np.concatenate(self.collective.gather(own)))
        return times[~np.isnan(times)]

    @cached_property
    def seen_times(self) -> np.ndarray:
        """The distinct times that have a value."""
        table = self.table
        layout = self.layout
        times = self.table.column(TIME)
        if not table.wide:
            times = times[~table.values.isnan().cpu().numpy()]
        elif not layout.grid:
            times = times[~table.values.isnan().all(0).cpu().numpy()]
        elif layout.columns is not None:
            times = times[layout.columns]
        times = np.unique(np.concatenate(self.collective.gather(np.unique(times))))
        return times[~np.isnan(times)]

    @cached_property
    def gaps(self) -> np.ndarray:
        """Times between consecutive values of a series, as (earlier, later) pairs."""
        own = consecutive_times(self.layout)
        return np.concatenate(self.collective.gather(own[:: max(1, len(own) // 1_000_000)]))


def unit_covariates(layout: Layout, collective: Collective) -> pd.DataFrame:
    """Of the usable units of all processes."""
    return pd.concat(collective.gather(layout.unit_frame[layout.counts > 0]), ignore_index=True)


_POOLING = {"low": "min", "high": "max", "total": "sum", "count": "sum"}


def consecutive_times(layout: Layout) -> np.ndarray:
    """[pairs, 2] times of neighbouring values in a series. Two at one time are an error."""
    time = layout.frame[TIME].to_numpy()
    series = pd.factorize(layout.frame[SERIES])[0]
    if layout.offsets is None:
        order = np.lexsort([time, series])
        unit = np.zeros(len(time), dtype=int)
    else:
        order = np.asarray(layout.index)
        unit = layout.unit_of_value()
    time = time[order]
    series = series[order]
    linked = (np.diff(unit) == 0) & (np.diff(series) == 0)
    if (tied := linked & (np.diff(time) == 0)).any():
        j = int(tied.argmax())
        raise TorchmixError(
            f"Unit {str(layout.table.units.index[unit[j]])!r} has two values at "
            f"{layout.table.names.time} {label(time[j])} (a duplicate time), which a serial "
            "correlation cannot describe. Name the column that tells them apart with replicate=, "
            "or average them."
        )
    return np.stack([time[:-1][linked], time[1:][linked]], 1)


def positions_in(levels: list[Any], frame: pd.DataFrame, name: str, remedy: str = "") -> np.ndarray:
    """The position of each row's value among the levels frozen at fit time."""
    found = pd.Index(levels).get_indexer(pd.Index(frame[name]))
    if (found < 0).any():
        what = "time or sample" if name in ROLES else f"level of {name!r}"
        value = label(frame[name].iloc[int(found.argmin())])
        raise TorchmixError(f"The model was not fitted with the {what} {value!r}. {remedy}".strip())
    return found
