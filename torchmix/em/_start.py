"""Every start is a matrix of responsibilities, to which fresh parameters are fitted."""

from __future__ import annotations

from torch import Tensor

from ..design._blocks import Block
from ..mixture._membership import PADDING
from ..solvers._base import Phase
from ._e_step import BlockResponsibilities, e_step
from ._hem import Step, update
from ._problem import Problem
from ._safeguard import Safeguard
from ._state import State


def start_from(
    problem: Problem,
    responsibilities: BlockResponsibilities | Tensor,
    starts: int,
    frequencies: Tensor | None = None,
    padding: Tensor | None = None,
    near: State | None = None,
) -> None:
    """A tensor of responsibilities is [S, K, units]. `padding` [S, K] flags unused components.

    The M-steps begin at the default parameters, or at those `near` the goal.
    """

    def initial(block: Block) -> Tensor:
        if isinstance(responsibilities, Tensor):
            return responsibilities[..., block.index]
        return responsibilities(block)

    def step(phase: Phase) -> Step:
        return update(problem, e_step(problem, phase, initial=initial, frequencies=frequencies))

    problem.restore(near or (value.expand(starts, *value.shape[1:]) for value in problem.defaults))
    if padding is not None:
        problem.mixing.put("status", PADDING * padding.unsqueeze(1).to(problem.density.like))
    first = step(Phase(first=near is None, refresh=True))
    passes = max(solver.warm_passes for solver in problem.solvers)
    passes = max(passes, 1 if problem.mixing.constant_weights else 3)
    passes = passes if near is None else min(passes, 2)
    # While λ moves as far as it does at first, two passes have no objective in common.
    guarded = not problem.monotone and first.penalties is None
    safeguard = Safeguard.at(problem) if guarded else None
    for _ in range(passes - 1):
        taken = step(Phase(refresh=True))
        if safeguard is not None:
            safeguard.check(problem, taken)
