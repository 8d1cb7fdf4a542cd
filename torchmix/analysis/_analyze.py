"""The steps of a careful statistician, taken blind."""

from __future__ import annotations

import secrets
import warnings
from collections.abc import Iterable
from dataclasses import replace

import torch

from .._core.errors import TorchmixError, TorchmixWarning, concerning, flag
from ..data._outcomes import outcome_names, outcome_table
from ..data._profiles import Profiles, table_of
from ..fitting._bar import Bar
from ..fitting._trainer import EMTrainer, announce
from ..selection._select import as_counts
from ._analyst import JointAnalyst, OutcomeAnalyst
from ._plan import make_plan
from ._result import Analysis


def analyze(
    data: Profiles,
    shape: bool | None = None,
    components: int | Iterable[int] | None = None,
    trainer: EMTrainer | None = None,
    *,
    family: str | None = None,
    transform: str | None = None,
    dependence: str | None = None,
) -> Analysis:
    """Choose the family, transform, dependence and K, then test whether the clusters are real.

    Whatever is left out is chosen from the data; docs/analyze.md says how. After Ctrl-C, the result
    is the best fit so far. Several outcomes each get their own model, and share the clusters.

    Args:
        data: The units to cluster, as they were read, with any weights.
        shape: Whether to ignore each unit's level and amplitude.
        components: K, or the K to choose from.
        trainer: The seed, the device and the other settings of the fits.
        family: "gaussian", "student-t", "poisson", "negative-binomial", "binomial", "censored"
            or "ordinal".
        transform: "none", "box-cox", "yeo-johnson" or "spline".
        dependence: "independent", "intercept", "slope", "serial", "intercept-serial" or "full".
    """
    trainer = EMTrainer() if trainer is None else trainer
    if trainer.checkpoint is not None or trainer.sharded or trainer.classification:
        raise TorchmixError("analyze takes no checkpoint, sharded data or classification EM.")
    if trainer.seed is None:
        trainer = replace(trainer, seed=secrets.randbelow(2**32))
    wanted = None if components is None else as_counts(components)
    shape = None if shape is None else flag("shape", shape)
    table = table_of(data)
    names = outcome_names(table)
    plans = {}
    for name in names:
        with concerning(name * (len(names) > 1)):
            plans[name] = make_plan(
                outcome_table(table, name), shape, family, transform, dependence
            )
    with (
        torch.no_grad(),
        warnings.catch_warnings(action="ignore", category=TorchmixWarning),
        Bar(trainer.progress) as bar,
    ):
        if len(plans) == 1:
            analysis = OutcomeAnalyst(plans[names[0]], wanted, trainer, bar).run()
        else:
            analysis = JointAnalyst(table, plans, wanted, trainer, bar).run()
    announce(analysis.best)
    return analysis
