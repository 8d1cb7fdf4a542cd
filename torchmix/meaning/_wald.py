"""Intervals and tests of corrected estimates."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..inference._natural import normal_quantile
from ..selection._tests import TestResult

SPARSE = 5.0  # a count below which the normal approximation fails


def with_limits(
    keys: pd.DataFrame, estimates: np.ndarray, matrix: np.ndarray, level: float
) -> pd.DataFrame:
    errors = np.sqrt(np.diag(matrix).clip(0))
    reach = normal_quantile(level) * errors
    return keys.assign(
        estimate=estimates, std_error=errors, lower=estimates - reach, upper=estimates + reach
    )


def as_proportions(table: pd.DataFrame, counts: np.ndarray, level: float) -> pd.DataFrame:
    """Limits within 0 and 1. In a sparse cell they also span Wilson's, from effective `counts`."""
    share = table["estimate"].clip(0, 1)
    prior = normal_quantile(level) ** 2 / counts
    middle = (share + prior / 2) / (1 + prior)
    reach = np.sqrt(prior * share * (1 - share) + prior**2 / 4) / (1 + prior)
    sparse = np.minimum(share, 1 - share) * counts < SPARSE
    lower = table["lower"].mask(sparse, np.minimum(table["lower"], middle - reach))
    upper = table["upper"].mask(sparse, np.maximum(table["upper"], middle + reach))
    return table.assign(lower=lower.clip(0, 1), upper=upper.clip(0, 1))


def wald(estimates: np.ndarray, matrix: np.ndarray) -> TestResult:
    """That all are zero. Proportions that add up to one count once less."""
    scale = np.sqrt(np.diag(matrix).clip(0))
    if not (scale > 0).all():
        return TestResult(np.nan, np.nan, 0)
    sizes, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = sizes > 1e-9
    statistic = float(((estimates / scale @ axes[:, kept]) ** 2 / sizes[kept]).sum())
    return TestResult(statistic, float(special.chdtrc(kept.sum(), statistic)), int(kept.sum()))
