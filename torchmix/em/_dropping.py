"""Dropping components that are too small or singular. A dropped one is masked until the end."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..mixture._membership import ACTIVE, SINGULAR, SMALL
from ._problem import Problem
from ._reading import Reading
from ._state import PerStart


def default_min_weight(n_units: int) -> float:
    """Grün et al.'s 0.005 alone would erase a real cluster of 2,000 units in a million."""
    return min(0.005, 5 / n_units)


class DropRule:
    def __init__(self, problem: Problem, min_weight: float) -> None:
        density = problem.density
        self.min_weight = min_weight
        self.regular = ~np.repeat([group.noise for group in density.groups], density.sizes)
        self.singularities = problem.singularities

    def reasons(self, reading: Reading, active: np.ndarray, slow: np.ndarray) -> np.ndarray:
        """[S, K] of `SMALL`, `SINGULAR`, or `ACTIVE` for none.

        A large component may pass through a singular state, so it goes only once EM is `slow`.
        """
        sizes = reading.sizes
        floored = reading.floored
        candidates = active & self.regular
        small = candidates & (sizes < self.min_weight * sizes.sum(1, keepdims=True))
        reasons = np.where(small, SMALL, ACTIVE)
        if floored.any():
            judge = self.singularities
            staying = candidates & ~small
            excess = judge.excess(floored, staying)
            spike = (excess > 0) & (judge.spikes(floored, staying, sizes) > floored - excess)
            reasons[spike & (slow[:, None] | ~judge.large(floored, sizes))] = SINGULAR
        if reasons.any():  # the largest stays if all would go
            for start in np.flatnonzero(~(candidates & (reasons == ACTIVE)).any(1)):
                reasons[start, np.argmax(sizes[start] * candidates[start])] = ACTIVE
        return reasons


@dataclass
class Dropped(PerStart):
    status: np.ndarray  # [S, K], the host's copy of the membership layer's
    forgone: np.ndarray  # the best log-likelihood with a component that was then too small

    @classmethod
    def at(cls, problem: Problem) -> Dropped:
        status = problem.mixing.status[:, 0].cpu().numpy().astype(int)
        return cls(status, np.full(len(status), -np.inf))

    @property
    def active(self) -> np.ndarray:
        return self.status == ACTIVE

    def drop(self, problem: Problem, reading: Reading, reasons: np.ndarray) -> np.ndarray:
        """Returns the starts that lost a component."""
        if reasons.any():
            self.status = self.status + reasons
            problem.mixing.put("status", problem.mixing.status.new_tensor(self.status[:, None]))
            # The likelihood of a spike is no sign of a class.
            forgoing = (reasons == SMALL).any(1) & ~reading.floored.any(1)
            self.forgone = np.fmax(
                self.forgone, np.where(forgoing, reading.log_likelihood, -np.inf)
            )
        return np.asarray(reasons.any(1))
