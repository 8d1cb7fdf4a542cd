"""Penalised generalised least squares for a linear mean."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.linalg import TINY, diagonal, solve_arrow, times
from ..components._predictor import Predictor
from ._base import Phase
from ._smoothing import MarginalLikelihood


class NormalEquations(NamedTuple):
    gram: Tensor  # X'WX, [S, K, p, p] or its diagonal
    target: Tensor  # X'Wy, [S, K, p]


class LinearRegression:
    """`n_values` and `pooled` are as in `MarginalLikelihood.ascend`.

    `observed` holds the equations of the observed values, where `equations` count imputed ones too
    and so overstate the information.
    """

    def __init__(
        self,
        predictor: Predictor,
        equations: NormalEquations,
        n_values: Tensor | None = None,
        pooled: bool = False,
        observed: NormalEquations | None = None,
    ) -> None:
        self.predictor = predictor
        self.equations = self._steadied(equations)
        self.observed = self.equations if observed is None else self._steadied(observed)
        self.n_values = n_values
        self.pooled = pooled
        self._solved: Tensor | None = None  # the coefficients, if the H-step has found them

    def update_smoothing(self, phase: Phase) -> None:
        predictor = self.predictor
        if predictor.smoothing is None:
            return
        marginal = MarginalLikelihood(predictor.smoothing, *self._own(self.observed))
        if phase.first:
            marginal.relax()
        else:
            marginal.ascend(self.n_values, self.pooled, search=phase.refresh)
        coefficients, edf = marginal.fitted()
        predictor.put("edf", edf)
        if self.observed is self.equations and not predictor.n_shared:
            self._solved = coefficients

    def update_coefficients(self, phase: Phase) -> None:
        predictor = self.predictor
        solved = self._solved
        if solved is None:
            solved = self.solve(self.equations.target.unsqueeze(2))[:, :, 0]
        predictor.put_stacked(solved)
        if predictor.redundant is not None:
            predictor.coefficients[..., predictor.redundant] = 0

    def solve(self, targets: Tensor) -> Tensor:
        """The coefficients for each of the targets [S, K, d, p], at the present λ."""
        predictor = self.predictor
        gram = self.equations.gram
        penalty = None if predictor.smoothing is None else predictor.smoothing.precision()
        if gram.ndim == 3:
            return targets / (gram if penalty is None else gram + penalty).unsqueeze(2)
        if penalty is not None:
            gram = gram + torch.diag_embed(pad(penalty, (0, predictor.n_shared)))
        return solve_arrow(gram, targets.mT, predictor.n_local).mT

    def _steadied(self, equations: NormalEquations) -> NormalEquations:
        """Hold a coefficient where it is if the component has no data that bear on it."""
        gram, target = equations
        if gram.ndim == 3:
            return equations  # responsibilities are never exactly zero
        ridge = (1e-13 * diagonal(gram).mean(-1, keepdim=True) + TINY).expand_as(target)
        held = ridge * self.predictor.stacked()
        return NormalEquations(gram + torch.diag_embed(ridge), target + held)

    def _own(self, equations: NormalEquations) -> NormalEquations:
        """Of the components' own coefficients, with the shared ones as they are."""
        if not self.predictor.n_shared:
            return equations
        n = self.predictor.n_local
        gram, target = equations
        shared = times(gram[..., :n, n:], self.predictor.shared_coefficients)
        return NormalEquations(gram[..., :n, :n], target[..., :n] - shared)
