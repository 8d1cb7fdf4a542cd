"""Well-conditioned coordinates for a design matrix, and the check that it has full rank."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch

from .._core import limits
from .._core.errors import TorchmixError, listing
from .._core.linalg import inverse_factor

_ROWS = 200_000


def condense(
    design: Callable[[pd.DataFrame], np.ndarray], frame: pd.DataFrame, weights: np.ndarray
) -> np.ndarray:
    """A small matrix whose columns have the weighted mean products of the design's columns."""
    root = np.sqrt(weights / weights.sum())
    pieces = [
        np.linalg.qr(design(frame.iloc[i : i + _ROWS]) * root[i : i + _ROWS, None], mode="r")
        for i in range(0, len(frame), _ROWS)
    ]
    return np.vstack(pieces)


def check_width(count: int, what: str, remedy: str = "Use fewer terms or levels.") -> None:
    if count > limits.DESIGN_COLUMNS:
        raise TorchmixError(
            f"{what} has {count:,} columns, above the limit of {limits.DESIGN_COLUMNS:,}. {remedy}"
        )


def _inverse(upper: np.ndarray) -> np.ndarray:
    # SciPy's triangular solve wakes its BLAS threads, which then spin for 0.1 s and slow torch's.
    return inverse_factor(torch.from_numpy(upper).T).T.numpy()


def orthonormalizer(columns: np.ndarray, names: Sequence[str], what: str) -> np.ndarray:
    """The upper-triangular T for which `columns @ T` is orthonormal."""
    width = columns.shape[1]
    norms = np.linalg.norm(columns, axis=0).clip(1e-300)
    factor = np.zeros((width, width))
    factor[: len(columns)] = np.linalg.qr(columns / norms, mode="r")
    pivots = np.diag(factor)
    if (dependent := np.abs(pivots) < 1e-11).any():
        j = int(dependent.argmax())
        shares = np.abs(_inverse(factor[:j, :j]) @ factor[:j, j]) if j else np.zeros(0)
        others = listing(names[i] for i in np.flatnonzero(shares > 1e-6).tolist())
        cause = f"is a combination of {others}" if others else "is zero in every row"
        raise TorchmixError(
            f"{what} is collinear: {names[j]!r} {cause}. Remove that term, or lower df."
        )
    return _inverse(factor * np.sign(pivots)[:, None]) / norms[:, None]
