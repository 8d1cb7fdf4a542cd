"""The search for a good optimum: many short runs, a few long ones, then moves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._core.cores import matmul
from ..em._evaluation import all_log_joints
from ..em._loop import Ending, Loop, Rules
from ..em._problem import Problem
from ..em._start import start_from
from ..em._state import State, stack
from ..mixture._copies import copy_parameters
from ._findings import Findings
from ._moves import places_to_try, propose, removal_losses, with_gap, with_newcomers, without_each
from ._newcomers import best_newcomers
from ._padding import Padding
from ._race import Stage, by_criterion, by_likelihood, race
from ._seeding import Seeder
from ._settings import Settings

# A batch of starts holds about this many scratch elements; dear models get fewer starts.
_BATCH_ELEMENTS = 1_000_000
_MOST_ELEMENTS = 2**25
# Iterations of a race's stages.
_SHORT = 8
_MEDIUM = 15
_LONG = 150
_PATIENCE = 3  # rounds of moves that may fail in a row
_MOST_ROUNDS = 40
_SAME = 0.1
_MANY = 6  # components, among which a move at random seldom hits the right ones
_SMOOTHER = 3  # degrees of freedom that a rival's curves may save


class Search:
    """The best optimum found so far for one set of group sizes, on the pilot data."""

    def __init__(
        self,
        problem: Problem,
        seeder: Seeder,
        settings: Settings,
        rules: Rules,
        generator: np.random.Generator,
        report: Callable[[str], None],
        charge: float = 0.0,
        growth: int = 1,
    ) -> None:
        """Optima are ranked by their log-likelihood, less `charge` for each degree of freedom.

        The device affords `growth` times a CPU's units, and for each as many times its starts.
        """
        self.charge = charge
        self.growth = growth
        self.rank = partial(by_criterion, charge=charge)
        self.problem = problem
        self.seeder = seeder
        self.settings = settings
        self.report = report
        accelerate = settings.accelerate is not False
        self.rules = replace(rules, tol=max(rules.tol, 1e-6), accelerate=accelerate, slow=1e-2)

        self.found = Findings(generator, same=max(_SAME, 3 * self.rules.tol * problem.n_values))
        self._log_joint: tuple[Ending, Tensor] | None = None

        # Of one start's iteration.
        self.cost = math.ceil(problem.n_units * problem.unit_cost() / growth)
        affordable = growth * _BATCH_ELEMENTS // self.cost
        batch = int(np.clip(affordable, 8, 64))
        several = problem.density.n_components - problem.mixing.n_noise > 1
        self.persistence = int(np.clip(affordable, _PATIENCE, 3 * _PATIENCE))
        self.short = _SHORT if affordable >= 2 else _SHORT - 3
        self.proposals = max(batch // 2, min(16, 2 * affordable), 8)
        self.starts = batch if settings.starts == "auto" else int(settings.starts)
        self.starts = self.starts if several else 1
        # A small max_iter must bound the whole fit, so the starts are then only ranked.
        may_iterate = several and rules.max_iter > _SHORT + _MEDIUM
        automatic = _MOST_ROUNDS if settings.starts == "auto" else 0
        self.rounds = may_iterate * (automatic if settings.moves == "auto" else int(settings.moves))
        self.iterates = may_iterate and (self.starts > 1 or self.rounds > 0)

    @property
    def best(self) -> Ending | None:
        return self.found.best

    def explore(self) -> None:
        self.start(self.starts)
        self.improve()

    def start(self, count: int) -> None:
        width = max(self.problem.density.n_components, self.seeder.dimensions)
        most = max(1, self.growth * _MOST_ELEMENTS // (self.problem.n_units * width))
        self.report(f"{count} starts")
        for done in range(0, count, most):
            run_together([self], [self.fresh(min(most, count - done))], 4, fresh=True)

    def continue_from(self, other: Search) -> None:
        """Take over the best optimum and the account of a search on fewer units."""
        assert other.best is not None
        other.problem.restore(other.best.state)
        copy_parameters(other.problem.density, self.problem.density)
        (heat,) = race(self.problem, self.stages(1, 1)[-1:], self.rank, [1])
        if np.isfinite(heat.scores[0]):
            self.found.take_over(other.found, heat)

    def improve(self, patience: int = _PATIENCE) -> None:
        """Rounds of moves, until some in a row have failed."""
        for turn in range(self.rounds):
            if self.found.settled(patience):
                break
            self.report(f"moves, round {turn + 1}")
            run_together([self], [self.moves(self.proposals)], 2, warm=keeps_parameters(turn))

    # Responsibilities [count, K, units] to start from.

    def fresh(self, count: int) -> Tensor:
        self.found.started += count
        method = self.settings.start_method
        generator = self.found.generator
        return self.seeder.responsibilities(self.problem.density, count, method, generator)

    def moves(self, count: int) -> Tensor:
        generator = self.found.generator
        joint = self.log_joint()
        density = self.problem.density
        tried = count // 3 if density.n_components >= _MANY else 0
        proposals = propose(joint, density, self.seeder, count - tried, generator)
        if not tried:
            return proposals
        places = places_to_try(joint, density, self.seeder, generator)
        assert self.best is not None
        members, homes = best_newcomers(
            self.problem, self.best.state, joint.logsumexp(0), places, tried
        )
        informed = with_newcomers(joint, density, members, homes, generator)
        return torch.cat([informed.to(proposals.dtype), proposals])

    def borrowed(self, other: Search, group: int, count: int) -> Tensor:
        """From a neighbour in which `group` has one component more or fewer."""
        joint = other.log_joint()
        density = self.problem.density
        first = sum(density.sizes[:group])
        end = first + max(density.sizes[group], other.problem.sizes[group])
        if len(joint) < density.n_components:
            widened = with_gap(joint, end - 1)
            return propose(widened, density, self.seeder, count, self.found.generator, end - 1)
        victims = first + removal_losses(joint)[first:end].argsort()[:count]
        rows = torch.arange(len(joint) - 1, device=joint.device)
        kept = (rows + (rows >= victims[:, None])).unsqueeze(-1).expand(-1, -1, joint.shape[1])
        return without_each(joint, victims).gather(1, kept)

    def log_joint(self) -> Tensor:
        """[K, n], at the best optimum."""
        assert self.best is not None
        if self._log_joint is None or self._log_joint[0] is not self.best:
            self.problem.restore(self.best.state)
            self._log_joint = self.best, all_log_joints(self.problem)[0]
        return self._log_joint[1]

    def parents(self, responsibilities: Tensor) -> Tensor:
        """[starts, K]: the component of the best optimum, in its own group, that each resembles."""
        overlap = matmul(responsibilities.double(), self.log_joint().softmax(0).T)
        group = np.repeat(np.arange(len(self.problem.sizes)), self.problem.sizes)
        return ((overlap + 1) * overlap.new_tensor(group[:, None] == group)).argmax(-1)

    def to_beat(self) -> float:
        """A log-likelihood below which no start is likely to be the better one."""
        if self.best is None:
            return -math.inf
        self.problem.restore(self.best.state)
        return float(by_likelihood(self.problem, [self.best])[0]) - _SMOOTHER * self.charge - 1

    def account(self) -> dict[str, int]:
        return {**self.found.account(), "pilot_units": self.problem.n_units}

    def patience(self) -> int:
        """For the likely winner of a selection: more, if moves are cheap and have often paid."""
        return self.persistence if self.found.accepted_moves >= _PATIENCE else _PATIENCE

    def stages(self, count: int, finalists: int) -> list[Stage]:
        def stage(iterations: int, kept: int) -> Stage:
            return Stage(replace(self.rules, max_iter=iterations), kept)

        if not self.iterates:
            return [Stage(replace(self.rules, max_iter=0, tol=0.0), 1)]
        last = stage(_LONG, finalists)
        if self.settings.short_tol is not None:
            return [Stage(replace(self.rules, tol=self.settings.short_tol), 1), last]
        if count // 4 <= finalists:
            return [stage(self.short, finalists), last]
        return [stage(self.short, count // 4), stage(_MEDIUM, finalists), last]


def keeps_parameters(turn: int) -> bool:
    """Whether a round of moves keeps the best optimum's parameters, or fits them all anew.

    Keeping them spares passes, but they too may be what holds a search back.
    """
    return turn % 3 != 2


def _rough_fit(search: Search, responsibilities: Tensor, padding: Tensor) -> State:
    """A few iterations of one start."""
    start_from(search.problem, responsibilities[None], 1, padding=padding[None])
    (ending,) = Loop(search.problem, replace(search.rules, max_iter=_SHORT)).run()
    return search.problem.defaults if ending.reason == "failed" else ending.state


def run_together(
    searches: Sequence[Search],
    entries: Sequence[Tensor],
    finalists: int,
    *,
    fresh: bool = False,
    warm: bool = False,
    stages: Sequence[Stage] | None = None,
) -> None:
    """Race each search's entries, in one batch of the last search's model, which is the largest."""
    widest = searches[-1]
    problem = widest.problem
    paddings = [Padding(search.problem, problem) for search in searches]
    sizes = [len(each) for each in entries]
    padded = [padding.widen(each) for padding, each in zip(paddings, entries, strict=True)]
    flags = [padding.flags(size) for padding, size in zip(paddings, sizes, strict=True)]
    to_beat = [search.to_beat() for search in searches]
    near = None
    dear = max(solver.warm_passes for solver in problem.solvers) > 2
    if warm and dear and all(search.best is not None for search in searches):
        near = stack(
            [
                padding.inherit(search.best.state, search.parents(each))
                for search, padding, each in zip(searches, paddings, entries, strict=True)
                if search.best is not None
            ]
        )
    *early, last = stages or widest.stages(max(sizes), finalists)
    given = torch.cat(padded)
    unused = torch.cat(flags)
    holding = None
    if problem.held and early:
        known = [search.best.state for search in searches if search.best is not None]
        holding = known[-1] if known else _rough_fit(widest, given[-sizes[-1]], unused[-1])
        early = [Stage(replace(rules, holding=True), kept) for rules, kept in early]
    start_from(problem, given, sum(sizes), padding=unused, near=near, holding=holding)
    heats = race(problem, [*early, last], widest.rank, sizes, to_beat=to_beat)
    for search, padding, heat in zip(searches, paddings, heats, strict=True):
        search.found.take(heat._replace(endings=[padding.cut(heat.endings[0])]), fresh)
