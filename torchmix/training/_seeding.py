"""Starting partitions: units as points, and k-means on them for many starts at once."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from .._core.linalg import TINY, cholesky, eigh, identity, times
from ..components._group import Group
from ..design._blocks import Block, Dataset
from ..mixture._density import MixtureDensity

NOISE_SHARE = 0.05


class Seeder:
    """The units of a data set as points, for each group that is not noise."""

    def __init__(self, density: MixtureDensity, dataset: Dataset) -> None:
        self.like = density.like
        self.n_units = len(dataset.layout.counts)
        self.regular = [group for group in density.groups if not group.noise]
        fits = [self._regress(group, dataset) for group in self.regular]
        self.points = [points for points, _, _ in fits]
        self.log_spread = [spread for _, spread, _ in fits]
        # Each unit prefers the group whose curves fit it best, by BIC. Where the richest design
        # leaves no residual, the noise shows in the middle eigenvalue of its coefficients.
        self.richest = int(np.argmax([points.shape[1] for points in self.points]))
        points, _, squares = fits[self.richest]
        length = dataset.layout.n_values / dataset.layout.n_units
        middle = eigh(points.T @ points / len(points))[0].median() * (points.shape[1] >= 6)
        noise = torch.maximum(squares.mean() / length, middle * length)
        costs = [
            squares + found.shape[1] * noise * math.log(length + 1) for found, _, squares in fits
        ]
        self.preferred = torch.stack(costs).argmin(0)

    def _regress(self, group: Group, dataset: Dataset) -> tuple[Tensor, Tensor, Tensor]:
        """Per-unit coefficients, shrunk to the common ones; log residual sd; residual squares."""
        blocks = list(dataset.blocks(lambda length: length * 16))
        pairs = [(_design(group, block), group.linearized(block)) for block in blocks]
        size = pairs[0][0].shape[-1]
        gram, target = self.like.new_zeros(size, size), self.like.new_zeros(size)
        for block, (design, values) in zip(blocks, pairs, strict=True):
            weights = block.mask.sum(0, keepdim=True) if block.grid else block.mask
            gram += (design * weights.unsqueeze(-1)).flatten(0, 1).T @ design.flatten(0, 1)
            target += (values.sum(0) if block.grid else values.flatten()) @ design.flatten(0, 1)
        eye, n_values = identity(size, gram), dataset.layout.n_values
        factor = cholesky(gram / n_values + 1e-8 * eye)
        common = torch.cholesky_solve(target[:, None] / n_values, factor)[:, 0]
        points = self.like.new_zeros(self.n_units, size)
        spread, cost = self.like.new_zeros(self.n_units), self.like.new_zeros(self.n_units)
        for block, (design, values) in zip(blocks, pairs, strict=True):
            residuals = (values - design @ common) * block.mask
            design = torch.linalg.solve_triangular(factor.T, design, upper=True, left=False)
            if block.grid:  # a missing cell counts as the common curve
                found = residuals @ design[0] / block.length
            else:
                masked = design * block.mask.unsqueeze(-1)
                own = cholesky(masked.mT @ masked + 0.5 * size * eye)
                found = torch.cholesky_solve(times(masked.mT, residuals).unsqueeze(-1), own)[..., 0]
            points[block.index] = found
            fitted = found @ design[0].T if block.grid else times(design, found)
            variance = ((residuals - fitted) * block.mask).square().sum(-1) / block.counts
            spread[block.index] = variance
            cost[block.index] = variance * block.counts
        floor = 0.01 * spread.mean() + 1e-12
        return points, (spread + floor).log() / 2, cost

    @cached_property
    def distinct(self) -> int:
        """How many of the units differ."""
        joined = torch.cat([*self.points, self.log_spread[0][:, None]], 1).cpu().numpy()
        return len(np.unique((joined @ np.cos(np.arange(joined.shape[1]))).round(11)))

    def check_distinct(self, components: int) -> None:
        if components > (distinct := self.distinct):
            raise TorchmixError(
                f"The model has {components} components, and the data only {distinct} distinct "
                f"units with values. Use at most {distinct} components."
            )

    def responsibilities(
        self, density: MixtureDensity, starts: int, method: str, generator: np.random.Generator
    ) -> Tensor:
        """[starts, K, units] for the sizes of `density`."""
        sizes = [group.n_components for group in density.groups if not group.noise]
        count, like = sum(sizes), self.like
        labels = torch.tensor(
            generator.integers(count, size=(starts, self.n_units)), device=like.device
        )
        if method != "random":
            # "auto" mixes kinds: every eighth start is random, and every other is left unpolished.
            seeded = starts - (starts // 8 if method == "auto" else 0)
            labels[:seeded] = self._by_group(sizes, seeded, method == "auto", generator)
        chosen = like.new_zeros(starts, count, self.n_units).scatter_(1, labels.unsqueeze(1), 1.0)
        return with_noise(chosen, density)

    def _by_group(
        self, sizes: list[int], starts: int, varied: bool, generator: np.random.Generator
    ) -> Tensor:
        main, like = self.richest, self.like
        everyone = like.new_ones(self.n_units)
        labels = kmeans(self.views(main, starts, varied), everyone, sum(sizes), varied, generator)
        claims = [(self.preferred == g).to(like.dtype) for g in range(len(sizes))]
        if len(sizes) > 1 and all(
            claim.sum() >= 2 * size for claim, size in zip(claims, sizes, strict=True)
        ):
            # Most starts give each group the units that its own kind of curve describes best.
            half, first = starts - starts // 4, 0
            for g, size in enumerate(sizes):
                own = kmeans(self.views(g, half, varied), claims[g], size, varied, generator)
                labels[:half] = torch.where(claims[g] > 0, own + first, labels[:half])
                first += size
        return labels

    def views(self, group: int, starts: int, varied: bool) -> Tensor:
        """[starts, units, d]. Some starts rescale the axes, or also see the residual spread."""
        points, spread = self.points[group], self.log_spread[group][:, None]
        plain = torch.cat([points, 0 * spread], 1)
        if not varied or starts < 4:
            return plain.expand(starts, -1, -1)
        size = points.var(0).sum().sqrt()
        values, axes = torch.linalg.eigh(points.T @ points / len(points))
        evened = points @ axes * (values + 0.01 * values.mean() + TINY) ** -0.25
        kinds = [plain, plain, torch.cat([evened, 0 * spread], 1), plain]
        kinds += [
            plain,
            torch.cat([points, spread * size / (spread.std() + 1e-3) / 2], 1),
            plain,
            kinds[2],
        ]
        return torch.stack([kinds[s % len(kinds)] for s in range(starts)])


def _design(group: Group, block: Block) -> Tensor:
    """Columns that span the group's curves; for a nonlinear mean, a flexible stand-in."""
    predictor = group.predictor
    if predictor is not None and predictor.linear:
        return block.input(predictor, "design")[..., : predictor.n_local]
    if block.grid:
        return identity(block.length, block.mask)[None]
    inputs = block.input(predictor or group, "inputs")[..., :1]
    low, high = block.dataset.extent(f"{(predictor or group).key}.inputs")
    return ((inputs - low) / (high - low or 1) * 2 - 1) ** torch.arange(4, device=inputs.device)


def with_noise(regular: Tensor, density: MixtureDensity) -> Tensor:
    """Add rows for the noise components, each with a small share of every unit."""
    if not density.mixing.n_noise:
        return regular
    shares = [min(NOISE_SHARE, g.max_weight or 1) if g.noise else 0.0 for g in density.groups]
    pieces = iter(regular.split([g.n_components for g in density.groups if not g.noise], 1))
    ones = torch.ones_like(regular[:, :1])
    return torch.cat(
        [ones * share if share else next(pieces) * (1 - sum(shares)) for share in shares], 1
    )


def draw(weights: Tensor, count: int, generator: np.random.Generator) -> Tensor:
    """[..., count] positions, drawn in proportion to the weights [..., n]."""
    cumulative = (weights + TINY).cumsum(-1)
    uniform = weights.new_tensor(generator.random((*weights.shape[:-1], count)))
    return torch.searchsorted(cumulative, uniform * cumulative[..., -1:]).clamp_max(
        weights.shape[-1] - 1
    )


def kmeans(
    points: Tensor, weights: Tensor, count: int, varied: bool, generator: np.random.Generator
) -> Tensor:
    """Labels [starts, units] from greedy k-means++ and a few of Lloyd's steps."""
    starts, n_units, size = points.shape
    weights = weights.expand(starts, n_units)
    norms, each = points.square().sum(-1).unsqueeze(1), torch.arange(starts, device=points.device)

    def distances(centers: Tensor) -> Tensor:
        return torch.baddbmm(
            norms + centers.square().sum(-1, True), centers, points.mT, alpha=-2
        ).clamp_min_(0)

    def pick(positions: Tensor) -> Tensor:
        return points.gather(1, positions.unsqueeze(-1).expand(-1, -1, size))

    chosen = [pick(draw(weights, 1, generator))]
    nearest = distances(chosen[0])
    for _ in range(count - 1):
        rivals = pick(draw(nearest[:, 0] * weights, 2 + int(math.log(count)), generator))
        reached = torch.minimum(distances(rivals), nearest)
        best = (reached @ weights.unsqueeze(-1))[..., 0].argmin(-1)
        chosen.append(rivals[each, best].unsqueeze(1))
        nearest = reached[each, best].unsqueeze(1)
    centers = torch.cat(chosen, 1)
    labels = rough = distances(centers).min(1).indices
    for _ in range(5):
        member = points.new_zeros(starts, count, n_units).scatter_(
            1, labels[:, None], weights[:, None]
        )
        mass = member.sum(-1, keepdim=True)
        centers = torch.where(mass > 0, member @ points / mass, centers)
        labels = distances(centers).min(1).indices
    return torch.where((each % 2 == 1)[:, None], rough, labels) if varied else labels
