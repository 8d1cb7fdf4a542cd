"""The H-step: smoothing parameters that maximise each component's marginal likelihood.

Everything works on the normal equations A β = b of one component, in coordinates where the penalty
is diagonal. If A is diagonal too, as on a complete grid, a step costs O(df).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.layer import Layer
from .._core.linalg import TINY, cholesky, diagonal, inverse_factor, times

_GRID = 24


class _Solution(NamedTuple):
    coefficients: Tensor
    edf: Tensor  # of each column
    integrated: Tensor  # the same, for the columns that the criterion integrates out
    log_volume: Tensor | None  # log-determinant of their penalised information


class Smoothing(Layer):
    """The smoothing parameters of one predictor, [S, K, smooths]."""

    log_smoothing: Tensor
    given: Tensor
    lowest: Tensor
    relaxed: Tensor
    highest: Tensor
    grid: Tensor
    penalty: Tensor
    member: Tensor
    average: Tensor

    def __init__(self) -> None:
        super().__init__()

    def reset(self, frozen: dict[str, Any], shape: tuple[int, int], like: Tensor) -> None:
        penalty, fixed = frozen["penalty"], frozen["fixed"]
        member = penalty > 0
        self._n_penalized = frozen["n_penalized"]
        self._restricted = frozen["criterion"] == "REML"
        self._any_fixed = any(value is not None for value in fixed)
        stiffest, softest = penalty.max(1), np.where(member, penalty, np.inf).min(1)
        # Relative to the information: from no shrinkage at all to complete shrinkage.
        # One very precise column can hold nearly all of that information, so the range is wide.
        self.constant("lowest", np.log(1e-16 / stiffest), like)
        self.constant("relaxed", np.log(1e-6 / stiffest) + 4, like)
        self.constant("highest", np.log(1e7 / softest), like)
        grid = np.linspace(np.log(0.02 / stiffest), np.log(100 / softest), _GRID - 1)
        self.constant("grid", np.vstack([grid, np.log(1e7 / softest)]), like)
        self.constant("penalty", penalty, like)
        self.constant("member", member.T, like)
        self.constant("average", (member / member.sum(1, keepdims=True)).T, like)
        self.constant("given", [np.nan if v is None else np.log(v) for v in fixed], like)
        self.stack("log_smoothing", self.given.nan_to_num(0.0), shape, trainable=False)

    def precision(self) -> Tensor:
        """The diagonal of the penalty matrix, [S, K, columns]."""
        return self.log_smoothing.exp() @ self.penalty

    def roughness(self, coefficients: Tensor) -> Tensor:
        return coefficients.square() @ self.penalty.T

    def relax(self, gram: Tensor) -> None:
        """Start nearly unpenalised, so that the first variance is not inflated by a poor curve."""
        self._set(self._log_size(gram) + self.relaxed)

    def update(
        self, gram: Tensor, target: Tensor, values: Tensor | None, pool: bool, search: bool
    ) -> None:
        """One Fellner-Schall step, after a global search if `search`.

        `gram` is [S, K, p, p] or its diagonal. `values` [S, K] is the weighted number of values,
        if the residual variance is estimated too: integrating out the coefficients then raises
        it by values / (values - edf). With `pool`, that variance is common to the components.
        """
        size, current = self._log_size(gram), self.log_smoothing
        solution = self._solve(gram, target, current)
        inflation = self._inflation(solution.integrated, values, pool)
        if search:
            rival = self._keep_given(self._best_on_grid(gram, target, solution, size, inflation))
            gain = self._evidence(gram, target, rival, inflation)
            gain = gain - self._evidence(gram, target, current, inflation)
            current = torch.where(gain > 1e-4, rival, current)
            solution = self._solve(gram, target, current)
            inflation = self._inflation(solution.integrated, values, pool)
        edf = (solution.integrated @ self.member).clamp_min(1e-12)
        proposal = (inflation * edf / (self.roughness(solution.coefficients) + TINY)).log()
        self._set((proposal - size).clamp(self.lowest, self.highest) + size)

    def _set(self, log_smoothing: Tensor) -> None:
        self.put("log_smoothing", self._keep_given(log_smoothing))

    def _keep_given(self, log_smoothing: Tensor) -> Tensor:
        return (
            log_smoothing.where(self.given.isnan(), self.given)
            if self._any_fixed
            else log_smoothing
        )

    def _log_size(self, gram: Tensor) -> Tensor:
        return ((gram if gram.ndim == 3 else diagonal(gram)) @ self.average).log()

    def edf(self, gram: Tensor, target: Tensor) -> Tensor:
        return self._solve(gram, target, self.log_smoothing).edf.sum(-1)

    def _solve(self, gram: Tensor, target: Tensor, log_smoothing: Tensor) -> _Solution:
        precision = log_smoothing.exp() @ self.penalty
        n = precision.shape[-1] if self._restricted else self._n_penalized
        if gram.ndim == 3:
            total = gram + precision
            edf = gram / total
            integrated = edf if self._restricted else edf * (precision > 0)
            return _Solution(target / total, edf, integrated, None)
        factor = cholesky(gram + torch.diag_embed(precision))
        inverse = inverse_factor(factor)
        squares = inverse.square()
        edf = 1 - precision * squares.sum(-2)
        # The penalised columns come first, so their own inverse is the leading block.
        integrated = (
            edf if self._restricted else precision.sign() - precision * squares[..., :n, :].sum(-2)
        )
        log_volume = 2 * diagonal(factor)[..., :n].log().sum(-1, keepdim=True)
        return _Solution(times(inverse.mT, times(inverse, target)), edf, integrated, log_volume)

    @staticmethod
    def _inflation(edf: Tensor, values: Tensor | None, pool: bool) -> Tensor | float:
        if values is None:
            return 1.0
        values, used = values.unsqueeze(-1), edf.sum(-1, keepdim=True)
        if pool:
            values, used = values.sum(1, True), (used * (values > 1e-20)).sum(1, True)
        return 1 / (1 - used / values).clamp_min(0.25)

    def _evidence(
        self, gram: Tensor, target: Tensor, log_smoothing: Tensor, inflation: Tensor | float
    ) -> Tensor:
        """Twice the log marginal likelihood, up to a constant, [S, K, 1]."""
        solution, n = self._solve(gram, target, log_smoothing), self._n_penalized
        precision = (log_smoothing.exp() @ self.penalty)[..., :n]
        log_volume = solution.log_volume
        if log_volume is None:
            log_volume = (gram[..., :n] + precision).log().sum(-1, keepdim=True)
        explained = (solution.coefficients * target).sum(-1, keepdim=True)
        return explained / inflation - log_volume + precision.log().sum(-1, keepdim=True)

    def _best_on_grid(
        self,
        gram: Tensor,
        target: Tensor,
        solution: _Solution,
        size: Tensor,
        inflation: Tensor | float,
    ) -> Tensor:
        """The best λ if A were diagonal. The marginal likelihood may have several peaks."""
        if gram.ndim == 4:
            own = diagonal(gram)
            target, gram = (
                target - times(gram, solution.coefficients) + own * solution.coefficients,
                own,
            )
        n = self._n_penalized
        candidates = size.unsqueeze(-2) + self.grid  # [S, K, grid, smooths]
        ratio = gram[..., None, :n] / (candidates.exp() @ self.penalty[:, :n])
        signal = (target.square() / gram / inflation)[..., None, :n]
        score = (signal * ratio / (1 + ratio) - ratio.log1p()) @ self.member[:n]
        return candidates.gather(-2, score.argmax(-2, keepdim=True)).squeeze(-2)
