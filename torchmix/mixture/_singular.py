"""Components whose variance lies at its floor: real classes, and spikes of the likelihood.

Units that are all alike, such as patients who always score the maximum, are a class. So are many
that agree in some direction. A few units that happen to be fitted exactly are a spike.

On rounded values, a slice through one population also raises the likelihood, because a narrow
density overstates the probability of a value. Comparisons of fits subtract that surplus.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ..components._group import Group
from ..covariances._floors import Floored
from ._density import MixtureDensity

# A class has at least this many units, or this share if the data are very few.
_CLASS_UNITS = 10
_FEW = 0.2
# So many units do not share unrounded values by chance.
_PARTLY_ALIKE = 0.05


def collapsible(group: Group) -> list[Floored]:
    """The covariances that a component can shrink to a floor, and so raise the likelihood."""
    covariances = (part.covariance for part in group.parts() if not group.noise)
    return [each for each in covariances if isinstance(each, Floored)]


def floored_directions(density: MixtureDensity) -> Tensor:
    """[S, K]: in how many directions each variance lies at its floor."""
    return _by_component(density, lambda covariance: covariance.floored(), 0.0)


def smallest_variances(density: MixtureDensity) -> Tensor:
    """[S, K], as a share of the cells' own; 1 where a covariance does not say."""
    return _by_component(density, lambda covariance: covariance.smallest(), 1.0, torch.minimum)


def surplus_per_value(density: MixtureDensity, shares: Sequence[float]) -> Tensor:
    """[S, K], as in `Floored.surplus`. Each outcome has its share of the values."""
    parts = (pair for group in density.groups for pair in zip(group.parts(), shares, strict=True))
    share = {part.covariance: own for part, own in parts}

    def read(covariance: Floored) -> Tensor | None:
        surplus = covariance.surplus() if covariance.frozen.rounded else None
        return None if surplus is None else surplus * share[covariance]

    return _by_component(density, read, 0.0)


def _by_component(
    density: MixtureDensity,
    read: Callable[[Floored], Tensor | None],
    default: float,
    combine: Callable[[Tensor, Tensor], Tensor] = torch.add,
) -> Tensor:
    pieces = []
    for group in density.groups:
        found = [own for own in map(read, collapsible(group)) if own is not None]
        found = found or [density.like.new_full((density.starts, 1), default)]
        pieces.append(reduce(combine, found).expand(-1, group.n_components))
    return pieces[0] if len(pieces) == 1 else torch.cat([each.double() for each in pieces], 1)


class Singularities:
    """Judges arrays [S, K]; `floored` counts the directions in which a variance is at its floor."""

    def __init__(self, density: MixtureDensity, n_units: int, complete: bool) -> None:
        covariances = [collapsible(group) for group in density.groups]

        def each(read: Callable[[Floored], int]) -> np.ndarray:
            return np.repeat([max(map(read, own), default=0) for own in covariances], density.sizes)

        self.directions = each(lambda covariance: covariance.directions)
        self.saturated = each(lambda covariance: covariance.saturated) > 0
        self.rounded = each(lambda covariance: covariance.frozen.rounded) > 0
        self.group = np.repeat(np.arange(len(covariances)), density.sizes)
        self.least = max(min(_CLASS_UNITS, _FEW * n_units), 2) - 0.5
        # With missing values, a plane need only pass through the few units that observe it.
        self.partly_alike = np.where(
            self.saturated & (not complete), np.inf, _PARTLY_ALIKE * n_units
        )

    def excess(self, floored: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Floored directions beyond those that the whole group has, as for a constant column."""
        found = np.zeros(floored.shape)
        for group in np.unique(self.group):
            own = active & (self.group == group)
            common = np.where(own, floored, np.inf).min(-1, keepdims=True)
            found = np.where(own, floored - common, found)
        return found

    def spikes(self, floored: np.ndarray, active: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The floored directions that no class accounts for."""
        explained = self.rounded | (floored >= self.directions)
        own = self.excess(floored, active) * (sizes >= self.partly_alike)
        accounted = np.where(explained, floored, own) * self.large(floored, sizes)
        return (floored - accounted) * active

    def large(self, floored: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        # Any few units lie in a plane, which a full covariance can shrink onto.
        return sizes >= self.least + 2 * self.saturated * (self.directions - floored)
