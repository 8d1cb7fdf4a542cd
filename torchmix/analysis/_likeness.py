"""How much the two most similar clusters of a fit resemble each other."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import TINY, diagonal, outer
from ..em._problem import Problem


class Likeness(NamedTuple):
    """[K, K] each"""

    overlap: Tensor  # the cosine between two components' responsibilities
    relative: Tensor  # the mean squared gap of their curves, over that of two random components
    in_noise: Tensor  # the same, over the variance of their residuals


def likeness(problem: Problem, posterior: Tensor) -> Likeness:
    """`posterior` is [K, units], for a model of one group."""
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
    noise = torch.minimum(*torch.broadcast_tensors((squares / (lengths + TINY))[:, None], squares / (lengths + TINY)))
    norms = posterior.norm(dim=-1) + TINY
    return Likeness(
        overlap=(posterior @ posterior.T / outer(norms, norms)).cpu(),
        relative=(gaps / (weights @ gaps @ weights + TINY)).cpu(),
        in_noise=(gaps / (noise + TINY)).cpu(),
    )
