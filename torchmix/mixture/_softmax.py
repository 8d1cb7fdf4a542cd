"""From log joint densities to responsibilities."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def least(like: Tensor) -> float:
    """The smallest responsibility. Above zero, so that an empty component still has an M-step."""
    return 1e-60 if like.dtype == torch.float64 else 1e-25


def normalize(joint: Tensor) -> tuple[Tensor, Tensor]:
    """Turn log joint densities [S, K, n] into responsibilities in place; also their log-sum."""
    top = joint.amax(1, keepdim=True)
    # Clamping keeps denormal numbers, which are slow, out of the products that follow.
    total = joint.sub_(top).clamp_min_(math.log(least(joint))).exp_().sum(1, keepdim=True)
    joint.mul_(total.reciprocal())
    return joint, total.log_().add_(top).squeeze(1)
