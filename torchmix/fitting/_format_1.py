"""Resuming from a checkpoint of format 1, which does not hold the model's frozen facts."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import torch

from .._core.layer import FLOOR
from ..design._layout import Needs, arrange
from ..design._summary import DataSummary
from ..em._e_step import e_step
from ..em._problem import Problem
from ..mixture._copies import unfitted
from ..mixture._freezing import FrozenTree, first_layout, freeze_on, frozen_tree
from ..mixture._singular import collapsible, floored_directions
from ..solvers._base import Phase
from ..training._checkpoint import Checkpoint

_MOST_TOGETHER = 3  # signs that are changed at once
_TRIES = 200


def frozen_facts(checkpoint: Checkpoint, problem: Problem) -> FrozenTree:
    """The facts as they were frozen then: one scale and one floor, from all values and units.

    The checkpoint is this fit's own if its state has the log-likelihood that it recorded.
    """
    then = _as_then(problem)
    accepted = checkpoint.state("safeguard.state", then.density.like.device)
    if [value.shape for value in then.state()] != [value.shape for value in accepted]:
        raise checkpoint.foreign()
    then.restore(accepted)
    progress = checkpoint.saved["progress"]
    blurred = problem.dtype == torch.float32 or floored_directions(then.density).any()
    slack = (1e-5 if blurred else 1e-8) * then.n_values + 10 * then.rounding
    if not _orient_smooths(then, progress["safeguard.log_likelihood"][0], slack):
        raise checkpoint.foreign()
    # Units that say nothing are left out from here on, which changes the log-likelihood.
    progress["safeguard.exempt"] |= then.n_units != problem.n_units
    return frozen_tree(then.density)


def _orient_smooths(problem: Problem, recorded: float, slack: float) -> bool:
    """Whether the state has the `recorded` log-likelihood, with some signs of the smooths' axes.

    Those signs were LAPACK's choice, which differs between processors. The facts get them.
    """
    predictors = [g.predictor for g in problem.density.groups if g.predictor is not None]
    axes = [(own, j) for own in predictors for j in range(own.frozen.n_penalized)]
    original = problem.state()

    def gap(flipped: frozenset[int]) -> float:
        problem.restore(original)
        for predictor, j in (axes[i] for i in flipped):
            coefficients = predictor.coefficients.clone()
            coefficients[..., j] *= -1
            predictor.put("coefficients", coefficients)
        return abs(float(e_step(problem, Phase()).log_likelihood) - recorded)

    flipped: frozenset[int] = frozenset()
    least = gap(flipped)
    together = 1
    while not least <= slack and together <= _MOST_TOGETHER:
        changes = list(itertools.islice(itertools.combinations(range(len(axes)), together), _TRIES))
        gaps = {own: gap(own) for own in (flipped.symmetric_difference(c) for c in changes)}
        best = min(gaps, key=gaps.__getitem__, default=flipped)
        together += 1
        if gaps.get(best, least) < least:
            flipped, least, together = best, gaps[best], 1
    for predictor, j in (axes[i] for i in flipped):
        predictor.frozen.transform[:, j] *= -1
    return least <= slack


def _as_then(problem: Problem) -> Problem:
    table = problem.dataset.layout.table
    collective = problem.collective
    density = unfitted(problem.density)
    layout = first_layout(density, table, collective, screened=False)
    scaling = None
    if not any(group.discrete for group in density.groups):
        everything = arrange(table, Needs([], [], lambda cells, units: True))
        scaling = DataSummary(everything, collective).standardizing(by_point=False)
    dataset = freeze_on(density, DataSummary(layout, collective), scaling)
    for covariance in (each for group in density.groups for each in collapsible(group)):
        floors = np.full_like(covariance.frozen.floors, FLOOR)
        covariance.frozen = replace(covariance.frozen, floors=floors, rounded=False)
    density.reset(1)
    return Problem(density, dataset, torch.float64, collective, problem.classification).prepare()
