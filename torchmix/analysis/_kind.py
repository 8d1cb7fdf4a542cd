"""What kind of values a table holds, and how it is prepared for a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError
from ..data._preprocess import log_transform, standardize
from ..data._table import POINT, Table
from ..data._weights import spelled_out
from ._samples import is_standardized

_LOOKED_AT = 20_000  # units
_FEW_CATEGORIES = 7
_MOST_CATEGORIES = 12
_PILED = 0.03
_SKEWED = 0.7
_ROUNDED = 1000  # whole numbers that are all so large, or zero, are rounded measurements
_GENES = 200  # the fewest units of a table of sequencing counts; half as many for intensities


@dataclass(frozen=True)
class Kind:
    family: str
    reason: str
    by_shape: bool = False  # unless the user says otherwise
    intensities: bool = False  # on which shapes are those of the logs
    transform: str = "none"  # to start from
    bounds: dict[str, float] = field(default_factory=dict)


class Values:
    """Summaries of the values of evenly spaced units."""

    def __init__(self, table: Table) -> None:
        self.whole = table
        table = spelled_out(table, _LOOKED_AT)
        self.table = table.take(np.arange(0, len(table), len(table) // _LOOKED_AT + 1))
        values = self.table.values.detach().cpu().numpy().astype(float)
        unit = np.indices(values.shape)[0] if table.wide else self.table.unit_of_row()
        seen = ~np.isnan(values)
        if not seen.any():
            raise TorchmixError("The data hold no usable value. Every one is missing.")
        self.values = values[seen]
        self.unit = np.unique(unit[seen], return_inverse=True)[1]
        self.lengths = np.bincount(self.unit)
        self.levels = np.bincount(self.unit, self.values) / self.lengths
        self.distinct, counts = np.unique(self.values, return_counts=True)
        self.shares = counts / len(self.values)
        self.low, self.high = _range(self.whole)
        small = (self.distinct > 0) & (self.distinct < _ROUNDED)
        self.counts = bool(small.any()) and not (self.distinct % 1).any()

    @cached_property
    def skew(self) -> float:
        centered = self.values - self.values.mean()
        return float(np.mean(centered**3) / (centered.std() ** 3 or 1))

    def span(self, share: float) -> float:
        """The ratio of high to low levels, with that share of the units beyond each."""
        levels = self.levels[self.levels > 0]
        return float(np.divide(*np.quantile(levels, [1 - share, share]))) if len(levels) else 1.0

    def piled(self, end: int) -> bool:
        """Whether the lowest (0) or the highest (-1) value is common."""
        extreme = self.distinct[end] == (self.low, self.high)[end]
        return bool(extreme and self.shares[end] >= max(_PILED, 5 / len(self.values)))

    def censored(self) -> dict[str, float]:
        """The ends that hold far more values than their neighbours do."""
        sides = {"lower": (0, 1), "upper": (-1, -2)}
        return {
            side: float(self.distinct[end])
            for side, (end, neighbour) in sides.items()
            if self.piled(end) and self.shares[end] > 2 * self.shares[neighbour]
        }

    def constant_points(self) -> list[Any]:
        """The times or samples at which all units have one value, if others vary."""
        table = self.table
        if not table.wide and table.names.time is None:
            return []
        values = table.values.detach().cpu().numpy()
        points = np.broadcast_to(pd.factorize(keys := table.column(POINT))[0], values.shape)
        found = pd.Series(values.ravel()).groupby(points.ravel()).agg(["min", "max", "count"])
        constant = (found["min"] == found["max"]) & (found["count"] >= max(10, len(table) / 2))
        constant = constant[constant.index >= 0]
        return [] if constant.all() else pd.factorize(keys)[1][constant.to_numpy()].tolist()

    def standardized(self) -> bool:
        """Whether every unit has mean 0 and the same spread, to the digits of a file."""
        several = self.lengths > 2
        deviations = np.sqrt(np.bincount(self.unit, self.values**2) / self.lengths)[several]
        varied = deviations[deviations > 0]
        if len(varied) < 10 or np.abs(self.levels[several]).max() > 0.02 * varied.mean():
            return False
        sample = deviations * np.sqrt(self.lengths / (self.lengths - 1).clip(1))[several]
        return bool(min(np.ptp(varied), np.ptp(sample[deviations > 0])) < 0.03 * varied.mean())


def _range(table: Table) -> tuple[float, float]:
    chunks = [chunk.cpu().numpy() for _, chunk in table.chunks()]
    low = np.fmin.reduce([np.fmin.reduce(chunk, None) for chunk in chunks])
    return float(low), float(np.fmax.reduce([np.fmax.reduce(chunk, None) for chunk in chunks]))


def kind_of(values: Values) -> Kind:
    table = values.whole
    distinct = values.distinct
    if values.low == values.high:
        raise TorchmixError(f"All values are equal to {values.low:g}: there is nothing to cluster.")
    if is_standardized(table) or values.standardized():
        return Kind("gaussian", "Each unit has been standardised already.", by_shape=True)
    if (values.low, values.high) == (0, 1) and len(distinct) == 2:
        return Kind("binomial", "The values are binary, so the family is binomial.")
    if _ordinal(values):
        return Kind(
            "ordinal", f"The values fall in {len(distinct)} categories, so the family is ordinal."
        )
    return _spanning(values) or _bounded(values) or _unbounded(values)


def _ordinal(values: Values) -> bool:
    count = len(values.distinct)
    if values.whole.source.get("levels") and not values.whole.steps:
        return True
    repeated = len(values.values) >= 5 * count
    scale = count <= _MOST_CATEGORIES and (values.piled(-1) or values.low > 0)
    return repeated and (count <= _FEW_CATEGORIES or scale)


def _spanning(values: Values) -> Kind | None:
    """The tables of omics, whose units differ in level by orders of magnitude."""
    table = values.whole
    if values.low < 0 or values.skew < 1 or not table.gridded() or values.piled(-1):
        return None
    if values.counts and len(table) >= _GENES and values.span(0.05) >= 8:
        return Kind(
            "negative-binomial",
            "The values look like sequencing counts, so the family is negative binomial, with "
            "library sizes and a dispersion that follows each unit's abundance.",
            by_shape=True,
        )
    least = 30 if np.median(values.levels) >= 30 else 300
    if not values.counts and len(table) >= _GENES // 2 and values.span(0.01) >= least:
        reason = "The values look like intensities: the units' levels span orders of magnitude."
        return Kind("gaussian", reason, by_shape=True, intensities=True, transform=power(values))
    return None


def _bounded(values: Values) -> Kind | None:
    if values.counts and 0 <= values.low <= 1 and values.skew > 0.5 and not values.piled(-1):
        return Kind("negative-binomial", "The values look like counts, so a count family is used.")
    if bounds := values.censored():
        ends = " and ".join(f"{end:g}" for end in bounds.values())
        reason = f"The values pile up at {ends}, so they are taken as censored there."
        return Kind("censored", reason, bounds=bounds)
    if values.piled(0) or values.piled(-1):
        reason = (
            f"The values crowd towards an end of their range, {values.low:g} to {values.high:g}."
        )
        return Kind("gaussian", reason, transform="spline")
    return None


def _unbounded(values: Values) -> Kind:
    if abs(values.skew) > _SKEWED:
        reason = f"The values are continuous and skewed (skewness {values.skew:.1f})."
        return Kind("gaussian", reason, transform=power(values))
    return Kind("gaussian", "The values are taken as continuous, with no bound.")


def power(values: Values) -> str:
    return "box-cox" if values.low > 0 else "yeo-johnson"


def as_shapes(values: Values, logs: bool) -> Table:
    """Standardised, after a log if `logs`."""
    table = values.whole
    if is_standardized(table):
        return table
    if values.lengths.max() < 3:
        raise TorchmixError("shape=True needs three values a unit: two leave only a sign.")
    if logs and values.low >= 0:
        table = log_transform(table, 2.0, 0.0 if values.low > 0 else 1.0)
    return standardize(table)
