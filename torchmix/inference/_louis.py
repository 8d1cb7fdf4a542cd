"""Louis's information by autograd: observed = complete - missing.

With s_ik the score of log(π_k f_k(y_i)) and r_ik the responsibilities, the complete information is
-Σ r_ik ∇s_ik, and the missing information is the variance of s_ik under r_i, summed over units.
Both add over blocks and over processes, so memory does not grow with the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from .._core import limits
from .._core.collective import Collective
from .._core.errors import TorchmixError
from ..components._group import Group
from ..design._blocks import Block, Dataset
from ..em._posterior import normalize
from ..solvers._base import LinearSolver, Phase
from ..solvers._choice import solver_for
from ..solvers._scratch import scratch_width
from ._indexing import Indexing


@dataclass(frozen=True)
class Information:
    """Information matrices of the unpenalised likelihood.

    Rows and columns follow `fit.model.parameters()`, flattened: the unconstrained inner parameters.
    """

    complete: pd.DataFrame
    missing: pd.DataFrame
    observed: pd.DataFrame
    scores: pd.DataFrame  # the sum of the outer products of the units' scores


@torch.no_grad()
def louis_information(indexing: Indexing, dataset: Dataset, collective: Collective) -> Information:
    size = indexing.size
    if size > limits.INFERENCE_PARAMETERS:
        raise TorchmixError(
            f"The model has {size:,} parameters, and standard errors are limited to "
            f"{limits.INFERENCE_PARAMETERS:,}."
        )

    def one_pass() -> list[Tensor]:
        sums = _Sums(indexing, dataset)
        for block in dataset.blocks(sums.width):
            sums.add(block)
        return sums.finish()

    complete, second, outer = (m.cpu().numpy() for m in collective.sum(dataset.retrying(one_pass)))
    matrices = (complete, second - outer, complete - second + outer, outer)
    names = pd.Index(indexing.names)
    return Information(*(pd.DataFrame((m + m.T) / 2, names, names) for m in matrices))


class _Scores:
    """A group's scores block by block, and the Hessian of its expected log-likelihood."""

    def __init__(self, group: Group, indexing: Indexing, dataset: Dataset) -> None:
        self.group = group
        self.dataset = dataset
        self.coordinates, self.positions = indexing.of(group, group.n_components)
        self.total: Tensor | float = 0.0

    def width(self, length: int) -> int:
        # Blocks may be large: each costs a backward pass for every parameter of a component.
        return max(scratch_width(self.group, length, self.dataset), self.coordinates.size // 4)

    def log_prob(self, block: Block) -> Tensor:
        return self.group.log_prob(block)

    def add(self, block: Block, responsibilities: Tensor) -> Tensor:
        """[K, d, n]"""
        function = partial(self.group.log_prob, block)
        scores, hessian = self.coordinates.jacobian(function, responsibilities)
        self.total = self.total + hessian
        return scores[0].mT

    def hessian(self) -> Tensor:
        return torch.as_tensor(self.total, device=self.positions.device)[0]


class _LinearScores(_Scores):
    """Where the log-density is linear in features, only their coefficients need differentiating."""

    def __init__(self, solver: LinearSolver[Any, Any], indexing: Indexing) -> None:
        super().__init__(solver.group, indexing, solver.dataset)
        self.solver = solver
        self.slopes = self.coordinates.jacobian(self._natural_parameters)[0][0].mT.contiguous()
        self.natural = self._natural_parameters()

    def _natural_parameters(self) -> Tensor:
        natural = self.solver.natural_parameters(self.solver.terms(Phase()))
        assert natural is not None
        return natural

    def width(self, length: int) -> int:
        return self.coordinates.size

    def log_prob(self, block: Block) -> Tensor:
        return self.natural @ self.solver.features(block)

    def add(self, block: Block, responsibilities: Tensor) -> Tensor:
        features = self.solver.features(block)
        self.total = self.total + responsibilities @ features.T
        return self.slopes @ features

    def hessian(self) -> Tensor:
        totals = torch.as_tensor(self.total, device=self.positions.device)
        return self.coordinates.jacobian(self._natural_parameters, totals)[1][0]


def _scores_of(group: Group, indexing: Indexing, dataset: Dataset) -> _Scores:
    solver = solver_for(group, dataset, dataset.dtype)
    if (
        isinstance(solver, LinearSolver)
        and solver.natural_parameters(solver.terms(Phase())) is not None
    ):
        return _LinearScores(solver, indexing)
    return _Scores(group, indexing, dataset)


class _Sums:
    def __init__(self, indexing: Indexing, dataset: Dataset) -> None:
        self.density = density = indexing.density
        self.groups = [_scores_of(group, indexing, dataset) for group in density.groups]
        self.mixing, self.common = indexing.of(density.mixing, 1)
        size = indexing.size
        self.complete, self.second, self.outer = density.like.new_zeros(3, size, size)
        self.counts = density.like.new_zeros(1, density.n_components, 1)
        self.constant = self.mixing.jacobian(density.mixing.log_weights)[0][0].mT

    def width(self, length: int) -> int:
        varying = 0 if self.density.mixing.constant_weights else self.mixing.size
        return sum(g.group.n_components * (g.width(length) + varying) for g in self.groups)

    def _weight_scores(self, block: Block, responsibilities: Tensor) -> Tensor:
        """[K, parameters of the membership, n or 1]"""
        if self.density.mixing.constant_weights:
            self.counts += responsibilities.sum(-1, keepdim=True)
            return self.constant
        function = partial(self.density.mixing.log_weights, block)
        scores, hessian = self.mixing.jacobian(function, responsibilities)
        _scatter(self.complete, self.common, self.common, -hessian[0])
        return scores[0].mT

    def add(self, block: Block) -> None:
        log_probs = [scores.log_prob(block) for scores in self.groups]
        responsibilities = normalize(self.density.log_joint(block, log_probs))[0]
        common = self._weight_scores(block, responsibilities)
        shares = responsibilities[0]
        expected = shares.new_zeros(len(self.complete), len(block))
        constant = common.shape[-1] == 1
        expected[self.common[0]] = (
            common[..., 0].T @ shares if constant else (common * shares[:, None]).sum(0)
        )
        weighted = common * (shares.sum(-1, keepdim=True) if constant else shares)[:, None]
        _scatter(self.second, self.common, self.common, (weighted @ common.mT).sum(0, keepdim=True))
        sizes = self.density.sizes
        by_group = zip(self.groups, shares.split(sizes), common.split(sizes), strict=True)
        for scores, share, own in by_group:
            if not scores.coordinates.size:
                continue
            local = scores.add(block, share[None])
            where = scores.positions
            weighted = local * share[:, None]
            cross = (weighted.sum(-1, keepdim=True) if constant else weighted) @ own.mT
            _scatter(self.second, where, where, weighted @ local.mT)
            _scatter(self.second, where, self.common, 2 * cross)  # halved by the final symmetrising
            expected.index_add_(0, where.flatten(), weighted.flatten(0, 1))
        # Only the upper blocks, doubled likewise: this product is most of the work.
        half = len(expected) // 2
        self.outer[:half, :half] += expected[:half] @ expected[:half].T
        self.outer[:half, half:] += 2 * (expected[:half] @ expected[half:].T)
        self.outer[half:, half:] += expected[half:] @ expected[half:].T

    def finish(self) -> list[Tensor]:
        if self.density.mixing.constant_weights:
            hessian = self.mixing.jacobian(self.density.mixing.log_weights, self.counts)[1]
            _scatter(self.complete, self.common, self.common, -hessian[0])
        for scores in (scores for scores in self.groups if scores.coordinates.size):
            _scatter(self.complete, scores.positions, scores.positions, -scores.hessian())
        return [self.complete, self.second, self.outer]


def _scatter(matrix: Tensor, rows: Tensor, columns: Tensor, blocks: Tensor) -> None:
    matrix.index_put_((rows[:, :, None], columns[:, None, :]), blocks, accumulate=True)
