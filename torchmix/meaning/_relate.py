"""Relating the classes to variables that the mixture did not see."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from .._core.errors import TorchmixError, listing, plural, warn, whole_number
from .._core.files import PathLike
from ..design._basis import condense, orthonormalizer
from ..design._formula import Formula
from ..inference._natural import normal_quantile
from ..means._base import INTERCEPT
from ..mixture._encoding import unit_weights
from ..results._fit import Fit
from ..selection._tests import TestResult
from ._three_step import Classification, Corrected, class_logits, class_means
from ._variables import Variables, as_columns
from ._variance import covariance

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
        test: The Wald test that the classes do not differ.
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
        reference: The class that those odds are against. The default is the last.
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
    if fit.n_components < 2:
        raise TorchmixError("The fit has one component, so there are no classes to compare.")
    variables = Variables(fit, data)
    if predictors is not None:
        last = fit.n_components - 1
        reference = last if reference is None else whole_number("reference", reference, 0, last)
        relation = _of_predictors(variables, predictors, reference, level)
    elif reference is not None or not isinstance(outcome, str):
        raise TorchmixError("outcome= is the name of one column, and takes no reference=.")
    else:
        (relation,) = of_outcomes(variables, [outcome], level)
    for note in relation.warnings:
        warn(note)
    return relation


def _classification(variables: Variables) -> tuple[Classification, list[str]]:
    fit = variables.fit
    usable = variables.usable
    weights = None
    if fit._density.frozen.weighting is not None:
        weights = unit_weights(fit._density, fit._data(None))
    weights = np.ones(len(usable)) if weights is None else weights
    posterior = fit._probabilities()
    classes = Classification(posterior[usable], fit._scores.labels[usable], weights[usable])
    if not np.linalg.svd(classes.error_rates(), compute_uv=False)[-1] > _LEAST_SINGULAR_VALUE:
        raise TorchmixError(
            "The labels cannot tell the classes apart: one is the likeliest for no unit, or two "
            "are nearly the same. Fit fewer components."
        )
    if (entropy := fit.diagnostics().relative_entropy) >= _LOW_ENTROPY:
        return classes, []
    return classes, [f"At a relative entropy of {entropy:.2f}, the correction is unreliable."]


def _notes_on(variables: Variables, names: list[str], seen: np.ndarray) -> list[str]:
    notes = []
    if not seen.all():
        notes.append(
            f"Left out {plural(int((~seen).sum()), 'unit')} with missing {listing(names)}."
        )
    if used := variables.in_the_model(names):
        notes.append(
            f"The mixture itself uses {listing(used)}, which the correction assumes that it does "
            "not. Read its effect from fit.parameters()."
        )
    return notes


def _require_each_label(classes: Classification, seen: np.ndarray, names: list[str]) -> None:
    if (absent := ~classes.indicators[seen].any(0)).any():
        raise TorchmixError(
            f"No unit of component {int(absent.argmax())} has a value of {listing(names)}, so the "
            "classes cannot be compared."
        )


def of_outcomes(variables: Variables, names: Sequence[str], level: float) -> list[Relation]:
    """Several share one pass over the data."""
    classes, common_notes = _classification(variables)
    count = variables.fit.n_components
    columns = [as_columns(variables[name], name) for name in names]
    for name, (values, _) in zip(names, columns, strict=True):
        _require_each_label(classes, ~np.isnan(values[:, 0]), [name])
    each = [class_means(classes, values, classes.error_rates()) for values, _ in columns]
    estimates, by_weight, by_rate, _ = zip(*each, strict=True)
    joined = Corrected(np.concatenate(estimates), np.hstack(by_weight), np.concatenate(by_rate))
    matrix, note = covariance(variables.fit, classes, joined)
    relations = []
    first = 0
    for name, (values, levels), own in zip(names, columns, estimates, strict=True):
        where = slice(first, first := first + len(own))
        table = pd.MultiIndex.from_product([levels, range(count)], names=["level", "component"])
        table = _with_limits(table.to_frame(False), own, matrix[where, where], level)
        table["uncorrected"] = class_means(classes, values, np.eye(count)).estimates
        seen = ~np.isnan(values[:, 0])
        notes = [*common_notes, *filter(None, [note]), *_notes_on(variables, [name], seen)]
        shares = bool(np.isin(values[seen], [0, 1]).all())
        if shares:
            table[["lower", "upper"]] = table[["lower", "upper"]].clip(0, 1)
        if shares and not table["estimate"].between(-1e-9, 1 + 1e-9).all():
            notes.append(
                f"A corrected proportion of {name!r} lies beyond 0 or 1: it is near that end."
            )
        differences = np.kron(np.eye(len(levels)), np.diff(np.eye(count), axis=0))
        test = _wald(differences @ own, differences @ matrix[where, where] @ differences.T)
        kept = ["component", *["level"] * (levels != [""]), *table.columns[2:]]
        title = f"{'Proportion' if shares else 'Mean'} of {name}"
        relations.append(Relation(table[kept], test, notes, title))
    return relations


def _of_predictors(variables: Variables, text: str, reference: int, level: float) -> Relation:
    classes, notes = _classification(variables)
    formula = Formula(text)
    frame = pd.DataFrame({name: variables[name] for name in formula.columns})
    if not formula.columns:
        raise TorchmixError(f"predictors={text!r} names no column.")
    seen = frame.notna().all(axis=1).to_numpy()
    _require_each_label(classes, seen, formula.columns)
    facts = formula.freeze(frame[seen])
    if facts.names[:1] != [INTERCEPT] or len(facts.names) == 1:
        raise TorchmixError(f"predictors={text!r} needs its intercept, and a term that varies.")
    columns = condense(partial(formula.design, frozen=facts), frame[seen], classes.weights[seen])
    transform = orthonormalizer(columns, facts.names, f"predictors={text!r}")
    design = np.zeros((len(seen), len(transform)))
    design[seen] = formula.design(frame[seen], facts) @ transform
    count = variables.fit.n_components
    corrected = class_logits(classes, design, classes.error_rates(), reference)
    inner, note = covariance(variables.fit, classes, corrected)
    notes += [*filter(None, [note]), *_notes_on(variables, formula.columns, seen)]
    if corrected.infinite:
        inner = inner * np.nan
        notes.append(
            "Some odds ratios are zero or infinite: once corrected, the predictors rule a class "
            "out for some units. No standard error is valid. Use fewer terms, levels or components."
        )
    to_user = np.kron(np.eye(count - 1), transform)
    estimates = to_user @ corrected.estimates
    matrix = to_user @ inner @ to_user.T
    others = np.delete(np.arange(count), reference)
    table = pd.MultiIndex.from_product([others, facts.names], names=["component", "name"])
    table = _with_limits(table.to_frame(False), estimates, matrix, level)
    with np.errstate(over="ignore"):
        table["odds_ratio"] = np.exp(estimates)
    table["p_value"] = special.chdtrc(1, (estimates / table["std_error"]) ** 2)
    table["uncorrected"] = (
        to_user @ class_logits(classes, design, np.eye(count), reference).estimates
    )
    slopes = (table["name"] != INTERCEPT).to_numpy()
    test = _wald(estimates[slopes], matrix[np.ix_(slopes, slopes)])
    return Relation(table, test, notes, f"Log odds of each class against class {reference}")


def _with_limits(
    keys: pd.DataFrame, estimates: np.ndarray, matrix: np.ndarray, level: float
) -> pd.DataFrame:
    errors = np.sqrt(np.diag(matrix).clip(0))
    reach = normal_quantile(level) * errors
    return keys.assign(
        estimate=estimates, std_error=errors, lower=estimates - reach, upper=estimates + reach
    )


def _wald(estimates: np.ndarray, matrix: np.ndarray) -> TestResult:
    """That all are zero. Proportions that add up to one count once less."""
    scale = np.sqrt(np.diag(matrix).clip(0))
    varied = scale > 1e-12 * np.abs(scale).max(initial=0)
    if not varied.any():
        return TestResult(np.nan, np.nan, 0)
    scale = scale[varied]
    sizes, axes = np.linalg.eigh(matrix[np.ix_(varied, varied)] / np.outer(scale, scale))
    kept = sizes > 1e-9
    statistic = float(((estimates[varied] / scale @ axes[:, kept]) ** 2 / sizes[kept]).sum())
    return TestResult(statistic, float(special.chdtrc(kept.sum(), statistic)), int(kept.sum()))
