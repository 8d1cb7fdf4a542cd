"""The smallest variances that a covariance may take."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import cores
from .._core.facts import Facts
from .._core.layer import FLOOR
from .._core.linalg import eigh, outer
from ..data._table import CELL, POINT, index_like
from ..design._spread import Spread
from ..design._summary import DataSummary
from ._base import Covariance

# A variance within this factor of its floor lies at it.
AT_FLOOR = 1.001
# The floor of a constant column, as a share of the others' typical variance. It adds the same to
# every component, so it need not be small, and a smaller one would only cost digits.
_CONSTANT = 1e-6
# A variance far below a column's squared distance from the centre would be lost in rounding.
_CANCELLED = 1e-12


class Floors(Facts):
    floors: np.ndarray  # on the inner scale
    rounded: bool = False  # they come from the values' resolution, and so are not arbitrary
    relative_scales: np.ndarray | float = 1.0  # of each column, to the model's one scale
    steps: np.ndarray | float = 0.0  # to which each was rounded, on the inner scale; 0 if not


class Floored(Covariance):
    """A covariance whose variances have floors, onto which a component can shrink."""

    frozen: Floors

    @property
    def directions(self) -> int:
        """How many can lie at a floor."""
        return len(self.frozen.floors)

    def floored(self) -> Tensor:
        """[S, K or 1]: in how many directions the variance lies at its floor."""
        raise NotImplementedError

    def unexplained(self) -> Tensor:
        """[S, K or 1, floors]: the variance of a value, given those before it."""
        raise NotImplementedError

    def surplus(self) -> Tensor:
        """[S, K or 1]: by how much, in logs, the density of a rounded value overstates its chance.

        Density × step sums to 1 over the multiples of the step only if the variance is not small.
        """
        variances = self.unexplained()
        ratio = (variances / variances.new_tensor(self.frozen.steps) ** 2).clamp_max(1)[..., None]
        multiples = torch.arange(-7, 8, device=ratio.device)
        total = ((-(multiples**2) / (2 * ratio)).exp() / (2 * math.pi * ratio).sqrt()).sum(-1)
        return total.log().mean(-1)

    def smallest(self) -> Tensor | None:
        """[S, K or 1]: the least variance in any direction, as a share of the cells' own."""
        return None


def freeze_floors(summary: DataSummary, factor: str | None, levels: Sequence[Any]) -> Floors:
    """A floor for each level of `factor`, or one for all values, on the inner scale.

    Rounding to a step d adds the variance d² / 12, so no component can have less. Values that
    were not rounded get a small share of their own variance.
    """
    spreads, center, scale = _columns(summary, factor, levels)
    variance = np.square([spread.scale for spread in spreads] / scale)
    steps = [spread.step for spread in spreads] / scale
    # A column that nearly always holds one value varies less than the rounding would.
    rounding = np.minimum(steps**2 / 12, variance / 2)
    distance = np.square(([spread.center for spread in spreads] - center) / scale)

    floors = np.maximum(FLOOR * variance, rounding)
    if not (varying := variance > 0).all():
        typical = np.median(variance[varying]) if varying.any() else 1.0
        finest = rounding[varying].min() if varying.any() else 0.0
        floors[~varying] = max(_CONSTANT * typical, finest)
    return Floors(
        floors=np.maximum(floors, _CANCELLED * distance),
        rounded=bool(rounding.any()),
        relative_scales=scale / summary.scaling.scale,
        steps=steps,
    )


def _columns(
    summary: DataSummary, factor: str | None, levels: Sequence[Any]
) -> tuple[list[Spread], np.ndarray, np.ndarray]:
    """The spread of each level's values, and the centre and scale that are applied to them."""
    scaling = summary.scaling
    if not scaling.by_point:
        spreads = (
            [summary.spreads.overall] if factor is None else summary.spreads.by(factor, levels)
        )
    elif factor in (CELL, POINT):
        rows = summary.frame.drop_duplicates(factor).set_index(factor, drop=False)
        return summary.spreads.by(factor, levels), *scaling.of_rows(rows.loc[list(levels)])
    else:
        spreads = [summary.within_points()] * max(1, len(levels))
    return spreads, np.full(len(spreads), scaling.center), np.full(len(spreads), scaling.scale)


def floor_matrix(matrix: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest covariance that exceeds diag(floors), and how many directions were raised."""
    if matrix.is_cpu and not cores.plain(matrix):
        return _raised(matrix, floors)
    # Most matrices are far above their floors, which is quick to see. A device waits for the
    # answer, as it would for the eigenvalues.
    failed = torch.linalg.cholesky_ex(matrix - torch.diag(AT_FLOOR * floors)).info
    positions = np.flatnonzero(failed.numpy(force=True))
    counts = matrix.new_zeros(matrix.shape[:-2])
    if not len(positions):
        return matrix, counts
    if matrix.is_cpu:
        return _raised(matrix, floors)
    low = index_like(positions, matrix)
    each = matrix.flatten(0, -3)
    raised, floored = _raised(each[low], floors)
    counts.view(-1)[low] = floored
    return each.index_copy(0, low, raised).view(matrix.shape), counts


def _raised(matrix: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
    root = floors.sqrt()
    relative = matrix / outer(root, root)
    vectors = eigh(relative)[1]
    # The solver's own small eigenvalues carry the rounding error of its large ones.
    values = (relative @ vectors * vectors).sum(-2)
    vectors = root.unsqueeze(-1) * vectors
    lacking = vectors * (1 - values).clamp_min(0).unsqueeze(-2) @ vectors.mT
    return matrix + lacking, count_floored(values, 1.0)


def count_floored(variances: Tensor, floors: Tensor | float) -> Tensor:
    return (variances <= AT_FLOOR * floors).sum(-1, dtype=torch.float64)
