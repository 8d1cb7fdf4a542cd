"""Means without a spline: free, constant, by formula and polynomial."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import whole_number
from ..data._table import POINT
from ..design._basis import check_width
from ..design._formula import Formula, FormulaFacts
from ..design._summary import DataSummary, positions_in
from ..io._cells import label
from ._base import INTERCEPT, ColumnNames, Curve, LinearMean


class FreeFacts(ColumnNames):
    points: list[Any]

    def looked_up(self) -> list[Any]:
        return self.points


class LinearFacts(ColumnNames):
    formula: FormulaFacts

    @classmethod
    def upgrade(cls, saved: dict[str, Any]) -> dict[str, Any]:
        return {"formula": saved, **saved}  # format 1 has the formula's facts at the top


class Free(LinearMean, saved_as="means.Free"):
    """μ(t_j) = β_j: a mean for each time (and condition), or for each sample if there is no time.

    With `by`, each level of that factor has its own means. `Fit.curves` joins them by lines.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[1, 2, 6], [3, 4, 8]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, tm.means.Free())), data)
        >>> fit.curves()[0].round(2).tolist()
        [2.0, 3.0, 7.0]
    """

    frozen: FreeFacts

    def __init__(self, *, by: str | None = None) -> None:
        super().__init__()
        self.by = by
        self.pointwise = by is None

    def columns(self) -> list[str]:
        return [POINT] + ([self.by] if self.by else [])

    def _points(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.by is None:
            return frame
        return pd.DataFrame({POINT: frame[self.by].map(label) + " " + frame[POINT].map(label)})

    def freeze(self, summary: DataSummary) -> None:
        points = summary.levels(POINT)
        if self.by is not None:
            ordered = summary.frame.drop_duplicates(self.columns()).sort_values([self.by, POINT])
            points = self._points(ordered)[POINT].tolist()
        summary.require_grid(self, len(points), "a spline or a polynomial")
        self.frozen = FreeFacts(points=points, names=[f"mean[{label(point)}]" for point in points])

    def factor_levels(self) -> dict[str, list[Any]]:
        if self.by is None:
            return {}
        levels = pd.to_numeric([point.split()[0] for point in self.frozen.points], errors="coerce")
        return {self.by: np.unique(levels.astype(float)).tolist()}

    def design(self, frame: pd.DataFrame) -> np.ndarray:
        points = self.frozen.points
        remedy = "Free() has a mean only at the times it was fitted at; a spline interpolates."
        return np.eye(len(points))[positions_in(points, self._points(frame), POINT, remedy)]

    def drawn(self, frame: pd.DataFrame) -> np.ndarray:
        points = self.frozen.points
        wanted = self._points(frame)[POINT].to_numpy()
        if wanted.dtype == object or wanted.min() < points[0] or wanted.max() > points[-1]:
            return self.design(frame)
        return np.column_stack([np.interp(wanted, points, row) for row in np.eye(len(points))])


class Constant(LinearMean, saved_as="means.Constant"):
    """μ(t) = β, a flat mean.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[1, 2, 6], [3, 4, 8]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, tm.means.Constant())), data)
        >>> fit.curves()[0].round(2).tolist()
        [4.0, 4.0, 4.0]
    """

    def __init__(self) -> None:
        super().__init__()

    def columns(self) -> list[str]:
        return []

    def names(self) -> list[str]:
        return [INTERCEPT]

    def design(self, frame: pd.DataFrame) -> np.ndarray:
        return np.ones((len(frame), 1))


class Linear(LinearMean, saved_as="means.Linear"):
    """μ = X β, with X given by a formula, such as `Linear("day * diet")`.

    `0 + ...` drops the intercept.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[1, 2], [3, 6]], time=[1, 2])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, tm.means.Linear("0 + time"))), data)
        >>> fit.curves([1, 10])[0].round(2).tolist()
        [2.0, 20.0]
    """

    frozen: LinearFacts

    def __init__(self, formula: str) -> None:
        super().__init__()
        self.formula = formula
        self._formula = Formula(formula)

    def columns(self) -> list[str]:
        return self._formula.columns

    def freeze(self, summary: DataSummary) -> None:
        # Transforms such as bs() place their knots by frequency, so repeat each row as it occurs.
        counts = summary.frequencies / np.gcd.reduce(summary.frequencies.astype(np.int64))
        counts = np.ceil(counts / max(1.0, counts.sum() / 1e6)).astype(np.int64)
        formula = self._formula.freeze(summary.frame.loc[summary.frame.index.repeat(counts)])
        self.frozen = LinearFacts(names=formula.names, formula=formula)
        check_width(len(self.names()), repr(self))

    def design(self, frame: pd.DataFrame) -> np.ndarray:
        return self._formula.design(frame, self.frozen.formula)

    def factor_levels(self) -> dict[str, list[Any]]:
        return self._formula.coded_levels(self.frozen.formula)


class Polynomial(Curve, saved_as="means.Polynomial"):
    """μ(t) = b0 + b1 t + ... + b_degree t**degree, reported in the user's own t.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1, 4, 9], [2, 3, 6, 11]])  # around 1 + t²
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, tm.means.Polynomial(2))), data)
        >>> fit.curves([0, 10])[0].round(2).tolist()
        [1.0, 101.0]
    """

    least_df = 1

    def __init__(self, degree: int, *, on: str | None = None, by: str | None = None) -> None:
        super().__init__(whole_number("degree", degree, 0) + 1, on=on, by=by)
        self.degree = int(degree)

    def domain(self, values: np.ndarray) -> tuple[float, float]:
        return float(values[0] + values[-1]) / 2, float(values[-1] - values[0]) / 2 or 1.0

    def basis(self, x: np.ndarray) -> np.ndarray:
        return np.vander(x, self.degree + 1, increasing=True)[:, 1:]

    def term_names(self, variable: str, count: int) -> list[str]:
        return [variable if j == 1 else f"{variable}^{j}" for j in range(1, count + 1)]

    def reporting(self) -> np.ndarray:
        origin = self.frozen.origin
        length = self.frozen.length
        size = self.degree + 1
        expand = np.zeros((size, size))  # ((t - origin) / length)**j in powers of t
        for j in range(size):
            for i in range(j + 1):
                expand[i, j] = math.comb(j, i) * (-origin) ** (j - i) / length**j
        matrix = np.eye(len(self.names()))
        for curve, level in enumerate(self.frozen.curved):
            own = self.curve_columns(curve)
            matrix[np.ix_(own, own)] = expand[1:, 1:]
            if self.frozen.start is None:  # otherwise the intercept is the control's value
                matrix[level, own] = expand[0, 1:]
                if level == 0:
                    matrix[1 : self.frozen.n_intercepts, own] = -expand[0, 1:]
        return matrix
