"""Where a selection spends its effort: on the fits that may still win."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from .._core import forks
from .._core.replicas import Replicas
from ..design._dataset import Totals
from ..fitting._estimation import Estimation
from ..mixture._complexity import count_parameters
from ..training._findings import Findings
from ..training._ladder import Ladder
from ..training._race import by_likelihood
from ..training._search import Search
from ..training._settings import Settings
from ._cautions import Key

# A fit this close to the leader, in half the criterion, is always searched in full.
_MARGIN = 10.0
_FEW = 5  # fits, all of which are
_AT_ONCE = 2  # models that are searched in full before the leader is named again
_BUDGET = 8_000_000  # the summed cost of the fits that are, besides a leader
_POLISHED = 0.03  # the share of all fits that get the most moves
_STARTS = 16  # at most, for each such fit


@dataclass
class Entrant:
    """One model, at all its K."""

    estimation: Estimation
    ladder: Ladder

    def forkable(self) -> bool:
        """Whether a fork can work on it, with no harm to a user's code or other processes."""
        estimation = self.estimation
        modules = any(isinstance(layer, Replicas) for layer in estimation.template.layers())
        return estimation.collective.size == 1 and not (estimation.settings.callbacks or modules)


Task = tuple[str, list[int]]  # a model's name, and some of its K


def search_apart(
    entrants: Mapping[str, Entrant],
    tasks: Sequence[Task],
    search: Callable[[Ladder, list[int]], None],
) -> Iterator[str]:
    """Run each task on a core of its own. Yields the names as they end."""

    def found(task: Task) -> dict[int, Findings]:
        name, counts = task
        return entrants[name].ladder.findings(counts)

    def work(task: Task) -> dict[int, Findings]:
        name, counts = task
        search(entrants[name].ladder, counts)
        return found(task)

    forkable = all(entrant.forkable() for entrant in entrants.values())
    for (name, _), findings in forks.apart(work, tasks, forkable, salvage=found):
        entrants[name].ladder.take_over(findings)
        yield name


def screens(settings: Settings, criterion: str) -> bool:
    """Only the default search is cut short, and only by a criterion that it can foresee."""
    names = ("starts", "moves", "short_tol", "tol", "max_iter")
    default = all(getattr(settings, name) == getattr(Settings, name) for name in names)
    return default and criterion in ("aic", "bic", "bic_units")


def charge_of(criterion: str, data: Totals) -> float:
    """The log-likelihood that a parameter must add."""
    if criterion in ("aic", "heldout"):
        return 1.0
    return math.log(data.n_units if criterion == "bic_units" else data.n_values) / 2


def _starts_for(ladder: Ladder, counts: list[int]) -> int:
    """Starts for each fit. A dear model gets half."""
    return _STARTS if ladder.searches[counts[-1]].cost * _STARTS <= 2 * _BUDGET else _STARTS // 2


def _in_full(ladder: Ladder, counts: list[int]) -> None:
    ladder.deepen(counts, 1, _starts_for(ladder, counts))


class Contest:
    def __init__(self, entrants: Mapping[str, Entrant], criterion: str) -> None:
        self.entrants = entrants
        self.criterion = criterion
        self.thorough: set[Key] = set()
        self._merits: dict[Key, tuple[float, float]] = {}  # with the score that each belongs to

    def _all(self) -> list[Task]:
        """The dearest models are often listed last."""
        return [
            (name, list(own.ladder.searches)) for name, own in reversed(list(self.entrants.items()))
        ]

    def first_look(self) -> Iterator[str]:
        """A glance at every fit; or the full search, if they are few. Yields the models' names."""
        tasks = self._all()
        if sum(len(counts) for _, counts in tasks) > _FEW:
            return search_apart(self.entrants, tasks, lambda ladder, counts: ladder.glance())
        self.thorough.update((name, count) for name, counts in tasks for count in counts)
        return search_apart(self.entrants, tasks, _in_full)

    def without_screening(self) -> Iterator[str]:
        return search_apart(self.entrants, self._all(), partial(Ladder.deepen, patience=2))

    def run(self) -> None:
        """After the first look, search the likely winners in full, the best model first."""
        while tasks := self._contenders():
            self._deepen(tasks)
        self._polish()
        self._widen()

    def promote(self, key: Key) -> None:
        """Search a fit that turned out to win after all."""
        name, count = key
        pilot = self.entrants[name].estimation.pilot.dataset
        if all(
            own.problem.dataset is pilot for own in self.entrants[name].ladder.searches.values()
        ):
            self._deepen([(name, [count])])
        self.thorough.add(key)

    def _deepen(self, tasks: list[Task]) -> None:
        self._search(tasks, _in_full)
        self.thorough.update((name, count) for name, counts in tasks for count in counts)

    def _widen(self) -> None:
        """On a larger sample, improve the leader and its neighbours until it lies among them."""
        ladders: dict[str, Ladder] = {}
        while merits := self.merits():
            name, leader = max(merits, key=merits.__getitem__)
            entrant = self.entrants[name]
            searches = entrant.ladder.searches
            wide = ladders.setdefault(name, Ladder({}, entrant.ladder.group))
            near = [count for count in searches if abs(count - leader) <= 1]
            new = {
                k: entrant.estimation.widened(searches[k]) for k in near if k not in wide.searches
            }
            added = {count: search for count, search in new.items() if search is not None}
            if not added:
                return
            wide.searches |= added
            searches |= added
            counts = [count for count in near if count in wide.searches]
            wide.improve(counts, 2, _STARTS)
            self.thorough.update((name, count) for count in counts)

    def _contenders(self) -> list[Task]:
        merits = self.merits()
        ranked = sorted(merits, key=merits.__getitem__, reverse=True)
        spent = sum(self._of(key).cost for key in self.thorough)
        chosen: dict[str, list[int]] = {}
        for key in (key for key in ranked if key not in self.thorough):
            name, count = key
            cost = self._of(key).cost
            beside = name == ranked[0][0] and abs(count - ranked[0][1]) == 1
            hopeful = beside or merits[key] + self._hope(key) > merits[ranked[0]]
            affordable = spent + cost <= _BUDGET or key in ranked[:2]
            if hopeful and affordable and (name in chosen or len(chosen) < _AT_ONCE):
                chosen.setdefault(name, []).append(count)
                spent += cost
        return [(name, sorted(counts)) for name, counts in chosen.items()]

    def _polish(self) -> None:
        """More moves for the best few, and the clusters that other models found at their K."""
        merits = self.merits()
        ranked = sorted(merits, key=merits.__getitem__, reverse=True)
        best = [key for key in ranked[: math.ceil(_POLISHED * len(ranked))] if key in self.thorough]
        for name, count in best:
            rivals = [self._of(key) for key in ranked if key[1] == count and key[0] != name]
            self.entrants[name].ladder.adopt(count, rivals)

        def improve(ladder: Ladder, counts: list[int]) -> None:
            patience = ladder.searches[counts[0]].patience()
            ladder.improve(counts, patience, 2 * _starts_for(ladder, counts), borrow=False)

        self._search([(name, [count]) for name, count in best], improve)

    def _search(self, tasks: list[Task], search: Callable[[Ladder, list[int]], None]) -> None:
        for _ in search_apart(self.entrants, tasks, search):
            pass

    def _of(self, key: Key) -> Search:
        return self.entrants[key[0]].ladder.searches[key[1]]

    def merits(self) -> dict[Key, float]:
        """Minus half the criterion that each fit would have on all the data."""
        for name, entrant in self.entrants.items():
            for count, search in entrant.ladder.searches.items():
                known = self._merits.get((name, count))
                if search.best is not None and (known is None or known[1] != search.found.score):
                    self._merits[name, count] = self._merit(entrant, count), search.found.score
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
        totals = Totals(whole.n_counted, whole.n_values, whole.log_jacobian)
        charge = count_parameters(pilot.density, totals.n_units) * charge_of(self.criterion, totals)
        merit = reached - whole.log_jacobian - ratio * discount - charge
        return float(entrant.estimation.collective.gather(merit)[0])

    def _hope(self, key: Key) -> float:
        """What a full search may gain: what a second start fell short, at this K and beside it."""
        name, count = key
        entrant = self.entrants[name]
        near = [own for k, own in entrant.ladder.searches.items() if abs(k - count) <= 1]
        gaps = [own.found.score - score for own in near for score in own.found.start_scores[1:2]]
        pilot = near[0].problem
        regular = [gap for gap in gaps if gap < 10 * pilot.n_values]  # a spike is no optimum
        ratio = entrant.estimation.whole.n_units / pilot.n_units
        hope = _MARGIN * ratio + sum(regular) / max(len(regular), 1) * math.sqrt(ratio)
        return float(entrant.estimation.collective.gather(hope)[0])
