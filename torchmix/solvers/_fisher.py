"""Scores and Fisher information of V = Z Ψ Z' + σ² R, summed over a block's units.

In a direction A of V, the score is (e'V⁻¹A V⁻¹e - tr V⁻¹A) / 2, and the information between A and B
is tr(V⁻¹A V⁻¹B) / 2. The directions are V itself, each entry of Ψ, and the parameter of R. Terms in
the residuals e are weighted by `scaled`, and the others by the responsibilities.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.cores import matmul
from .._core.linalg import identity


class Projections(NamedTuple):
    own: Tensor  # Z'R⁻¹Z / σ², [S, K, q, q, n]
    precision: Tensor  # Z'V⁻¹Z, likewise
    pull: Tensor  # Z'V⁻¹e, [S, K, q, n]
    squared: Tensor  # e'V⁻¹e, [S, K, n]
    effects: Tensor  # Ψ, [S, K, q, q]
    variance: Tensor  # σ², [S, K, 1]


def product(left: Tensor, right: Tensor) -> Tensor:
    """Of each unit's small matrices, [S, K, a, b, n] and [S, K, b, c, n]."""
    return (left.unsqueeze(4) * right.unsqueeze(2)).sum(3)


def of_scale_and_effects(
    found: Projections, counts: Tensor, responsibilities: Tensor, scaled: Tensor
) -> tuple[Tensor, Tensor]:
    """[S, K, 1 + q²] and [S, K, 1 + q², 1 + q²]"""
    q = found.pull.shape[2]
    precision = found.precision.flatten(2, 3)
    weighted = precision * responsibilities.unsqueeze(2)
    traces = torch.cat([(responsibilities @ counts).unsqueeze(-1), weighted.sum(-1)], -1)
    pulls = matmul(found.pull * scaled.unsqueeze(2), found.pull.mT).flatten(-2)
    squares = torch.cat([(scaled * found.squared).sum(-1, keepdim=True), pulls], -1)

    pairs = matmul(weighted, precision.mT)
    pairs = pairs.view(*pairs.shape[:2], q, q, q, q).transpose(3, 4).reshape(pairs.shape)
    below = torch.cat([traces[..., 1:, None], pairs], -1)
    return (squares - traces) / 2, torch.cat([traces.unsqueeze(-2), below], -2) / 2


def of_correlation(
    found: Projections,
    design: Tensor,
    residuals: Tensor,
    links: tuple[Tensor, Tensor],
    responsibilities: Tensor,
    scaled: Tensor,
) -> tuple[Tensor, Tensor]:
    """The score [S, K, 1] of a Markov correlation, and its row [S, K, 2 + q²] of the information.

    D whitens R: (D x)_j = gain_j (x_j - link_j x_(j-1)). With E = (dD) D⁻¹, the whitened direction
    is N = -(E + E').

    Args:
        design: Z, [q, n, m].
        residuals: e, [S, K, n, m].
        links: As `Markov.links` gives them.
    """
    link, slope = links
    squared_gain = (1 - link.square()).clamp_min(1e-14).reciprocal()
    gain = squared_gain.sqrt()
    growth = slope * link * squared_gain  # of log gain
    drift = slope * gain

    def whiten(columns: Tensor) -> tuple[Tensor, Tensor]:
        """D x and (dD) x, for [S, K, ·, n, m]."""
        before = columns.roll(1, -1)
        white = torch.addcmul(columns, link.unsqueeze(2), before, value=-1).mul_(gain.unsqueeze(2))
        return white, torch.addcmul(
            growth.unsqueeze(2) * white, drift.unsqueeze(2), before, value=-1
        )

    def cross(left: Tensor, right: Tensor) -> Tensor:
        """left'right / σ² of each unit, [S, K, q, q, n]."""
        products = (left.unsqueeze(3) * right.unsqueeze(2)).sum(-1)
        return products / found.variance[..., None, None]

    predicted = matmul(found.effects, found.pull)
    errors = residuals - (predicted.unsqueeze(-1) * design).sum(2)
    white, moved = whiten(errors.unsqueeze(2))
    quadratic = -(white * moved).sum(-1)[:, :, 0] / found.variance

    white, moved = whiten(design[None, None])
    carried = _carried_back((drift.unsqueeze(2) * white), link.unsqueeze(2))
    turned = carried / gain.unsqueeze(2) - growth.unsqueeze(2) * white - moved  # N D Z
    first = cross(white, turned)
    second = cross(turned, turned)

    effects = found.effects.unsqueeze(-1)
    kept = identity(len(design), design).unsqueeze(-1) - product(effects, found.precision)
    posterior = product(kept, effects)  # the covariance of the effects, given the values
    shared = product(posterior, first)
    trace = -2 * growth.sum(-1) - (posterior * first).sum((2, 3))
    whole = (4 * growth.square() + 2 * drift.square()).sum(-1)
    own = whole + (shared * shared.transpose(2, 3) - 2 * posterior * second).sum((2, 3))
    with_effects = product(kept.transpose(2, 3), product(first, kept)).flatten(2, 3)

    by_unit = torch.cat([trace.unsqueeze(2), with_effects, own.unsqueeze(2)], 2)
    row = (by_unit * responsibilities.unsqueeze(2)).sum(-1) / 2
    return (scaled * quadratic).sum(-1, keepdim=True) - row[..., :1], row


def _carried_back(terms: Tensor, link: Tensor) -> Tensor:
    """y_j = terms_(j+1) + link_(j+1) y_(j+1) along the last axis, by doubling the reach."""

    def ahead(values: Tensor, reach: int) -> Tensor:
        return pad(values[..., reach:], (0, reach))

    total = ahead(terms, 1)
    link = ahead(link, 1)
    reach = 1
    while reach < terms.shape[-1] - 1:
        total = torch.addcmul(total, link, ahead(total, reach))
        link = link * ahead(link, reach)
        reach *= 2
    return total
