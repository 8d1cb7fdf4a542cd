"""Look-alike clusters: halves of one, which a misfit of the model has paid for."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.linalg import TINY, diagonal, outer
from ..components._group import Group
from ..design._dataset import Dataset
from ..design._joint import datasets_in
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
    pairs = zip(group.parts(), datasets_in(problem.dataset), strict=True)
    outcomes = [_gaps(part, own, posterior) for part, own in pairs if own.layout.n_units]
    weights = posterior.mean(-1)
    gaps = torch.stack([own / (weights @ noise + TINY) for own, noise in outcomes]).sum(0)
    in_noise = sum(own / (torch.minimum(noise[:, None], noise) + TINY) for own, noise in outcomes)
    norms = posterior.norm(dim=-1) + TINY
    overlap = posterior @ posterior.T / outer(norms, norms)
    similar = (gaps < _AMONG_CURVES * (weights @ gaps @ weights)) & (overlap > _OVERLAPPING)
    lost = in_noise < _IN_NOISE
    alike = similar | (lost & (overlap > _CONFUSED) if tied else lost)
    if not (alike := alike.triu(1)).any():
        return None
    return divmod(int(gaps.masked_fill(~alike, torch.inf).argmin()), len(posterior))


def _gaps(group: Group, dataset: Dataset, posterior: Tensor) -> tuple[Tensor, Tensor]:
    """The mean squared gaps [K, K] between one outcome's curves, and its residual variances [K]."""
    assert group.predictor is not None
    count = len(posterior)
    products = posterior.new_zeros(count, count)
    squares, lengths = posterior.new_zeros(2, count)
    for block in dataset.blocks(lambda length: 4 * count * length):
        curves = group.predictor(block)[0] * block.mask
        if group.level:
            curves = (curves - (curves.sum(-1) / block.counts).unsqueeze(-1)) * block.mask
        products += curves.flatten(1) @ curves.flatten(1).T
        shares = posterior[:, block.index]
        squares += (shares * (group.linearized(block) - curves).square().sum(-1)).sum(-1)
        lengths += shares @ block.counts
    own = diagonal(products)
    return (own[:, None] + own - 2 * products) / dataset.layout.n_values, squares / (lengths + TINY)
