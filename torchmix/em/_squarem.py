"""SQUAREM (Varadhan and Roland): extrapolation from three successive iterates of EM.

With r = θ₁ - θ₀ and v = θ₂ - 2θ₁ + θ₀, the candidate is θ₀ + 2αr + α²v, for α = |r| / |v|.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from .._core.layer import Slot
from ._problem import Problem
from ._state import PerStart, State, choose

_FIRST_REACH = 4.0
_LEAST_REACH = 2.0
_MOST_REACH = 1e4


@dataclass
class Squarem(PerStart):
    fallback: State  # the plain iterate that an extrapolation replaced
    extrapolated: np.ndarray  # the candidate is one
    plain: np.ndarray  # the candidate is the M-step from the last accepted one
    reach: np.ndarray  # the largest α to try

    @classmethod
    def at(cls, problem: Problem) -> Squarem:
        no = np.zeros(problem.density.starts, dtype=bool)
        return cls(problem.state(), no, no, np.full(len(no), _FIRST_REACH))

    def learn(self, problem: Problem, accepted: np.ndarray) -> None:
        """Reach further after a success. After a failure, go on from the plain iterate."""
        if not self.extrapolated.any():
            return
        reach = np.where(accepted, self.reach * 3, self.reach / 4)
        self.reach = np.where(self.extrapolated, reach, self.reach).clip(_LEAST_REACH, _MOST_REACH)
        if (failed := self.extrapolated & ~accepted).any():
            problem.restore(choose(failed, self.fallback, problem.state()))

    def propose(
        self, problem: Problem, first: State, second: State, stepped: np.ndarray, due: np.ndarray
    ) -> None:
        """Extrapolate the starts that are `due`, if they have three successive iterates.

        `stepped` flags those for which the problem holds the M-step from `second`.
        """
        self.extrapolated = due & stepped & self.plain
        self.plain = stepped & ~self.extrapolated
        self.fallback = third = problem.state()
        if self.extrapolated.any():
            reach = np.where(self.extrapolated, self.reach, 1.0)
            problem.restore(_extrapolate(problem.slots, [first, second, third], reach))


def _extrapolate(slots: Sequence[Slot], iterates: list[State], reach: np.ndarray) -> State:
    """A reach of 1 gives the third iterate."""
    result = list(iterates[-1])
    moving = [i for i, slot in enumerate(slots) if slot.trainable and result[i].numel()]
    first, second, third = (torch.cat([each[i].flatten(1) for i in moving], 1) for each in iterates)
    r = second - first
    v = third - 2 * second + first
    alpha = (r.norm(dim=1) / v.norm(dim=1)).nan_to_num(1.0).clamp_min(1)
    alpha = alpha.minimum(alpha.new_tensor(reach)).unsqueeze(1)
    candidate = torch.where(alpha > 1, first + 2 * alpha * r + alpha**2 * v, third)
    pieces = candidate.split([result[i][0].numel() for i in moving], 1)
    for i, piece in zip(moving, pieces, strict=True):
        result[i] = slots[i].bounded(piece.reshape(result[i].shape))
    return result
