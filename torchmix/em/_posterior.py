"""From log joint densities [S, K, n] to responsibilities, and each unit's log-likelihood [S, n].

This is where units get their weights, [n] or [S, n]: both results are multiplied by them.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.cores import exp_, log_


def _least(like: Tensor) -> float:
    """The smallest responsibility. Above zero, so that an empty component still has an M-step."""
    return 1e-60 if like.dtype == torch.float64 else 1e-25


def weighted(by_unit: Tensor, weights: Tensor | None) -> Tensor:
    """Of a tensor [..., n]."""
    return by_unit if weights is None else by_unit * weights


def normalize(joint: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Bayes's rule, in place."""
    top = joint.amax(1)
    # Clamping keeps denormal numbers, which are slow, out of the products that follow.
    joint.sub_(top.unsqueeze(1)).clamp_min_(math.log(_least(joint)))
    total = exp_(joint).sum(1)
    joint.mul_(weighted(total.reciprocal(), weights).to(joint.dtype).unsqueeze(1))
    return joint, weighted(log_(total).add_(top), weights)


def classify(joint: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each unit wholly in its likeliest component, with the classification likelihood."""
    largest, label = joint.max(1)
    chosen = torch.full_like(joint, _least(joint)).scatter_(1, label.unsqueeze(1), 1.0)
    return _scaled(chosen, weights), weighted(largest, weights)


def impose(
    joint: Tensor, responsibilities: Tensor, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Responsibilities from elsewhere, with the expected log-likelihood under them."""
    responsibilities = _scaled(responsibilities.to(joint.dtype) + _least(joint), weights)
    return responsibilities, joint.clamp_min_(-1e12).mul_(responsibilities).sum(1)


def _scaled(responsibilities: Tensor, weights: Tensor | None) -> Tensor:
    return responsibilities if weights is None else responsibilities.mul_(weights.unsqueeze(-2))
