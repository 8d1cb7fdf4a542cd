"""The searches of one model at several K, which lend each other starts and share batches."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..data._table import index_like
from ._findings import Findings
from ._race import Stage
from ._search import Search, keeps_parameters, run_together

# One more K joins a batch if the padding that it adds costs less than a batch of its own.
_PADDING_ELEMENTS = 1_300_000
_MOST_ELEMENTS = 2**24
_MOVE_ELEMENTS = 12_000_000  # the rounds of moves of a dear model, times its cost
_NO_LIMIT = 2**62
_GLANCE = 4  # the most starts of each kind in a glance at one K; dear models get half


class Ladder:
    """`searches` is by the size of `group`, in rising order."""

    def __init__(self, searches: dict[int, Search], group: int) -> None:
        self.searches = searches
        self.group = group

    def findings(self, counts: Iterable[int]) -> dict[int, Findings]:
        return {count: self.searches[count].found for count in counts}

    def take_over(self, findings: dict[int, Findings]) -> None:
        for count, found in findings.items():
            self.searches[count].found = found

    def glance(self, counts: Iterable[int] | None = None) -> None:
        """A few starts at each K on the way up, and a few from its neighbours on the way down."""
        bands = list(self._bands(counts or self.searches, _GLANCE * 2))
        for band in bands:
            entries = {}
            for count in band:
                search = self.searches[count]
                lent = self._borrow(count, _glance_starts(search))
                entries[count] = [
                    search.fresh(min(search.starts, _glance_starts(search) * (2 - len(lent)))),
                    *lent,
                ]
            self._run(entries, 2, fresh=True, brief=True)
        for band in reversed(bands):
            entries = {
                count: self._borrow(count, _glance_starts(self.searches[count])) for count in band
            }
            self._run(entries, 1, warm=True, brief=True)

    def sketch(self, counts: Iterable[int], given: Mapping[int, Tensor]) -> None:
        """A short run at each K, from the responsibilities that are `given` or a few new starts."""
        for band in self._bands(counts, _GLANCE):
            entries = {}
            for count in band:
                search = self.searches[count]
                own = given.get(count)
                entries[count] = [search.fresh(min(search.starts, _GLANCE)) if own is None else own]
            self._run(entries, 1, fresh=not given, brief=True)

    def deepen(self, counts: Sequence[int], patience: int, most: int | None = None) -> None:
        """The full search: up to `most` starts, then moves and borrowed starts until they fail."""
        searches = self.searches
        starts = {count: min(searches[count].starts, most or _NO_LIMIT) for count in counts}
        for band in self._bands(counts, max(starts.values())):
            if len(band) > 1:
                entries = {count: [searches[count].fresh(starts[count])] for count in band}
                self._run(entries, 4, fresh=True)
            else:
                searches[band[0]].start(starts[band[0]])
        for count in counts:
            searches[count].found.failures = 0
        self.improve(counts, patience, most)

    def improve(
        self, counts: Sequence[int], patience: int, most: int | None, borrow: bool = True
    ) -> None:
        """A limit of `most` starts also bounds the moves in a round, and the rounds."""
        searches = self.searches
        proposals = {
            count: min(searches[count].proposals, (most or _NO_LIMIT) // 2) for count in counts
        }
        rounds = max(searches[count].rounds for count in counts)
        if most is not None:
            rounds = min(rounds, max(_MOVE_ELEMENTS // searches[max(counts)].cost, 3))
        for turn in range(rounds):
            for band in self._bands(counts, max(proposals.values())):
                entries = {}
                for count in band:
                    search = searches[count]
                    entries[count] = self._borrow(count, proposals[count] // 2) if borrow else []
                    if search.rounds and not search.found.settled(patience):
                        search.report(f"moves, round {turn + 1}")
                        entries[count].append(search.moves(proposals[count]))
                self._run(entries, 2, warm=keeps_parameters(turn))

    def adopt(self, count: int, rivals: Sequence[Search]) -> None:
        """Start from the neighbours, and from other models with the same units and groups."""
        search = self.searches[count]
        ids = search.problem.dataset.layout.table.units.index
        entries = self._borrow(count, search.proposals // 2)
        for rival in rivals:
            positions = rival.problem.dataset.layout.table.units.index.get_indexer(ids)
            if rival.problem.sizes == search.problem.sizes and (positions >= 0).all():
                joint = rival.log_joint()
                entries.append(joint[None, :, index_like(positions, joint)].softmax(1))
        self._run({count: entries if search.rounds else []}, 2)

    def _borrow(self, count: int, proposals: int) -> list[Tensor]:
        """From the neighbours that have improved since they last lent."""
        search = self.searches[count]
        lent = search.found.lent
        entries = []
        for other in sorted({count - 1, count + 1} & set(self.searches)) if search.rounds else ():
            lender = self.searches[other]
            if lender.found.score > lent.get(other, -torch.inf) + search.found.same:
                lent[other] = lender.found.score
                entries.append(search.borrowed(lender, self.group, proposals))
        return entries

    def _bands(self, counts: Iterable[int], starts: int) -> Iterator[list[int]]:
        band: list[int] = []
        for count in counts:
            if band and not self._joins(self.searches[band[-1]], count, len(band) * starts):
                yield band
                band = []
            band.append(count)
        yield band

    def _joins(self, last: Search, count: int, starts: int) -> bool:
        cost = self.searches[count].cost
        cheap = starts * (cost - last.cost) <= _PADDING_ELEMENTS and starts * cost <= _MOST_ELEMENTS
        return last.iterates and cheap

    def _run(
        self,
        entries: dict[int, list[Tensor]],
        finalists: int,
        *,
        fresh: bool = False,
        warm: bool = False,
        brief: bool = False,
    ) -> None:
        searches = [self.searches[count] for count, own in entries.items() if own]
        if not searches:
            return
        joined = [torch.cat(own) for own in entries.values() if own]
        stages = _brief(searches[-1], finalists) if brief and searches[-1].iterates else None
        run_together(searches, joined, finalists, fresh=fresh, warm=warm, stages=stages)


def _glance_starts(search: Search) -> int:
    return min(_GLANCE, max(search.starts // 4, _GLANCE // 2))


def _brief(search: Search, finalists: int) -> list[Stage]:
    rules = replace(search.rules, tol=max(search.rules.tol, 1e-5))
    return [
        Stage(replace(rules, max_iter=5), finalists),
        Stage(replace(rules, max_iter=20), finalists),
    ]
