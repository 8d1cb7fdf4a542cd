"""What a search has found, and how often."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..em._loop import Ending
from ._race import Finalists

_AGREEING = 3  # starts at the best optimum, after which one round of moves is enough
_NEAR = 15.0  # in log-likelihood


@dataclass
class Findings:
    """All that changes as a search runs, so that another process can hand it over."""

    generator: np.random.Generator
    same: float  # optima whose scores are this close count as one
    best: Ending | None = None
    score: float = -math.inf
    start_scores: list[float] = field(default_factory=list)
    move_scores: list[float] = field(default_factory=list)
    started: int = 0
    accepted_moves: int = 0
    failures: int = 0  # rounds in a row
    forgone: float = -math.inf  # the best log-likelihood with a component under min_weight
    lent: dict[int, float] = field(default_factory=dict)  # each neighbour's score when it last lent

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

    def take_over(self, earlier: Findings, finalists: Finalists) -> None:
        """`finalists` holds the earlier best on other units. The scores keep their gaps to it."""
        self.best = finalists.endings[0]
        self.score = float(finalists.scores[0])
        scale = self.same / earlier.same
        self.start_scores, self.move_scores = (
            [self.score + scale * (score - earlier.score) for score in scores]
            for scores in (earlier.start_scores, earlier.move_scores)
        )
        self.started = earlier.started
        self.accepted_moves = earlier.accepted_moves

    def settled(self, patience: int) -> bool:
        agreed = self._at_best(self.start_scores) >= _AGREEING
        return self.best is None or self.failures >= (1 if agreed else patience)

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
            "unrepeated": int(self.unrepeated()),
        }

    def unrepeated(self) -> bool:
        """Whether another seed may well end elsewhere.

        Moves that fall back into an optimum which no start reached confirm it only if it stands
        well above all others.
        """
        scores = self.start_scores + self.move_scores
        contested = any(self.same <= self.score - score < _NEAR for score in scores)
        by_moves_alone = not self._at_best(self.start_scores)
        return len(scores) > 1 and (self._at_best(scores) == 1 or (contested and by_moves_alone))

    def _at_best(self, scores: Sequence[float]) -> int:
        return sum(score > self.score - self.same for score in scores)
