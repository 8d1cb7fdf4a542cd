"""Louis's information by autograd: observed = complete - missing.

With s_ik the score of log(π_k f_k(y_i)) and r_ik the responsibilities, the complete information is
-Σ r_ik ∇s_ik, and the missing information is the variance of s_ik under r_i, summed over units.
Both add over blocks and over processes, so memory does not grow with the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from .._core import limits
from .._core.collective import Collective
from .._core.errors import TorchmixError
from ..data._blocks import Block, Dataset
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
    parts, size = indexing.parts, indexing.size
    if size > limits.INFERENCE_PARAMETERS:
        raise TorchmixError(
            f"The model has {size:,} parameters, and standard errors are limited to "
            f"{limits.INFERENCE_PARAMETERS:,}."
        )
    sums = _Sums(indexing)
    longest = max(positions.shape[1] for _, positions in sums.groups) + sums.common.shape[1]

    def width(length: int) -> int:
        # Blocks may be large here: each costs a backward pass for each parameter of a component.
        own = sum(g.n_components * g.width(length, dataset) for g in parts.members)
        return max(own // 2, parts.n_components * longest // 8)

    for block in dataset.blocks(width):
        sums.add(block)
    complete, second, outer = (
        m.cpu().numpy() for m in collective.sum([sums.complete, sums.second, sums.outer])
    )
    matrices = (complete, second - outer, complete - second + outer, outer)
    names = pd.Index(indexing.names)
    return Information(*(pd.DataFrame((m + m.T) / 2, names, names) for m in matrices))


class _Sums:
    def __init__(self, indexing: Indexing) -> None:
        self.parts = parts = indexing.parts
        self.groups = [indexing.of(group, group.n_components) for group in parts.members]
        self.mixing, self.common = indexing.of(parts.mixing, 1)
        self.complete, self.second, self.outer = parts.like.new_zeros(
            3, indexing.size, indexing.size
        )

    def add(self, block: Block) -> None:
        parts = self.parts
        responsibilities = parts.joint(block).softmax(1)
        weights = (
            responsibilities.sum(-1, True) if parts.mixing.constant_weights else responsibilities
        )
        common, hessian = self.mixing.jacobian(lambda: parts.mixing.log_weights(block), weights)
        _scatter(self.complete, self.common, -hessian[0])
        expected = responsibilities.new_zeros(len(self.complete), len(block))
        begin = 0
        for group, (coordinates, positions) in zip(parts.members, self.groups, strict=True):
            own = slice(begin, begin := begin + group.n_components)
            share = responsibilities[:, own]
            scores = common[0, own].expand(-1, len(block), -1)
            if coordinates.size:
                local, hessian = coordinates.jacobian(partial(group.log_prob, block), share)
                _scatter(self.complete, positions, -hessian[0])
                scores = torch.cat([scores, local[0]], -1)
            where = torch.cat([self.common.expand(len(positions), -1), positions], 1)
            weighted = scores.mT * share[0].unsqueeze(1)
            _scatter(self.second, where, weighted @ scores)
            expected.index_add_(0, where.flatten(), weighted.flatten(0, 1))
        self.outer.addmm_(expected, expected.T)


def _scatter(matrix: Tensor, positions: Tensor, blocks: Tensor) -> None:
    matrix.index_put_((positions[:, :, None], positions[:, None, :]), blocks, accumulate=True)
