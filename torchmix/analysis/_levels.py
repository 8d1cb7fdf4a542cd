"""Whether clusters merely slice a continuum of levels."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._core.errors import TorchmixError, TorchmixWarning
from .._model import Mixture
from ..components._group import Group
from ..covariances._random import RandomEffects
from ..data._profiles import Profiles
from ..families._negative_binomial import NegativeBinomial
from ..fitting._trainer import EMTrainer
from ..results._fit import Fit
from ._residuals import Comparison
from ._samples import is_standardized

_SHARE = 0.5
_SHARE_OF_SHAPES = 0.1  # of a model that is meant to ignore the levels
_GAIN = 0.04  # in BIC for each unit, that makes a rival of the same K better


def follow_level(comparison: Comparison, group: Group) -> tuple[float, bool]:
    """The share of the levels' variance between clusters, and whether it is the clusters' cause.

    Real classes may differ in level too. So the clusters fail only if a model in which the level
    varies smoothly does better, with one class or with as many.
    """
    if is_standardized(comparison.table):
        return np.nan, False
    share = _share_between(comparison, logs=group.curve_link == "log")
    change = _smooth_levels(group)
    if change is None or not share >= (_SHARE_OF_SHAPES if group.level else _SHARE):
        return share, False
    try:
        with warnings.catch_warnings(action="ignore", category=TorchmixWarning):
            return share, _rival_wins(comparison.fit, group, change, Profiles(comparison.table))
    except TorchmixError:  # such as a covariance that holds a random intercept already
        return share, False


def _share_between(comparison: Comparison, logs: bool) -> float:
    residuals = comparison.observed
    _, first, unit = np.unique(residuals.unit, return_index=True, return_inverse=True)
    levels = np.bincount(unit, residuals.value) / np.bincount(unit)
    levels = np.log(levels + 0.1) if logs else levels
    labels = residuals.label[first]
    if len(levels) < 2 or not np.ptp(levels):
        return np.nan
    centers = np.bincount(labels, levels) / np.bincount(labels).clip(1)
    return float(centers[labels].var() / levels.var())


def _smooth_levels(group: Group) -> dict[str, Any] | None:
    """The arguments that would let the level vary within a cluster; None if it does already."""
    if group.level:
        by_component = isinstance(group, NegativeBinomial) and not group.trended
        return {"dispersion": "abundance"} if by_component else None
    if group.effects or "random" not in group.arguments()[1]:
        return None
    return {"random": RandomEffects("1", tied=True)}


def _rival_wins(fit: Fit, group: Group, change: dict[str, Any], data: Profiles) -> bool:
    trainer = EMTrainer(
        tol=1e-5, max_iter=30, seed=0, progress=False, device=fit._density.like.device
    )
    labels = fit.predict(data).probabilities.to_numpy()
    arguments = group.arguments()[1] | change
    others = [each for each in fit._density.groups if each is not group]

    def bic(groups: list[Group], init: np.ndarray | None) -> float:
        membership = None if init is None else fit._density.membership
        return trainer.fit(Mixture(*groups, membership=membership), data, init).bic

    own = bic(list(fit._density.groups), labels)
    if bic([type(group)(**arguments | {"n_components": 1}), *others], None) < own:
        return True
    rivals = [type(group)(**arguments) if each is group else each for each in fit._density.groups]
    return bic(rivals, labels) < own - _GAIN * len(data)
