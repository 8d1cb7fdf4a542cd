"""The search for a good optimum: many short runs, a few long ones, then moves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..mixture._parts import Parts
from ..mixture._seeding import Seeder
from ..mixture._sweep import Sweep
from ._loop import Ending, Loop, Rules, handicaps, stack
from ._moves import propose, removal_losses, with_gap, without
from ._settings import Settings

# A batch of starts holds about this many scratch elements; dear models get fewer starts.
_BATCH_ELEMENTS = 1_000_000
_MOST_ELEMENTS = 2**25
_SHORT, _MEDIUM, _LONG = 8, 15, 150
_PATIENCE, _MOST_ROUNDS = 3, 40
# Optima whose scores are this close count as the same.
_SAME = 0.1


class Search:
    """The best optimum found so far for one set of group sizes, on the pilot data."""

    def __init__(
        self,
        sweep: Sweep,
        seeder: Seeder,
        settings: Settings,
        rules: Rules,
        generator: np.random.Generator,
        report: Callable[[str], None],
    ) -> None:
        self.sweep, self.seeder, self.settings = sweep, seeder, settings
        self.generator, self.report = generator, report
        self.rules = replace(
            rules, tol=max(rules.tol, 1e-6), accelerate=settings.accelerate is not False, slow=1e-2
        )
        self.best: Ending | None = None
        self.score, self.accepted_moves = -math.inf, 0
        self.start_scores: list[float] = []
        self.forgone = -math.inf  # the best log-likelihood with a component under min_weight
        mixing = sweep.parts.mixing
        self.choices = sweep.parts.n_components - mixing.n_noise
        affordable = _BATCH_ELEMENTS // (sweep.n_units * typical_width(sweep))
        self.batch = int(np.clip(affordable, 8, 64))
        self.proposals = max(self.batch // 2, min(16, 2 * affordable), 8)
        self.starts = self.batch if settings.starts == "auto" else int(settings.starts)
        self.starts = self.starts if self.choices > 1 else 1
        # A small max_iter must bound the whole fit, so the starts are then only ranked.
        self.iterates = self.starts > 1 and rules.max_iter > _SHORT + _MEDIUM
        automatic = _MOST_ROUNDS if settings.starts == "auto" else 0
        self.rounds = automatic if settings.moves == "auto" else int(settings.moves)
        self.rounds *= self.choices > 1 and rules.max_iter > _SHORT + _MEDIUM

    def explore(self) -> None:
        self.start()
        self.improve()

    def start(self) -> None:
        sweep, size = self.sweep, self.sweep.parts.n_components
        most = max(
            1,
            _MOST_ELEMENTS
            // (sweep.n_units * max(size, self.seeder.points[self.seeder.richest].shape[1])),
        )
        for done in range(0, self.starts, most):
            self.report(f"{self.starts} starts")
            count = min(most, self.starts - done)
            method = self.settings.start_method
            self.start_scores += self.race(
                self.seeder.responsibilities(sweep.parts, count, method, self.generator), 4
            )

    def improve(self, patience: int = _PATIENCE) -> None:
        """Rounds of moves, until some in a row have failed."""
        failures = 0
        for turn in range(self.rounds):
            if self.best is None or failures >= patience:
                break
            self.report(f"moves, round {turn + 1}")
            improved = self._offer(
                propose(self.joint(), self.sweep.parts, self.seeder, self.proposals, self.generator)
            )
            failures = 0 if improved else failures + 1

    def borrow(self, other: Search, first: int, position: int) -> bool:
        """Start from a neighbour whose group has one component more or fewer.

        In the larger of the two, that group runs from `first` to `position`.
        """
        if other.best is None or not self.rounds:
            return False
        joint, count = other.joint(), self.proposals
        if len(joint) < self.sweep.parts.n_components:
            return self._offer(
                propose(
                    with_gap(joint, position),
                    self.sweep.parts,
                    self.seeder,
                    count,
                    self.generator,
                    position,
                )
            )
        victims = first + removal_losses(joint)[first : position + 1].argsort()[:count]
        rows = torch.arange(len(joint) - 1, device=joint.device)
        kept = rows + (rows >= victims[:, None])
        return self._offer(
            without(joint, victims).gather(1, kept.unsqueeze(-1).expand(-1, -1, joint.shape[1]))
        )

    def _offer(self, responsibilities: Tensor) -> bool:
        before = self.score
        self.race(responsibilities, 2)
        self.accepted_moves += self.score > before + _SAME
        return self.score > before + _SAME

    def race(self, responsibilities: Tensor, finalists: int) -> list[float]:
        """Run starts in stages, abandoning the worse ones. Returns the finalists' scores."""
        sweep, count = self.sweep, len(responsibilities)
        sweep.start_from(responsibilities, count)
        stages = [
            (_SHORT, self.rules.tol, max(finalists, count // 4)),
            (_MEDIUM, self.rules.tol, finalists),
        ]
        if self.settings.short_tol is not None:
            stages = [(self.rules.max_iter, self.settings.short_tol, 1)]
        stages.append((_LONG, self.rules.tol, finalists))
        for iterations, tol, kept in stages if self.iterates or self.rounds else [(0, 0.0, 1)]:
            endings = Loop(sweep, replace(self.rules, max_iter=iterations, tol=tol)).run()
            scores = self._scores(endings)
            self.forgone = max(self.forgone, *(ending.forgone for ending in endings))
            order = [i for i in np.argsort(-scores, kind="stable")[:kept] if np.isfinite(scores[i])]
            if not order:
                return []
            sweep.restore(stack([endings[i].state for i in order]))
        if scores[order[0]] > self.score:
            self.best, self.score = endings[order[0]], float(scores[order[0]])
        return scores[order].tolist()

    def _scores(self, endings: list[Ending]) -> np.ndarray:
        """-BIC / 2, with a dropped component charged in full, and spikes ranked last."""
        parts, n_values = self.sweep.parts, self.sweep.n_values
        handicap = handicaps(self.sweep, endings)
        active = parts.mixing.active
        full = np.repeat(
            [g.predictor.size if g.predictor else 0 for g in parts.members], parts.sizes
        )
        edf = parts.edf().where(active, parts.like.new_tensor(full)).sum(1)
        cost = edf.cpu().numpy() * math.log(n_values) / 2 + handicap
        scores = np.array([ending.log_likelihood for ending in endings]) - cost
        return np.where(np.isfinite(scores), scores, -np.inf)

    def joint(self) -> Tensor:
        """[K, n] log joint densities of the best optimum."""
        assert self.best is not None
        self.sweep.restore(self.best.state)
        return self.sweep.all_joint()[0]

    def account(self) -> dict[str, int]:
        return {
            "starts": self.starts,
            "starts_finished": len(self.start_scores),
            "starts_at_best": sum(score > self.score - _SAME for score in self.start_scores),
            "moves_accepted": int(self.accepted_moves),
            "pilot_units": self.sweep.n_units,
        }


def typical_width(sweep: Sweep) -> int:
    """A measure of what one unit costs in one start's iteration."""
    length = max(1, sweep.n_values // sweep.n_units)
    return sum(
        size * min(s.width(length), s.group.width(length, s.dataset))
        for size, s in zip(sweep.sizes, sweep.solvers, strict=True)
    )


def varied_group(parts: Parts) -> int:
    """The group whose size `select` varies: the (first) largest that is not noise."""
    return int(np.argmax([group.n_components * (not group.noise) for group in parts.members]))
