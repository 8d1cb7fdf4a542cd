"""The fourteen eigenvalue models of mclust."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core import cores
from .._core.errors import one_of
from .._core.layer import Estimate
from .._core.linalg import TINY, diagonal, eigh, identity, lower_triangle
from ..design._blocks import Block
from ..design._summary import DataSummary
from ._floors import AT_FLOOR, floor_matrix, freeze_floors
from ._on_grid import OnGrid

MODELS = [
    "EII",
    "VII",
    "EEI",
    "VEI",
    "EVI",
    "VVI",
    "EEE",
    "VEE",
    "EVE",
    "VVE",
    "EEV",
    "VEV",
    "EVV",
    "VVV",
]


class Eigen(OnGrid, saved_as="covariances.Eigen"):
    """Σ = volume × D diag(shape) D', where the shape's product is 1 and D is orthogonal.

    The three letters of `model` say whether volume, shape and orientation are Equal across the
    group, Variable, or the Identity. `tied=True` turns every V into an E.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 0], [0, 4], [2, 4], [2, 8]])
        >>> groups = [tm.Gaussian(1, covariance=tm.covariances.Eigen(m)) for m in ("EII", "EEE")]
        >>> [tm.EMTrainer().fit(tm.Mixture(g), data).n_parameters for g in groups]  # 2 are means
        [3, 5]
    """

    log_volume: Tensor
    log_shape: Tensor
    axes: Tensor
    rotation: Tensor

    def __init__(self, model: str = "VVV", *, tied: bool = False) -> None:
        super().__init__(tied=tied)
        self.model = one_of("model", model, MODELS)
        self._volume, self._shape, self._axes = list(model.replace("V", "E") if tied else model)
        self.independent = self.linear_time = self._axes == "I"
        self.saturated = not self.independent
        # Rescaling a column turns the axes and bends the shape, unless both are alike or both free.
        self.scale_free = self._shape != "I" and self._axes in ("I", self._shape)

    def freeze(self, summary: DataSummary) -> None:
        super().freeze(summary)
        if self._shape == "I":
            common = freeze_floors(summary, None, [])
            floors = common.floors.repeat(self.size)
            self.frozen = replace(
                self.frozen, floors=floors, rounded=common.rounded, steps=common.steps
            )

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        size = self.size
        lower = math.log(self.frozen.floors.min()) - 2
        self.stack("log_volume", like.new_zeros(1), shape, tied=self._volume == "E", lower=lower)
        free = 0 if self._shape == "I" else size - 1
        self.stack("log_shape", like.new_zeros(free), shape, tied=self._shape != "V")
        if self.saturated:
            # D is `axes` turned by `rotation`, which the M-step keeps at zero. Derivatives by
            # `rotation` are then those in a smooth chart around D.
            tied = self._axes == "E"
            self.stack("axes", identity(size, like), shape, tied=tied, trainable=False)
            self.stack("rotation", like.new_zeros(size * (size - 1) // 2), shape, tied=tied)
            self._rounds = [torch.tensor(pairs, device=like.device) for pairs in _round_robin(size)]

    def eigenvalues(self) -> Tensor:
        if self._shape == "I":
            return self.log_volume.exp().expand(-1, -1, self.size)
        log_shape = torch.cat([self.log_shape, -self.log_shape.sum(-1, keepdim=True)], -1)
        return (self.log_volume + log_shape).exp()

    def orientation(self) -> Tensor:
        if cores.plain(self.rotation) and not self.rotation.numpy().any():
            return self.axes
        half = lower_triangle(self.rotation, self.size, -1) / 2
        skew = half - half.mT
        eye = identity(self.size, half)
        return self.axes @ torch.linalg.solve_ex(eye - skew, eye + skew).result

    def variances(self, block: Block) -> Tensor:
        return self.eigenvalues()[..., block.input(self, "cell")]

    def full_matrix(self) -> Tensor:
        if self.independent:
            return torch.diag_embed(self.eigenvalues())
        axes = self.orientation()
        return cores.matmul(axes * self.eigenvalues().unsqueeze(-2), axes.mT)

    def closed_form(self, block: Block) -> bool:
        # With missing values, independent cells have unequal counts and no closed form.
        return super().closed_form(block) and (self.saturated or block.dataset.complete)

    def maximize(self, block: Block, scatter: Tensor, count: Tensor, first: bool) -> None:
        if self.saturated:
            super().maximize(block, scatter, count, first)
            return
        order = block.input(self, "cell")[0].argsort()
        count = count[..., :1] + TINY
        self._fit_eigenvalues(scatter[..., order], count, self.floors, 20 if first else 2)

    def fit_scatter(self, scatter: Tensor, count: Tensor, first: bool) -> None:
        count = count + TINY
        if self.independent:
            self._fit_eigenvalues(diagonal(scatter), count, self.floors, 2)
            return
        if (self._shape, self._axes) == ("V", "V"):
            sample, floored = floor_matrix(scatter / count.unsqueeze(-1), self.floors)
            variances, axes = eigh(sample)
            self._fit_eigenvalues(variances * count, count, self.floors.min(), 1)
            self.put("singular", floored)
        elif self._axes == "V":
            spread, axes = eigh(scatter)
            self._fit_eigenvalues(spread, count, self.floors @ axes**2, 20 if first else 2)
        else:
            axes = eigh(scatter.sum(1, keepdim=True))[1] if first else self.orientation()
            for turn in range(8 if first else 1):
                if turn or not first:
                    axes = self._common_axes(scatter, axes)
                spread = (cores.matmul(scatter, axes) * axes).sum(-2)
                self._fit_eigenvalues(spread, count, self.floors @ axes**2, 2)
        self.put("axes", axes)
        self.put("rotation", torch.zeros_like(self.rotation))

    def _common_axes(self, scatter: Tensor, axes: Tensor) -> Tensor:
        if self._shape == "E":
            return eigh((scatter / self.log_volume.exp()[..., None]).sum(1, keepdim=True))[1]
        # Turn each pair of axes by its best angle. Disjoint pairs turn at once.
        precision = 1 / self.eigenvalues()
        for i, j in (pairs.unbind(-1) for pairs in self._rounds):
            left = axes[..., i]
            right = axes[..., j]
            of_left, of_right = cores.matmul(scatter, torch.cat([left, right], -1)).chunk(2, -1)
            gap = precision[..., i] - precision[..., j]
            along = (gap * (left * of_left - right * of_right).sum(-2)).sum(1, keepdim=True) / 2
            across = (gap * (left * of_right).sum(-2)).sum(1, keepdim=True)
            angle = (torch.atan2(-across, -along) / 2).unsqueeze(-2)
            cos = angle.cos()
            sin = angle.sin()
            axes = axes.index_copy(-1, i, cos * left + sin * right)
            axes = axes.index_copy(-1, j, cos * right - sin * left)
        return axes

    def _fit_eigenvalues(self, spread: Tensor, count: Tensor, floors: Tensor, turns: int) -> None:
        """From the residual sums of squares along the axes, [S, K, cells], and their floors."""
        variances = spread / count
        if self._shape == "I":
            variances = variances.mean(-1, keepdim=True).expand_as(spread)
        share = count / count.sum(1, keepdim=True)
        if self._volume == "E" and self._shape != "V":
            variances = (share * variances).sum(1, keepdim=True)
            floors = (share * floors).sum(1, keepdim=True)
        floored = variances <= AT_FLOOR * floors
        variances = variances.maximum(floors)
        if (self._volume, self._shape) == ("V", "E"):
            # A common shape hides a component's flat directions, unless all have them.
            identical = floored.all(-1, keepdim=True)
            floored = floored.all(1, keepdim=True) | identical
            log_volume, log_shape = self._alternate(variances, count, identical, turns)
        else:
            log_volume = variances.log().mean(-1, keepdim=True)
            log_shape = variances.log() - log_volume
            if self._volume == "E":
                log_volume = (share * log_volume.exp()).sum(1, keepdim=True).log()
        self.put("log_volume", log_volume)
        if self._shape != "I":
            self.put("log_shape", log_shape[..., :-1])
        self.put("singular", floored.sum(-1).to(spread).expand_as(self.singular))

    def _alternate(
        self, variances: Tensor, count: Tensor, identical: Tensor, turns: int
    ) -> tuple[Tensor, Tensor]:
        """Own volumes and a common shape, in turn. `identical` units say nothing of the shape."""
        log_volume = self.log_volume
        informative = count * ~identical + TINY
        for _ in range(turns):
            log_shape = (informative * variances / log_volume.exp()).sum(1, keepdim=True).log()
            log_shape = log_shape - log_shape.mean(-1, keepdim=True)
            log_volume = (variances / log_shape.exp()).mean(-1, keepdim=True).log()
        return log_volume.where(~identical, self.floors.log().mean()), log_shape

    def rescale(self, factor: Tensor) -> None:
        shift = factor.log()[..., None]
        if self._volume == "E":
            shift = shift.mean(1, True)
        self.put("log_volume", self.log_volume + shift)

    def estimates(self, scale: float) -> list[Estimate]:
        tied = "V" not in (self._volume, self._shape, self._axes)
        found = self.matrix_estimates(scale, tied)
        if self._shape == "I":
            edge = self.singular[..., None] > 0
            return [Estimate(["variance"], found[0].value[..., :1], "log", tied, edge)]
        return found if self.saturated else found[:1]


def _round_robin(size: int) -> list[list[tuple[int, int]]]:
    """Every pair of indices once, in rounds of disjoint pairs."""
    seats = np.arange(size + size % 2)
    rounds = []
    for _ in range(len(seats) - 1 if size > 1 else 0):
        pairs = zip(seats[: len(seats) // 2].tolist(), seats[::-1].tolist(), strict=False)
        rounds.append([pair for pair in pairs if max(pair) < size])
        seats[1:] = np.roll(seats[1:], 1)
    return rounds
