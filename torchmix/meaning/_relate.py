"""Relating the classes to variables that the mixture did not see."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._core.errors import TorchmixError, listing, warn
from .._core.files import PathLike
from ..design._basis import condense, orthonormalizer
from ..design._formula import Formula
from ..io._cells import as_array
from ..means._base import INTERCEPT
from ..mixture._encoding import unit_weights
from ..results._fit import Fit
from ..selection._tests import TestResult
from ._three_step import Classification, Corrected, class_logits, class_means
from ._variables import Variables, as_columns
from ._variance import covariances, variance_weights
from ._wald import SPARSE, as_proportions, wald, with_limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_SINGULAR_VALUE = 1e-3  # of the error rates
_LOW_ENTROPY = 0.4


@dataclass(frozen=True, repr=False, eq=False)
class Relation:
    """The result of `relate`.

    Attributes:
        table: `estimate`, `std_error` and limits by component, with the hard labels' figure as
            `uncorrected`. For predictors the estimates are log odds ratios.
        test: The chi-squared test that the classes do not differ.
        warnings: What was left out or found suspect.
    """

    table: pd.DataFrame
    test: TestResult
    warnings: list[str]
    _title: str

    def plot(self, path: PathLike | None = None) -> Figure:
        """The estimates with their intervals, beside the uncorrected ones."""
        return import_module("torchmix.report._meaning").plot_relation(self, path)

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.4g}".format)
        return f"{self._title}\n{table}\n{self._test_in_words()}"

    def _p_value(self) -> str:
        return "p < 1e-300" if self.test.p_value < 1e-300 else f"p = {self.test.p_value:.2g}"

    def _test_in_words(self) -> str:
        test = self.test
        return f"Overall: chi-squared {test.statistic:.4g} on {test.df:g} df, {self._p_value()}"


def relate(
    fit: Fit,
    outcome: str | None = None,
    predictors: str | None = None,
    *,
    data: pd.DataFrame | None = None,
    reference: int | None = None,
    level: float = 0.95,
) -> Relation:
    """Compare the classes, corrected for misclassification. The fit's weights apply.

    Given its class, a unit's variable must be independent of the values that were clustered.

    Args:
        fit: A fit with two or more components.
        outcome: A column of the units. Numbers get a mean for each class, and text proportions.
        predictors: Or a formula of such columns, for the odds of each class.
        data: Further columns, indexed by id.
        reference: The class that those odds are against. The default is the last that is not noise.
        level: Of the confidence intervals.

    Example:
        >>> import torchmix as tm
        >>> model = tm.Mixture(tm.Gaussian(2, tm.means.Polynomial(1)))
        >>> fit = tm.EMTrainer(seed=0).fit(model, tm.simulate.dropout(200))
        >>> tm.relate(fit, outcome="smoker").table.columns.tolist()
        ['component', 'estimate', 'std_error', 'lower', 'upper', 'uncorrected']
    """
    if not isinstance(fit, Fit):
        raise TorchmixError("relate takes a Fit, such as selection.best or analysis.best.")
    if (outcome is None) == (predictors is None):
        raise TorchmixError("Give either outcome= or predictors=.")
    if fit.n_components - fit._density.mixing.n_noise < 2:
        raise TorchmixError("The fit has one component, so there are no classes to compare.")
    variables = Variables(fit, data)
    if predictors is not None:
        relation = _of_predictors(variables, predictors, reference, level)
    elif reference is not None or not isinstance(outcome, str):
        raise TorchmixError("outcome= is the name of one column, and takes no reference=.")
    else:
        (relation,) = of_outcomes(variables, [Outcome.of(variables, outcome)], level)
    for note in relation.warnings:
        warn(note)
    return relation


def _classification(variables: Variables, seen: np.ndarray, names: list[str]) -> Classification:
    """Without a noise component that holds no unit."""
    fit = variables.fit
    usable = variables.usable
    weights = np.ones(len(usable))
    if fit._density.frozen.weighting is not None:
        weights = np.asarray(unit_weights(fit._density, fit._data(None)))
    labels = fit._scores.labels[usable]
    noise = fit._density.mixing.noise.cpu().numpy()
    components = np.flatnonzero(~noise | (np.bincount(labels, minlength=len(noise)) > 0))
    posterior = fit._probabilities()[usable][:, components]
    labels = np.searchsorted(components, labels)
    classes = Classification(components, posterior, labels, weights[usable] * seen)
    if (lacking := classes.indicators.any(0) & ~classes.indicators[seen].any(0)).any():
        raise TorchmixError(
            f"No unit of component {components[lacking.argmax()]} has a value of {listing(names)}, "
            "so the classes cannot be compared."
        )
    if not np.linalg.svd(classes.error_rates(), compute_uv=False)[-1] > _LEAST_SINGULAR_VALUE:
        raise TorchmixError(
            "The labels cannot tell the classes apart: one is the likeliest for no unit, or two "
            "are nearly the same. Fit fewer components."
        )
    return classes


def _of_entropy(fit: Fit) -> list[str]:
    entropy = fit.diagnostics().relative_entropy
    note = f"At a relative entropy of {entropy:.2f}, the correction is unreliable."
    return [note] * (entropy < _LOW_ENTROPY)


class Outcome(NamedTuple):
    name: str
    values: np.ndarray  # [n, c]
    levels: list[str]
    corrected: Corrected

    @classmethod
    def of(cls, variables: Variables, name: str) -> Outcome:
        column = variables[name]
        classes = _classification(variables, column.notna().to_numpy(), [name])
        values, levels = as_columns(column)
        return cls(name, values, levels, class_means(classes, values, classes.error_rates()))


def of_outcomes(variables: Variables, outcomes: Sequence[Outcome], level: float) -> list[Relation]:
    """Several share one pass over the data."""
    matrices, notes = covariances(variables.fit, [outcome.corrected for outcome in outcomes])
    notes = _of_entropy(variables.fit) + notes
    pairs = zip(outcomes, matrices, strict=True)
    return [_of_outcome(variables, outcome, matrix, notes, level) for outcome, matrix in pairs]


def _of_outcome(
    variables: Variables, outcome: Outcome, matrix: np.ndarray, notes: list[str], level: float
) -> Relation:
    name, values, levels, (classes, estimates, *_) = outcome
    count = len(classes.components)
    seen = classes.weights > 0
    notes = notes + variables.notes_on([name], seen)
    keys = pd.MultiIndex.from_product([levels, classes.components], names=["level", "component"])
    table = with_limits(keys.to_frame(False), estimates, matrix, level)
    table["uncorrected"] = class_means(classes, values, np.eye(count)).estimates
    # The covariance of the means of a variable of variance one that does not depend on the class.
    shares = classes.shares(classes.error_rates())
    counted = variance_weights(variables.fit, classes)
    spread = (shares.T * counted) @ shares
    counts = 1 / np.diag(spread)
    proportions = bool(np.isin(values, [0, 1]).all())
    if proportions:
        # An empty cell has no variance of its own, so the test takes that of all classes together.
        pooled = np.average(values, 0, classes.weights)
        matrix = np.kron(np.diag(pooled) - np.outer(pooled, pooled), spread)
        table = as_proportions(table, np.tile(counts, len(levels)), level)
        notes += _of_proportions(name, estimates, np.outer(np.minimum(pooled, 1 - pooled), counts))
    elif (few := np.bincount(classes.labels[seen], minlength=count) < SPARSE).any():
        table.loc[few, ["std_error", "lower", "upper"]] = np.nan
        matrix = matrix * np.nan
        notes.append(
            f"Component {classes.components[few.argmax()]} has under {SPARSE:g} units with a value "
            f"of {name!r}, too few for a standard error or a test."
        )
    differences = np.kron(np.eye(len(levels)), np.diff(np.eye(count), axis=0))
    test = wald(differences @ estimates, differences @ matrix @ differences.T)
    columns = ["component", *["level"] * (levels != [""]), *table.columns[2:]]
    return Relation(
        table[columns], test, notes, f"{'Proportion' if proportions else 'Mean'} of {name}"
    )


def _of_proportions(name: str, estimates: np.ndarray, expected: np.ndarray) -> list[str]:
    notes = []
    if (np.abs(estimates - 0.5) > 0.505).any():
        notes.append(f"A corrected proportion of {name!r} lies beyond 0 or 1: it is near that end.")
    if (expected < SPARSE).mean() > 0.2:
        notes.append(f"Many classes expect under five units at a level of {name!r}, so p is rough.")
    return notes


def _of_predictors(
    variables: Variables, text: str, reference: int | None, level: float
) -> Relation:
    formula = Formula(text)
    if not formula.columns:
        raise TorchmixError(f"predictors={text!r} names no column.")
    frame = pd.DataFrame({name: as_array(variables[name]) for name in formula.columns})
    seen = frame.notna().all(axis=1).to_numpy()
    classes = _classification(variables, seen, formula.columns)
    components = classes.components.tolist()
    reference = variables.fit._density.mixing.reference if reference is None else reference
    if isinstance(reference, bool) or reference not in components:
        raise TorchmixError(
            f"reference must be one of the classes {components}, not {reference!r}."
        )
    facts = formula.freeze(frame[seen])
    if facts.names[:1] != [INTERCEPT] or len(facts.names) == 1:
        raise TorchmixError(f"predictors={text!r} needs its intercept, and a term that varies.")
    columns = condense(partial(formula.design, frozen=facts), frame[seen], classes.weights[seen])
    transform = orthonormalizer(columns, facts.names, f"predictors={text!r}")
    design = np.zeros((len(seen), len(transform)))
    design[seen] = formula.design(frame[seen], facts) @ transform
    logits = partial(class_logits, classes, design, reference=components.index(reference))
    corrected = logits(classes.error_rates())
    (inner,), notes = covariances(variables.fit, [corrected])
    notes = _of_entropy(variables.fit) + notes + variables.notes_on(formula.columns, seen)
    if corrected.infinite:
        inner = inner * np.nan
        notes.append(
            "Some odds ratios are zero or infinite: once corrected, the predictors rule a class "
            "out for some units. No standard error is valid. Use fewer terms, levels or components."
        )
    others = [k for k in components if k != reference]
    to_user = np.kron(np.eye(len(others)), transform)
    estimates = to_user @ corrected.estimates
    matrix = to_user @ inner @ to_user.T
    keys = pd.MultiIndex.from_product([others, facts.names], names=["component", "name"])
    table = with_limits(keys.to_frame(False), estimates, matrix, level)
    with np.errstate(over="ignore"):
        table["odds_ratio"] = np.exp(estimates)
    table["p_value"] = special.chdtrc(1, (estimates / table["std_error"]) ** 2)
    table["uncorrected"] = to_user @ logits(np.eye(len(components))).estimates
    slopes = (table["name"] != INTERCEPT).to_numpy()
    test = wald(estimates[slopes], matrix[np.ix_(slopes, slopes)])
    return Relation(table, test, notes, f"Log odds of each class against class {reference}")
