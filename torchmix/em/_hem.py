"""One iteration of HEM (Grün, Scharl and Leisch), which is EM where nothing is penalised.

E   r_ik ∝ π_ik f_k(y_i), and the sums of the data weighted by them
H   each λ_k moves to the maximum of its component's marginal likelihood, given r
M   β_k given λ_k; then covariances and family parameters given β_k; then π
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..mixture._density import Penalties
from ..solvers._base import Phase, Regression
from ._e_step import Expectations, e_step
from ._problem import Problem
from ._state import State


class Step(NamedTuple):
    """What an iteration learned of the `candidate` that it began at."""

    candidate: State
    penalties: Penalties | None
    expectations: Expectations
    sizes: Tensor  # [S, K], the sums of the responsibilities


def hem_step(problem: Problem, phase: Phase, frequencies: Tensor | None = None) -> Step:
    return update(problem, e_step(problem, phase, frequencies=frequencies))


def update(problem: Problem, expectations: Expectations) -> Step:
    """The H- and the M-step, which see the data through `expectations` alone."""
    candidate = problem.state()
    penalties = problem.density.penalties()
    each = zip(problem.solvers, expectations.statistics, expectations.terms, strict=False)
    regressions = [solver.regression(statistics, terms) for solver, statistics, terms in each]
    means = [regression for regression in regressions if regression is not None]
    h_step(means, expectations.phase)
    sizes = m_step(problem, means, expectations)
    return Step(candidate, penalties, expectations, sizes)


def h_step(means: Sequence[Regression], phase: Phase) -> None:
    for regression in means:
        regression.update_smoothing(phase)


def m_step(problem: Problem, means: Sequence[Regression], expectations: Expectations) -> Tensor:
    """Returns the components' sizes."""
    *of_groups, of_membership = expectations.statistics
    for regression in means:
        regression.update_coefficients(expectations.phase)
    by_group = []
    for solver, statistics, terms in zip(
        problem.solvers, of_groups, expectations.terms, strict=True
    ):
        solver.maximize(statistics, terms)
        by_group.append(solver.sizes(statistics))
    sizes = by_group[0] if len(by_group) == 1 else torch.cat(by_group, 1)
    problem.mixing.maximize(sizes, of_membership, expectations.phase.first)
    return sizes
