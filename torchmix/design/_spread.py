"""Where the usable values lie and how much they vary, overall or for each level of a column."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.collective import Collective
from .._core.errors import TorchmixError
from ._layout import Layout
from ._resolution import FINEST_STEP, resolution

_SAMPLED_VALUES = 100_000
_SAMPLED_UNITS = 200
# The middle 80% of a normal distribution, in standard deviations.
_MIDDLE_RANGE = 2.563
# Outliers that inflate the standard deviation by more than this do not set the scale.
_WILD = 30


@dataclass(frozen=True)
class Spread:
    center: float
    scale: float  # 0 if all values are equal
    step: float  # to which the values were rounded; 0 if they were not
    wild: bool  # outliers swamp the mean and standard deviation, so these are robust estimates
    deviation: float  # the standard deviation


class Spreads:
    """Summaries of a layout's values, pooled over all processes."""

    def __init__(self, layout: Layout, collective: Collective) -> None:
        self.layout = layout
        self.collective = collective
        self._by_column: dict[str, dict[Any, Spread]] = {}

    @cached_property
    def sample(self) -> np.ndarray:
        """Evenly spaced values."""
        return np.concatenate(self.collective.gather(self._sample[1]))

    @cached_property
    def overall(self) -> Spread:
        pieces = []
        for _, chunk in self.layout.chunks():
            values = chunk.ravel()
            values = values[~np.isnan(values)] if np.isnan(values.sum()) else values
            if len(values):
                pieces.append((len(values), values.mean(), values.var()))
        pooled = [piece for own in self.collective.gather(pieces) for piece in own]
        spread = _spread(np.array(pooled), self.sample)
        if not spread.scale:
            raise TorchmixError(
                f"All values are equal to {spread.center:g}: there is nothing to cluster."
            )
        return spread

    def by(self, name: str, levels: Sequence[Any]) -> list[Spread]:
        """For each of the `levels` of a column of the layout's frame."""
        if name not in self._by_column:
            keys = self.layout.frame[name].to_numpy()
            moments = self._pooled(keys, *self._moments)
            samples = self._pooled(keys, *self._sample)
            self._by_column[name] = {
                level: _spread(own, samples.get(level, np.zeros(0)))
                for level, own in moments.items()
            }
        return [self._by_column[name][level] for level in levels]

    def sampled_within(self, name: str) -> float:
        """A quick estimate of the standard deviation within the levels of a column."""
        samples = self._pooled(self.layout.frame[name].to_numpy(), *self._sample)
        return float(np.sqrt(np.mean([sample.var() for sample in samples.values()])))

    def _pooled(
        self, keys: np.ndarray, rows: np.ndarray, entries: np.ndarray
    ) -> dict[Any, np.ndarray]:
        """The entries of all processes, by the key of their row of the frame."""
        gathered = self.collective.gather((keys[rows], entries))
        keys, entries = (np.concatenate(pieces) for pieces in zip(*gathered, strict=True))
        groups = pd.Series(keys).groupby(keys, sort=False).indices
        return {level: entries[positions] for level, positions in groups.items()}

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the frame, each with the count, mean and variance of some of its values."""
        layout = self.layout
        if not layout.grid:
            values = next(layout.chunks())[1]
            ones = np.ones_like(values)
            return np.asarray(layout.index), np.column_stack([ones, values, 0 * ones])
        moments = np.vstack([_column_moments(chunk) for _, chunk in layout.chunks()])
        rows = np.arange(len(moments)) % len(layout.frame)
        return rows[moments[:, 0] > 0], moments[moments[:, 0] > 0]

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced values, and their rows of the frame."""
        layout = self.layout
        if not layout.grid:
            stride = max(1, layout.n_values // _SAMPLED_VALUES)
            return np.asarray(layout.index)[::stride], next(layout.chunks())[1][::stride]
        stride = max(1, min(layout.n_values // _SAMPLED_VALUES, layout.n_units // _SAMPLED_UNITS))
        values = layout.grid_values(np.flatnonzero(layout.counts)[::stride])
        seen = ~np.isnan(values)
        return np.nonzero(seen)[1], values[seen]


def _column_moments(values: np.ndarray) -> np.ndarray:
    """[columns, 3]: count, mean and variance."""
    mean = np.einsum("ij->j", values) / len(values)
    if not np.isnan(mean).any():
        centered = values - mean
        variance = np.einsum("ij,ij->j", centered, centered) / len(values)
        return np.column_stack([np.full(len(mean), len(values)), mean, variance])
    count = np.count_nonzero(~np.isnan(values), axis=0)
    mean = np.nansum(values, 0) / count.clip(1)
    return np.column_stack([count, mean, np.nansum((values - mean) ** 2, 0) / count.clip(1)])


def _spread(moments: np.ndarray, sample: np.ndarray) -> Spread:
    """From the count, mean and variance of each piece of the values, and a sample of them."""
    count, mean, variance = moments.T
    center = float(np.average(mean, weights=count))
    deviation = math.sqrt(np.average(variance + (mean - center) ** 2, weights=count))
    if not math.isfinite(deviation):
        raise TorchmixError("The values are too large to square. Rescale them or take logs.")
    if not len(sample):
        return Spread(center, deviation, 0.0, False, deviation)
    # Summing equal values leaves a rounding error, which is no spread.
    if deviation <= abs(center) * (1e-11 if np.ptp(sample) == 0 else 1e-15):
        return Spread(float(sample[0]), 0.0, 0.0, False, 0.0)
    low, middle, high = np.quantile(sample, [0.1, 0.5, 0.9]).tolist()
    robust = (high - low) / _MIDDLE_RANGE
    wild = 0 < robust < deviation / _WILD
    center, scale = (middle, robust) if wild else (center, deviation)
    return Spread(center, scale, resolution(sample, FINEST_STEP * scale), wild, deviation)
