"""Regression splines, whose flexibility is set by `df`."""

from __future__ import annotations

import numpy as np
import scipy

from ._base import Curve, CurveFacts


class Knots(CurveFacts):
    knots: np.ndarray


class BSplineFacts(Knots):
    degree: int


def quantile_knots(values: np.ndarray, frequencies: np.ndarray, count: int) -> np.ndarray:
    """`count` inner knots at equally spaced quantiles, where R's bs() and ns() put them."""
    levels = np.linspace(0, 1, count + 2)
    ends = np.cumsum(frequencies)
    rank = levels * (ends[-1] - 1)
    below = values[np.searchsorted(ends, np.floor(rank), side="right")]
    above = values[np.searchsorted(ends, np.ceil(rank), side="right")]
    knots = below + (rank - np.floor(rank)) * (above - below)
    coincide = (np.diff(knots) <= 0).any()
    crowded = count + 4 >= len(values) and frequencies.min() < frequencies.max()
    if coincide or crowded:
        # Uneven frequencies would leave an interval without data.
        knots = np.quantile(values, levels)
    return knots[1:-1]


def natural_spline(knots: np.ndarray, heights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The natural cubic splines through the columns of `heights`; straight beyond the knots."""
    spline = scipy.interpolate.CubicSpline(knots, heights, bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def b_splines(knots: np.ndarray, degree: int, x: np.ndarray) -> np.ndarray:
    """All B-splines on `knots`, continued as straight lines outside [0, 1]."""
    spline = scipy.interpolate.BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    inside = x.clip(0, 1)
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


class BSpline(Curve, saved_as="means.BSpline"):
    """μ(t) = β_0 + Σ_j β_j B_j(t), for cubic B-splines B_j with knots at quantiles.

    `BSpline(df=18)` is R's `1 + bs(df=17)`. With `df` under 4, the degree is `df - 1`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[-1, 0, 7, 26, 63], [1, 2, 9, 28, 65]])  # around t³
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, tm.means.BSpline(4))), data)
        >>> fit.curves([1.2, 3])[0].round(2).tolist()
        [1.73, 27.0]
    """

    frozen: BSplineFacts
    symbol = "bs"

    def place(self, curve: CurveFacts, values: np.ndarray, frequencies: np.ndarray) -> CurveFacts:
        degree = min(3, curve.df - 1)
        inner = quantile_knots(values, frequencies, curve.df - degree - 1)
        knots = np.r_[[0.0] * (degree + 1), inner, [1.0] * (degree + 1)]
        return BSplineFacts(**vars(curve), knots=knots, degree=degree)

    def basis(self, x: np.ndarray) -> np.ndarray:
        return b_splines(self.frozen.knots, self.frozen.degree, x)[:, 1:]


class NaturalSpline(Curve, saved_as="means.NaturalSpline"):
    """μ(t) = β_0 + Σ_j β_j N_j(t), for natural cubic splines N_j with knots at quantiles.

    These are the curves of R's `1 + ns(df=df - 1)`: straight beyond the first and last time.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1, 4], [2, 3, 6]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, tm.means.NaturalSpline(3))), data)
        >>> fit.curves([2, 3, 4])[0].round(2).tolist()
        [5.0, 8.5, 12.0]
    """

    frozen: Knots
    symbol = "ns"

    def place(self, curve: CurveFacts, values: np.ndarray, frequencies: np.ndarray) -> CurveFacts:
        inner = quantile_knots(values, frequencies, curve.df - 2)
        return Knots(**vars(curve), knots=np.r_[0.0, inner, 1.0])

    def basis(self, x: np.ndarray) -> np.ndarray:
        knots = self.frozen.knots
        return natural_spline(knots, np.eye(len(knots))[:, 1:], x)


class TruncatedPower(Curve, saved_as="means.TruncatedPower"):
    """A broken line μ(t) = β_0 + Σ_j β_j (t - knot_j)+, with a knot at each time but the last.

    With `df`, or with more than 50 distinct times, the knots lie at quantiles.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 4, 2], [2, 6, 4]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, tm.means.TruncatedPower())), data)
        >>> fit.curves([0, 0.5, 1, 1.5, 2])[0].round(2).tolist()
        [1.0, 3.0, 5.0, 4.0, 3.0]
    """

    frozen: Knots
    symbol = "tp"

    def default_df(self, distinct: int) -> int:
        return distinct if distinct <= 50 else 6

    def place(self, curve: CurveFacts, values: np.ndarray, frequencies: np.ndarray) -> CurveFacts:
        at_each = curve.df == len(values)
        inner = values[1:-1] if at_each else quantile_knots(values, frequencies, curve.df - 2)
        return Knots(**vars(curve), knots=np.r_[0.0, inner])

    def basis(self, x: np.ndarray) -> np.ndarray:
        return (x[:, None] - self.frozen.knots).clip(0) * self.frozen.length
