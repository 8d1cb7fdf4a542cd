"""Where a selection spends its effort: on the fits that may still win."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ..design._layout import Layout
from ..em._problem import Problem
from ..fitting._estimation import Estimation
from ..mixture._complexity import count_parameters
from ..training._ladder import Ladder
from ..training._race import by_likelihood
from ..training._settings import Settings
from ._cautions import Key

# A fit this close to the leader, in half the criterion, is always searched in full.
_MARGIN = 10.0
_FEW = 5  # fits, all of which are
_POLISHED = 0.03  # the share of all fits that get the most moves
_STARTS = 16  # at most, for each such fit


@dataclass
class Entrant:
    """One model, at all its K."""

    estimation: Estimation
    ladder: Ladder


def screens(settings: Settings, criterion: str) -> bool:
    """Only the default search is cut short, and only by a criterion that it can foresee."""
    names = ("starts", "moves", "short_tol", "tol", "max_iter")
    default = all(getattr(settings, name) == getattr(Settings, name) for name in names)
    return default and criterion in ("aic", "bic", "bic_units")


def charge_of(criterion: str, data: Layout | Problem) -> float:
    """The log-likelihood that a parameter must add."""
    if criterion in ("aic", "heldout"):
        return 1.0
    return math.log(data.n_units if criterion == "bic_units" else data.n_values) / 2


class Contest:
    def __init__(self, entrants: Mapping[str, Entrant], criterion: str) -> None:
        self.entrants = entrants
        self.criterion = criterion
        self.thorough: set[Key] = set()
        self._merits: dict[Key, tuple[float, float]] = {}  # with the score that each belongs to

    def run(self) -> None:
        """After a glance at every fit, search the likely winners in full, the best model first."""
        while True:
            merits = self.merits()
            if not merits:
                return
            leader = max(merits, key=merits.__getitem__)
            waiting = [
                key
                for key, merit in merits.items()
                if key not in self.thorough
                and (len(merits) <= _FEW or merit + self._hope(key) > merits[leader])
            ]
            if not waiting:
                break
            name = max(waiting, key=merits.__getitem__)[0]
            counts = [count for other, count in waiting if other == name]
            self.entrants[name].ladder.deepen(counts, patience=1, most=_STARTS)
            self.thorough.update((name, count) for count in counts)
        self._polish()

    def _polish(self) -> None:
        """More moves for the best few, and the clusters that other models found at their K."""
        merits = self.merits()
        ranked = sorted(merits, key=merits.__getitem__, reverse=True)
        best = ranked[: math.ceil(_POLISHED * len(ranked))]
        for name in dict.fromkeys(name for name, _ in best):
            counts = sorted(k for other, k in best if other == name and (name, k) in self.thorough)
            ladder = self.entrants[name].ladder
            for count in counts:
                rivals = [other for other, k in ranked if k == count and other != name]
                ladder.adopt(
                    count, [self.entrants[other].ladder.searches[count] for other in rivals]
                )
            if counts:
                patience = max(ladder.searches[count].patience() for count in counts)
                ladder.improve(counts, patience, 2 * _STARTS)

    def merits(self) -> dict[Key, float]:
        """Minus half the criterion that each fit would have on all the data."""
        for name, entrant in self.entrants.items():
            for count, search in entrant.ladder.searches.items():
                known = self._merits.get((name, count))
                if search.best is not None and (known is None or known[1] != search.score):
                    self._merits[name, count] = self._merit(entrant, count), search.score
        return {key: merit for key, (merit, _) in self._merits.items()}

    def _merit(self, entrant: Entrant, count: int) -> float:
        search = entrant.ladder.searches[count]
        pilot = search.problem
        assert search.best is not None
        pilot.restore(search.best.state)
        whole = entrant.estimation.whole
        ratio = whole.n_units / pilot.n_units
        parameters = count_parameters(pilot.density, 0)
        discount = search.best.log_likelihood - by_likelihood(pilot, [search.best])[0]
        reached = search.best.log_likelihood
        if ratio > 1:  # estimates from a sample fall short by half a nat each, times this
            reached = entrant.estimation.on_all_units(search) + parameters * (ratio - 1) / 2
        charge = count_parameters(pilot.density, whole.n_units) * charge_of(self.criterion, whole)
        merit = reached - whole.log_jacobian - ratio * discount - charge
        return float(entrant.estimation.collective.gather(merit)[0])

    def _hope(self, key: Key) -> float:
        """What a full search may gain: what a second start fell short, at this K and beside it."""
        name, count = key
        entrant = self.entrants[name]
        near = [own for k, own in entrant.ladder.searches.items() if abs(k - count) <= 1]
        gaps = [own.score - score for own in near for score in own.start_scores[1:2]]
        pilot = near[0].problem
        regular = [gap for gap in gaps if gap < 10 * pilot.n_values]  # a spike is no optimum
        ratio = entrant.estimation.whole.n_units / pilot.n_units
        hope = _MARGIN * ratio + sum(regular) / max(len(regular), 1) * math.sqrt(ratio)
        return float(entrant.estimation.collective.gather(hope)[0])
