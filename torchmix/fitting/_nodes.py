"""How many quadrature nodes `nodes="auto"` takes."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..components._quadrature import LADDERS, Quadrature
from ..em._evaluation import Evaluation
from ..em._loop import Loop, Rules
from ..em._posterior import weighted
from ..em._problem import Problem
from ..mixture._density import MixtureDensity

PROMISED = 0.01
_AGREED = 0.004  # between two rungs, which leaves a margin for the final run
_ROUGH_TOL = 1e-5
_ROUGH_ITERATIONS = 40


def _automatic(density: MixtureDensity) -> list[Quadrature]:
    return [each for each in density.layers() if isinstance(each, Quadrature) and each.automatic]


def coarsen(density: MixtureDensity) -> None:
    """A few nodes are enough to tell one optimum from another."""
    for quadrature in _automatic(density):
        quadrature.use(0)


def calibrate(problem: Problem, rules: Rules) -> list[str]:
    """Come near the optimum with a few nodes, then take those that it needs. Returns notes."""
    quadratures = _automatic(problem.density)
    if not quadratures:
        return []
    coarsen(problem.density)
    if rules.tol and rules.max_iter > _ROUGH_ITERATIONS:
        rough = replace(rules, tol=max(rules.tol, _ROUGH_TOL), max_iter=_ROUGH_ITERATIONS)
        (ending,) = Loop(problem, replace(rough, min_weight=0.0)).run()
        problem.restore(ending.state)

    def at(rung: int) -> Tensor:
        for quadrature in quadratures:
            quadrature.use(rung)
        return _unit_log_likelihoods(problem)

    reached = at(0)
    for rung in range(1, max(len(LADDERS[each.frozen.effects]) for each in quadratures)):
        finer = at(rung)
        change = finer - reached
        # Changes of both signs may cancel by chance, so their size counts too.
        (sums,) = problem.collective.sum([torch.stack([change.sum(), change.square().sum()])])
        error = max(abs(float(sums[0])), float(sums[1].sqrt()))
        if not error > _AGREED:
            for quadrature in quadratures:
                quadrature.use(rung - 1)
            return []
        reached = finer
    if error < PROMISED:
        return []
    return [
        f"The quadrature had not settled at {quadratures[0].frozen.count} nodes: the "
        f"log-likelihood may be off by {error:.2g} or several times that. The random effects "
        "are very large beside what a unit's values say of them."
    ]


def _unit_log_likelihoods(problem: Problem) -> Tensor:
    density = problem.density
    scoring = Problem(density, problem.dataset)
    found = density.like.new_zeros(len(problem.dataset.layout.counts))

    def fill() -> Tensor:
        for block, joint in Evaluation(scoring).log_joints():
            found[block.index] = weighted(joint[0].logsumexp(0), block.weights)
        return found

    return problem.dataset.retrying(fill)
