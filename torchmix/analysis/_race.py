"""The race of the candidates, and the choice of K for the winner."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ._candidates import Candidate
from ._trials import Trial, Trials

FIRST_RANGE = 6
_FEWEST = 4
_WIDENING = 2
_BEYOND = 2  # K that must have been tried above the best
_UNITS_EACH = 10  # the range ends where a cluster would have fewer
_MOST = 40
# Real clusters go on paying for small improvements. So each one beyond the eighth must add this
# share of what the first eight did.
MANY = 8
SHARE = 0.02
_RUNNERS_UP = 2
_TIE = 0.5
_WORTH = 0.005  # in BIC for each value, to adopt a richer model that leaves K no smaller

Variations = Callable[[Candidate], Iterable[Candidate]]


class Race:
    """`wanted` is the user's K. One class is always tried too, for the verdict."""

    def __init__(self, trials: Trials, wanted: Sequence[int] | None, values: int) -> None:
        self.trials = trials
        self.wanted = wanted
        self.values = values
        self.most = int(np.clip(len(trials.table) // _UNITS_EACH, 2, _MOST))
        self.leader: Candidate | None = None
        self._challenged: set[tuple[int, Candidate]] = set()
        self.counts = list(range(1, min(FIRST_RANGE, self.most) + 1))
        if wanted is not None:
            spread = np.unique(np.linspace(0, len(wanted) - 1, FIRST_RANGE - 1).round().astype(int))
            self.counts = sorted({1, *(sorted(wanted)[i] for i in spread)})

    def best(self, candidate: Candidate) -> Trial | None:
        trials = self.trials.of(candidate)
        allowed = [each for each in trials if self.wanted is None or each.k in self.wanted]
        eligible = [each for each in allowed if each.sound] or allowed
        rent = 0.0
        if self.wanted is None and trials:
            rent = SHARE * (trials[0].loss - min(t.loss for t in trials if t.k <= MANY))
        return min(eligible, key=lambda t: t.loss + rent * max(t.k - MANY, 0), default=None)

    def ranked(self, candidates: Iterable[Candidate]) -> list[Trial]:
        found = (self.best(candidate) for candidate in dict.fromkeys(candidates))
        return sorted((each for each in found if each is not None), key=lambda each: each.loss)

    def chosen(self) -> Trial | None:
        """So far."""
        if self.leader is not None:
            return self.best(self.leader)
        return next(iter(self.ranked(each.candidate for each in self.trials.all())), None)

    def run(self, entrants: Sequence[Candidate], variations: Variations) -> None:
        """Every entrant gets a sketch at a few K. Rivals then start from the leader's clusters."""
        counts = self.counts
        dear = any(each.dear for each in entrants)
        few = {1, counts[len(counts) // 2 - 1]}
        self.trials.sketch(entrants, sorted(few if dear and len(few) > 1 else {*few, counts[-1]}))
        if not (ranked := self.ranked(entrants)):
            return
        self.leader = ranked[0].candidate
        dependences = [each.candidate.dependence for each in ranked[: 1 + _RUNNERS_UP]]

        def rivals(leader: Candidate) -> list[Candidate]:
            others = [
                replace(leader, dependence=d, tied=leader.tied or d == "full") for d in dependences
            ]
            return [*(other for other in others if other != leader), *variations(leader)]

        settled = None
        while self.leader != settled:
            settled = self.leader
            self._widen_range()
            self._challenge(rivals)
        self._settle(settled)

    def run_alone(self, candidate: Candidate) -> None:
        """Only K is to be chosen."""
        self.trials.glance(candidate, sorted({1, *(self.wanted or self.counts[:_FEWEST])}))
        if self.best(candidate) is not None:
            self.leader = candidate
            self._widen_range()
            self._settle(candidate)

    def _settle(self, settled: Candidate) -> None:
        while self.trials.deepen(settled, self._near(least=2, reach=int(not settled.dear))):
            self._widen_range()
        if not settled.dear:
            self.trials.polish(self._leading())
        lowest = min(self.trials.of(settled), key=lambda each: each.loss)
        if self.wanted is None and lowest.look_alikes and lowest.k > self._leading().k + 1:
            self.trials.merge_look_alikes(lowest)

    def _leading(self) -> Trial:
        leading = self.chosen()
        assert leading is not None
        return leading

    def _near(self, least: int, reach: int = 1) -> list[int]:
        count = self._leading().k
        return list(range(max(count - reach, least), count + reach + 1))

    def _challenge(self, rivals: Variations) -> None:
        """Follow the best rival while one wins. A change that lost is not tried again."""
        lost: set[tuple[str, object]] = set()
        while True:
            leading = self._leading()
            leader = leading.candidate
            tried = [rival for rival in rivals(leader) if not _changes(leader, rival) & lost]
            known = {each.k for each in self.trials.of(leader)}
            counts = sorted({1, *self._near(least=1)} & known)
            for_rival = [r for r in tried if (leading.k, r) not in self._challenged]
            self._challenged.update((leading.k, rival) for rival in for_rival)
            self.trials.sketch(for_rival, counts, like=leader)
            better = [each.candidate for each in self.ranked(tried) if self._beats(each, leading)]
            if not better:
                return
            for rival in set(tried) - set(better):
                lost |= _changes(leader, rival)
            self.leader = better[0]

    def _beats(self, rival: Trial, leading: Trial) -> bool:
        simpler = rival.k < leading.k or rival.n_parameters <= leading.n_parameters
        return rival.loss < leading.loss - (_TIE if simpler else max(_TIE, _WORTH * self.values))

    def _widen_range(self) -> None:
        """Until the criterion has turned."""
        leader = self._leading().candidate
        if self.wanted is not None:
            self.trials.glance(leader, sorted({1, *self.wanted}))
            return
        top = 0
        while top < (needed := min(max(self._leading().k + _BEYOND, _FEWEST), self.most)):
            top = needed if not top else min(max(needed, top + _WIDENING), self.most)
            self.trials.glance(leader, range(1, top + 1))


def _changes(old: Candidate, new: Candidate) -> set[tuple[str, object]]:
    return set(vars(new).items()) - set(vars(old).items())
