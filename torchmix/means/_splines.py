"""Regression splines, whose flexibility is set by `df`."""

from __future__ import annotations

import numpy as np
from scipy import interpolate

from ._base import Curve


def quantile_knots(values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """`count` inner knots at equally spaced quantiles, where R's bs() and ns() put them."""
    levels = np.linspace(0, 1, count + 2)
    ends = np.cumsum(weights)
    rank = levels * (ends[-1] - 1)
    below, above = (
        values[np.searchsorted(ends, f(rank), side="right")] for f in (np.floor, np.ceil)
    )
    knots = below + (rank - np.floor(rank)) * (above - below)
    if (np.diff(knots) <= 0).any() or (count + 4 >= len(values) and weights.min() < weights.max()):
        # Uneven frequencies would leave an interval without data.
        knots = np.quantile(values, levels)
    return knots[1:-1]


def natural_spline(knots: np.ndarray, heights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The natural cubic splines through the columns of `heights`; straight beyond the knots."""
    spline = interpolate.CubicSpline(knots, heights, bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def b_splines(knots: np.ndarray, degree: int, x: np.ndarray) -> np.ndarray:
    """All B-splines on `knots`, continued as straight lines outside [0, 1]."""
    spline = interpolate.BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    inside = x.clip(0, 1)
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


class BSpline(Curve):
    """Cubic B-splines with knots at quantiles. `BSpline(df=18)` is R's `1 + bs(df=17)`."""

    symbol = "bs"

    def place(self, values: np.ndarray, weights: np.ndarray, df: int) -> None:
        degree = min(3, df - 1)
        inner = quantile_knots(values, weights, df - degree - 1)
        self.frozen.update(
            degree=degree, knots=np.r_[[0.0] * (degree + 1), inner, [1.0] * (degree + 1)]
        )

    def basis(self, x: np.ndarray) -> np.ndarray:
        return b_splines(self.frozen["knots"], self.frozen["degree"], x)[:, 1:]


class NaturalSpline(Curve):
    """Natural cubic splines with knots at quantiles: the curves of R's `1 + ns(df=df - 1)`."""

    symbol = "ns"

    def place(self, values: np.ndarray, weights: np.ndarray, df: int) -> None:
        self.frozen["knots"] = np.r_[0.0, quantile_knots(values, weights, df - 2), 1.0]

    def basis(self, x: np.ndarray) -> np.ndarray:
        knots = self.frozen["knots"]
        return natural_spline(knots, np.eye(len(knots))[:, 1:], x)


class TruncatedPower(Curve):
    """A broken line: 1 and (t - knot)+, with a knot at each time but the last.

    With `df`, or with more than 50 distinct times, the knots lie at quantiles.
    """

    symbol = "tp"

    def default_df(self, distinct: int) -> int:
        return distinct if distinct <= 50 else 6

    def place(self, values: np.ndarray, weights: np.ndarray, df: int) -> None:
        inner = values[1:-1] if df == len(values) else quantile_knots(values, weights, df - 2)
        self.frozen["knots"] = np.r_[0.0, inner]

    def basis(self, x: np.ndarray) -> np.ndarray:
        return (x[:, None] - self.frozen["knots"]).clip(0) * self.frozen["length"]
