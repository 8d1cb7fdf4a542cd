"""The regression for a mean where all units share one design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._core.autodiff import Coordinates
from .._core.cores import matmul
from .._core.linalg import diagonal, outer, times
from .._core.newton import Newton, quasi_newton
from ..components._predictor import Predictor
from ..design._blocks import Block
from ..means._base import NonlinearMean
from ._base import Phase, Regression
from ._least_squares import LinearRegression, NormalEquations

_MOST_FOR_NEWTON = 24


class CellSums(NamedTuple):
    """The objective target'μ - μ' precision μ / 2 of the means μ of a grid's cells."""

    precision: Tensor  # [S, K, m, m], its diagonal, or one number [S, K, 1]
    target: Tensor  # [S, K, m]


class GridDesign:
    """A predictor on a grid, whose `template` block holds the covariates."""

    def __init__(self, predictor: Predictor, template: Block, components: int) -> None:
        self.predictor = predictor
        self.template = template
        self.design = design = template.input(predictor, "design")[0]
        self.squares = design.square()
        gram = design.T @ design
        self.norms = diagonal(gram).clamp_min(1e-30)
        # X'WX is diagonal for any W if each cell has one column, and for W ∝ I if X is orthogonal.
        simple = predictor.linear and not predictor.n_shared
        one_each = ((design.abs() > 1e-12).sum(1) <= 1).all() & (self.norms > 1e-30).all()
        self.separate = simple and bool(one_each)
        self.orthogonal = simple and bool((gram.triu(1).abs() <= 1e-11 * len(design)).all())
        small = design.numel() * design.shape[1] < 2**22
        self.products = outer(design, design).flatten(1) if small else None
        self.coordinates = Coordinates(predictor.trainable(), components)
        self.newton: Newton | None = None
        if not predictor.linear and 0 < self.coordinates.size <= _MOST_FOR_NEWTON:
            self.newton = Newton(predictor, "mean", predictor.trainable(), components)

    def mean(self) -> Tensor:
        """[S, K, m]"""
        predictor = self.predictor
        if predictor.linear and not predictor.offset:
            return predictor.stacked() @ self.design.T
        return predictor(self.template)[:, :, 0]

    def regression(
        self,
        sums: CellSums,
        n_values: Tensor | None = None,
        pooled: bool = False,
        observed: CellSums | None = None,
    ) -> Regression:
        """The other arguments are those of `LinearRegression`."""
        if not self.predictor.linear:
            return _NonlinearRegression(self, sums)
        exact = None if observed is None else self._equations(observed)
        return LinearRegression(self.predictor, self._equations(sums), n_values, pooled, exact)

    def _equations(self, sums: CellSums) -> NormalEquations:
        design = self.design
        precision, target = sums
        if offset := self.predictor.offset:
            target = target - offset * (precision.sum(-1) if precision.ndim == 4 else precision)
        return NormalEquations(self._gram(precision), target @ design)

    def _gram(self, precision: Tensor) -> Tensor:
        design = self.design
        if precision.ndim == 4:
            return matmul(matmul(precision, design).mT, design)
        if precision.shape[-1] == 1:
            if self.orthogonal:
                return precision * self.norms
            precision = precision.expand(-1, -1, len(design))
        if self.separate:
            return precision @ self.squares
        if self.products is None:
            return design.T * precision.unsqueeze(-2) @ design
        return (precision @ self.products).unflatten(-1, (design.shape[1], -1))


@dataclass
class _NonlinearRegression:
    grid: GridDesign
    sums: CellSums

    def update_smoothing(self, phase: Phase) -> None:
        """A nonlinear mean has no penalty."""

    def update_coefficients(self, phase: Phase) -> None:
        grid = self.grid
        precision, target = self.sums
        by_cell = diagonal(precision) if precision.ndim == 4 else precision.expand_as(target)
        mean = grid.predictor.mean
        if phase.first and isinstance(mean, NonlinearMean):
            inputs = grid.template.input(grid.predictor, "inputs")[0]
            mean.start(mean.start_statistics(inputs, by_cell, target))
        if grid.newton is not None:
            for _ in range(15 if phase.first else 1):
                grid.newton.ascend(self._objective, by_cell.sum(-1), refresh=True)
        elif grid.coordinates.size:
            quasi_newton(grid.coordinates, self._objective, 100 if phase.first else 10)

    def _objective(self) -> Tensor:
        precision, target = self.sums
        mean = self.grid.mean()
        pull = times(precision, mean) if precision.ndim == 4 else precision * mean
        return (mean * (target - pull / 2)).sum(-1)
