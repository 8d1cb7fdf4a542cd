"""One model on one data set: freezing, the search, and the final run on all the data."""

from __future__ import annotations

import secrets
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core import serial
from .._core.collective import ALONE, Collective
from .._core.errors import TorchmixError, TorchmixWarning
from ..data._profiles import Profiles
from ..data._table import Table
from ..design._blocks import Dataset
from ..design._order import pilot_table
from ..mixture._model import Mixture, wrap
from ..mixture._parts import Parts
from ..mixture._seeding import Seeder
from ..mixture._sweep import Sweep
from ..results._fit import Fit
from ..results._record import Record
from . import _format_1, _notes
from ._bar import Bar
from ._checkpoint import Checkpoint, fingerprint
from ._given import aligned, given_start
from ._loop import Loop, Rules, default_min_weight
from ._outcome import conclude
from ._search import Search, typical_width
from ._settings import Iteration, Settings, recorded, resolve_device
from ._stepwise import run_stepwise

# The search runs on a pilot sample of about this many scratch elements, within these sizes.
_PILOT_ELEMENTS, _PILOT_UNITS = 250_000, (2_000, 10_000)


class Fitter:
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
        self.settings, self.bar, self.collective = settings, bar, collective
        self.table = table = replace(table, values=table.values.detach())
        self.seed = collective.gather(
            secrets.randbelow(2**32) if settings.seed is None else settings.seed
        )[0]
        self.template = parts = model.fresh()._parts
        parts.like = parts.like.to(resolve_device(settings.device))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TorchmixWarning)
            self.dataset = parts.freeze(table, collective)
        self.notes = [str(w.message) for w in caught if w.category is TorchmixWarning]
        self.notes += _notes.of_data(parts, table)
        counts = collective.gather(self.dataset.layout.n_units)
        if not all(counts):
            raise TorchmixError(f"Process {counts.index(0)} has no unit with a usable value.")
        least = settings.min_weight
        least = default_min_weight(sum(counts)) if least is None else least
        accelerate = (
            settings.tol > 0 if settings.accelerate == "auto" else bool(settings.accelerate)
        )
        self.rules = Rules(settings.tol, settings.max_iter, least, accelerate)
        self.interrupted = False

    def sweep(self, parts: Parts, dataset: Dataset, collective: Collective = ALONE) -> Sweep:
        return Sweep(
            parts, dataset, self.settings.precision, collective, self.settings.classification
        ).prepare()

    @cached_property
    def pilot(self) -> tuple[Dataset, Seeder]:
        parts = self.template
        width = typical_width(Sweep(parts, self.dataset, collective=self.collective))
        size = max(int(np.clip(_PILOT_ELEMENTS // width, *_PILOT_UNITS)), 100 * parts.n_components)
        generator = np.random.default_rng([self.seed, 0])
        dataset = parts.dataset(pilot_table(self.dataset, size, generator, self.collective))
        if self.collective.size > 1:
            parts.verify(dataset)
        return dataset, Seeder(parts, dataset)

    def new_search(self, sizes: Sequence[int]) -> Search:
        dataset, seeder = self.pilot
        parts = self.template.copy(components=sizes)
        seeder.check_distinct(parts.n_components - parts.mixing.n_noise)
        generator = np.random.default_rng([self.seed, *sizes])
        return Search(
            self.sweep(parts, dataset), seeder, self.settings, self.rules, generator, self.bar.say
        )

    def fit(self, init: Any) -> Fit:
        checkpoint = self._checkpoint(init)
        if init is None and not (checkpoint and checkpoint.has_run):
            search = self.new_search(self.template.sizes)
            try:
                search.explore()
            except KeyboardInterrupt:
                if search.best is None:
                    raise
                self.interrupted = True
            return self.finish(search, checkpoint)
        sweep = self.sweep(self.template, self.dataset, self.collective)
        if not (checkpoint and checkpoint.has_run):
            self._start_from(sweep, init)
        return self._run(sweep, {}, checkpoint, by_weight=init is None)

    def _checkpoint(self, init: Any) -> Checkpoint | None:
        """Open the checkpoint, and take over its seed and the frozen facts that its state needs."""
        settings, layout = self.settings, self.dataset.layout
        if settings.checkpoint is None:
            return None
        start = init.probabilities if isinstance(init, Fit) else init
        identity = fingerprint(
            layout,
            repr(wrap(self.template)),
            {**recorded(settings), "max_iter": None},  # a resumed fit may run longer
            None if init is None else aligned(start, self.table.units.index).astype(str),
        )
        checkpoint = Checkpoint(settings.checkpoint, identity, self.seed, self.collective)
        self.seed = checkpoint.header["seed"]
        if checkpoint.has_run:
            frozen = checkpoint.saved.get("frozen") or _format_1.frozen_facts(
                checkpoint, self.sweep(self.template.copy(), self.dataset, self.collective)
            )
            self.template.thaw(frozen)
            complete, self.dataset = self.dataset.complete, self.template.encode(layout)
            self.dataset.complete = complete
        return checkpoint

    def _start_from(self, sweep: Sweep, init: Any) -> None:
        parts = sweep.parts
        if isinstance(init, Fit):
            earlier = init._parts
            if repr(wrap(earlier)) == repr(wrap(parts)) and serial.dumps(
                earlier.frozen_tree()
            ) == serial.dumps(parts.frozen_tree()):
                parts.adopt(earlier)
                return
            init = init.predict(Profiles(self.table), preprocess=False).probabilities.to_numpy()
        given = given_start(
            aligned(init, self.table.units.index), parts, self.dataset.layout, self.collective
        )
        sweep.start_from(given, 1)

    def finish(self, search: Search, checkpoint: Checkpoint | None = None) -> Fit:
        if search.best is None:
            raise TorchmixError(_ALL_FAILED)
        sweep = self.sweep(
            self.template.copy(components=search.sweep.sizes), self.dataset, self.collective
        )
        search.sweep.restore(search.best.state)
        sweep.parts.adopt(search.sweep.parts)
        if self.collective.size > 1:  # every process must continue from the very same numbers
            first = self.collective.gather([value.cpu() for value in sweep.state()])[0]
            sweep.restore(value.to(sweep.parts.like.device) for value in first)
        forgone = max(search.forgone - search.best.log_likelihood, 0.0)
        return self._run(sweep, search.account(), checkpoint, by_weight=True, forgone=forgone)

    def _run(
        self,
        sweep: Sweep,
        account: dict[str, int],
        checkpoint: Checkpoint | None,
        by_weight: bool,
        forgone: float = 0.0,
    ) -> Fit:
        settings, requested = self.settings, sweep.parts.n_components
        resumed = checkpoint is not None and checkpoint.has_run
        loop = Loop(sweep, self.rules)

        def after_each(loop: Loop) -> bool:
            if (
                checkpoint is not None
                and len(loop.at.start)
                and loop.iteration % settings.checkpoint_every == 0
            ):
                checkpoint.save(loop, account)
            self.bar.say(f"iteration {loop.iteration - 1}")
            return bool(loop.history and settings.callbacks) and self._call_back(loop)

        try:
            if checkpoint is not None and resumed:
                account = checkpoint.restore(loop)
            elif settings.batch_size is not None and not self.interrupted:
                self.bar.say("mini-batches")
                run_stepwise(
                    sweep,
                    settings.batch_size,
                    settings.epochs,
                    np.random.default_rng([self.seed, 1, self.collective.rank]),
                )
                loop = Loop(sweep, self.rules)
            if not self.interrupted:
                loop.run(after_each)
        except KeyboardInterrupt:
            self.interrupted = True
        if not loop.endings:
            loop.stop("interrupted")
        ending = loop.endings[0]
        if ending.reason == "failed":
            raise TorchmixError(_ALL_FAILED)
        sweep.restore(ending.state)
        record = Record(
            ending.reason,
            loop.history,
            requested,
            {**recorded(settings), "seed": self.seed},
            account,
            warnings=self.notes,
            forgone=forgone,
        )
        return conclude(sweep, self.table, record, self.rules.min_weight, by_weight)

    def _call_back(self, loop: Loop) -> bool:
        sweep, accepted = loop.sweep, loop.accepted

        def model() -> Mixture:
            present = sweep.state()
            sweep.restore(accepted)
            parts = sweep.parts.clone()
            sweep.restore(present)
            return wrap(parts)

        reached, objective, count = loop.history[-1]
        shift = sweep.log_jacobian
        event = Iteration(len(loop.history), reached - shift, objective - shift, int(count), model)
        stop = any([callback(event) is True for callback in self.settings.callbacks])  # noqa: C419
        return any(self.collective.gather(stop))


_ALL_FAILED = (
    "No start reached a finite likelihood. Check the values for extreme outliers, use fewer "
    "components, or, for your own module, start it at parameters that suit the data."
)
