"""From information to the covariance of anything that the parameters determine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._indexing import Indexing
from ._louis import Information

# Eigenvalues of the information, scaled to a unit diagonal, that count as zero.
_FLAT = 1e-7


@dataclass(frozen=True)
class Uncertainty:
    covariance: np.ndarray  # of the inner parameters, within the directions that have information
    scale: np.ndarray  # 1 / sqrt of the information's diagonal; 0 for parameters taken as known
    flat: np.ndarray  # [parameters, directions] without information, in units of `scale`

    def undetermined(self, jacobian: np.ndarray) -> np.ndarray:
        """Flags for the rows of `jacobian` that change along a direction without information."""
        scaled = jacobian * self.scale
        along = np.linalg.norm(scaled @ self.flat, axis=-1)
        return along > 1e-3 * np.linalg.norm(scaled, axis=-1)

    def errors(self, jacobian: np.ndarray) -> np.ndarray:
        """Delta-method standard errors, NaN where they are not valid."""
        variances = ((jacobian @ self.covariance) * jacobian).sum(-1).clip(0)
        return np.where(self.undetermined(jacobian), np.nan, np.sqrt(variances))


def invert(information: Information, indexing: Indexing, sandwich: bool) -> Uncertainty:
    """Penalised components use the penalised information, with the smoothing taken as known.

    The penalty enters the middle of the sandwich too. That allows for the bias of smoothing, as
    the plain errors do, so that the two agree where the model is right.
    """
    free = ~indexing.held()
    penalty = np.diag(indexing.penalty())
    matrix = (information.observed.to_numpy() + penalty)[np.ix_(free, free)]
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    size = np.abs(np.diag(matrix))
    scale = np.where(size > 1e-200, size, 1.0) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    good = values > _FLAT
    root = scale[:, None] * vectors[:, good] / np.sqrt(values[good])
    inverse = root @ root.T
    if sandwich:
        meat = (information.scores.to_numpy() + penalty)[np.ix_(free, free)]
        inverse = inverse @ meat @ inverse
    covariance = np.zeros((len(free), len(free)))
    covariance[np.ix_(free, free)] = inverse
    scales = np.zeros(len(free))
    scales[free] = scale
    flat = np.zeros((len(free), int((~good).sum())))
    flat[free] = vectors[:, ~good]
    return Uncertainty(covariance, scales, flat)
