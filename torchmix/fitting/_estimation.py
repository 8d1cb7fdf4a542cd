"""One model on one data set: freezing, the search, and the final run on all the data."""

from __future__ import annotations

import secrets
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from .._core import cores, serial
from .._core.collective import ALONE, Collective
from .._core.errors import TorchmixError, TorchmixWarning
from .._model import Mixture, wrap
from ..data._profiles import Profiles
from ..data._table import Table
from ..design._dataset import Dataset
from ..design._order import UnitOrder
from ..em._dropping import default_min_weight
from ..em._e_step import e_step
from ..em._loop import Loop, Rules
from ..em._problem import Problem
from ..em._start import start_from
from ..mixture._complexity import count_parameters
from ..mixture._copies import at_defaults, copy_parameters, unfitted
from ..mixture._density import MixtureDensity
from ..mixture._encoding import dataset_for, encode
from ..mixture._freezing import agree_on_completeness, freeze, saved_tree, thaw, thaw_saved, verify
from ..results._fit import Fit
from ..results._record import Record
from ..solvers._base import Phase
from ..training._checkpoint import Checkpoint, fingerprint
from ..training._growth import grown_sample, growth_on
from ..training._search import Search
from ..training._seeding import SINGLE_FROM_VALUES, Seeder
from ..training._settings import Settings, recorded, resolve_device
from ..training._stepwise import run_stepwise
from . import _format_1, _notes
from ._bar import Bar
from ._callbacks import call_back
from ._given import aligned, given_start
from ._nodes import calibrate, coarsen
from ._outcome import conclude

# The search runs on a pilot sample of about this many scratch elements, within these sizes.
_PILOT_ELEMENTS = 250_000
_PILOT_UNITS = (2_000, 10_000)
# With fewer units for each parameter, a spare component gains as much by chance as a real one.
_UNITS_PER_PARAMETER = 8
_NEARLY_ALL = 2  # data of up to so many times that size are searched whole
# A cluster of 1% adds no more to so small a sample's likelihood than a spare component does. So the
# last moves see up to this many scratch elements, if that is at least twice as many units.
_WIDE_ELEMENTS = 2_000_000
_PAST_CHANCE = 10  # times the pilot, where a component has fewer units than parameters
# The tolerance of a search on a sample, and of a fit that cannot win its selection.
_BRIEF_TOL = 1e-5
_ALL_FAILED = (
    "No start reached a finite likelihood. Check the values for extreme outliers, use fewer "
    "components, or, for your own module, start it at parameters that suit the data."
)


class Pilot(NamedTuple):
    dataset: Dataset
    seeder: Seeder


class Estimation:
    """`template` is the frozen model, of which the search and each final run take a copy."""

    def __init__(
        self,
        settings: Settings,
        model: Mixture,
        table: Table,
        bar: Bar,
        collective: Collective = ALONE,
    ) -> None:
        if not isinstance(model, Mixture):
            raise TorchmixError(f"The model must be a tm.Mixture(...), not {type(model).__name__}.")
        self.settings = settings
        self.bar = bar
        self.collective = collective
        self.table = replace(table, values=table.values.detach())
        self.interrupted = False
        seed = secrets.randbelow(2**32) if settings.seed is None else settings.seed
        self.seed = collective.gather(seed)[0]

        like = torch.zeros(0, dtype=torch.float64, device=resolve_device(settings.device))
        self.growth = min(collective.gather(growth_on(like.device)))
        self.template = unfitted(model._density, like)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TorchmixWarning)
            self.dataset = freeze(self.template, self.table, collective)
        self.notes = [str(each.message) for each in caught if each.category is TorchmixWarning]
        self.notes += _notes.of_data(self.template, self.dataset.layout)

        counts = collective.gather(self.dataset.layout.n_units)
        if not all(counts):
            raise TorchmixError(f"Process {counts.index(0)} has no unit with a usable value.")
        least = settings.min_weight
        automatic = settings.accelerate == "auto"
        self.rules = Rules(
            tol=settings.tol,
            max_iter=settings.max_iter,
            min_weight=default_min_weight(self.whole.n_counted) if least is None else least,
            accelerate=settings.tol > 0 if automatic else bool(settings.accelerate),
        )

    def fit(self, init: Any) -> Fit:
        checkpoint = self._checkpoint(init)
        resumed = checkpoint is not None and checkpoint.has_run
        if init is not None or resumed:
            problem = self._on_all_data(self.template)
            if not resumed:
                self._start_from(problem, init)
            return self._final_run(problem, None, checkpoint, by_weight=init is None)
        search = self.new_search(self.template.sizes)
        try:
            with cores.by_block(self.template.like.device):
                search.explore()
                if (wider := self.widened(search)) is not None:
                    search = wider
                    search.improve(
                        patience=3 if search.problem.n_units == self.whole.n_units else 1
                    )
                if (wider := self._past_chance(search)) is not None:
                    search = wider
                    search.improve(patience=2)
        except KeyboardInterrupt:
            if search.best is None:
                raise
            self.interrupted = True
        return self.finish(search, checkpoint)

    @cached_property
    def whole(self) -> Problem:
        """For the totals of all the data."""
        return Problem(self.template, self.dataset, collective=self.collective)

    @cached_property
    def pilot(self) -> Pilot:
        density = self.template
        by_cost = _PILOT_ELEMENTS // self.whole.unit_cost()
        affordable = max(self._grown(min(by_cost, _PILOT_UNITS[1])), _PILOT_UNITS[0])
        needed = int(_UNITS_PER_PARAMETER * count_parameters(density, 0))
        size = max(affordable, 100 * density.n_components, min(needed, 5 * _PILOT_UNITS[1]))
        size = self.whole.n_units if self.whole.n_units <= _NEARLY_ALL * size else size
        return self.sample(size)

    @cached_property
    def _wide(self) -> Pilot | None:
        size = min(self._grown(_WIDE_ELEMENTS // self.whole.unit_cost()), self.whole.n_units)
        return self.sample(size) if size >= _NEARLY_ALL * self.pilot.seeder.n_units else None

    @cached_property
    def _order(self) -> UnitOrder:
        return UnitOrder(self.dataset, self.collective)

    def _grown(self, size: int) -> int:
        return grown_sample(size, self.growth, self.whole.length)

    def sample(self, size: int) -> Pilot:
        density = self.template
        generator = np.random.default_rng([self.seed, 0])
        dataset = dataset_for(density, self._order.sample(size, generator))
        if self.collective.size > 1:
            verify(density, dataset)
        return Pilot(dataset, Seeder(density, dataset))

    def widened(self, search: Search) -> Search | None:
        """The search on a larger sample, at its best optimum; None if there is none to afford."""
        if not search.rounds or search.best is None or self._wide is None:
            return None
        return self._continued(search, self._wide)

    def _past_chance(self, search: Search) -> Search | None:
        """The search on many more units, if a component fits a handful of the sample's.

        What such a component gains by chance does not grow with the units, as a real one's does.
        """
        size = min(_PAST_CHANCE * self.pilot.seeder.n_units, self.whole.n_units)
        if not search.rounds or search.best is None or size < _NEARLY_ALL * search.problem.n_units:
            return None
        density = search.problem.density
        regular = ~density.mixing.noise.cpu().numpy()
        enough = count_parameters(self.template, 0) / density.n_components
        sizes = search.best.sizes[regular]
        doubtful = bool(((sizes > 0) & (sizes < enough)).any())
        if not self.collective.gather(doubtful)[0]:
            return None
        return self._continued(search, self.sample(size))

    def _continued(self, search: Search, pilot: Pilot) -> Search | None:
        wider = self.new_search(search.problem.sizes, search.charge, pilot)
        wider.continue_from(search)
        return wider if wider.best is not None else None

    def new_search(
        self, sizes: Sequence[int], charge: float = 0.0, pilot: Pilot | None = None
    ) -> Search:
        dataset, seeder = pilot or self.pilot
        density = at_defaults(self.template, sizes)
        coarsen(density)
        seeder.check_distinct(density.n_components - density.mixing.n_noise)
        large = dataset.layout.n_values >= SINGLE_FROM_VALUES and self.settings.tol > 0
        problem = self._problem(density, dataset, ALONE, single=large)
        generator = np.random.default_rng([self.seed, *sizes])
        sampled = problem.n_units < self.whole.n_units
        rules = replace(self.rules, tol=max(self.rules.tol, _BRIEF_TOL * sampled))
        say = self.bar.say
        return Search(problem, seeder, self.settings, rules, generator, say, charge, self.growth)

    def on_all_units(self, search: Search) -> float:
        """The log-likelihood of the search's best optimum, on the inner scale."""
        return float(e_step(self._from_best(search), Phase(first=True)).log_likelihood)

    def finish(
        self, search: Search, checkpoint: Checkpoint | None = None, *, brief: bool = False
    ) -> Fit:
        """The final run, from the search's best optimum. A `brief` one is not polished."""
        return self._final_run(self._from_best(search), search, checkpoint, True, brief)

    def _from_best(self, search: Search) -> Problem:
        if search.best is None:
            raise TorchmixError(_ALL_FAILED)
        problem = self._on_all_data(at_defaults(self.template, search.problem.sizes))
        search.problem.restore(search.best.state)
        copy_parameters(search.problem.density, problem.density)
        if self.collective.size > 1:  # every process must continue from the very same numbers
            first = self.collective.gather([value.cpu() for value in problem.state()])[0]
            problem.restore(value.to(problem.density.like.device) for value in first)
        return problem

    def _problem(
        self,
        density: MixtureDensity,
        dataset: Dataset,
        collective: Collective,
        single: bool = False,
    ) -> Problem:
        dtype = torch.float32 if single else self.settings.precision
        problem = Problem(density, dataset, dtype, collective, self.settings.classification)
        if single and not all(solver.single_precision for solver in problem.solvers):
            return self._problem(density, dataset, collective)
        return problem.prepare()

    def _on_all_data(self, density: MixtureDensity) -> Problem:
        return self._problem(density, self.dataset, self.collective)

    def _checkpoint(self, init: Any) -> Checkpoint | None:
        """Open the checkpoint, and take over its seed and the frozen facts that its state needs."""
        settings = self.settings
        if settings.checkpoint is None:
            return None
        start = init.probabilities if isinstance(init, Fit) else init
        identity = fingerprint(
            self.dataset.layout,
            repr(wrap(self.template)),
            {**recorded(settings), "max_iter": None},  # a resumed fit may run longer
            None if init is None else aligned(start, self.table.units.index).astype(str),
        )
        checkpoint = Checkpoint(settings.checkpoint, identity, self.seed, self.collective)
        self.seed = checkpoint.header["seed"]
        if not checkpoint.has_run:
            return checkpoint
        if "frozen" in checkpoint.saved:
            thaw_saved(self.template, checkpoint.saved["frozen"])
        else:
            problem = self._on_all_data(at_defaults(self.template))
            thaw(self.template, _format_1.frozen_facts(checkpoint, problem))
        del self.whole  # its totals are on the old scale
        self.dataset = encode(self.template, self.dataset.layout)
        agree_on_completeness(self.dataset, self.collective)
        return checkpoint

    def _start_from(self, problem: Problem, init: Any) -> None:
        density = problem.density
        if isinstance(init, Fit):
            if _form(init._density) == _form(density):
                copy_parameters(init._density, density)
                return
            init = init.predict(Profiles(self.table), preprocess=False).probabilities.to_numpy()
        by_unit = aligned(init, self.table.units.index)
        start_from(problem, given_start(by_unit, density, self.dataset.layout, self.collective), 1)

    def _final_run(
        self,
        problem: Problem,
        search: Search | None,
        checkpoint: Checkpoint | None,
        by_weight: bool,
        brief: bool = False,
    ) -> Fit:
        settings = self.settings
        rules = replace(self.rules, tol=_BRIEF_TOL, accelerate=False) if brief else self.rules
        account = {} if search is None else search.account()
        loop = Loop(problem, rules)
        of_nodes = []

        def after_each(loop: Loop) -> bool:
            due = len(loop.running) and loop.iteration % settings.checkpoint_every == 0
            if checkpoint is not None and due:
                checkpoint.save(loop, account)
            self.bar.say(f"iteration {loop.iteration - 1}")
            return bool(loop.history and settings.callbacks) and call_back(settings.callbacks, loop)

        try:
            if checkpoint is not None and checkpoint.has_run:
                account = checkpoint.restore(loop)
            elif not self.interrupted:
                if settings.batch_size is not None:
                    self.bar.say("mini-batches")
                    generator = np.random.default_rng([self.seed, 1, self.collective.rank])
                    run_stepwise(problem, settings.batch_size, settings.epochs, generator)
                of_nodes = calibrate(problem, rules)
                loop = Loop(problem, rules)
            if not self.interrupted:
                with problem.on_cores():
                    loop.run(after_each)
        except KeyboardInterrupt:
            self.interrupted = True
        if not loop.endings:
            loop.stop("interrupted")
        ending = loop.endings[0]
        if ending.reason == "failed":
            raise TorchmixError(_ALL_FAILED)
        problem.restore(ending.state)
        record = Record(
            stop_reason=ending.reason,
            history=loop.history,
            requested=problem.density.n_components,
            settings={**recorded(settings), "seed": self.seed, "tol": rules.tol},
            search=account | ({"brief": 1} if brief else {}),
            warnings=self.notes + _notes.of_search(account, brief) + of_nodes,
            forgone=0.0 if search is None else search.found.forgone_gain(),
        )
        with problem.on_cores():
            return conclude(
                problem, ending.sizes, self.table, record, self.rules.min_weight, by_weight
            )


def _form(density: MixtureDensity) -> str:
    """Two models of one form give their parameters the same meaning."""
    return repr(wrap(density)) + serial.dumps(saved_tree(density))
