"""When a start has ended, and why."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from . import _unbounded
from ._problem import Problem
from ._reading import Reading
from ._state import PerStart

_MOST_SETBACKS = 16
_FAST = 0.2
# Single precision keeps about four digits of a variance while its terms are this much larger.
_MOST_CANCELLED = 1e3


class Tolerances(NamedTuple):
    slack: np.ndarray  # the fall that rounding can explain
    threshold: np.ndarray  # a change below this counts as none; 0 if nothing does


def tolerances(problem: Problem, reading: Reading, tol: float) -> Tolerances:
    n_values = problem.n_values
    blur = np.maximum(problem.rounding, np.nan_to_num(reading.cancelled, posinf=0) * 1e-15)
    slack = blur + 1e-13 * n_values
    if problem.dtype == torch.float32:
        blur = np.maximum(blur, 3e-8 * np.fmax(reading.cancelled, n_values))
        slack = np.maximum(2e-6 * n_values, 4 * blur)
    return Tolerances(slack, np.maximum(tol * n_values, blur) * (tol > 0))


def needs_double(problem: Problem, reading: Reading) -> bool:
    if problem.dtype != torch.float32:
        return False
    return bool((reading.tightest > _MOST_CANCELLED * problem.length).any())


@dataclass
class Convergence(PerStart):
    small_changes: np.ndarray  # in a row
    retreats: np.ndarray  # in a row
    setbacks: np.ndarray  # retreats since the last gain that was not small
    last_change: np.ndarray  # of the plain iteration before; 0 once EM has been seen to be slow
    fresh: np.ndarray  # how many of the last M-steps in a row had fresh curvature
    trail: np.ndarray  # what `_unbounded` has seen

    @classmethod
    def at(cls, problem: Problem) -> Convergence:
        zeros = np.zeros(problem.density.starts)
        return cls(zeros, zeros, zeros, zeros + np.inf, zeros, _unbounded.no_trail(len(zeros)))

    def record(
        self, accepted: np.ndarray, retreated: np.ndarray, small: np.ndarray, dropped: np.ndarray
    ) -> None:
        """A rejected extrapolation is neither `accepted` nor `retreated`."""
        # A small change after a retreat only shows that the step was short.
        longer = self.small_changes + (self.retreats == 0)
        broken = self.small_changes * ~(accepted | retreated)
        self.small_changes = np.where(small, longer, broken) * ~dropped
        self.retreats = np.where(accepted, 0, self.retreats + retreated)
        self.setbacks = np.where(accepted & ~small, 0, self.setbacks + retreated)

    def note_curvature(self, fresh: bool) -> None:
        self.fresh = (self.fresh + 1) * fresh

    def in_doubt(self, may_be_stale: bool) -> bool:
        """Whether a retreat, or a standstill, calls for fresh curvature."""
        return bool(self.retreats.any() or (may_be_stale and self.small_changes.any()))

    def endings(
        self, change: np.ndarray, threshold: np.ndarray, accelerated: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The starts that have converged, and those that have stalled."""
        stalled = (self.setbacks >= _MOST_SETBACKS) & (threshold > 0)
        # With extrapolation, a whole cycle of three steps must be small, or one be exact.
        # While each change is a small share of the last, what remains is smaller still.
        fast = (change < _FAST * self.last_change) | np.isinf(change)
        shown = fast & np.isfinite(self.last_change)
        self.last_change = np.where(fast, change, 0.0)
        needed = np.where((change < 1e-4 * threshold) | shown, 1, 3 if accelerated else 1)
        confirmed = self.fresh > 1  # a change shows one iteration after its M-step
        return ((self.small_changes >= needed) & confirmed) | (
            stalled & (change < threshold)
        ), stalled
