"""The coordinates in which a linear mean is fitted.

Columns come in the order penalised, unpenalised, shared. Each later kind is made orthogonal to the
unpenalised ones, and each smooth is rotated so that its penalty is diagonal (Demmler-Reinsch).
Calendar years and ages near 80 are then as well conditioned as any other covariate.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core.facts import Facts
from ..design._basis import orthonormalizer
from ..means._base import Penalty


class InnerCoordinates(Facts):
    transform: np.ndarray  # from inner coefficients to those of the design
    constant: np.ndarray | None  # the design's coefficients for a column of ones, if it has them
    penalty: np.ndarray  # [smooths, own columns], the diagonal of each
    n_penalized: int


def inner_coordinates(
    condensed: np.ndarray,
    names: Sequence[str],
    n_local: int,
    penalties: Sequence[Penalty],
    constant_first: bool,
) -> InnerCoordinates:
    """`condensed` stands for the design's columns (the last are shared), then a column of ones."""
    design = condensed[:, :-1]
    ones = condensed[:, -1]
    size = design.shape[1]
    penalized = [column for penalty in penalties for column in penalty.columns.tolist()]
    plain = sorted(set(range(size)) - set(penalized))
    n_plain = n_local - len(penalized)

    transform = np.zeros((size, size))
    if plain:
        basis = orthonormalizer(design[:, plain], [names[j] for j in plain], "The mean's design")
        transform[plain, len(penalized) :] = basis
    own = transform[:, len(penalized) : n_local]
    frame = design @ own
    along = frame.T @ ones
    constant = own @ along if n_plain and np.linalg.norm(ones - frame @ along) < 1e-7 else None
    if constant is not None:
        constant = np.where(np.abs(constant - constant.round()) < 1e-4, constant.round(), constant)
        if np.linalg.norm(ones - design @ constant) > 1e-9:
            constant = own @ along
        if constant_first:
            own[:] = own @ np.linalg.qr(along[:, None], mode="complete")[0]
            frame = design @ own

    diagonals = np.zeros((len(penalties), n_local))
    begin = 0
    for row, penalty in zip(diagonals, penalties, strict=True):
        end = begin + len(penalty.columns)
        pick = np.eye(size)[:, penalty.columns] / np.sqrt(penalty.weights)
        pick -= own @ (frame.T @ design @ pick)
        padded = np.vstack([design @ pick, np.zeros((end - begin, end - begin))])
        _, spread, rotation = np.linalg.svd(padded, full_matrices=False)
        spread = spread.clip(1e-7 * spread.max() + 1e-150)
        transform[:, begin:end] = pick @ rotation.T / spread
        row[begin:end] = spread**-2
        begin = end
    return InnerCoordinates(
        transform=transform, constant=constant, penalty=diagonals, n_penalized=begin
    )
