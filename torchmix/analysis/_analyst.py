"""From a plan to a verdict: the choice on a sample, then the fit of all units and its stability."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from .._core import cores
from .._core.errors import TorchmixError, concerning
from ..data._profiles import Profiles
from ..data._table import Table
from ..data._weights import ORIGINAL_ID
from ..fitting import _notes
from ..fitting._bar import Bar
from ..fitting._trainer import EMTrainer
from ..mixture._encoding import dataset_for
from ..mixture._freezing import freeze
from ..results._fit import Fit
from ..selection._bootstrap import stability_on
from ..selection._refit import bootstrap_rules
from ..training._settings import resolve_device
from . import _reasons
from ._candidates import Candidate, JointBuilder, JointCandidate, Models
from ._null import compare_with_null
from ._plan import Plan
from ._race import Race
from ._result import Analysis, comparison_table
from ._samples import complete_units, some_units
from ._trials import Trial, Trials

_UNITS = 3000  # on which the models are compared
_VALUES = 60_000
_LEAST_UNITS = 20
_LEAST_VALUES = 50
_LEAST_MEMBERS = 4.5
_SMALL_WEIGHT = 0.1
_RESAMPLES = 16
_DEAR_TOL = 1e-7
_SHOWN_BEYOND = 2  # K above the chosen one, in the figure of the splits


def _with_least_members(trainer: EMTrainer, units: int) -> EMTrainer:
    """A few outliers are no cluster."""
    least = min(_LEAST_MEMBERS / units, _SMALL_WEIGHT)
    given = trainer.min_weight
    return replace(trainer, min_weight=least if given is None else given, progress=False)


class Analyst:
    def __init__(
        self,
        builder: Models,
        simplest: Candidate,
        wanted: list[int] | None,
        trainer: EMTrainer,
        bar: Bar,
    ) -> None:
        self.builder = builder
        self.bar = bar
        self.reasons: list[str] = []
        self.real = False
        self.interrupted = False

        density = builder.model(simplest, 1)._density
        dataset = freeze(density, builder.table)
        n_units, n_values, _ = dataset.totals()
        self.decidable = n_units >= _LEAST_UNITS and n_values >= _LEAST_VALUES
        self.sizes = n_units, n_values
        complete = complete_units(dataset)
        dataset = dataset if complete is None else dataset_for(density, complete)
        sample = some_units(dataset, _UNITS, _VALUES, trainer.seed or 0)
        if len(sample) < n_units:
            self.reasons.append(_reasons.sampled(len(sample), n_units, complete is not None))
        self.trainer = _with_least_members(trainer, n_units)
        alone = _with_least_members(trainer, len(sample))
        alone = replace(alone, callbacks=(), devices=1, batch_size=None, epochs=EMTrainer.epochs)
        self.trials = Trials(builder, sample, alone, bar)
        values = n_values * len(sample) // n_units
        self.race = Race(self.trials, wanted or (None if self.decidable else [1]), values)

    def run(self) -> Analysis:
        try:
            with cores.by_block(resolve_device(self.trainer.device)):
                chosen = self.choose()
        except KeyboardInterrupt:
            if (so_far := self.race.chosen()) is None:
                raise
            self.interrupted = True
            chosen = so_far
        fit = self._fit_all(chosen)
        stability = None
        self.interrupted |= fit.stop_reason == "interrupted"
        if fit.n_components > 1 and self.decidable and not self.interrupted:
            try:
                stability = self._stability(fit, chosen.candidate.dear)
            except KeyboardInterrupt:
                self.interrupted = True
        return self._conclude(chosen, fit, stability)

    def choose(self) -> Trial:
        """Also sets `real`."""
        raise NotImplementedError

    def _winner(self) -> Trial:
        if (chosen := self.race.chosen()) is None:
            raise next(iter(self.trials.refused.values()), None) or TorchmixError(
                "No model could be fitted with these K. Ask for fewer components."
            )
        return chosen

    def _fit_all(self, chosen: Trial) -> Fit:
        self.bar.title = ""
        self.bar.say("fitting all units")
        model = self.builder.model(chosen.candidate, chosen.k)
        data = Profiles(self.builder.table)
        trainer = self.trainer
        if chosen.candidate.dear and trainer.tol == EMTrainer.tol:
            trainer = replace(trainer, tol=_DEAR_TOL)
        if self.interrupted:
            trainer = replace(trainer, max_iter=0, devices=1)
        if chosen.k == 1:
            return trainer.fit(model, data)
        of_sample = self.trials.as_fit(chosen)
        try:
            start = of_sample.predict(data).probabilities.to_numpy()
        except TorchmixError:  # the other units hold a category or a time that the sample lacks
            return trainer.fit(model, data)
        model = self.builder.model(chosen.candidate, of_sample.n_components)
        fit = trainer.fit(model, data, start)
        fit._record.search.update(of_sample._record.search, brief=0)
        fit._record.warnings.extend(_notes.of_search(fit._record.search, brief=False))
        return fit

    def _stability(self, fit: Fit, dear: bool) -> pd.DataFrame:
        self.bar.say("resampling")
        rules = replace(bootstrap_rules(fit), tol=1e-5, max_iter=30 if dear else 60, slow=1e-2)
        resamples, starts = (_RESAMPLES // 2, 0) if dear else (_RESAMPLES, 1)
        dataset = dataset_for(fit._density, self.trials.table)
        with cores.by_block(dataset.device):
            table = stability_on(fit, dataset, resamples, starts, self.trainer.seed, rules)
        return table.assign(stable=table["jaccard"] >= _reasons.JACCARD)

    def _conclude(self, chosen: Trial, fit: Fit, stability: pd.DataFrame | None) -> Analysis:
        clusters = fit.n_components
        entropy = fit.diagnostics().relative_entropy
        verdict = "overlapping" if clusters > 1 and (self.real or self.interrupted) else "none"
        if stability is not None:
            self.reasons.append(_reasons.stable(entropy, stability))
            if self.real and entropy >= _reasons.ENTROPY and stability["stable"].all():
                verdict = "separated"
        headline = _reasons.headline(verdict, clusters)
        if self.interrupted:
            headline = "Interrupted: there is no verdict."
            self.reasons.append(_reasons.INTERRUPTED)
        elif not self.decidable:
            headline = "Too few data to decide whether there are clusters."
            self.reasons.append(_reasons.too_small(*self.sizes))
        elif self.race.wanted == [1]:
            headline = "One population, as you asked. Clusters were not looked for."
        table = comparison_table(self.trials.all(), chosen, len(self.trials.table))
        return Analysis(
            fit,
            verdict,
            self.reasons,
            table,
            stability,
            headline,
            self.interrupted,
            self._labels(chosen, fit),
        )

    def _labels(self, chosen: Trial, fit: Fit) -> pd.DataFrame:
        """The sample's clusters at each K of the chosen model."""
        trials = [t for t in self.trials.of(chosen.candidate) if t.k <= chosen.k + _SHOWN_BEYOND]
        labels = pd.DataFrame({trial.k: self.trials.labels(trial) for trial in trials})
        units = self.trials.table.units
        ids = units[ORIGINAL_ID].loc[labels.index] if ORIGINAL_ID in units else labels.index
        labels[chosen.k] = fit.labels.reindex(ids).to_numpy()
        return labels[(labels >= 0).all(axis=1)]


def _simplest(plan: Plan) -> Candidate:
    return replace(plan.entrants[0], dependence="independent", transform="none")


class OutcomeAnalyst(Analyst):
    def __init__(self, plan: Plan, wanted: list[int] | None, trainer: EMTrainer, bar: Bar) -> None:
        super().__init__(plan.builder, _simplest(plan), wanted, trainer, bar)
        self.plan = plan
        self.reasons[:0] = plan.reasons

    def choose(self) -> Trial:
        race = self.race
        self.bar.title = "comparing models: "
        if not self.decidable:
            self.trials.glance(self.plan.entrants[0], race.wanted or [1])
            return self._winner()
        race.run(self.plan.entrants, self.plan.variations)
        chosen = self._winner()
        self.reasons += [_reasons.model(race, chosen), _reasons.count(race, chosen)]
        if chosen.k == 1:
            return chosen
        one_class = min((t for t in self.trials.all() if t.k == 1), key=lambda t: t.loss)
        if one_class.loss <= chosen.loss:
            self.reasons.append(_reasons.one_class_wins(chosen, one_class))
        else:
            self.bar.title = "testing the clusters: "
            test = compare_with_null(self.trials, chosen, one_class)
            self.real = test.real
            self.reasons.append(_reasons.tested(test))
        if self.real or race.wanted is not None:
            return chosen
        self.reasons.append(_reasons.fall_back(one_class))
        return one_class


class JointAnalyst(Analyst):
    """Each outcome is analysed alone first, for its model and for whether it has clusters.

    Within a class the outcomes are independent, so one population whose outcomes are correlated
    would also pass a joint test. The clusters are therefore real only if some outcome shows them.
    """

    def __init__(
        self,
        table: Table,
        plans: dict[str, Plan],
        wanted: list[int] | None,
        trainer: EMTrainer,
        bar: Bar,
    ) -> None:
        builder = JointBuilder(table, {name: plan.builder for name, plan in plans.items()})
        simplest = JointCandidate.of({name: _simplest(plan) for name, plan in plans.items()})
        super().__init__(builder, simplest, wanted, trainer, bar)
        counts = wanted if wanted == [1] else None
        self.alone = {n: OutcomeAnalyst(plan, counts, trainer, bar) for n, plan in plans.items()}

    def choose(self) -> Trial:
        members = {}
        for name, analyst in self.alone.items():
            with concerning(name):
                alone = analyst.choose()
            members[name] = alone.candidate
            self.reasons.append(_reasons.alone(name, analyst.plan.reasons, alone, analyst.real))
        candidate = JointCandidate.of(members)
        self.real = any(analyst.real for analyst in self.alone.values())
        self.bar.title = "all outcomes together: "
        if self.decidable and (self.real or self.race.wanted is not None):
            self.race.run_alone(candidate)
            self.reasons.append(_reasons.together(self.race, self._winner()))
        else:
            self.trials.glance(candidate, self.race.wanted or [1])
        if self.decidable and not self.real and self.race.wanted != [1]:
            self.reasons.append(_reasons.NONE_ALONE)
        return self._winner()
