"""Weighted k-means for many starts at once."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._core.cores import argmin, matmul

_LLOYD_STEPS = 5
TINY = 1e-30  # which single precision holds too


def kmeans(
    points: Tensor, masses: Tensor, count: int, varied: bool, generator: np.random.Generator
) -> Tensor:
    """Labels [starts, units] from greedy k-means++ and a few of Lloyd's steps.

    `masses` says how much each unit counts. If `varied`, every other start is left unpolished.
    """
    cloud = _Cloud(points, masses)
    centers = cloud.greedy_centers(count, generator)
    labels = rough = cloud.nearest(centers)
    for _ in range(_LLOYD_STEPS):
        centers = cloud.centroids(labels, centers)
        labels = cloud.nearest(centers)
    if not varied:
        return labels
    unpolished = cloud.each % 2 == 1
    return torch.where(unpolished[:, None], rough, labels)


def draw(chances: Tensor, count: int, generator: np.random.Generator) -> Tensor:
    """[..., count] positions, drawn in proportion to the chances [..., n]."""
    cumulative = (chances + TINY).cumsum(-1, dtype=torch.float64)
    uniform = cumulative.new_tensor(generator.random((*chances.shape[:-1], count)))
    positions = torch.searchsorted(cumulative, uniform * cumulative[..., -1:])
    return positions.clamp_max(chances.shape[-1] - 1)


class _Cloud:
    """Points [starts, units, d] and their masses. Centres are [starts, count, d]."""

    def __init__(self, points: Tensor, masses: Tensor) -> None:
        self.points = points
        self.masses = masses.to(points.dtype).expand(points.shape[:2])
        self.norms = points.square().sum(-1).unsqueeze(1)
        self.each = torch.arange(len(points), device=points.device)

    def distances(self, centers: Tensor) -> Tensor:
        """[starts, count, units], squared."""
        norms = self.norms + centers.square().sum(-1, True)
        return matmul(-2 * centers, self.points.mT).add_(norms).clamp_min_(0)

    def nearest(self, centers: Tensor) -> Tensor:
        excess = matmul(self.points, -2 * centers.mT).add_(centers.square().sum(-1).unsqueeze(1))
        return argmin(excess)

    def greedy_centers(self, count: int, generator: np.random.Generator) -> Tensor:
        """k-means++, in which each new centre is the best of a few rivals."""
        n_rivals = 2 + int(math.log(count))
        chosen = [self._at(draw(self.masses, 1, generator))]
        closest = self.distances(chosen[0])
        for _ in range(count - 1):
            rivals = self._at(draw(closest[:, 0] * self.masses, n_rivals, generator))
            reached = torch.minimum(self.distances(rivals), closest)
            best = (reached @ self.masses.unsqueeze(-1))[..., 0].argmin(-1)
            chosen.append(rivals[self.each, best].unsqueeze(1))
            closest = reached[self.each, best].unsqueeze(1)
        return torch.cat(chosen, 1)

    def centroids(self, labels: Tensor, centers: Tensor) -> Tensor:
        """Each cluster's mean. An empty one keeps its centre."""
        member = self.points.new_zeros(*centers.shape[:2], labels.shape[1])
        member.scatter_(1, labels[:, None], self.masses[:, None])
        mass = member.sum(-1, keepdim=True)
        return torch.where(mass > 0, matmul(member, self.points) / mass, centers)

    def _at(self, positions: Tensor) -> Tensor:
        index = positions.unsqueeze(-1).expand(-1, -1, self.points.shape[-1])
        return self.points.gather(1, index)
