"""Searches of candidate models at several K on one sample, and what each has reached."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from ..data._table import Table, index_like
from ..fitting._bar import Bar
from ..fitting._estimation import Estimation, Pilot
from ..mixture._complexity import count_parameters
from ..mixture._copies import clone
from ..mixture._density import MixtureDensity
from ..results._fit import Fit
from ..selection._contest import Entrant, charge_of, search_apart
from ..training._ladder import Ladder
from ..training._race import by_likelihood
from ..training._search import Search, run_together
from ..training._settings import Settings
from ._candidates import Candidate, Models
from ._likeness import look_alikes

_STARTS = 8


class Trial(NamedTuple):
    candidate: Candidate
    k: int
    kept: int  # components that were not dropped
    log_likelihood: float
    n_parameters: float
    bic: float
    loss: float  # BIC, without what floors and spikes have added
    singular: bool
    look_alikes: tuple[int, int] | None
    brief: bool

    @property
    def merit(self) -> float:
        """The log-likelihood, without what floors and spikes have added."""
        return self.log_likelihood - (self.loss - self.bic) / 2

    @property
    def sound(self) -> bool:
        return self.kept == self.k and not (self.singular or self.look_alikes)


class Trials:
    def __init__(self, builder: Models, table: Table, settings: Settings, bar: Bar) -> None:
        self.builder = builder
        self.table = table
        self.settings = settings
        self.bar = bar
        self.refused: dict[Candidate, TorchmixError] = {}
        self._entrants: dict[Candidate, Entrant] = {}
        self._pilots: dict[Candidate, Pilot] = {}
        self._glanced: set[tuple[Candidate, int]] = set()
        self._thorough: set[tuple[Candidate, int]] = set()
        self._known: dict[tuple[Candidate, int], tuple[float, Trial]] = {}

    def sketch(
        self, candidates: Iterable[Candidate], counts: Sequence[int], like: Candidate | None = None
    ) -> None:
        """A short run at each K: from the clusters that `like` has there, or else a few starts."""

        def search(ladder: Ladder, own: list[int]) -> None:
            ladder.sketch(own, {} if like is None else self._clusters_of(like, ladder, own))

        self._search_apart(candidates, counts, search)

    def glance(self, candidate: Candidate, counts: Sequence[int]) -> None:
        """Several starts at each K that has had no glance, and some from its neighbours."""
        new = [count for count in counts if (candidate, count) not in self._glanced]
        self._glanced.update((candidate, count) for count in new)
        self._search_apart([candidate], new, _sketch if candidate.dear else Ladder.glance)

    def _search_apart(
        self,
        candidates: Iterable[Candidate],
        counts: Sequence[int],
        search: Callable[[Ladder, list[int]], None],
    ) -> None:
        """A candidate that the data rule out is noted in `refused`."""
        tasks = []
        for candidate in dict.fromkeys(candidates):
            try:
                if candidate not in self.refused and (own := self._enter(candidate, counts)):
                    tasks.append((candidate.name, own))
            except TorchmixError as reason:
                self.refused[candidate] = reason
        named = {candidate.name: entrant for candidate, entrant in self._entrants.items()}
        for name in search_apart(named, tasks[::-1], search):
            self.bar.say(name)

    def _clusters_of(self, like: Candidate, ladder: Ladder, counts: list[int]) -> dict[int, Tensor]:
        """Responsibilities [1, K, units], in the order of the ladder's units."""
        lenders = self._entrants[like].ladder.searches
        found = {}
        for count in (k for k in counts if k in lenders and lenders[k].best is not None):
            positions = _ids(lenders[count]).get_indexer(_ids(ladder.searches[count]))
            joint = lenders[count].log_joint()
            found[count] = joint[None, :, index_like(positions, joint)].softmax(1)
        return found

    def deepen(self, candidate: Candidate, counts: Iterable[int]) -> bool:
        """More starts and moves. Returns whether any K had not had them."""
        entrant = self._entrants[candidate]
        new = [
            k
            for k in counts
            if k in entrant.ladder.searches and (candidate, k) not in self._thorough
        ]
        tasks = [(candidate.name, [count]) for count in new[::-1]]
        named = {candidate.name: entrant}
        starts = _STARTS // 2 if candidate.dear else _STARTS
        for _ in search_apart(named, tasks, lambda ladder, own: ladder.deepen(own, 1, starts)):
            pass
        self._thorough.update((candidate, count) for count in new)
        return bool(new)

    def _enter(self, candidate: Candidate, counts: Sequence[int]) -> list[int]:
        if candidate not in self._entrants:
            model = self.builder.model(candidate, 1)
            estimation = Estimation(self.settings, model, self.table, self.bar)
            self._pilots[candidate] = estimation.sample(len(self.table))
            self._entrants[candidate] = Entrant(estimation, Ladder({}, 0))
        entrant = self._entrants[candidate]
        pilot = self._pilots[candidate]
        searches = entrant.ladder.searches
        charge = charge_of("bic", pilot.dataset.totals())
        possible = [count for count in counts if count <= pilot.seeder.distinct]
        for count in set(possible) - set(searches):
            searches[count] = entrant.estimation.new_search([count], charge, pilot)
            searches[count].iterates = True  # one class too, since no final run follows
        return possible

    def all(self) -> list[Trial]:
        return [trial for candidate in self._entrants for trial in self.of(candidate)]

    def of(self, candidate: Candidate) -> list[Trial]:
        """By rising K."""
        searches = self._entrants[candidate].ladder.searches if candidate in self._entrants else {}
        found = []
        for count, search in sorted(searches.items()):
            key = candidate, count
            if search.best is not None:
                if key not in self._known or self._known[key][0] != search.found.score:
                    self._known[key] = search.found.score, _trial(candidate, count, search)
                brief = count > 1 and key not in self._thorough
                found.append(self._known[key][1]._replace(brief=brief))
        return found

    def _search(self, trial: Trial) -> Search:
        return self._entrants[trial.candidate].ladder.searches[trial.k]

    def density(self, trial: Trial) -> MixtureDensity:
        search = self._search(trial)
        assert search.best is not None
        search.problem.restore(search.best.state)
        return clone(search.problem.density)

    def labels(self, trial: Trial) -> pd.Series:
        """By id."""
        search = self._search(trial)
        return pd.Series(search.log_joint().argmax(0).cpu().numpy(), _ids(search))

    def polish(self, trial: Trial) -> None:
        """The moves that a fit of its own would get."""
        ladder = self._entrants[trial.candidate].ladder
        self._search(trial).found.failures = 0
        ladder.improve([trial.k], 2, 2 * _STARTS, borrow=False)

    def merge_look_alikes(self, trial: Trial) -> None:
        """Merge them pair by pair. A sound result stands in for a better optimum that is not."""
        candidate = trial.candidate
        entrant = self._entrants[candidate]
        search = self._search(trial)
        while trial.look_alikes is not None:
            first, second = trial.look_alikes
            posterior = search.log_joint().softmax(0)
            posterior[first] += posterior[second]
            merged = torch.cat([posterior[:second], posterior[second + 1 :]])
            count = trial.k - 1
            search = entrant.estimation.new_search([count], search.charge, self._pilots[candidate])
            search.iterates = True
            run_together([search], [merged[None]], 1, fresh=True)
            if search.best is None:
                return
            trial = _trial(candidate, count, search)
        present = [each for each in self.of(candidate) if each.k == trial.k and each.sound]
        if trial.sound and all(trial.loss < each.loss - 1 for each in present):
            entrant.ladder.searches[trial.k] = search

    def as_fit(self, trial: Trial) -> Fit:
        """Of the sample."""
        return self._entrants[trial.candidate].estimation.finish(self._search(trial), brief=True)


def _sketch(ladder: Ladder, counts: list[int]) -> None:
    searches = ladder.searches
    ladder.sketch([count for count in counts if not searches[count].found.started], {})


def _ids(search: Search) -> pd.Index:
    return search.problem.dataset.layout.table.units.index


def _trial(candidate: Candidate, count: int, search: Search) -> Trial:
    problem = search.problem
    best = search.best
    assert best is not None
    posterior = search.log_joint().softmax(0)
    problem.restore(best.state)
    parameters = count_parameters(problem.density, problem.n_units)
    charge = parameters * math.log(problem.n_values)
    discount = best.log_likelihood - float(by_likelihood(problem, [best])[0])
    reached = best.log_likelihood - problem.log_jacobian
    singular = discount > 50 * problem.n_values
    return Trial(
        candidate=candidate,
        k=count,
        kept=int(np.count_nonzero(problem.mixing.active.cpu().numpy())),
        log_likelihood=reached,
        n_parameters=parameters,
        bic=charge - 2 * reached,
        loss=charge - 2 * (reached - discount),
        singular=singular,
        look_alikes=look_alikes(problem, posterior, candidate.tied),
        brief=True,
    )
