"""The search for a good optimum: many short runs, a few long ones, then moves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..em._evaluation import all_log_joints
from ..em._loop import Ending, Rules
from ..em._problem import Problem
from ..em._start import start_from
from ._moves import propose, removal_losses, with_gap, without_each
from ._padding import Padding
from ._race import Finalists, Stage, by_criterion, by_likelihood, race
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
_AGREEING = 3  # starts at the best optimum, after which one round is enough
_SAME = 0.1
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
    ) -> None:
        """Optima are ranked by their log-likelihood, less `charge` for each degree of freedom."""
        self.charge = charge
        self.rank = partial(by_criterion, charge=charge)
        self.problem = problem
        self.seeder = seeder
        self.settings = settings
        self.generator = generator
        self.report = report
        accelerate = settings.accelerate is not False
        self.rules = replace(rules, tol=max(rules.tol, 1e-6), accelerate=accelerate, slow=1e-2)

        # Optima whose scores are this close count as the same.
        self.same = max(_SAME, 3 * self.rules.tol * problem.n_values)

        self.best: Ending | None = None
        self.score = -math.inf
        self._log_joint: Tensor | None = None
        self.start_scores: list[float] = []
        self.move_scores: list[float] = []
        self.started = 0
        self.accepted_moves = 0
        self.failures = 0  # rounds in a row
        self.forgone = -math.inf  # the best log-likelihood with a component under min_weight

        self.cost = problem.n_units * problem.unit_cost()  # of one start's iteration
        affordable = _BATCH_ELEMENTS // self.cost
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

    def explore(self) -> None:
        self.start(self.starts)
        self.improve()

    def start(self, count: int) -> None:
        width = max(self.problem.density.n_components, self.seeder.dimensions)
        most = max(1, _MOST_ELEMENTS // (self.problem.n_units * width))
        self.report(f"{count} starts")
        for done in range(0, count, most):
            run_together([self], [self.fresh(min(most, count - done))], 4, fresh=True)

    def improve(self) -> None:
        """Rounds of moves, until some in a row have failed."""
        for turn in range(self.rounds):
            if self.settled(_PATIENCE):
                break
            self.report(f"moves, round {turn + 1}")
            run_together([self], [self.moves(self.proposals)], 2)

    def settled(self, patience: int) -> bool:
        agreed = self._at_best(self.start_scores) >= _AGREEING
        return self.best is None or self.failures >= (1 if agreed else patience)

    # Responsibilities [count, K, units] to start from.

    def fresh(self, count: int) -> Tensor:
        self.started += count
        method = self.settings.start_method
        return self.seeder.responsibilities(self.problem.density, count, method, self.generator)

    def moves(self, count: int) -> Tensor:
        return propose(self.log_joint(), self.problem.density, self.seeder, count, self.generator)

    def borrowed(self, other: Search, group: int, count: int) -> Tensor:
        """From a neighbour in which `group` has one component more or fewer."""
        joint = other.log_joint()
        density = self.problem.density
        first = sum(density.sizes[:group])
        end = first + max(density.sizes[group], other.problem.sizes[group])
        if len(joint) < density.n_components:
            widened = with_gap(joint, end - 1)
            return propose(widened, density, self.seeder, count, self.generator, end - 1)
        victims = first + removal_losses(joint)[first:end].argsort()[:count]
        rows = torch.arange(len(joint) - 1, device=joint.device)
        kept = (rows + (rows >= victims[:, None])).unsqueeze(-1).expand(-1, -1, joint.shape[1])
        return without_each(joint, victims).gather(1, kept)

    def log_joint(self) -> Tensor:
        """[K, n], at the best optimum."""
        assert self.best is not None
        if self._log_joint is None:
            self.problem.restore(self.best.state)
            self._log_joint = all_log_joints(self.problem)[0]
        return self._log_joint

    def take(self, finalists: Finalists, fresh: bool) -> None:
        endings, scores, forgone = finalists
        finished = scores[np.isfinite(scores)].tolist()
        (self.start_scores if fresh else self.move_scores).extend(finished)
        self.forgone = max(self.forgone, forgone)
        if not fresh:
            improved = bool(scores[0] > self.score + self.same)
            self.accepted_moves += improved
            self.failures = 0 if improved else self.failures + 1
        if scores[0] > self.score:
            self.best = endings[0]
            self.score = float(scores[0])
            self._log_joint = None

    def bar(self) -> float:
        """A log-likelihood below which no start is likely to be the better one."""
        if self.best is None:
            return -math.inf
        self.problem.restore(self.best.state)
        return float(by_likelihood(self.problem, [self.best])[0]) - _SMOOTHER * self.charge - 1

    def forgone_gain(self) -> float:
        """What a component under `min_weight` would have added to the best log-likelihood."""
        assert self.best is not None
        return float(max(self.forgone - self.best.log_likelihood, 0.0))

    def account(self) -> dict[str, int]:
        return {
            "starts": self.started,
            "starts_finished": len(self.start_scores),
            "starts_at_best": self._at_best(self.start_scores),
            "moves_accepted": self.accepted_moves,
            "moves_at_best": self._at_best(self.move_scores),
            "pilot_units": self.problem.n_units,
        }

    def patience(self) -> int:
        """For the likely winner of a selection: more, if moves are cheap and have often paid."""
        return self.persistence if self.accepted_moves >= _PATIENCE else _PATIENCE

    def unrepeated(self) -> bool:
        """Whether several runs were finished, and only one reached the best optimum."""
        scores = self.start_scores + self.move_scores
        return len(scores) > 1 and self._at_best(scores) == 1

    def _at_best(self, scores: Sequence[float]) -> int:
        return sum(score > self.score - self.same for score in scores)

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


def run_together(
    searches: Sequence[Search],
    entries: Sequence[Tensor],
    finalists: int,
    *,
    fresh: bool = False,
    stages: Sequence[Stage] | None = None,
) -> None:
    """Race each search's entries, in one batch of the last search's model, which is the largest."""
    widest = searches[-1]
    problem = widest.problem
    paddings = [Padding(search.problem, problem) for search in searches]
    sizes = [len(each) for each in entries]
    padded = [padding.widen(each) for padding, each in zip(paddings, entries, strict=True)]
    flags = [padding.flags(size) for padding, size in zip(paddings, sizes, strict=True)]
    bars = [search.bar() for search in searches]
    start_from(problem, torch.cat(padded), sum(sizes), padding=torch.cat(flags))
    heats = race(
        problem, stages or widest.stages(max(sizes), finalists), widest.rank, sizes, bars=bars
    )
    for search, padding, heat in zip(searches, paddings, heats, strict=True):
        search.take(heat._replace(endings=[padding.cut(heat.endings[0])]), fresh)
