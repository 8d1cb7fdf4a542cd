"""Penalised splines. `df` is an upper bound; each component chooses its own smoothness.

The penalty is λ/2 ∫ f''(x)² dx, with x mapped to [0, 1] and f on the scale of the standardised
values, so that a fixed `smoothing=λ` does not depend on units of measurement.
"""

from __future__ import annotations

import numpy as np
import scipy

from .._core.errors import TorchmixError, number, one_of
from ._base import Curve, CurveFacts, Penalty
from ._splines import b_splines, natural_spline

_MOST_KNOTS = 400


class SmoothFacts(CurveFacts):
    weights: np.ndarray  # the penalty's positive eigenvalues


class ThinPlateFacts(SmoothFacts):
    knots: np.ndarray
    heights: np.ndarray  # of each basis function at the knots


class PSplineFacts(SmoothFacts):
    knots: np.ndarray
    rotation: np.ndarray  # from B-splines to the penalty's eigenvectors


class CyclicFacts(SmoothFacts):
    heights: np.ndarray  # of each basis function at equally spaced knots


def _diagonalized(penalty: np.ndarray, null: int) -> tuple[np.ndarray, np.ndarray]:
    """The positive eigenvalues and their vectors, given the dimension of the null space."""
    values, vectors = np.linalg.eigh(penalty)
    return values[null:], vectors[:, null:]


class Smooth(Curve):
    """A curve whose last basis functions are penalised."""

    frozen: SmoothFacts
    least_df = 3

    def __init__(
        self,
        df: int | None = None,
        *,
        on: str | None = None,
        by: str | None = None,
        criterion: str = "ML",
        smoothing: float | None = None,
    ) -> None:
        super().__init__(df, on=on, by=by)
        self.criterion = one_of("criterion", criterion, ["ML", "REML"])
        self.smoothing = None if smoothing is None else number("smoothing", smoothing, closed=True)
        if smoothing is not None and criterion != "ML":
            raise TorchmixError("Give criterion= or a fixed smoothing=, not both.")

    def default_df(self, distinct: int) -> int:
        return min(distinct, 20) if distinct <= 50 else 10

    def penalties(self) -> list[Penalty]:
        if self.smoothing == 0:
            return []
        eigenvalues = self.frozen.weights
        found = []
        for curve, title in enumerate(self.frozen.titles):
            columns = self.curve_columns(curve)[-len(eigenvalues) :]
            found.append(Penalty(title, columns, eigenvalues, self.criterion, self.smoothing))
        return found


class ThinPlate(Smooth, saved_as="means.ThinPlate"):
    """A thin plate regression spline, μ(t) = β_0 + β_1 t + Σ_j δ_j |t - t_j|³.

    δ is kept to the leading `df` eigenvectors of that kernel, and the penalty is λ/2 ∫ μ''².
    `ThinPlate(df=18)` is mgcv's `s(k=18)`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1, 2, 3, 4], [2, 3, 4, 5, 6]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, tm.means.ThinPlate(5))), data)
        >>> fit.edf.round(1).tolist()  # of five degrees of freedom, a line uses two
        [2.0]
    """

    frozen: ThinPlateFacts

    def place(self, curve: CurveFacts, values: np.ndarray, frequencies: np.ndarray) -> CurveFacts:
        most = max(_MOST_KNOTS, 2 * curve.df)
        knots = values if len(values) <= most else np.quantile(values, np.linspace(0, 1, most))
        kernel = np.abs(knots[:, None] - knots) ** 3 / 12
        sizes, vectors = np.linalg.eigh(kernel)
        leading = np.argsort(-np.abs(sizes))[: curve.df]
        sizes, vectors = sizes[leading], vectors[:, leading]
        # A natural spline's kernel coefficients are orthogonal to straight lines.
        allowed = scipy.linalg.null_space(np.vander(knots, 2).T @ vectors)
        eigenvalues, rotation = _diagonalized(allowed.T * sizes @ allowed, 0)
        heights = vectors * sizes @ allowed @ rotation
        line = np.vander(knots, 2)
        # Without their straight parts and at unit size, the coefficients are on the values' scale.
        heights -= line @ np.linalg.pinv(line) @ heights
        size = heights.std(0)
        heights = heights / size
        eigenvalues = eigenvalues / size**2
        return ThinPlateFacts(**vars(curve), knots=knots, heights=heights, weights=eigenvalues)

    def basis(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([x, natural_spline(self.frozen.knots, self.frozen.heights, x)])


class PSpline(Smooth, saved_as="means.PSpline"):
    """μ(t) = Σ_j β_j B_j(t), for cubic B-splines B_j on equally spaced knots.

    The penalty is on second differences, λ/2 Σ_j (Δ²β_j)² / h³, where h is the distance between
    knots as a share of the range. A large λ leaves the least-squares line.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 3, 2, 5], [2, 5, 4, 7]])
        >>> mean = tm.means.PSpline(4, smoothing=1e6)
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, mean)), data)
        >>> fit.curves()[0].round(2).tolist()
        [1.4, 2.8, 4.2, 5.6]
    """

    frozen: PSplineFacts
    least_df = 4

    def place(self, curve: CurveFacts, values: np.ndarray, frequencies: np.ndarray) -> CurveFacts:
        df = curve.df
        step = 1 / (df - 3)
        differences = np.diff(np.eye(df), 2, axis=0)
        eigenvalues, rotation = _diagonalized(differences.T @ differences / step**3, 2)
        knots = np.arange(-3, df + 1) * step
        return PSplineFacts(**vars(curve), knots=knots, rotation=rotation, weights=eigenvalues)

    def basis(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([x, b_splines(self.frozen.knots, 3, x) @ self.frozen.rotation])


class CyclicSpline(Smooth, saved_as="means.CyclicSpline"):
    """A cubic spline with μ(t + period) = μ(t), and the penalty λ/2 ∫ μ''² over one period.

    `period` is by default the range of the times.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 4, 2, 1], [2, 6, 4, 3]], time=[0, 6, 12, 18])
        >>> mean = tm.means.CyclicSpline(4, period=24, smoothing=0)
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, mean)), data)
        >>> fit.curves([6, 30, 54])[0].round(2).tolist()
        [5.0, 5.0, 5.0]
    """

    frozen: CyclicFacts
    needs_two_points = False

    def __init__(
        self,
        df: int | None = None,
        period: float | None = None,
        *,
        on: str | None = None,
        by: str | None = None,
        criterion: str = "ML",
        smoothing: float | None = None,
    ) -> None:
        super().__init__(df, on=on, by=by, criterion=criterion, smoothing=smoothing)
        self.period = None if period is None else number("period", period)

    def default_df(self, distinct: int) -> int:
        return min(distinct - 1, 10)

    def domain(self, values: np.ndarray) -> tuple[float, float]:
        origin, length = super().domain(values)
        return origin, self.period or length

    def usable_df(self, values: np.ndarray, df: int) -> int:
        phases = len(np.unique(np.round(values * 1e9) % 1e9))
        if phases < (self.df or self.least_df):
            raise TorchmixError(
                f"{self!r} has df={df}, and the times fall on only {phases} distinct points of "
                "the period. Lower df."
            )
        return min(df, phases)

    def place(self, curve: CurveFacts, values: np.ndarray, frequencies: np.ndarray) -> CurveFacts:
        df = curve.df
        # f'' is linear between knots, so its square integrates exactly.
        curvature = self._spline(np.eye(df))(np.arange(df) / df, 2)
        following = np.roll(curvature, -1, axis=0)
        cross = curvature.T @ following
        penalty = (2 * curvature.T @ curvature + (cross + cross.T) / 2) / (3 * df)
        eigenvalues, heights = _diagonalized(penalty, 1)
        return CyclicFacts(**vars(curve), heights=heights, weights=eigenvalues)

    @staticmethod
    def _spline(heights: np.ndarray) -> scipy.interpolate.CubicSpline:
        knots = np.linspace(0, 1, len(heights) + 1)
        return scipy.interpolate.CubicSpline(
            knots, np.vstack([heights, heights[:1]]), bc_type="periodic"
        )

    def basis(self, x: np.ndarray) -> np.ndarray:
        return self._spline(self.frozen.heights)(x % 1)
