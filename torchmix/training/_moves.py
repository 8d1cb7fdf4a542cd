"""Proposals that leave a local optimum: free one component, and use it somewhere else."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.linalg import TINY, eigh, outer
from ..mixture._density import MixtureDensity
from ._seeding import Seeder, draw, kmeans

_GONE = -1e30


def without_each(joint: Tensor, victims: Tensor) -> Tensor:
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


def _split_gains(posterior: Tensor, points: Tensor) -> Tensor:
    """[K] how far each component's points stretch along one axis, beyond what chance gives."""
    mass, size = posterior.sum(-1) + TINY, points.shape[1]
    center = posterior @ points / mass[:, None]
    scatter = (
        torch.stack([(points.T * share) @ points for share in posterior]) / mass[:, None, None]
    )
    values = eigh(scatter - outer(center, center))[0].clamp_min(1e-12)
    if size < 4:  # too few axes to compare, so go by the total spread
        return mass * values.sum(-1)
    chance = (1 + (size / mass.clamp_min(1)).sqrt()) ** 2
    return mass * (values[:, -1] / values.mean(-1) / chance).log()


def _by_rank(losses: Tensor, allowed: Tensor) -> Tensor:
    """Chances that favour the smallest losses, and leave every allowed component some."""
    rank = losses.masked_fill(~allowed, torch.inf).argsort().argsort()
    return allowed * (1.5 + rank.to(losses.dtype)) ** -1.3


def propose(
    joint: Tensor,
    density: MixtureDensity,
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
    regular = ~density.mixing.noise
    empty = (posterior.sum(-1) < 1e-6) & regular
    rows = torch.arange(len(joint), device=joint.device)
    chances = _by_rank(removal_losses(joint), regular) + empty
    chances = chances if victim is None else (rows == victim).to(joint.dtype)
    victims = draw(chances, count, generator)
    proposals = without_each(joint, victims)

    merging = each % 4 == 3
    profile = posterior / (posterior.norm(dim=-1, keepdim=True) + TINY)
    overlap = (profile @ profile.T).fill_diagonal_(0)[victims] + 1e-3 * ~empty
    overlap[each, victims] = 0
    merged = posterior.repeat(count, 1, 1)
    merged[each, draw(overlap * regular, 1, generator)[:, 0]] += posterior[victims]
    merged[each, victims] = 0
    proposals = torch.where(merging[:, None, None], merged, proposals)

    points = seeder.views(seeder.richest, count, True)[
        torch.tensor(generator.permutation(count), device=joint.device)
    ]
    centers = proposals @ points / (proposals.sum(-1, keepdim=True) + TINY)
    misfit = (points - proposals.mT @ centers).square().sum(-1)

    targets = draw(
        _by_rank(-_split_gains(posterior, seeder.points[seeder.richest]), regular & ~empty)
        * (victims[:, None] != rows),
        1,
        generator,
    )[:, 0]
    members = proposals[each, targets]
    half = members * kmeans(points, members, 2, False, generator)

    # Distance alone would aim every re-seed at a component with broad random effects.
    log_likelihoods = joint.logsumexp(0)
    surprise = (log_likelihoods.median() - log_likelihoods).clamp_min(0) + 1e-6
    chances = torch.where((each % 4 == 0)[:, None], misfit, surprise) ** 2
    seeds = points[each, draw(chances, 1, generator)[:, 0]]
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
    if victim is None and len(seeder.regular) > 1:
        proposals[-2:] = _swaps(posterior, density, seeder, generator)
    return proposals.clamp_min(0)


def _swaps(
    posterior: Tensor, density: MixtureDensity, seeder: Seeder, generator: np.random.Generator
) -> Tensor:
    """Two proposals in which components of different groups exchange their units."""
    number = np.cumsum([not group.noise for group in density.groups]) - 1
    home = torch.tensor(np.repeat(number, density.sizes), device=posterior.device)
    regular, size = ~density.mixing.noise, len(posterior)
    wishes = posterior @ (seeder.preferred[:, None] == home).to(posterior.dtype)
    chances = wishes * (home[:, None] != home) * outer(regular, regular)
    pairs = draw(chances.flatten() ** 2, 2, generator)[:, None]
    first, second, rows = pairs // size, pairs % size, torch.arange(size, device=posterior.device)
    return posterior[torch.where(rows == first, second, torch.where(rows == second, first, rows))]
