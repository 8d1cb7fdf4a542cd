"""Each unit's scores under each component, block by block, and their expected Hessian."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..components._group import Group
from ..design._blocks import Block
from ..design._dataset import Dataset
from ..design._joint import blocks_in, datasets_in
from ..em._posterior import normalize, weighted
from ..solvers._base import LinearSolver, Phase
from ..solvers._choice import solver_for
from ..solvers._scratch import scratch_width
from ._indexing import Indexing


class _OfPart:
    """Of `log_prob`: the density of one outcome in one group, or its chance of entry."""

    def __init__(
        self,
        group: Group,
        log_prob: Callable[[Block], Tensor],
        indexing: Indexing,
        dataset: Dataset,
    ) -> None:
        self.group = group
        self.log_prob = log_prob
        self.dataset = dataset
        self.coordinates, self.positions = indexing.of(group, group.n_components)
        self.total: Tensor | float = 0.0

    def width(self, length: int) -> int:
        # Blocks may be large: each costs a backward pass for every parameter of a component.
        length = len(self.dataset.layout.frame) if self.dataset.layout.grid else length
        return max(scratch_width(self.group, length, self.dataset), self.coordinates.size // 4)

    def add(self, block: Block, responsibilities: Tensor) -> Tensor:
        """[K, d, n]"""
        scores, hessian = self.coordinates.jacobian(partial(self.log_prob, block), responsibilities)
        self.total = self.total + hessian
        return scores[0].mT

    def hessian(self) -> Tensor:
        return torch.as_tensor(self.total, device=self.positions.device)[0]


class _OfLinearPart(_OfPart):
    """Where the log-density is linear in features, only their coefficients need differentiating."""

    def __init__(self, solver: LinearSolver[Any, Any], indexing: Indexing) -> None:
        super().__init__(solver.group, self._log_prob, indexing, solver.dataset)
        self.solver = solver
        self.slopes = self.coordinates.jacobian(self._natural_parameters)[0][0].mT.contiguous()
        self.natural = self._natural_parameters()

    def _natural_parameters(self) -> Tensor:
        natural = self.solver.natural_parameters(self.solver.terms(Phase()))
        assert natural is not None
        return natural

    def width(self, length: int) -> int:
        return self.coordinates.size

    def _log_prob(self, block: Block) -> Tensor:
        return self.natural @ self.solver.features(block)

    def add(self, block: Block, responsibilities: Tensor) -> Tensor:
        features = self.solver.features(block)
        self.total = self.total + responsibilities @ features.T
        return self.slopes @ features

    def hessian(self) -> Tensor:
        totals = torch.as_tensor(self.total, device=self.positions.device)
        return self.coordinates.jacobian(self._natural_parameters, totals)[1][0]


def _of_density(group: Group, indexing: Indexing, dataset: Dataset) -> _OfPart:
    solver = solver_for(group, dataset, dataset.dtype)
    if (
        isinstance(solver, LinearSolver)
        and solver.natural_parameters(solver.terms(Phase())) is not None
    ):
        return _OfLinearPart(solver, indexing)
    return _OfPart(group, group.log_prob, indexing, dataset)


class GroupScores(NamedTuple):
    components: slice
    positions: Tensor  # [its K, d], among all parameters
    scores: Tensor  # [its K, d, n]


class BlockScores(NamedTuple):
    """The derivatives of log π_k f_k(y_i)."""

    posterior: Tensor  # [K, n]
    of_weights: Tensor  # [K, parameters of the membership, n or 1]
    of_groups: list[GroupScores]
    expected: Tensor  # [all parameters, n], under the posterior


class Scorer:
    """Of Σ_k π_k f_k(y), or with `entry` of Σ_k π_k S_k(entry), by which that is divided."""

    def __init__(self, indexing: Indexing, dataset: Dataset, entry: bool = False) -> None:
        self.density = density = indexing.density
        self.size = indexing.size
        self.entry = entry

        def of_part(part: Group, own: Dataset) -> _OfPart:
            if entry:
                return _OfPart(part, part.log_entry, indexing, own)
            return _of_density(part, indexing, own)

        # For each group, by the number of the outcome.
        self.groups = [
            {
                j: of_part(part, own)
                for j, (part, own) in enumerate(zip(g.parts(), datasets_in(dataset), strict=True))
                if part.delayed or not entry
            }
            for g in density.groups
        ]
        self.mixing, self.common = indexing.of(density.mixing, 1)
        self.counts = density.like.new_zeros(1, density.n_components, 1)
        self.constant = self.mixing.jacobian(density.mixing.log_weights)[0][0].mT
        self.of_mixing: Tensor | float = 0.0

    def width(self, length: int) -> int:
        varying = 0 if self.density.mixing.constant_weights else self.mixing.size
        parts = (part for group in self.groups for part in group.values())
        return sum(p.group.n_components * (p.width(length) + varying) for p in parts)

    def _log_joint(self, block: Block) -> Tensor:
        if self.entry:
            return self.density.log_entered(block)
        parts = blocks_in(block)
        log_probs = [
            reduce(torch.add, (parts[j].spread(s.log_prob(parts[j].block)) for j, s in g.items()))
            for g in self.groups
        ]
        return self.density.log_joint(block, log_probs)

    def _of_weights(self, block: Block, responsibilities: Tensor) -> Tensor:
        if self.density.mixing.constant_weights:
            self.counts += responsibilities.sum(-1, keepdim=True)
            return self.constant
        function = partial(self.density.mixing.log_weights, block)
        scores, hessian = self.mixing.jacobian(function, responsibilities)
        self.of_mixing = self.of_mixing + hessian
        return scores[0].mT

    def _of_groups(self, block: Block, responsibilities: Tensor) -> Iterator[GroupScores]:
        parts = blocks_in(block)
        first = 0
        for size, group in zip(self.density.sizes, self.groups, strict=True):
            own = slice(first, first := first + size)
            moving = [(parts[j], each) for j, each in group.items() if each.coordinates.size]
            if moving:
                shares = responsibilities[:, own]
                scores = [p.spread(each.add(p.block, p.pick(shares))) for p, each in moving]
                positions = torch.cat([each.positions for _, each in moving], 1)
                joined = scores[0] if len(scores) == 1 else torch.cat(scores, 1)
                yield GroupScores(own, positions, joined)

    def add(self, block: Block) -> BlockScores:
        posterior = normalize(self._log_joint(block))[0]
        responsibilities = weighted(posterior, block.weights)
        common = self._of_weights(block, responsibilities)
        of_groups = list(self._of_groups(block, responsibilities))
        shares = posterior[0]
        expected = shares.new_zeros(self.size, len(block))
        constant = common.shape[-1] == 1
        expected[self.common[0]] = (
            common[..., 0].T @ shares if constant else (common * shares[:, None]).sum(0)
        )
        for own, positions, scores in of_groups:
            expected.index_add_(0, positions.flatten(), (scores * shares[own, None]).flatten(0, 1))
        return BlockScores(shares, common, of_groups, expected)

    def complete_information(self) -> Tensor:
        """Of the blocks that were added."""
        matrix = self.density.like.new_zeros(self.size, self.size)
        of_mixing = torch.as_tensor(self.of_mixing, device=matrix.device)
        if self.density.mixing.constant_weights:
            of_mixing = self.mixing.jacobian(self.density.mixing.log_weights, self.counts)[1]
        scatter(matrix, self.common, self.common, -of_mixing[0])
        for part in (p for group in self.groups for p in group.values() if p.coordinates.size):
            scatter(matrix, part.positions, part.positions, -part.hessian())
        return matrix


def scatter(matrix: Tensor, rows: Tensor, columns: Tensor, blocks: Tensor) -> None:
    matrix.index_put_((rows[:, :, None], columns[:, None, :]), blocks, accumulate=True)
