"""Proposals that leave a local optimum: free one component, and use it somewhere else."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.cores import matmul
from .._core.linalg import eigh, outer
from ..em._posterior import normalize
from ..mixture._density import MixtureDensity
from ._kmeans import TINY, draw, kmeans
from ._seeding import Seeder

_GONE = -1e30
_MEMBER = 1e-4  # a responsibility that counts


def without_each(joint: Tensor, victims: Tensor) -> Tensor:
    """Responsibilities [S, K, n] from log joint densities [K, n], each without one component."""
    rows = torch.arange(len(joint), device=joint.device)
    return normalize(joint.masked_fill((rows == victims[:, None]).unsqueeze(-1), 2 * _GONE))[0]


def with_gap(joint: Tensor, position: int) -> Tensor:
    """Log joint densities with an empty component inserted."""
    return torch.cat([joint[:position], torch.full_like(joint[:1], _GONE), joint[position:]])


def _posterior(joint: Tensor) -> Tensor:
    return normalize(joint[None].clone())[0][0]


def removal_losses(joint: Tensor) -> Tensor:
    """[K] log-likelihood lost by deleting a component and leaving the others as they are."""
    posterior = _posterior(joint.double())
    lost = -(1 - posterior).clamp_min(1e-12).log().sum(-1)
    return lost + joint.shape[1] * (1 - posterior.mean(-1)).clamp_min(1e-12).log()


def _split_gains(posterior: Tensor, points: Tensor) -> Tensor:
    """[K] how far each component's points stretch along one axis, beyond what chance gives."""
    mass = posterior.sum(-1) + TINY
    size = points.shape[1]
    center = matmul(posterior, points) / mass[:, None]
    members = (share > _MEMBER for share in posterior)
    pieces = ((points[own], share[own]) for own, share in zip(members, posterior, strict=True))
    products = torch.stack([matmul(own.T * share, own) for own, share in pieces])
    covariance = products / mass[:, None, None] - outer(center, center)
    eigenvalues = eigh(covariance)[0].clamp_min(1e-12)
    if size < 4:  # too few axes to compare, so go by the total spread
        return mass * eigenvalues.sum(-1)
    chance = (1 + (size / mass.clamp_min(1)).sqrt()) ** 2
    return mass * (eigenvalues[:, -1] / eigenvalues.mean(-1) / chance).log()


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
    joint = joint.to(seeder.like.dtype)
    moves = _Moves(joint, ~density.mixing.noise, count, generator)
    each = moves.each
    victims = moves.choose_victims(victim)
    proposals = without_each(joint, victims)
    proposals[3::4] = moves.merge(victims[3::4])

    views = seeder.views(seeder.richest, count, True)
    points = views[torch.tensor(generator.permutation(count), device=joint.device)]
    near = moves.reseed(proposals[::2], points[::2])
    proposals[::2] *= (1 - near).unsqueeze(1)
    proposals[each[::2], victims[::2]] = near
    if count > 1:
        plain = seeder.views(seeder.richest, 1, False)[0, :, :-1]
        targets = moves.choose_targets(victims[1::2], plain)
        half = moves.split(proposals[each[1::2], targets], points[1::2])
        proposals[each[1::2], targets] -= half
        proposals[each[1::2], victims[1::2]] = half
    if victim is None and len(seeder.regular) > 1:
        proposals[-2:] = _swaps(moves.posterior, density, seeder, generator)
    return proposals.clamp_min_(0)


def places_to_try(
    joint: Tensor, density: MixtureDensity, seeder: Seeder, generator: np.random.Generator
) -> Tensor:
    """[3, K, n] members for newcomers: halves of the components, and surroundings of misfits."""
    count = len(joint)
    moves = _Moves(joint.to(seeder.like.dtype), ~density.mixing.noise, count, generator)
    points = seeder.views(seeder.richest, 1, False)[0]
    half = moves.split(moves.posterior, points.expand(count, -1, -1))
    near = moves.surroundings(points, 2 * count)
    return torch.cat([half, near]).unflatten(0, (3, count))


def with_newcomers(
    joint: Tensor,
    density: MixtureDensity,
    members: Tensor,
    homes: Tensor,
    generator: np.random.Generator,
) -> Tensor:
    """Proposals in which each of `members` [count, n] replaces a component of its home's group."""
    moves = _Moves(joint.to(members.dtype), ~density.mixing.noise, len(members), generator)
    group = torch.tensor(np.repeat(range(len(density.sizes)), density.sizes), device=joint.device)
    losses = removal_losses(joint)
    chances = torch.stack([_by_rank(losses, group == group[home]) ** 2 for home in homes])
    victims = draw(chances, 1, generator)[:, 0]
    proposals = without_each(moves.joint, victims) * (1 - members).unsqueeze(1)
    proposals[moves.each, victims] = members
    return proposals


class _Moves:
    """The pieces of `count` moves from one fit. Each draws from the generator, so order matters."""

    def __init__(
        self, joint: Tensor, regular: Tensor, count: int, generator: np.random.Generator
    ) -> None:
        self.joint = joint
        self.regular = regular
        self.count = count
        self.generator = generator
        self.posterior = _posterior(joint)
        self.empty = (self.posterior.sum(-1) < 1e-6) & regular
        self.each = torch.arange(count, device=joint.device)
        self.components = torch.arange(len(joint), device=joint.device)

    def choose_victims(self, victim: int | None) -> Tensor:
        """[count] components to free: the one given, or mostly those that are missed least."""
        if victim is None:
            chances = _by_rank(removal_losses(self.joint), self.regular) + self.empty
        else:
            chances = (self.components == victim).to(self.joint.dtype)
        return draw(chances, self.count, self.generator)

    def merge(self, victims: Tensor) -> Tensor:
        """[count, K, n] responsibilities, with each victim's given to a component it overlaps."""
        posterior = self.posterior
        each = self.each[: len(victims)]
        profile = posterior / (posterior.norm(dim=-1, keepdim=True) + TINY)
        overlap = matmul(profile, profile.T).fill_diagonal_(0)[victims] + 1e-3 * ~self.empty
        overlap[each, victims] = 0
        neighbors = self._one_each(overlap * self.regular)
        merged = posterior.repeat(len(victims), 1, 1)
        merged[each, neighbors] += posterior[victims]
        merged[each, victims] = 0
        return merged

    def choose_targets(self, victims: Tensor, points: Tensor) -> Tensor:
        """[count] components to split: mostly those whose points stretch furthest."""
        gains = _split_gains(self.posterior, points)
        chances = _by_rank(-gains, self.regular & ~self.empty)
        return self._one_each(chances * (victims[:, None] != self.components))

    def split(self, members: Tensor, points: Tensor) -> Tensor:
        """[count, n] one side of a cut by 2-means through the responsibilities `members`."""
        return members * kmeans(points, members, 2, False, self.generator)

    def reseed(self, freed: Tensor, points: Tensor) -> Tensor:
        """[count, n] indicators of the units around a badly fitted one."""
        each = self.each[: len(freed)]
        centers = matmul(freed, points) / (freed.sum(-1, keepdim=True) + TINY)
        misfit = matmul(freed.mT, centers).sub_(points).square_().sum(-1)
        # Distance alone would aim every re-seed at a component with broad random effects.
        chances = torch.where((each % 2 == 0)[:, None], misfit, self._surprise()).double() ** 2
        seeds = points[each, self._one_each(chances)]
        return self._nearest((points - seeds.unsqueeze(1)).square_().sum(-1))

    def surroundings(self, points: Tensor, count: int) -> Tensor:
        """[count, n] indicators of a few units around each of the worst fitted ones."""
        seeds = points[draw(self._surprise().double() ** 2, count, self.generator)]
        return self._nearest(matmul(-2 * seeds, points.T).add_(points.square().sum(-1)))

    def _surprise(self) -> Tensor:
        log_likelihoods = self.joint.logsumexp(0)
        return (log_likelihoods.median() - log_likelihoods).clamp_min(0) + 1e-6

    def _nearest(self, distances: Tensor) -> Tensor:
        ranked = zip(distances, self._seed_sizes(len(distances)), strict=True)
        radius = torch.stack([own.kthvalue(size + 1).values for own, size in ranked])
        return (distances <= radius[:, None]).to(self.joint.dtype)

    def _seed_sizes(self, count: int) -> list[int]:
        """Numbers of units, log-uniform up to the size of a typical component."""
        n_components, n_units = self.joint.shape
        typical = max(4.0, n_units / n_components)
        least = max(3.0, typical / 12)
        sizes = np.exp(self.generator.uniform(np.log(least), np.log(typical), count))
        return sizes.astype(int).clip(0, n_units - 1).tolist()

    def _one_each(self, chances: Tensor) -> Tensor:
        return draw(chances, 1, self.generator)[:, 0]


def _swaps(
    posterior: Tensor, density: MixtureDensity, seeder: Seeder, generator: np.random.Generator
) -> Tensor:
    """Two proposals in which components of different groups exchange their units."""
    number = np.cumsum([not group.noise for group in density.groups]) - 1
    home = torch.tensor(np.repeat(number, density.sizes), device=posterior.device)
    regular = ~density.mixing.noise
    size = len(posterior)
    wishes = posterior @ (seeder.preferred[:, None] == home).to(posterior.dtype)
    chances = wishes * (home[:, None] != home) * outer(regular, regular)
    pairs = draw(chances.flatten() ** 2, 2, generator)[:, None]
    first = pairs // size
    second = pairs % size
    rows = torch.arange(size, device=posterior.device)
    return posterior[torch.where(rows == first, second, torch.where(rows == second, first, rows))]
