"""The smallest variances that a covariance may take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.facts import Facts
from .._core.layer import FLOOR
from .._core.linalg import eigh, outer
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


class Floored(Covariance):
    """A covariance whose variances have floors, onto which a component can shrink."""

    frozen: Floors

    def floored(self) -> Tensor:
        """[S, K or 1]: in how many directions the variance lies at its floor."""
        raise NotImplementedError

    def smallest(self) -> Tensor | None:
        """[S, K or 1]: the least variance in any direction, as a share of the cells' own."""
        return None


def freeze_floors(summary: DataSummary, factor: str | None, levels: Sequence[Any]) -> Floors:
    """A floor for each level of `factor`, or one for all values, on the inner scale.

    Rounding to a step d adds the variance d² / 12, so no component can have less. Values that
    were not rounded get a small share of their own variance.
    """
    scaling = summary.scaling
    spreads = [summary.spreads.overall] if factor is None else summary.spreads.by(factor, levels)
    center, scale = np.full((2, len(spreads)), [[scaling.center], [scaling.scale]])
    if scaling.by_point and factor is not None:
        rows = summary.frame.drop_duplicates(factor).set_index(factor, drop=False)
        center, scale = scaling.of_rows(rows.loc[list(levels)])
    variance = np.square([spread.scale for spread in spreads] / scale)
    rounding = np.square([spread.step for spread in spreads] / scale) / 12
    distance = np.square(([spread.center for spread in spreads] - center) / scale)

    floors = np.maximum(FLOOR * variance, rounding)
    if not (varying := variance > 0).all():
        typical = np.median(variance[varying]) if varying.any() else 1.0
        finest = rounding[varying].min() if varying.any() else 0.0
        floors[~varying] = max(_CONSTANT * typical, finest)
    return Floors(
        floors=np.maximum(floors, _CANCELLED * distance),
        rounded=bool(rounding.any()),
        relative_scales=scale / scaling.scale,
    )


def floor_matrix(matrix: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest covariance that exceeds diag(floors), and how many directions were raised."""
    root = floors.sqrt()
    values, vectors = eigh(matrix / outer(root, root))
    vectors = root.unsqueeze(-1) * vectors
    lacking = vectors * (1 - values).clamp_min(0).unsqueeze(-2) @ vectors.mT
    return matrix + lacking, count_floored(values, 1.0)


def count_floored(variances: Tensor, floors: Tensor | float) -> Tensor:
    return (variances <= AT_FLOOR * floors).sum(-1, dtype=torch.float64)
