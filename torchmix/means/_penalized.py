"""Penalised splines. `df` is an upper bound; each component chooses its own smoothness.

The penalty is λ/2 ∫ f''(x)² dx, with x mapped to [0, 1] and f on the scale of the standardised
values, so that a fixed `smoothing=λ` does not depend on units of measurement.
"""

from __future__ import annotations

import numpy as np
from scipy import interpolate, linalg

from .._core.errors import TorchmixError, number, one_of
from ._base import Curve, Penalty
from ._splines import b_splines, natural_spline

_MOST_KNOTS = 400


class Smooth(Curve):
    """A curve whose last basis functions are penalised, with the weights `frozen["weights"]`."""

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

    def diagonalize(self, penalty: np.ndarray, null: int) -> np.ndarray:
        """Freeze the penalty's positive eigenvalues, and return their eigenvectors."""
        values, vectors = np.linalg.eigh(penalty)
        self.frozen["weights"] = values[null:]
        return vectors[:, null:]

    def penalties(self) -> list[Penalty]:
        weights = self.frozen["weights"]
        return [
            Penalty(
                title,
                self.level_columns(i)[-len(weights) :],
                weights,
                self.criterion,
                self.smoothing,
            )
            for i, title in enumerate(self.frozen["titles"])
            if self.smoothing != 0
        ]


class ThinPlate(Smooth):
    """A thin plate regression spline. `ThinPlate(df=18)` is mgcv's `s(k=18)`."""

    def place(self, values: np.ndarray, weights: np.ndarray, df: int) -> None:
        most = max(_MOST_KNOTS, 2 * df)
        knots = values if len(values) <= most else np.quantile(values, np.linspace(0, 1, most))
        kernel = np.abs(knots[:, None] - knots) ** 3 / 12
        sizes, vectors = np.linalg.eigh(kernel)
        leading = np.argsort(-np.abs(sizes))[:df]
        sizes, vectors = sizes[leading], vectors[:, leading]
        # A natural spline's kernel weights are orthogonal to straight lines.
        allowed = linalg.null_space(np.vander(knots, 2).T @ vectors)
        rotation = self.diagonalize(allowed.T * sizes @ allowed, 0)
        heights, line = vectors * sizes @ allowed @ rotation, np.vander(knots, 2)
        # Without their straight parts and at unit size, the coefficients are on the values' scale.
        heights -= line @ np.linalg.pinv(line) @ heights
        size = heights.std(0)
        self.frozen.update(
            knots=knots, heights=heights / size, weights=self.frozen["weights"] / size**2
        )

    def basis(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([x, natural_spline(self.frozen["knots"], self.frozen["heights"], x)])


class PSpline(Smooth):
    """Cubic B-splines on equally spaced knots, with a penalty on second differences."""

    least_df = 4

    def place(self, values: np.ndarray, weights: np.ndarray, df: int) -> None:
        step = 1 / (df - 3)
        differences = np.diff(np.eye(df), 2, axis=0)
        rotation = self.diagonalize(differences.T @ differences / step**3, 2)
        self.frozen.update(knots=np.arange(-3, df + 1) * step, rotation=rotation)

    def basis(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([x, b_splines(self.frozen["knots"], 3, x) @ self.frozen["rotation"]])


class CyclicSpline(Smooth):
    """A cubic spline that repeats after `period`, by default the range of the times."""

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

    def place(self, values: np.ndarray, weights: np.ndarray, df: int) -> None:
        phases = len(np.unique(np.round(values * 1e9) % 1e9))
        if phases < (self.df or self.least_df):
            raise TorchmixError(
                f"{self!r} has df={df}, and the times fall on only {phases} distinct points of "
                "the period. Lower df."
            )
        self.frozen["df"] = df = min(df, phases)
        # f'' is linear between knots, so its square integrates exactly.
        curvature = self._spline(np.eye(df))(np.arange(df) / df, 2)
        following = np.roll(curvature, -1, axis=0)
        cross = curvature.T @ following
        penalty = (2 * curvature.T @ curvature + (cross + cross.T) / 2) / (3 * df)
        self.frozen["heights"] = self.diagonalize(penalty, 1)

    @staticmethod
    def _spline(heights: np.ndarray) -> interpolate.CubicSpline:
        knots = np.linspace(0, 1, len(heights) + 1)
        return interpolate.CubicSpline(knots, np.vstack([heights, heights[:1]]), bc_type="periodic")

    def basis(self, x: np.ndarray) -> np.ndarray:
        return self._spline(self.frozen["heights"])(x % 1)
