"""Every start is a matrix of responsibilities, to which fresh parameters are fitted."""

from __future__ import annotations

from torch import Tensor

from ..mixture._membership import PADDING
from ..solvers._base import Phase
from ._e_step import BlockResponsibilities, e_step
from ._hem import Step, update
from ._problem import Problem
from ._safeguard import Safeguard
from ._state import State


def by_block(responsibilities: Tensor) -> BlockResponsibilities:
    """From [S, K, units]."""
    return lambda block: responsibilities[..., block.index]


def start_from(
    problem: Problem,
    responsibilities: BlockResponsibilities | Tensor,
    starts: int,
    frequencies: Tensor | None = None,
    padding: Tensor | None = None,
    near: State | None = None,
    holding: State | None = None,
) -> None:
    """A tensor of responsibilities is [S, K, units]. `padding` [S, K] flags unused components.

    The M-steps begin at the default parameters, or at those `near` the goal. The problem's `held`
    slots keep their values in the state `holding`, if that is given.
    """
    given = responsibilities
    initial = by_block(given) if isinstance(given, Tensor) else given

    def step(first: bool) -> Step:
        phase = Phase(first=first, refresh=True, holding=holding is not None)
        return update(problem, e_step(problem, phase, initial=initial, frequencies=frequencies))

    problem.restore(near or (value.expand(starts, *value.shape[1:]) for value in problem.defaults))
    if padding is not None:
        problem.mixing.put("status", PADDING * padding.unsqueeze(1).to(problem.density.like))
    for slot, value in zip(problem.slots, holding or (), strict=False):
        if slot in problem.held:
            slot.set(value.expand(starts, *value.shape[1:]))
    first = step(first=near is None)
    passes = max(solver.warm_passes for solver in problem.solvers)
    passes = max(passes, 1 if problem.mixing.constant_weights else 3)
    passes = passes if near is None else min(passes, 2)
    # While λ moves as far as it does at first, two passes have no objective in common.
    guarded = not problem.monotone and first.penalties is None
    safeguard = Safeguard.at(problem) if guarded else None
    for _ in range(passes - 1):
        taken = step(first=False)
        if safeguard is not None:
            safeguard.check(problem, taken)
