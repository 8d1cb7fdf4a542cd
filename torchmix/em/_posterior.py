"""From log joint densities [S, K, n] to responsibilities, and each unit's log-likelihood [S, n]."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.cores import exp_, log_


def _least(like: Tensor) -> float:
    """The smallest responsibility. Above zero, so that an empty component still has an M-step."""
    return 1e-60 if like.dtype == torch.float64 else 1e-25


def normalize(joint: Tensor) -> tuple[Tensor, Tensor]:
    """Bayes's rule, in place."""
    top = joint.amax(1, keepdim=True)
    # Clamping keeps denormal numbers, which are slow, out of the products that follow.
    joint.sub_(top).clamp_min_(math.log(_least(joint)))
    total = exp_(joint).sum(1, keepdim=True)
    joint.mul_(total.reciprocal())
    return joint, log_(total).add_(top).squeeze(1)


def classify(joint: Tensor) -> tuple[Tensor, Tensor]:
    """Each unit wholly in its likeliest component, with the classification likelihood."""
    largest, label = joint.max(1)
    return torch.full_like(joint, _least(joint)).scatter_(1, label.unsqueeze(1), 1.0), largest


def impose(joint: Tensor, responsibilities: Tensor) -> tuple[Tensor, Tensor]:
    """Responsibilities from elsewhere, with the expected log-likelihood under them."""
    responsibilities = responsibilities.to(joint.dtype) + _least(joint)
    return responsibilities, joint.clamp_min_(-1e12).mul_(responsibilities).sum(1)
