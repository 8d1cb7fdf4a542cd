"""Components that absorb units which belong to no cluster."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from .._core.errors import number
from .._core.facts import Facts
from .._core.layer import Estimate
from ..covariances._independent import Spherical
from ..data._table import CELL, POINT
from ..design._blocks import Block, Encoded
from ..design._summary import DataSummary
from ..means import Constant, Free
from ._gaussian import Gaussian
from ._group import Group


class Noise(Group):
    """One component for outliers, whose form follows that of the data."""

    noise = True

    def adapt(self, gridded: bool, counts: bool) -> None:
        """Learn whether the units share their cells, and whether the values are counts."""
        raise NotImplementedError


def _cap(max_weight: float | None) -> float | None:
    return None if max_weight is None else number("max_weight", max_weight, 0, 1)


class Box(Facts):
    """The last entry of `low` and `length` is the overall range, for any other cell."""

    cells: list[Any]
    low: np.ndarray
    length: np.ndarray

    def looked_up(self) -> list[Any]:
        return self.cells


class UniformNoise(Noise, saved_as="UniformNoise"):
    """A uniform density on the box of the data's ranges, for the observed values only.

    f(y) = Π_j 1 / (high_j - low_j); for counts, each range is one longer.

    The box has a range for each cell of a grid, or one for all values of ragged data. New values
    outside it get the same density. `max_weight` caps the component's weight.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [1, 2], [2, 1]] * 5 + [[50, -50]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1), tm.UniformNoise()), data)
        >>> fit.labels.tolist()[-3:]
        [0, 0, 1]
    """

    frozen: Box
    anchor: Tensor
    predictor = covariance = discrete = None
    scale_free = True
    n_frozen_parameters = 1  # the box's volume, as mclust counts it

    def __init__(self, max_weight: float | None = None) -> None:
        super().__init__(1)
        self.max_weight = _cap(max_weight)

    def adapt(self, gridded: bool, counts: bool) -> None:
        self.gridded = gridded
        self.step = float(counts)  # between the values that can occur

    def columns(self) -> list[str]:
        return [CELL] if self.gridded else []

    def freeze(self, summary: DataSummary) -> None:
        cells = summary.cells
        low = float(cells["low"].min())
        high = float(cells["high"].max())
        own = cells[cells["high"] > cells["low"]] if self.gridded else cells[:0]
        lengths = np.append((own["high"] - own["low"]).to_numpy(float), high - low)
        self.frozen = Box(
            cells=own.index.tolist(),
            low=np.append(own["low"].to_numpy(float), low),
            length=lengths + self.step,
        )

    def encode(self, frame: pd.DataFrame) -> Encoded:
        cell = np.full(len(frame), -1)
        if self.gridded:
            cell = pd.Index(self.frozen.cells).get_indexer(pd.Index(frame[CELL]))
        return {"low": self.frozen.low[cell], "length": self.frozen.length[cell]}

    def reset(self, starts: int, like: Tensor) -> None:
        self.stack("anchor", like.new_zeros(1), (starts, 1), trainable=False, persistent=False)

    def log_prob(self, block: Block) -> Tensor:
        def density() -> Tensor:
            return block.log_jacobian - (block.input(self, "length").log() * block.mask).sum(-1)

        return self.anchor + block.memo((self.key, "density"), density)

    def curve(self, block: Block) -> Tensor:
        middle = block.input(self, "low") + (block.input(self, "length") - self.step) / 2
        return self.anchor.unsqueeze(-1) + middle

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        variance = (block.input(self, "length") ** 2 - self.step) / 12
        return self.curve(block), variance[None, None]

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        share = block.mask.new_tensor(generator.random((1, *block.mask.shape)))
        draw = block.input(self, "low") + share * block.input(self, "length")
        return draw.floor() if self.step else draw

    def estimates(self) -> list[Estimate]:
        return []


class _NoiseMean(Free):
    """A free mean that exists at every time, so that noise never limits what can be predicted."""

    def design(self, frame: pd.DataFrame) -> np.ndarray:
        points = self.frozen.points
        codes, wanted = pd.factorize(frame[POINT])
        found = pd.Index(points).get_indexer(wanted)
        rows = np.eye(len(points))[found]
        if (unknown := found < 0).any():
            rows[unknown] = _interpolation(points, wanted[unknown].tolist())
        return rows[codes]

    def drawn(self, frame: pd.DataFrame) -> np.ndarray:
        return self.design(frame)


def _interpolation(points: list[str | float], wanted: list[str | float]) -> np.ndarray:
    """[wanted, points] shares: linear in time within a condition, and flat beyond its ends.

    A sample or condition that is unknown altogether gets the average of all points.
    """
    known = _conditions_and_times(points)
    new = _conditions_and_times(wanted)
    shares = np.full((len(new), len(known)), 1 / len(known))
    for condition, own in known.dropna().sort_values("time").groupby("condition"):
        rows = new.index[(new["condition"] == condition) & new["time"].notna()]
        shares[rows] = 0
        for column, indicator in zip(own.index, np.eye(len(own)), strict=True):
            shares[rows, column] = np.interp(new["time"][rows], own["time"], indicator)
    return shares


def _conditions_and_times(points: list[str | float]) -> pd.DataFrame:
    """A point is a time, or the text "condition time", or the name of a sample without a time."""
    words = pd.Series(points).astype(str).str.rpartition(" ")
    return pd.DataFrame({"condition": words[0], "time": pd.to_numeric(words[2], errors="coerce")})


class NormalNoise(Noise, Gaussian, saved_as="NormalNoise"):
    """y ~ N(μ, σ² I) with σ² ≥ `min_variance`: a broad spherical normal.

    It has a mean for each time on a grid, and one mean otherwise. At other times the mean is
    interpolated, and beyond the grid it stays at the nearest end.

    Args:
        min_variance: The floor on its variance. The default is the variance of all values.
        max_weight: The cap on its weight.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [1, 2], [2, 1]] * 5 + [[50, -50]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1), tm.NormalNoise()), data)
        >>> fit.labels.tolist()[-3:]
        [0, 0, 1]
    """

    covariance: Spherical

    def __init__(self, min_variance: float | None = None, max_weight: float | None = None) -> None:
        super().__init__(1, Constant())
        self.min_variance = None if min_variance is None else number("min_variance", min_variance)
        self.max_weight = _cap(max_weight)

    def adapt(self, gridded: bool, counts: bool) -> None:
        self.predictor.mean = _NoiseMean() if gridded else Constant()

    def freeze(self, summary: DataSummary) -> None:
        super().freeze(summary)
        least = self.min_variance or summary.spreads.overall.deviation**2
        floors = self.covariance.frozen.floors.clip(least / summary.scaling.scale**2)
        self.covariance.frozen = replace(self.covariance.frozen, floors=floors)
