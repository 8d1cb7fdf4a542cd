"""Proposals that leave a local optimum: free one component, and use it somewhere else."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.linalg import TINY
from ..mixture._seeding import Seeder, draw, kmeans

_GONE = -1e30


def without(joint: Tensor, victims: Tensor) -> Tensor:
    """Responsibilities [S, K, n] from log joint densities [K, n], each without one component."""
    rows = torch.arange(len(joint), device=joint.device)
    return joint.masked_fill((rows == victims[:, None]).unsqueeze(-1), 2 * _GONE).softmax(1)


def with_gap(joint: Tensor, position: int) -> Tensor:
    """Log joint densities with an empty component inserted."""
    return torch.cat([joint[:position], torch.full_like(joint[:1], _GONE), joint[position:]])


def removal_losses(joint: Tensor) -> Tensor:
    """[K] log-likelihood lost by deleting a component and leaving the others as they are."""
    posterior = joint.softmax(0)
    lost = -(1 - posterior).clamp_min(1e-12).log().sum(-1)
    return lost + joint.shape[1] * (1 - posterior.mean(-1)).clamp_min(1e-12).log()


def propose(
    joint: Tensor,
    regular: Tensor,
    seeder: Seeder,
    count: int,
    generator: np.random.Generator,
    victim: int | None = None,
) -> Tensor:
    """[count, K, n] responsibilities, each after one move.

    A component is freed by deleting it or merging it with a neighbour. It then takes half of
    another component (a split), or the surroundings of a badly fitted unit (a re-seed).
    """
    posterior, each = joint.softmax(0), torch.arange(count, device=joint.device)
    empty = (posterior.sum(-1) < 1e-6) & regular
    if victim is not None:
        chances = (torch.arange(len(joint), device=joint.device) == victim).to(joint.dtype)
    else:
        rank = removal_losses(joint).masked_fill(~regular, torch.inf).argsort().argsort()
        chances = regular / (2.0 + rank.to(joint.dtype)) + 3.0 * empty
    victims = draw(chances, count, generator)
    proposals = without(joint, victims)

    merging = each % 4 == 3
    profile = posterior / (posterior.norm(dim=-1, keepdim=True) + TINY)
    overlap = (profile @ profile.T).fill_diagonal_(0)[victims] + 1e-3 * ~empty
    overlap[each, victims] = 0
    merged = posterior.repeat(count, 1, 1)
    merged[each, draw(overlap * regular, 1, generator)[:, 0]] += posterior[victims]
    merged[each, victims] = 0
    proposals = torch.where(merging[:, None, None], merged, proposals)

    points = seeder.views(0, count, True)[
        torch.tensor(generator.permutation(count), device=joint.device)
    ]
    centers = proposals @ points / (proposals.sum(-1, keepdim=True) + TINY)
    misfit = (points - proposals.mT @ centers).square().sum(-1)

    spread = (proposals @ misfit.unsqueeze(-1))[..., 0] * regular
    targets = draw(spread, 1, generator)[:, 0]
    members = proposals[each, targets]
    half = members * kmeans(points, members, 2, False, generator)

    seeds = points[each, draw(misfit**2, 1, generator)[:, 0]]
    distances = (points - seeds.unsqueeze(1)).square().sum(-1)
    typical = max(4.0, joint.shape[1] / len(joint))
    sizes = np.exp(generator.uniform(np.log(max(3.0, typical / 12)), np.log(typical), count))
    sizes = sizes.astype(int).clip(0, joint.shape[1] - 1)
    radius = distances.sort(-1).values[each, torch.tensor(sizes, device=joint.device)]
    near = (distances <= radius[:, None]).to(joint.dtype)

    splitting = (each % 2 == 1)[:, None]
    proposals = proposals * (1 - near * ~splitting).unsqueeze(1)
    proposals[each, targets] -= half * splitting
    proposals[each, victims] = torch.where(splitting, half, near)
    return proposals.clamp_min(0)
