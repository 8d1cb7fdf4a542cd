"""Starting partitions: responsibilities from k-means on the units as points, or at random."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from .._core.linalg import TINY, eigh
from ..design._dataset import Dataset
from ..mixture._density import MixtureDensity
from ._kmeans import draw, kmeans
from ._points import UnitFits, fit_units

__all__ = ["SINGLE_FROM_VALUES", "Seeder", "draw", "with_noise"]

NOISE_SHARE = 0.05
_VIEWS = (0, 0, 1, 0, 0, 2, 0, 1)  # the kind that each start sees
# A search of this many values is bound by arithmetic, and only ranks optima. So it runs in single
# precision where its solvers can, unless the clusters prove too tight for that.
SINGLE_FROM_VALUES = 40_000


class Seeder:
    """The units of a data set as points, for each group that is not noise."""

    def __init__(self, density: MixtureDensity, dataset: Dataset) -> None:
        large = dataset.layout.n_values >= SINGLE_FROM_VALUES
        self.like = density.like.float() if large else density.like
        self.n_units = len(dataset.layout.counts)
        weights = np.ones(self.n_units) if dataset.weights is None else dataset.weights
        self.weights = self.like.new_tensor(weights / weights.mean())
        self.regular = [group for group in density.groups if not group.noise]
        fits = [fit_units(group, dataset, density.like) for group in self.regular]
        self.points = [fit.points for fit in fits]
        self.log_spread = [fit.log_spread for fit in fits]
        self.richest = int(np.argmax([points.shape[1] for points in self.points]))
        self.dimensions = self.points[self.richest].shape[1]
        length = dataset.layout.n_values / dataset.layout.n_units
        self._kinds: dict[int, Tensor] = {}
        self.preferred = _preferred_groups(fits, fits[self.richest], length)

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
        count = sum(sizes)
        at_random = generator.integers(count, size=(starts, self.n_units))
        labels = torch.tensor(at_random, device=self.like.device)
        if method != "random":
            # "auto" mixes kinds: every eighth start is random, and every other is left unpolished.
            seeded = starts - (starts // 8 if method == "auto" else 0)
            labels[:seeded] = self._by_group(sizes, seeded, method == "auto", generator)
        chosen = self.like.new_zeros(starts, count, self.n_units)
        chosen.scatter_(1, labels.unsqueeze(1), 1.0)
        return with_noise(chosen, density)

    def _by_group(
        self, sizes: list[int], starts: int, varied: bool, generator: np.random.Generator
    ) -> Tensor:
        """Labels [starts, units], from k-means on all units or within each group."""
        views = self.views(self.richest, starts, varied)
        labels = kmeans(views, self.weights, sum(sizes), varied, generator)
        claims = [(self.preferred == g).to(self.like.dtype) for g in range(len(sizes))]
        enough = (claim.sum() >= 2 * size for claim, size in zip(claims, sizes, strict=True))
        if len(sizes) > 1 and all(enough):
            # Most starts give each group the units that its own kind of curve describes best.
            most = starts - starts // 4
            first = 0
            for g, size in enumerate(sizes):
                masses = claims[g] * self.weights
                own = kmeans(self.views(g, most, varied), masses, size, varied, generator)
                labels[:most] = torch.where(claims[g] > 0, own + first, labels[:most])
                first += size
        return labels

    def views(self, group: int, starts: int, varied: bool) -> Tensor:
        """[starts, units, d]. Some starts rescale the axes, or also see the residual spread."""
        if group not in self._kinds:
            self._kinds[group] = self._kinds_of_view(group).to(self.like.dtype)
        kinds = self._kinds[group]
        if not varied or starts < 4:
            return kinds[0].expand(starts, -1, -1)
        return kinds[[_VIEWS[s % len(_VIEWS)] for s in range(starts)]]

    def _kinds_of_view(self, group: int) -> Tensor:
        """[3, units, d]: plain, evened, and with the spread."""
        points = self.points[group]
        spread = self.log_spread[group][:, None]
        plain = torch.cat([points, 0 * spread], 1)
        correction = int(len(points) > 1)
        size = points.var(0, correction=correction).sum().sqrt()
        eigenvalues, axes = torch.linalg.eigh(points.T @ points / len(points))
        rescaled = points @ axes * (eigenvalues + 0.01 * eigenvalues.mean() + TINY) ** -0.25
        evened = torch.cat([rescaled, 0 * spread], 1)
        deviation = spread.std(correction=correction) + 1e-3
        with_spread = torch.cat([points, spread * size / deviation / 2], 1)
        return torch.stack([plain, evened, with_spread])


def _preferred_groups(fits: list[UnitFits], richest: UnitFits, length: float) -> Tensor:
    """[units] the group whose curves fit each best, by BIC. A unit has `length` values."""
    # Where the richest design leaves no residual, the noise shows in the middle eigenvalue of
    # its coefficients.
    points = richest.points
    middle = eigh(points.T @ points / len(points))[0].median() * (points.shape[1] >= 6)
    noise = torch.maximum(richest.squares.mean() / length, middle * length)
    costs = [fit.squares + fit.points.shape[1] * noise * math.log(length + 1) for fit in fits]
    return torch.stack(costs).argmin(0)


def with_noise(regular: Tensor, density: MixtureDensity) -> Tensor:
    """Add rows for the noise components, each with a small share of every unit."""
    if not density.mixing.n_noise:
        return regular
    shares = [min(NOISE_SHARE, g.max_weight or 1) if g.noise else 0.0 for g in density.groups]
    pieces = iter(regular.split([g.n_components for g in density.groups if not g.noise], 1))
    ones = torch.ones_like(regular[:, :1])
    rows = [ones * share if share else next(pieces) * (1 - sum(shares)) for share in shares]
    return torch.cat(rows, 1)
