"""Components whose variance lies at its floor: real classes, and spikes of the likelihood.

Units that are all alike, such as patients who always score the maximum, are a class. So are many
that agree in some direction. A few units that happen to be fitted exactly are a spike.

On rounded values, a slice through one population also raises the likelihood, because a narrow
density overstates the probability of a value. Comparisons of fits subtract that surplus.
"""

from __future__ import annotations

from collections.abc import Callable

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


def collapsible(group: Group) -> Floored | None:
    """The covariance, if a component can raise the likelihood by shrinking it to a floor."""
    return group.covariance if isinstance(group.covariance, Floored) and not group.noise else None


def floored_directions(density: MixtureDensity) -> Tensor:
    """[S, K]: in how many directions each variance lies at its floor."""
    return _by_component(density, lambda covariance: covariance.floored(), 0.0)


def smallest_variances(density: MixtureDensity) -> Tensor:
    """[S, K], as a share of the cells' own; 1 where a covariance does not say."""
    return _by_component(density, lambda covariance: covariance.smallest(), 1.0)


def surplus_per_value(density: MixtureDensity) -> Tensor:
    """[S, K], as in `Floored.surplus`."""
    return _by_component(density, lambda own: own.surplus() if own.frozen.rounded else None, 0.0)


def _by_component(
    density: MixtureDensity, read: Callable[[Floored], Tensor | None], default: float
) -> Tensor:
    pieces = []
    for group in density.groups:
        covariance = collapsible(group)
        found = None if covariance is None else read(covariance)
        found = density.like.new_full((density.starts, 1), default) if found is None else found
        pieces.append(found.expand(-1, group.n_components))
    return pieces[0] if len(pieces) == 1 else torch.cat([each.double() for each in pieces], 1)


class Singularities:
    """Judges arrays [S, K]; `floored` counts the directions in which a variance is at its floor."""

    def __init__(self, density: MixtureDensity, n_units: int, complete: bool) -> None:
        covariances = [collapsible(group) for group in density.groups]

        def each(read: Callable[[Floored], int]) -> np.ndarray:
            return np.repeat([read(own) if own else 0 for own in covariances], density.sizes)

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
