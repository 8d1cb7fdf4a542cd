"""Components whose variance lies at its floor: real classes, and spikes of the likelihood.

Many units that are all alike, such as patients who always score the maximum, are a class. So are
many that agree in some direction, if the floor is the values' resolution. A few units that happen
to be fitted exactly are a spike, and so is a slice of rounded values that cuts through another
component, which shows in its uncertain members.
"""

from __future__ import annotations

import numpy as np

from ._parts import Parts

# A class has at least this share of the units, and this many unless the data are very few.
_CLASS_SHARE, _CLASS_UNITS, _FEW = 0.01, 10, 0.2
_CLASS_CERTAINTY = 0.8


class Singularities:
    """Judges arrays [S, K]; `floored` counts the directions in which a variance is at its floor."""

    def __init__(self, parts: Parts, n_units: int) -> None:
        covariances = [group.collapsible() for group in parts.members]

        def each(name: str) -> np.ndarray:
            return np.repeat([getattr(own, name, 0) for own in covariances], parts.sizes)

        self.directions = each("directions")
        self.saturated = each("saturated") > 0
        self.rounded = each("rounded") > 0
        self.group = np.repeat(np.arange(len(parts.sizes)), parts.sizes)
        self.least = max(_CLASS_SHARE * n_units, min(_CLASS_UNITS, _FEW * n_units), 2) - 0.5

    def large(self, floored: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        # Any few units lie in a plane, which a full covariance can shrink onto.
        return sizes >= self.least + 2 * self.saturated * (self.directions - floored)

    def explained(self, floored: np.ndarray) -> np.ndarray:
        """Whether identical units, or the resolution, account for the floored directions."""
        return self.rounded | (floored >= self.directions)

    def excess(self, floored: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Floored directions beyond those that the whole group has, as for a constant column."""
        found = np.zeros(floored.shape)
        for group in np.unique(self.group):
            own = active & (self.group == group)
            common = np.where(own, floored, np.inf).min(-1, keepdims=True)
            found = np.where(own, floored - common, found)
        return found

    def spikes(
        self, floored: np.ndarray, active: np.ndarray, members: np.ndarray, certainty: np.ndarray
    ) -> np.ndarray:
        """The floored directions that no class accounts for.

        `members` counts each component's labels, and `certainty` sums their probabilities.
        """
        distinct = certainty >= _CLASS_CERTAINTY * members
        distinct |= self.excess(floored, active) == 0
        real = self.large(floored, members) & self.explained(floored) & distinct
        return floored * (active & ~real)
