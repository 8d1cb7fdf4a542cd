"""EM for correlated errors on a grid. The M-step sees only each component's mean and scatter."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.layer import LOG_2PI
from .._core.linalg import (
    cholesky,
    diagonal,
    identity,
    inverse_factor,
    log_determinant,
    outer,
    times,
)
from .._core.newton import Statistics
from ..design._blocks import Block, Dataset, Patterns
from ._grid_fit import GridFit
from ._group import LinearSolver
from ._normal import Completed, Dense, Distances, join
from ._normal_solver import NormalSolver
from ._predictor import Phase

if TYPE_CHECKING:
    from ._gaussian import Gaussian

_KEPT_FEATURES = 2**21


class DenseSolver(NormalSolver, LinearSolver):
    """Complete units go through the products of z = (y, 1) as features, if those are few.

    That makes the E-step and the statistics one matrix product each. Other units are whitened,
    after their missing cells are set to their conditional expectations.
    """

    statistic = "moments"
    monotone = sufficient = single_precision = True

    def __init__(self, group: Gaussian, dataset: Dataset, dtype: torch.dtype) -> None:
        super().__init__(group, dataset)
        self.dtype, self.template = dtype, dataset.template()
        self.cells = cells = self.template.length
        # Feature (d, i) is z_i times z_(i + d), cyclically, so that one product makes them all.
        self.size, self.shifts = cells + 1, (cells + 1) // 2 + 1
        self.n_features = self.shifts * self.size
        position = torch.arange(self.n_features, device=dataset.device)
        shift, self.rows = position // self.size, position % self.size
        self.columns = (self.rows + shift) % self.size
        self.multiplicity = 2.0 - (2 * shift % self.size == 0).to(dataset.dtype)
        self.keeps_features = self.n_features * dataset.layout.n_units <= _KEPT_FEATURES
        self.scratch = dataset.one.new_empty(0, dtype=dtype)

    def prepare(self) -> None:
        group = self.group
        self.grid = GridFit(group.predictor, self.template, group.n_components)
        self.prepare_covariance(not group.effects and group.covariance.closed_form(self.template))
        direct = self.closed_form and self.dataset.complete and self.grid.separate
        self.warm_passes = 1 if direct else 3

    def _uses_features(self) -> bool:
        # The expansion cancels digits that float32 cannot spare.
        copies = self.group.predictor.coefficients.shape[:2].numel()
        return self.dtype == torch.float64 and self.cells <= min(48, 8 * copies)

    def width(self, length: int) -> int:
        if self.dataset.complete and self._uses_features():
            return 2 + self.n_features // self.group.predictor.coefficients.shape[:2].numel()
        return super().width(length)

    def begin(self, phase: Phase) -> None:
        self.phase = phase
        mean = self.group.predictor(self.template)[:, :, 0]
        self.matrix = self.group.matrix(self.template)[:, :, 0]
        self.normal = normal = Dense(mean, self.matrix)
        self.by_features = self._uses_features()
        self.absorbed = False
        if self.by_features:
            # The squared distance is z' B' P B z, where B z = y - mean.
            eye = identity(self.cells, mean).expand(*mean.shape, -1)
            centering = torch.cat([eye, -mean.unsqueeze(-1)], -1)
            form = centering.mT @ normal.precision @ centering
            self.squared_weights = form[..., self.rows, self.columns] * self.multiplicity

    def cancellation(self) -> Tensor:
        squares = torch.addcmul(diagonal(self.matrix), self.normal.mean, self.normal.mean)
        return (squares * diagonal(self.normal.precision)).sum(-1)

    def absorb(self, log_weights: Tensor) -> bool:
        if not (self.by_features and self.dataset.complete):
            return False
        constant = log_weights - 0.5 * (self.normal.log_determinant + self.cells * LOG_2PI)
        padding = (self.cells, self.n_features - self.size)
        self.density_weights = pad(constant, padding) - 0.5 * self.squared_weights
        self.absorbed = True
        return True

    def weights(self) -> Tensor:
        return self.density_weights

    def features(self, block: Block, lanes: int = 1) -> Tensor:
        return self._features(block, block.patterns[0], lanes)

    def _features(self, block: Block, part: Patterns, lanes: int = 1) -> Tensor:
        def factors() -> tuple[Tensor, Tensor]:
            scaled = block.scaled()[part.rows].T
            z = pad(scaled, (0, 0, 0, 1), value=1.0).unflatten(1, (lanes, -1)).transpose(0, 1)
            wrapped = torch.cat([z, z[:, : self.shifts - 1]], 1).contiguous()
            return wrapped.unfold(1, self.size, 1).transpose(2, 3), wrapped[:, None, : self.size]

        shifted, plain = block.memo(("factors", lanes), factors)
        if self.keeps_features:
            return block.memo(("products", lanes), lambda: (shifted * plain).flatten(1, 2))
        if self.scratch.shape != shifted.shape:
            self.scratch = shifted.new_empty(shifted.shape)
        return torch.mul(shifted, plain, out=self.scratch).flatten(1, 2)

    def distances(self, block: Block) -> Distances:
        self.parts: list[Tensor | Completed] = []
        found = []
        for part in block.patterns:
            if self.by_features and not part.missing.shape[1]:
                self.parts.append(features := self._features(block, part)[0])
                found.append(
                    Distances(self.normal.log_determinant, self.squared_weights @ features)
                )
            else:
                self.parts.append(completed := self.normal.complete(block, part, self.dtype))
                found.append(completed.distances)
        return join(block, found)

    def log_prob(self, block: Block) -> Tensor:
        if not self.absorbed:
            return super().log_prob(block)
        self.parts = [features := self.features(block)[0]]
        return self.density_weights @ features

    def statistics(
        self, block: Block, responsibilities: Tensor, scaled: Tensor | None = None
    ) -> Statistics:
        total: Statistics = {} if scaled is None else {"count": responsibilities.sum(-1).double()}
        scaled = responsibilities if scaled is None else scaled
        shape, cells = responsibilities.shape[:2], self.cells
        moments = []
        if not self.dataset.complete:
            total["hidden"] = self.normal.mean.new_zeros(*shape, cells * cells)
        for part, held in zip(block.patterns, self.parts, strict=True):
            if isinstance(held, Tensor):
                moments.append(scaled[..., part.rows] @ held.T)
                continue
            moments.append(self._moments(held.residuals, scaled[..., part.rows].to(self.dtype)))
            if held.covariance is not None:
                weight = total["hidden"].new_zeros(*shape, len(part.missing))
                weight.index_add_(-1, part.which, responsibilities[..., part.rows].double())
                where = part.missing[:, :, None] * cells + part.missing[:, None, :]
                weighted = held.covariance * weight[..., None, None]
                total["hidden"].index_add_(-1, where.flatten(), weighted.flatten(2))
        total["moments"] = sum(moments[1:], moments[0])
        return total

    def _moments(self, residuals: Tensor, weights: Tensor) -> Tensor:
        """The sums of the features, from residuals about the present means."""
        weighted, mean = residuals * weights.unsqueeze(-1), self.normal.mean
        count, first = weights.sum(-1, keepdim=True).double(), weighted.sum(-2).double()
        totals = first + count * mean
        second = (weighted.mT @ residuals).double() + outer(first, mean) + outer(mean, totals)
        upper = torch.cat([second, totals.unsqueeze(-1)], -1)
        whole = torch.cat([upper, torch.cat([totals, count], -1).unsqueeze(-2)], -2)
        return whole[..., self.rows, self.columns]

    def count(self, statistics: Statistics) -> Tensor:
        return statistics.get("count", statistics["moments"][..., self.cells])

    def maximize(self, statistics: Statistics) -> None:
        cells, count, phase = self.cells, self.count(statistics), self.phase
        whole = count.new_zeros(*count.shape, self.size, self.size)
        whole[..., self.rows, self.columns] = whole[..., self.columns, self.rows] = statistics[
            "moments"
        ]
        second, totals, weight = whole[..., :-1, :-1], whole[..., -1, :-1], whole[..., -1, -1:]
        precision, exact = self.normal.precision, None
        information, target = precision * weight.unsqueeze(-1), times(precision, totals)
        if "hidden" in statistics:
            hidden = statistics["hidden"].unflatten(-1, (cells, cells))
            second = second + hidden
            if self.group.predictor.smoothing is not None:
                lost = precision @ hidden @ precision * (weight / count[..., None])[..., None]
                exact = (information - lost, target - times(lost, self.normal.mean))
        self.grid.fit(information, target, phase, count * cells, self.tied, exact)
        mean = self.grid.mean()
        scatter = second - outer(totals, mean) - outer(mean, totals - weight * mean)
        if self.closed_form:
            self.group.covariance.maximize(self.template, scatter, count.unsqueeze(-1), phase.first)
        elif self.newton is not None:

            def objective() -> Tensor:
                factor = cholesky(self.group.matrix(self.template)[:, :, 0])
                inverse = inverse_factor(factor)
                return -0.5 * (
                    count * log_determinant(factor) + (inverse @ scatter * inverse).sum((-2, -1))
                )

            if phase.first:
                self.rescale((precision * scatter).sum((-2, -1)), count * cells, count)
            self.newton.ascend(objective, count, phase.refresh)
            self.group.covariance.constrain(count)
