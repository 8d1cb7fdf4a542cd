"""The mean's M-step where all units share one design."""

from __future__ import annotations

from torch import Tensor

from .._core.autodiff import Coordinates
from .._core.linalg import diagonal, outer, times
from .._core.newton import Newton, quasi_newton
from ..design._blocks import Block
from ..means._base import NonlinearMean
from ._predictor import Phase, Predictor

_MOST_FOR_NEWTON = 24


class GridFit:
    """Fits a predictor to per-cell sums, where all units share their design."""

    def __init__(self, predictor: Predictor, block: Block, components: int) -> None:
        self.predictor, self.block = predictor, block
        self.design = design = block.input(predictor, "design")[0]
        self.squares = design.square()
        simple = predictor.linear and not predictor.n_shared
        gram = design.T @ design
        # X'WX is diagonal for any W if each cell has one column, and for W ∝ I if X is orthogonal.
        self.separate = simple and bool(((design.abs() > 1e-12).sum(1) <= 1).all())
        self.orthogonal = simple and bool((gram.triu(1).abs() <= 1e-11 * len(design)).all())
        self.norms = diagonal(gram).clamp_min(1e-30)
        self.separate = self.separate and bool((self.norms > 1e-30).all())
        small = design.numel() * design.shape[1] < 2**22
        self.products = outer(design, design).flatten(1) if small else None
        self.newton: Newton | None = None
        self.coordinates = Coordinates(predictor.trainable(), components)
        if not predictor.linear and 0 < self.coordinates.size <= _MOST_FOR_NEWTON:
            self.newton = Newton(predictor, "mean", predictor.trainable(), components)

    def mean(self) -> Tensor:
        """[S, K, m]"""
        predictor = self.predictor
        if predictor.linear and not predictor.offset:
            return predictor.stacked() @ self.design.T
        return predictor(self.block)[:, :, 0]

    def equations(self, precision: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        design, offset = self.design, self.predictor.offset
        if precision.ndim == 4:
            target = target - offset * precision.sum(-1) if offset else target
            return design.T @ precision @ design, target @ design
        target = (target - offset * precision if offset else target) @ design
        if precision.shape[-1] == 1:
            if self.orthogonal:
                return precision * self.norms, target
            precision = precision.expand(-1, -1, len(design))
        if self.separate:
            return precision @ self.squares, target
        if self.products is None:
            return design.T * precision.unsqueeze(-2) @ design, target
        return (precision @ self.products).unflatten(-1, (design.shape[1], -1)), target

    def fit(
        self,
        precision: Tensor,
        target: Tensor,
        phase: Phase,
        values: Tensor | None = None,
        pool: bool = False,
        exact: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """Maximise target'μ - μ' precision μ / 2, for a matrix, a diagonal or a scalar."""
        if self.predictor.linear:
            exact = self.equations(*exact) if exact else None
            self.predictor.fit(*self.equations(precision, target), phase, values, pool, exact)
            return
        weights = diagonal(precision) if precision.ndim == 4 else precision.expand_as(target)

        def objective() -> Tensor:
            mean = self.mean()
            pull = times(precision, mean) if precision.ndim == 4 else precision * mean
            return (mean * (target - pull / 2)).sum(-1)

        mean = self.predictor.mean
        if phase.first and isinstance(mean, NonlinearMean):
            inputs = self.block.input(self.predictor, "inputs")[0]
            mean.start(mean.start_statistics(inputs, weights, target))
        if self.newton is not None:
            for _ in range(15 if phase.first else 1):
                self.newton.ascend(objective, weights.sum(-1), refresh=True)
        elif self.coordinates.size:
            quasi_newton(self.coordinates, objective, 100 if phase.first else 10)
