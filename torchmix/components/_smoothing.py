"""The smoothing parameters of a penalised mean, and their penalty."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from .._core.layer import Layer
from ._coordinates import InnerCoordinates

_GRID = 24


class Smoothing(Layer):
    """λ for each start, component and smooth, in coordinates where each penalty is diagonal.

    `lowest`, `relaxed`, `highest` and `grid` are values of log λ, relative to the information.
    """

    log_smoothing: Tensor
    given: Tensor  # log λ where the user fixed it, else NaN
    penalty: Tensor  # [smooths, columns]
    member: Tensor  # [columns, smooths], 1 where a column belongs to a smooth
    average: Tensor  # the same, over the smooth's number of columns
    lowest: Tensor
    relaxed: Tensor
    highest: Tensor
    grid: Tensor

    def __init__(self, restricted: bool) -> None:
        super().__init__()
        self.restricted = restricted  # λ is chosen by REML

    def reset(
        self,
        coordinates: InnerCoordinates,
        fixed: Sequence[float | None],
        shape: tuple[int, int],
        like: Tensor,
    ) -> None:
        self.n_penalized = coordinates.n_penalized
        self.any_fixed = any(value is not None for value in fixed)
        penalty = coordinates.penalty
        member = penalty > 0
        self.constant("penalty", penalty, like)
        self.constant("member", member.T, like)
        self.constant("average", (member / member.sum(1, keepdims=True)).T, like)

        # One very precise column can hold nearly all of the information, so the range is wide.
        stiffest = penalty.max(1)
        softest = np.where(member, penalty, np.inf).min(1)
        highest = np.log(1e7 / softest)
        grid = np.linspace(np.log(0.02 / stiffest), np.log(100 / softest), _GRID - 1)
        self.constant("lowest", np.log(1e-16 / stiffest), like)
        self.constant("relaxed", np.log(1e-6 / stiffest) + 4, like)
        self.constant("highest", highest, like)
        self.constant("grid", np.vstack([grid, highest]), like)

        self.constant("given", [np.nan if v is None else np.log(v) for v in fixed], like)
        self.stack("log_smoothing", self.given.nan_to_num(0.0), shape, trainable=False)

    def precision(self) -> Tensor:
        """The diagonal of the penalty matrix, [S, K, columns]."""
        return self.log_smoothing.exp() @ self.penalty

    def roughness(self, coefficients: Tensor) -> Tensor:
        """[S, K, smooths]"""
        return coefficients.square() @ self.penalty.T
