"""Likelihood-ratio tests."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import special

from .._core.errors import TorchmixError, warn, whole_number
from ..data._follow_up import ENTRY
from ..data._profiles import Profiles
from ..data._table import TIME, Table, concatenate
from ..data._weights import spelled_out
from ..design._order import fingerprints
from ..design._scaling import Scaling
from ..em._dropping import default_min_weight
from ..em._evaluation import all_log_joints
from ..em._loop import Rules
from ..em._problem import Problem
from ..em._start import start_from
from ..mixture._complexity import varied_group
from ..mixture._copies import at_defaults, copy_parameters
from ..mixture._encoding import dataset_for
from ..mixture._margins import Margin, events, margin_tables
from ..results._fit import Fit
from ..training._moves import propose, with_gap
from ..training._seeding import Seeder
from ._draws import drawn_like
from ._refit import BATCH_ELEMENTS, best_of_each, bootstrap_rules, refitting, usable_data


@dataclass(frozen=True)
class TestResult:
    statistic: float  # twice the gain in log-likelihood
    p_value: float
    df: float | None = None
    null_statistics: np.ndarray | None = field(default=None, repr=False)


def likelihood_ratio_test(smaller: Fit, larger: Fit) -> TestResult:
    """The chi-squared test of a model against one that contains it, with the same K.

    It is conservative if the smaller model lies on a boundary of the larger, as for a variance.
    """
    _refuse_pseudo_likelihoods(smaller, larger)
    if not _same_data(smaller, larger):
        raise TorchmixError(
            "The two fits are of different data, so their likelihoods cannot be compared."
        )
    groups = [group for fit in (smaller, larger) for group in fit._density.groups]
    if len({frozenset(part.atoms() for part in group.parts()) for group in groups}) > 1:
        raise TorchmixError("Censored can be tested only against Censored with the same bounds.")
    if any(fit._record.settings["classification"] for fit in (smaller, larger)):
        warn("Classification EM does not maximise the likelihood, so this p-value is not valid.")
    if smaller.n_components != larger.n_components:
        raise TorchmixError(
            "The chi-squared distribution does not hold between different K. Use tm.bootstrap_test."
        )
    if (df := larger.n_parameters - smaller.n_parameters) <= 0:
        raise TorchmixError("The second fit must have more parameters than the first.")
    statistic = 2 * (larger.log_likelihood - smaller.log_likelihood)
    if statistic < -1e-3:
        warn(
            "The larger model fits worse: it is at a local optimum, or the models are not nested. "
            "Try init=smaller."
        )
    return TestResult(statistic, float(special.chdtrc(df, max(statistic, 0))), df)


def _refuse_pseudo_likelihoods(*fits: Fit) -> None:
    if any(fit._sampled for fit in fits):
        raise TorchmixError(
            "Sampling weights give a pseudo-likelihood, for which likelihood-ratio tests do not "
            "hold. Use the Wald tests of fit.contrast and fit.parameters, or BIC as a rough guide."
        )


def _same_data(*fits: Fit) -> bool:
    first, second = (fit._views for fit in fits)
    if any(fit._density.outcomes for fit in fits):
        alike = set(first) == set(second) and _same_follow_up(*fits)
        sized = len({(f._scores.n_units, f._scores.n_values) for f in fits}) == 1
        return alike and sized and all(_same_values(first[name], second[name]) for name in first)
    return _same_values(*fits)


def _same_follow_up(*fits: Fit) -> bool:
    """Without their data, by the times that the models remember."""

    def marks(fit: Fit, event: str) -> np.ndarray:
        if any(each._table is None for each in fits):
            return np.asarray(Margin(fit._density, event).frozen.times)
        table = margin_tables(fit._density, fit._data(None))[event]
        times = table.column(TIME) + np.e * table.column(ENTRY)
        return np.sort(times * (1 + np.pi * table.values.cpu().numpy()))

    if set(events(fits[0]._density)) != set(events(fits[1]._density)):
        return False
    pairs = ([marks(fit, event) for fit in fits] for event in events(fits[0]._density))
    return all(a.shape == b.shape and np.allclose(a, b, equal_nan=True) for a, b in pairs)


def _same_values(*fits: Fit) -> bool:
    facts = [(f._scores.n_units, f._scores.n_values, f._density.frozen.steps) for f in fits]
    centers = [fit._density.frozen.scaling.center for fit in fits]
    if facts[0] != facts[1] or not np.allclose(centers[0], centers[1]):
        return False
    if any(fit._table is None for fit in fits):
        scalings = [fit._density.frozen.scaling for fit in fits]
        recentered = any(each.scales is not None and not np.ptp(each.scales) for each in scalings)
        if not (recentered or np.isclose(scalings[0].scale, scalings[1].scale)):
            return False
        warn("A fit was saved without its data, so it was not checked that both have the same.")
        return True
    first, second = (
        np.sort(fingerprints(dataset_for(fit._density, fit._data(None)).layout, Scaling()))
        for fit in fits
    )
    return np.allclose(first, second, rtol=1e-6, atol=1e-6 * np.ptp(first))


@torch.no_grad()
def bootstrap_test(
    fit: Fit, replicates: int = 99, *, starts: int = 8, seed: int | None = 0
) -> TestResult:
    """The parametric bootstrap test of the fit's K components against K + 1.

    The data and every sample drawn from the fit are treated alike: K is refitted from the fit's
    parameters, and K + 1 from `starts` splits and re-seeds of that. A stronger search on the data
    alone would make the test too liberal. Samples are rounded and standardised if the data were,
    and refitted by classification EM if the fit was.
    """
    whole_number("replicates", replicates)
    whole_number("starts", starts)
    generator = np.random.default_rng(seed)
    _refuse_pseudo_likelihoods(fit)
    dataset = usable_data(fit, spelled_out(fit._data(None)))
    data = Profiles(dataset.layout.table)
    n_units = dataset.layout.n_units
    # Samples are laid end to end, and each start counts only its own. That is quadratic in the
    # batch, and pays while the data are too small to fill a pass.
    cost = n_units * Problem(fit._density, dataset).unit_cost() * starts
    batch = int(np.clip(math.sqrt(BATCH_ELEMENTS / 8 / cost), 1, 8))
    min_weight = fit._record.settings["min_weight"]
    rules = bootstrap_rules(fit, default_min_weight(n_units) if min_weight is None else min_weight)
    if data._table.source.get("filtered"):
        warn(
            "The data are the most variable of more units, and the samples cannot be chosen in "
            "that way. The choice alone can look like another component, so the p-value may be "
            "too small."
        )

    found: list[float] = []
    for begin in range(0, replicates + 1, batch):
        numbers = range(begin, min(begin + batch, replicates + 1))
        samples = [
            drawn_like(fit._density, data._table, generator) if i else data._table for i in numbers
        ]
        found += _statistics(fit, samples, starts, rules, generator).tolist()
    observed = found[0]
    null = np.array(found[1:])
    p_value = float((1 + (null >= observed).sum()) / (replicates + 1))
    return TestResult(observed, p_value, null_statistics=null)


def _statistics(
    fit: Fit, tables: list[Table], starts: int, rules: Rules, generator: np.random.Generator
) -> np.ndarray:
    count = len(tables)
    n_units = len(tables[0])
    smaller = at_defaults(fit._density)
    dataset = dataset_for(smaller, concatenate(tables))
    identity = torch.eye(count, dtype=smaller.like.dtype, device=smaller.like.device)
    frequencies = identity.repeat_interleave(n_units, 1)
    problem = refitting(fit, smaller, dataset)
    copy_parameters(fit._density, smaller, count)
    null = best_of_each(problem, frequencies, rules)

    sizes = smaller.sizes
    varied = varied_group(smaller)
    position = sum(sizes[: varied + 1])
    sizes[varied] += 1
    larger = at_defaults(smaller, sizes)
    given = frequencies.new_zeros(count, starts, sum(sizes), count * n_units)
    for i, (table, joint) in enumerate(zip(tables, all_log_joints(problem), strict=True)):
        own = slice(i * n_units, (i + 1) * n_units)
        seeder = Seeder(larger, dataset_for(larger, table))
        widened = with_gap(joint[:, own], position)
        given[i, :, :, own] = propose(widened, larger, seeder, starts, generator, position)
    problem = refitting(fit, larger, dataset)
    by_start = frequencies.repeat_interleave(starts, 0)
    start_from(problem, given.flatten(0, 1), count * starts, by_start)
    return 2 * (best_of_each(problem, frequencies, rules) - null).clip(0)
