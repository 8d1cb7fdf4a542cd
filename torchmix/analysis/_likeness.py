"""Look-alike clusters: halves of one, which a misfit of the model has paid for."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.linalg import TINY, diagonal, outer
from ..em._problem import Problem

# Two clusters of one size whose centres lie three standard deviations apart overlap by 0.1.
_OVERLAPPING = 0.1
_CONFUSED = 0.25
_AMONG_CURVES = 0.15  # the mean squared gap, over that between two random clusters
_IN_NOISE = 0.1  # the same, over the variance of the residuals


def look_alikes(problem: Problem, posterior: Tensor, tied: bool) -> tuple[int, int] | None:
    """The closest such pair, if there is one. `posterior` is [K, units], for a model of one group.

    Clusters that are not `tied` may differ in variance alone, and then need not overlap.
    """
    (group,) = problem.density.groups
    assert group.predictor is not None
    count = len(posterior)
    products = posterior.new_zeros(count, count)
    squares, lengths = posterior.new_zeros(2, count)
    for block in problem.dataset.blocks(lambda length: 4 * count * length):
        curves = group.predictor(block)[0] * block.mask
        if group.level:
            curves = (curves - (curves.sum(-1) / block.counts).unsqueeze(-1)) * block.mask
        products += curves.flatten(1) @ curves.flatten(1).T
        shares = posterior[:, block.index]
        squares += (shares * (group.linearized(block) - curves).square().sum(-1)).sum(-1)
        lengths += shares @ block.counts
    own = diagonal(products)
    gaps = (own[:, None] + own - 2 * products) / problem.n_values
    weights = posterior.mean(-1)
    variances = squares / (lengths + TINY)
    norms = posterior.norm(dim=-1) + TINY
    overlap = posterior @ posterior.T / outer(norms, norms)
    similar = (gaps < _AMONG_CURVES * (weights @ gaps @ weights)) & (overlap > _OVERLAPPING)
    lost = gaps < _IN_NOISE * torch.minimum(variances[:, None], variances)
    alike = similar | (lost & (overlap > _CONFUSED) if tied else lost)
    if not (alike := alike.triu(1)).any():
        return None
    return divmod(int(gaps.masked_fill(~alike, torch.inf).argmin()), count)
