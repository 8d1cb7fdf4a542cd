"""The search for a good optimum: many short runs, a few long ones, then moves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..em._evaluation import all_log_joints
from ..em._loop import Ending, Rules
from ..em._problem import Problem
from ..em._start import start_from
from ._moves import propose, removal_losses, with_gap, without_each
from ._race import Stage, by_bic, race
from ._seeding import Seeder
from ._settings import Settings

# A batch of starts holds about this many scratch elements; dear models get fewer starts.
_BATCH_ELEMENTS = 1_000_000
_MOST_ELEMENTS = 2**25
_SHORT, _MEDIUM, _LONG = 8, 15, 150  # iterations of a race's stages
_PATIENCE = 3
_MOST_ROUNDS = 40
# Optima whose scores are this close count as the same.
_SAME = 0.1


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
    ) -> None:
        self.problem = problem
        self.seeder = seeder
        self.settings = settings
        self.generator = generator
        self.report = report
        accelerate = settings.accelerate is not False
        self.rules = replace(rules, tol=max(rules.tol, 1e-6), accelerate=accelerate, slow=1e-2)

        self.best: Ending | None = None
        self.score = -math.inf
        self.start_scores: list[float] = []
        self.accepted_moves = 0
        self.forgone = -math.inf  # the best log-likelihood with a component under min_weight

        affordable = _BATCH_ELEMENTS // (problem.n_units * problem.unit_cost())
        batch = int(np.clip(affordable, 8, 64))
        several = problem.density.n_components - problem.mixing.n_noise > 1
        self.proposals = max(batch // 2, min(16, 2 * affordable), 8)
        self.starts = batch if settings.starts == "auto" else int(settings.starts)
        self.starts = self.starts if several else 1
        # A small max_iter must bound the whole fit, so the starts are then only ranked.
        may_iterate = several and rules.max_iter > _SHORT + _MEDIUM
        automatic = _MOST_ROUNDS if settings.starts == "auto" else 0
        self.rounds = may_iterate * (automatic if settings.moves == "auto" else int(settings.moves))
        self.iterates = may_iterate and (self.starts > 1 or self.rounds > 0)

    def explore(self) -> None:
        self.start()
        self.improve()

    def start(self) -> None:
        density = self.problem.density
        seeder = self.seeder
        width = max(density.n_components, seeder.points[seeder.richest].shape[1])
        most = max(1, _MOST_ELEMENTS // (self.problem.n_units * width))
        method = self.settings.start_method
        for done in range(0, self.starts, most):
            self.report(f"{self.starts} starts")
            count = min(most, self.starts - done)
            starts = seeder.responsibilities(density, count, method, self.generator)
            self.start_scores += self._race(starts, finalists=4)

    def improve(self, patience: int = _PATIENCE) -> None:
        """Rounds of moves, until some in a row have failed."""
        failures = 0
        for turn in range(self.rounds):
            if self.best is None or failures >= patience:
                break
            self.report(f"moves, round {turn + 1}")
            failures = 0 if self._offer(self._moves(self.log_joint())) else failures + 1

    def borrow(self, other: Search, first: int, position: int) -> bool:
        """Start from a neighbour whose group has one component more or fewer.

        In the larger of the two, that group runs from `first` to `position`.
        """
        if other.best is None or not self.rounds:
            return False
        joint = other.log_joint()
        if len(joint) < self.problem.density.n_components:
            return self._offer(self._moves(with_gap(joint, position), victim=position))
        victims = first + removal_losses(joint)[first : position + 1].argsort()[: self.proposals]
        rows = torch.arange(len(joint) - 1, device=joint.device)
        kept = (rows + (rows >= victims[:, None])).unsqueeze(-1).expand(-1, -1, joint.shape[1])
        return self._offer(without_each(joint, victims).gather(1, kept))

    def log_joint(self) -> Tensor:
        """[K, n], at the best optimum."""
        assert self.best is not None
        self.problem.restore(self.best.state)
        return all_log_joints(self.problem)[0]

    def forgone_gain(self) -> float:
        """What a component under `min_weight` would have added to the best log-likelihood."""
        assert self.best is not None
        return max(self.forgone - self.best.log_likelihood, 0.0)

    def account(self) -> dict[str, int]:
        return {
            "starts": self.starts,
            "starts_finished": len(self.start_scores),
            "starts_at_best": sum(score > self.score - _SAME for score in self.start_scores),
            "moves_accepted": self.accepted_moves,
            "pilot_units": self.problem.n_units,
        }

    def _moves(self, joint: Tensor, victim: int | None = None) -> Tensor:
        density = self.problem.density
        return propose(joint, density, self.seeder, self.proposals, self.generator, victim)

    def _offer(self, responsibilities: Tensor) -> bool:
        before = self.score
        self._race(responsibilities, finalists=2)
        improved = self.score > before + _SAME
        self.accepted_moves += improved
        return improved

    def _race(self, responsibilities: Tensor, finalists: int) -> list[float]:
        """Returns the scores of those that were finished."""
        count = len(responsibilities)
        start_from(self.problem, responsibilities, count)
        endings, scores, forgone = race(self.problem, self._stages(count, finalists), by_bic)
        self.forgone = max(self.forgone, forgone)
        if scores[0] > self.score:
            self.best = endings[0]
            self.score = float(scores[0])
        return scores[np.isfinite(scores)].tolist()

    def _stages(self, count: int, finalists: int) -> list[Stage]:
        def stage(iterations: int, kept: int) -> Stage:
            return Stage(replace(self.rules, max_iter=iterations), kept)

        if not self.iterates:
            return [Stage(replace(self.rules, max_iter=0, tol=0.0), 1)]
        last = stage(_LONG, finalists)
        if self.settings.short_tol is not None:
            return [Stage(replace(self.rules, tol=self.settings.short_tol), 1), last]
        return [stage(_SHORT, max(finalists, count // 4)), stage(_MEDIUM, finalists), last]
