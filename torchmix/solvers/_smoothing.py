"""Smoothing parameters that maximise each component's marginal likelihood.

Everything works on the normal equations A β = b of one component, in coordinates where the penalty
is diagonal. If A is diagonal too, as on a complete grid, a step costs O(df).
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import TINY, diagonal, factor_and_inverse, times
from ..components._smoothing import Smoothing


class _Solution(NamedTuple):
    coefficients: Tensor
    edf: Tensor  # of each column
    integrated: Tensor  # the same, for the columns that the criterion integrates out
    log_volume: Tensor | None  # log-determinant of their penalised information


class MarginalLikelihood:
    """As a function of λ. `gram` is [S, K, p, p] or its diagonal, and `target` [S, K, p]."""

    def __init__(self, smoothing: Smoothing, gram: Tensor, target: Tensor) -> None:
        self.smoothing = smoothing
        self.gram = gram
        self.target = target
        self.diagonal = gram if gram.ndim == 3 else diagonal(gram)
        self.log_information = (self.diagonal @ smoothing.average).log()

    def relax(self) -> None:
        """Start nearly unpenalised, so that the first variance is not inflated by a poor curve."""
        self._set(self.log_information + self.smoothing.relaxed)

    def ascend(self, n_values: Tensor | None, pooled: bool, search: bool) -> None:
        """One Fellner-Schall step, after a global search if `search`.

        `n_values` [S, K] is the weighted number of values, if the residual variance is estimated
        too: integrating out the coefficients then raises it by n / (n - edf). If `pooled`, that
        variance is common to the components.
        """
        smoothing = self.smoothing
        current = smoothing.log_smoothing
        solution = self._solve(current)
        inflation = _inflation(solution.integrated, n_values, pooled)
        if search:
            rival = self._with_given(self._best_on_grid(solution, inflation))
            gain = self._evidence(rival, inflation) - self._evidence(current, inflation)
            solution = self._solve(torch.where(gain > 1e-4, rival, current))
            inflation = _inflation(solution.integrated, n_values, pooled)
        edf = (solution.integrated @ smoothing.member).clamp_min(1e-12)
        roughness = smoothing.roughness(solution.coefficients) + TINY
        relative = (inflation * edf / roughness).log() - self.log_information
        self._set(relative.clamp(smoothing.lowest, smoothing.highest) + self.log_information)

    def fitted(self) -> tuple[Tensor, Tensor]:
        """The coefficients, and their effective degrees of freedom [S, K], at the present λ."""
        if self.gram.ndim == 3:
            total = self.gram + self.smoothing.precision()
            return self.target / total, (self.gram / total).sum(-1)
        solution = self._solve(self.smoothing.log_smoothing)
        return solution.coefficients, solution.edf.sum(-1)

    def _set(self, log_smoothing: Tensor) -> None:
        self.smoothing.put("log_smoothing", self._with_given(log_smoothing))

    def _with_given(self, log_smoothing: Tensor) -> Tensor:
        if not self.smoothing.any_fixed:
            return log_smoothing
        return log_smoothing.where(self.smoothing.given.isnan(), self.smoothing.given)

    def _solve(self, log_smoothing: Tensor) -> _Solution:
        restricted = self.smoothing.restricted
        precision = log_smoothing.exp() @ self.smoothing.penalty
        if self.gram.ndim == 3:
            total = self.gram + precision
            edf = self.gram / total
            integrated = edf if restricted else edf * (precision > 0)
            return _Solution(self.target / total, edf, integrated, None)
        n = precision.shape[-1] if restricted else self.smoothing.n_penalized
        factor, inverse = factor_and_inverse(self.gram + torch.diag_embed(precision))
        squares = inverse.square()
        integrated = edf = 1 - precision * squares.sum(-2)
        if not restricted:
            # The penalised columns come first, so their own inverse is the leading block.
            integrated = precision.sign() - precision * squares[..., :n, :].sum(-2)
        log_volume = 2 * diagonal(factor)[..., :n].log().sum(-1, keepdim=True)
        coefficients = times(inverse.mT, times(inverse, self.target))
        return _Solution(coefficients, edf, integrated, log_volume)

    def _evidence(self, log_smoothing: Tensor, inflation: Tensor | float) -> Tensor:
        """Twice the log marginal likelihood, up to a constant, [S, K, 1]."""
        n = self.smoothing.n_penalized
        solution = self._solve(log_smoothing)
        precision = (log_smoothing.exp() @ self.smoothing.penalty)[..., :n]
        log_volume = solution.log_volume
        if log_volume is None:
            log_volume = (self.gram[..., :n] + precision).log().sum(-1, keepdim=True)
        explained = (solution.coefficients * self.target).sum(-1, keepdim=True)
        return explained / inflation - log_volume + precision.log().sum(-1, keepdim=True)

    def _best_on_grid(self, solution: _Solution, inflation: Tensor | float) -> Tensor:
        """The best λ if A were diagonal. The marginal likelihood may have several peaks."""
        smoothing = self.smoothing
        n = smoothing.n_penalized
        target = self.target
        if self.gram.ndim == 4:
            fitted = times(self.gram, solution.coefficients)
            target = target - fitted + self.diagonal * solution.coefficients
        candidates = self.log_information.unsqueeze(-2) + smoothing.grid  # [S, K, grid, smooths]
        ratio = self.diagonal[..., None, :n] / (candidates.exp() @ smoothing.penalty[:, :n])
        signal = (target.square() / self.diagonal / inflation)[..., None, :n]
        score = (signal * ratio / (1 + ratio) - ratio.log1p()) @ smoothing.member[:n]
        return candidates.gather(-2, score.argmax(-2, keepdim=True)).squeeze(-2)


def _inflation(edf: Tensor, n_values: Tensor | None, pooled: bool) -> Tensor | float:
    if n_values is None:
        return 1.0
    n_values = n_values.unsqueeze(-1)
    used = edf.sum(-1, keepdim=True)
    if pooled:
        used = (used * (n_values > 1e-20)).sum(1, keepdim=True)
        n_values = n_values.sum(1, keepdim=True)
    return 1 / (1 - used / n_values).clamp_min(0.25)
