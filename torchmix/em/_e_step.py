"""The E-step, fused with the sums that the M-step needs, in one pass over the data."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from .._core import cores
from .._core.newton import Statistics
from ..design._blocks import Block
from ..solvers._base import Phase, Terms
from ._evaluation import Evaluation
from ._posterior import classify, impose, normalize, weighted
from ._problem import Problem

BlockResponsibilities = Callable[[Block], Tensor]  # [S, K, n]


@dataclass
class Expectations:
    """The log-likelihood and the statistics add over blocks and over processes."""

    log_likelihood: Tensor  # [S], on the inner scale
    statistics: list[Statistics]  # of each group, then of the membership
    terms: list[Terms]  # of each solver, at the parameters of this E-step

    @property
    def phase(self) -> Phase:
        return self.terms[0].phase

    def add(self, other: Expectations) -> Expectations:
        """In place."""
        self.log_likelihood += other.log_likelihood
        for running, new in zip(self.statistics, other.statistics, strict=True):
            for key, value in new.items():
                running[key] += value
        return self

    def tensors(self) -> list[Tensor]:
        return [self.log_likelihood, *(s[key] for s in self.statistics for key in sorted(s))]

    def with_tensors(self, tensors: Iterable[Tensor]) -> Expectations:
        values = iter(tensors)
        log_likelihood = next(values)
        statistics = [{key: next(values) for key in sorted(own)} for own in self.statistics]
        return Expectations(log_likelihood, statistics, self.terms)


def e_step(
    problem: Problem,
    phase: Phase,
    *,
    initial: BlockResponsibilities | None = None,
    frequencies: Tensor | None = None,
    blocks: Iterable[Block] | None = None,
) -> Expectations:
    """Over `blocks`, or else all the data.

    Args:
        initial: Responsibilities to use in place of the model's own.
        frequencies: [S, units], how often each unit counts in each start, times its weight.
    """
    evaluation = Evaluation(problem, phase)

    def of_lane(own: Iterable[Block]) -> Expectations:
        each = (_of_block(evaluation, block, initial, frequencies) for block in own)
        return reduce(Expectations.add, each)

    def of_all() -> Expectations:
        return reduce(Expectations.add, cores.spread(of_lane, problem.lanes()))

    total = problem.dataset.retrying(of_all) if blocks is None else of_lane(blocks)
    if problem.collective.size == 1:
        return total
    return total.with_tensors(problem.collective.sum(total.tensors()))


def _of_block(
    evaluation: Evaluation,
    block: Block,
    initial: BlockResponsibilities | None,
    frequencies: Tensor | None,
) -> Expectations:
    joint, carried = evaluation.log_joint(block)
    weights = block.weights
    if frequencies is not None:
        weights = weighted(frequencies[:, block.index], weights)
    if initial is not None:
        responsibilities, log_likelihoods = impose(joint, initial(block), weights)
    elif evaluation.problem.classification:
        responsibilities, log_likelihoods = classify(joint, weights)
    else:
        responsibilities, log_likelihoods = normalize(joint, weights)
    statistics = evaluation.statistics(block, responsibilities, carried)
    return Expectations(log_likelihoods.sum(-1, dtype=torch.float64), statistics, evaluation.terms)
