"""The model at its present parameters, by its solvers' fast paths."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from .._core.cores import matmul
from .._core.linalg import TINY
from .._core.newton import Statistics
from ..design._blocks import Block
from ..design._joint import layouts_in
from ..mixture._singular import floored_directions, surplus_per_value
from ..solvers._base import LinearSolver, Phase
from ._problem import Problem


class LinearForm(NamedTuple):
    """A lone group whose log joint density is `natural` times the solver's features."""

    solver: LinearSolver[Any, Any]
    natural: Tensor  # [S, K, features], with the log weights added to that of the constant


class Carried(NamedTuple):
    solvers: Sequence[Any]
    log_entered: Tensor | None = None  # with delayed entry


class Evaluation:
    """It holds what follows from the parameters alone, for one pass over the blocks."""

    def __init__(self, problem: Problem, phase: Phase | None = None) -> None:
        self.problem = problem
        self.terms = [solver.terms(phase or Phase()) for solver in problem.solvers]
        self.log_prior = problem.mixing.log_weights() if problem.mixing.constant_weights else None
        self.linear = self._linear_form()

    def _linear_form(self) -> LinearForm | None:
        solver, *others = self.problem.solvers
        if others or self.log_prior is None or not isinstance(solver, LinearSolver):
            return None
        if (natural := solver.natural_parameters(self.terms[0])) is None:
            return None
        after = natural.shape[-1] - 1 - solver.constant
        natural = natural + pad(self.log_prior, (solver.constant, after))
        return LinearForm(solver, natural.to(solver.dtype))

    def log_joint(self, block: Block) -> tuple[Tensor, Carried]:
        """[S, K, n] in a tensor of its own, and what `statistics` needs."""
        if self.linear is not None:
            features = self.linear.solver.features(block)
            return matmul(self.linear.natural, features), Carried([features])
        density = self.problem.density
        pairs = zip(self.problem.solvers, self.terms, strict=True)
        log_probs, carried = zip(*(s.log_prob(block, terms) for s, terms in pairs), strict=True)
        log_entered = density.log_entered(block, self.log_prior) if density.delayed else None
        joint = density.log_joint(block, log_probs, self.log_prior, log_entered)
        return joint, Carried(carried, log_entered)

    def statistics(
        self, block: Block, responsibilities: Tensor, carried: Carried
    ) -> list[Statistics]:
        """Of each group, then of the membership."""
        problem = self.problem
        if self.linear is not None:
            sums = matmul(responsibilities, carried.solvers[0].T).double()
            return [{self.linear.solver.statistic: sums}, {}]
        shares = problem.by_group(responsibilities)
        each = zip(problem.solvers, shares, self.terms, carried.solvers, strict=True)
        found = [solver.statistics(block, *own) for solver, *own in each]
        if carried.log_entered is not None:
            return self._with_entry(block, found, responsibilities, carried.log_entered)
        constant = self.log_prior is not None
        return [*found, {} if constant else problem.mixing.statistics(block, responsibilities)]

    def _with_entry(
        self, block: Block, found: list[Statistics], responsibilities: Tensor, log_entered: Tensor
    ) -> list[Statistics]:
        problem = self.problem
        weights = responsibilities.sum(1, keepdim=True)
        # Before the first M-step, the mixing weights say nothing of the start.
        first = self.terms[0].phase.first
        entered = responsibilities / weights.clamp_min(TINY) if first else log_entered.softmax(1)
        each = zip(found, problem.solvers, problem.by_group(entered), strict=True)
        found = [own | s.entry_statistics(block, shares, weights) for own, s, shares in each]
        return [*found, problem.mixing.entry_statistics(block, responsibilities, log_entered)]

    def log_joints(self, by_value: bool = False) -> Iterator[tuple[Block, Tensor]]:
        return ((block, self.log_joint(block)[0]) for block in self.problem.blocks(by_value))


def all_log_joints(problem: Problem, phase: Phase | None = None) -> Tensor:
    """[S, K, units]; 0 for the units that cannot be used."""
    density = problem.density
    shape = density.starts, density.n_components, len(problem.dataset.layout.counts)
    found = density.like.new_zeros(shape)

    def fill() -> Tensor:
        for block, joint in Evaluation(problem, phase).log_joints():
            found[..., block.index] = joint.to(found.dtype)
        return found

    return problem.dataset.retrying(fill)


class AtFloors(NamedTuple):
    spikes: np.ndarray  # [S, K] floored directions that no class accounts for
    surplus: np.ndarray  # [S] log-likelihood that narrow densities owe to the values' rounding


def at_floors(problem: Problem, sizes: np.ndarray) -> AtFloors:
    """`sizes` [S, K] are the sums of the responsibilities."""
    floored = floored_directions(problem.density).cpu().numpy()
    active = problem.mixing.active.cpu().numpy()
    layout = problem.dataset.layout
    shares = [own.n_values / layout.n_values for own in layouts_in(layout)]
    per_value = np.where(active, surplus_per_value(problem.density, shares).cpu().numpy(), 0)
    surplus = (per_value * sizes).sum(1) * problem.length
    return AtFloors(problem.singularities.spikes(floored, active, sizes), surplus)
