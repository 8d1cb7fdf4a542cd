"""Louis's information by autograd: observed = complete - missing.

With s_ik the score of log(π_k f_k(y_i)) and r_ik the responsibilities, the complete information is
-Σ r_ik ∇s_ik, and the missing information is the variance of s_ik under r_i, summed over units.
Both add over blocks and over processes, so memory does not grow with the data. With delayed entry,
the chance of entry is a mixture too, whose information is taken from the complete one.
"""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from .._core import limits
from .._core.collective import Collective
from .._core.errors import TorchmixError
from ..data._weights import SAMPLING, weight_kind
from ..design._blocks import Block
from ..design._dataset import Dataset
from ..em._posterior import weighted
from ._indexing import Indexing
from ._scores import Scorer, scatter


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
        return _information(indexing, dataset)

    sums = collective.sum(dataset.retrying(one_pass))
    complete, missing, scores = (matrix.cpu().numpy() for matrix in sums)
    if weight_kind(dataset.layout.table) == SAMPLING:  # as for a sample drawn with replacement
        count = sum(collective.gather(dataset.layout.n_units))
        scores = scores * count / max(count - 1, 1)
    matrices = (complete, missing, complete - missing, scores)
    names = pd.Index(indexing.names)
    return Information(*(pd.DataFrame((m + m.T) / 2, names, names) for m in matrices))


def _information(indexing: Indexing, dataset: Dataset) -> list[Tensor]:
    """Complete, missing and of the scores; each is right once it is made symmetric."""
    main = _Sums(Scorer(indexing, dataset))
    entry = _Sums(Scorer(indexing, dataset, entry=True)) if indexing.density.delayed else None
    sampling = weight_kind(dataset.layout.table) == SAMPLING
    scores = torch.zeros_like(main.outer) if sampling or entry else main.outer
    for block in dataset.blocks(main.scorer.width):
        own = main.add(block)
        if entry is not None:
            own = own - entry.add(block)
        if scores is not main.outer:
            _add_outer(scores, own, weighted(own, variance_weights(block)))
    complete = main.scorer.complete_information()
    if entry is not None:
        complete -= entry.scorer.complete_information() - entry.missing()
    return [complete, main.missing(), scores]


def variance_weights(block: Block) -> Tensor | None:
    """What each unit's outer products count for in a sandwich."""
    sampling = weight_kind(block.dataset.layout.table) == SAMPLING
    return block.weights.square() if sampling and block.weights is not None else block.weights


class _Sums:
    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer
        self.second, self.outer = scorer.density.like.new_zeros(2, scorer.size, scorer.size)

    def add(self, block: Block) -> Tensor:
        """Returns the units' scores, [parameters, n]."""
        posterior, common, of_groups, expected = self.scorer.add(block)
        at_common = self.scorer.common
        shares = weighted(posterior, block.weights)
        constant = common.shape[-1] == 1
        scaled = common * (shares.sum(-1, keepdim=True) if constant else shares)[:, None]
        scatter(self.second, at_common, at_common, (scaled @ common.mT).sum(0, keepdim=True))
        for own, where, local in of_groups:
            scaled = local * shares[own, None]
            cross = (scaled.sum(-1, keepdim=True) if constant else scaled) @ common[own].mT
            scatter(self.second, where, where, scaled @ local.mT)
            scatter(self.second, where, at_common, 2 * cross)  # halved by the final symmetrising
        _add_outer(self.outer, expected, weighted(expected, block.weights))
        return expected

    def missing(self) -> Tensor:
        return self.second - self.outer


def _add_outer(matrix: Tensor, left: Tensor, right: Tensor) -> None:
    """Only the upper blocks, doubled likewise: this product is most of the work."""
    half = len(left) // 2
    matrix[:half, :half] += left[:half] @ right[:half].T
    matrix[:half, half:] += 2 * (left[:half] @ right[half:].T)
    matrix[half:, half:] += left[half:] @ right[half:].T
