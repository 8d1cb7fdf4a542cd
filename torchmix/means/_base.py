"""What a mean layer provides. A linear one is a design matrix; its coefficients live elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from .._core.errors import TorchmixError, whole_number
from .._core.facts import Facts
from .._core.layer import Estimate, Layer
from ..data._table import TIME
from ..design._basis import check_width
from ..design._summary import DataSummary, positions_in
from ..io._cells import label

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Penalty:
    """One smooth's roughness: the sum of `weights` times the squared coefficients of `columns`."""

    name: str
    columns: np.ndarray
    weights: np.ndarray  # the penalty's positive eigenvalues
    criterion: str
    smoothing: float | None

    def moved(self, positions: np.ndarray) -> Penalty:
        return replace(self, columns=positions[self.columns])


class ColumnNames(Facts):
    names: list[str]  # of the design's columns


class Standardization(Facts):
    """Of the values: a nonlinear mean is given in the user's units, and fitted on this scale."""

    center: float
    scale: float


class CurveFacts(ColumnNames):
    origin: float  # with `length`, maps the variable to [0, 1]
    length: float
    df: int
    levels: list[Any]  # of `by`; [None] without it
    titles: list[str]  # of each curve
    flat: Sequence[int] = ()  # positions of the levels that were seen at one point: no curve
    start: float | None = None  # the mapped point of a control, from which all curves set out

    @property
    def curved(self) -> list[int]:
        return [level for level in range(len(self.levels)) if level not in self.flat]

    @property
    def n_intercepts(self) -> int:
        return len(self.levels) if self.start is None else 1

    def looked_up(self) -> list[Any]:
        return self.levels


class Mean(Layer):
    pointwise = False  # each time or sample has a coefficient of its own

    def columns(self) -> list[str]:
        """The columns and roles of the data that the layer reads."""
        raise NotImplementedError

    def freeze(self, summary: DataSummary) -> None:
        """Record knots, levels and scalings in `frozen`."""

    def design(self, frame: pd.DataFrame) -> np.ndarray:
        """[rows, columns]: the design matrix, or the inputs of a nonlinear mean."""
        raise NotImplementedError

    def drawn(self, frame: pd.DataFrame) -> np.ndarray:
        """As `design`, for drawing the curve; it may fill in where `design` would refuse."""
        return self.design(frame)

    def factor_levels(self) -> dict[str, list[Any]]:
        """The levels of the columns that the layer itself takes as factors, though numeric."""
        return {}


class LinearMean(Mean):
    frozen: ColumnNames

    def names(self) -> list[str]:
        """Of the design's columns."""
        return self.frozen.names

    def penalties(self) -> list[Penalty]:
        return []

    def reporting(self) -> np.ndarray:
        """The matrix that maps coefficients of the design to those shown to the user."""
        return np.eye(len(self.names()))


class NonlinearMean(Mean):
    """A mean with parameters of its own, fitted by gradient M-steps."""

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        raise NotImplementedError

    def forward(self, inputs: Tensor) -> Tensor:
        """[starts, components, rows] on the inner scale, from inputs [rows, columns]."""
        raise NotImplementedError

    def estimates(self) -> list[Estimate]:
        raise NotImplementedError

    def start_statistics(
        self, inputs: Tensor, responsibilities: Tensor, totals: Tensor
    ) -> dict[str, Tensor]:
        """Sums for `start`, from each row's responsibilities and weighted values, [S, K, rows]."""
        return {}

    def start(self, statistics: dict[str, Tensor]) -> None:
        """Choose initial parameters."""


class Curve(LinearMean):
    """An intercept and `df - 1` functions of one variable, for each level of `by`.

    A level that was seen at one point only has no curve. If it alone was seen at the first point,
    it is the control of the others, whose curves all set out from its value.
    """

    frozen: CurveFacts
    symbol = "s"
    least_df = 2
    needs_two_points = True  # as any basis does that has an unpenalised column

    def __init__(
        self, df: int | None = None, *, on: str | None = None, by: str | None = None
    ) -> None:
        super().__init__()
        self.df = None if df is None else whole_number("df", df, self.least_df)
        self.on = on
        self.by = by

    def default_df(self, distinct: int) -> int:
        return min(max(distinct // 2 + 1, min(4, distinct)), 8 if distinct <= 50 else 5)

    def usable_df(self, values: np.ndarray, df: int) -> int:
        """As much of `df` as the distinct mapped values allow."""
        return df

    def place(self, curve: CurveFacts, values: np.ndarray, frequencies: np.ndarray) -> CurveFacts:
        """Add the knots, given the distinct values (mapped to [0, 1]) and their frequencies."""
        return curve

    def basis(self, x: np.ndarray) -> np.ndarray:
        """[len(x), df - 1] at mapped values."""
        raise NotImplementedError

    def term_names(self, variable: str, count: int) -> list[str]:
        return [f"{self.symbol}({variable}).{j + 1}" for j in range(count)]

    def domain(self, values: np.ndarray) -> tuple[float, float]:
        """The origin and the length that map the variable to [0, 1]."""
        return float(values[0]), float(values[-1] - values[0]) or 1.0

    def columns(self) -> list[str]:
        return [self.on or TIME] + ([self.by] if self.by else [])

    def freeze(self, summary: DataSummary) -> None:
        variable = summary.title(self.on or TIME)
        values, frequencies = summary.distinct(self.on or TIME)
        df = self.df or max(self.default_df(len(values)), self.least_df)
        if df > len(values):
            raise TorchmixError(
                f"{self!r} has df={df}, and the data have only {len(values)} distinct values of "
                f"{variable!r} (times). Use df of at most {len(values)}, or a simpler mean."
            )
        levels = summary.levels(self.by) if self.by else [None]
        check_width(df * len(levels), repr(self), "Give a smaller df.")
        origin, length = self.domain(values)
        mapped = (values - origin) / length
        df = self.usable_df(mapped, df)
        terms = self.term_names(variable, df - 1)
        flat, start = self._single_points(summary, levels) if df > 1 else ([], None)
        curved = [level for i, level in enumerate(levels) if i not in flat]
        suffixes = [f":{self.by}[{label(level)}]" if self.by else "" for level in curved]
        names = [
            INTERCEPT,
            *(f"{self.by}[T.{label(level)}]" for level in levels[1:] if start is None),
            *(term + suffix for suffix in suffixes for term in terms),
        ]
        curve = CurveFacts(
            names=names,
            origin=origin,
            length=length,
            df=df,
            levels=levels,
            titles=[f"{self.symbol}({variable}){suffix}" for suffix in suffixes],
            flat=flat,
            start=None if start is None else (start - origin) / length,
        )
        self.frozen = self.place(curve, mapped, frequencies)

    def _single_points(
        self, summary: DataSummary, levels: list[Any]
    ) -> tuple[list[int], float | None]:
        """The levels that were seen at one point, and the point of a control that all share."""
        if self.by is None or not self.needs_two_points:
            return [], None
        points = pd.Series(summary.numbers(self.on or TIME))
        spans = points.groupby(positions_in(levels, summary.frame, self.by)).agg(["min", "max"])
        flat = spans.index[spans["min"] == spans["max"]].tolist()
        first = spans.index[spans["min"] == points.min()].tolist()
        if len(first) == 1 and first[0] in flat:
            return first, float(points.min())
        # Where no level has two points, the check of the design's rank says so.
        return flat if len(flat) < len(levels) else [], None

    def factor_levels(self) -> dict[str, list[Any]]:
        return {self.by: self.frozen.levels} if self.by else {}

    def design(self, frame: pd.DataFrame) -> np.ndarray:
        frozen = self.frozen
        x = (frame[self.on or TIME].to_numpy(dtype=float) - frozen.origin) / frozen.length
        basis = self.basis(x)
        ones = np.ones((len(x), 1))
        if self.by is None:
            return np.hstack([ones, basis])
        member = np.eye(len(frozen.levels))[positions_in(frozen.levels, frame, self.by)]
        if frozen.start is not None:
            basis = basis - self.basis(np.array([frozen.start]))
        curves = (member[:, frozen.curved, None] * basis[:, None, :]).reshape(len(x), -1)
        return np.hstack([ones, member[:, 1 : frozen.n_intercepts], curves])

    def curve_columns(self, curve: int) -> np.ndarray:
        """Where the design holds one curve's basis."""
        width = self.frozen.df - 1
        return self.frozen.n_intercepts + curve * width + np.arange(width)
