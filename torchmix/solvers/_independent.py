"""EM for independent errors on a grid: two matrix products a block.

The log-density is linear in a few features of a unit: its values, their squares and which are
observed. The E-step multiplies natural parameters by features, and the statistics are
responsibilities times the same features.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.cores import empty, matmul
from .._core.layer import LOG_2PI
from .._core.newton import Statistics
from ..components._gaussian import Gaussian
from ..components._normal import Distances
from ..design._blocks import Block
from ..design._dataset import Dataset
from ._base import LinearSolver, Phase, Regression, Terms
from ._grid import CellSums, GridDesign
from ._normal import NormalSolver


@dataclass
class IndependentTerms(Terms):
    """[S, K, m], or [S, K, 1] for what a spherical covariance shares."""

    precision: Tensor
    log_variances: Tensor
    slope: Tensor  # mean / variance
    squared_mean: Tensor  # mean² / variance
    complete: bool

    @cached_property
    def natural(self) -> Tensor:
        constants = -0.5 * (self.squared_mean + (self.log_variances + LOG_2PI))
        return self._by_feature(self.slope, -0.5 * self.precision, constants)

    @cached_property
    def squared_distance(self) -> Tensor:
        return self._by_feature(-2 * self.slope, self.precision, self.squared_mean)

    def _by_feature(self, values: Tensor, squares: Tensor, constants: Tensor) -> Tensor:
        constants = constants.sum(-1, keepdim=True) if self.complete else pad(constants, (0, 1))
        return torch.cat([values, squares, constants], -1)


class _Sums(NamedTuple):
    values: Tensor
    squares: Tensor
    weight: Tensor  # of the residuals in each cell, or in all alike
    counts: Tensor  # the same, by the responsibilities alone
    n_values: Tensor  # [S, K, 1]


class IndependentSolver(
    NormalSolver[IndependentTerms, Tensor], LinearSolver[IndependentTerms, Tensor]
):
    """It carries the features, [features, n]."""

    statistic = "sums"
    monotone = sufficient = reentrant = single_precision = True
    grid: GridDesign | None = None

    def __init__(self, group: Gaussian, dataset: Dataset, dtype: torch.dtype) -> None:
        super().__init__(group, dataset)
        self.dtype = dtype
        self.template = dataset.template()
        self.covariance = group.covariance
        self.spherical = group.covariance.spherical
        self.complete = dataset.complete
        cells = self.template.length
        # Rows of the features: values, squares, observed (if any is missing), one.
        self.rows = [cells, 1 if self.spherical else cells, 0 if self.complete else cells, 1]
        self.constant = sum(self.rows) - 1

    def prepare(self) -> None:
        predictor = self.group.predictor
        self.grid = GridDesign(predictor, self.template, self.group.n_components)
        self.prepare_covariance(self.covariance.closed_form(self.template))
        simple = self.closed_form and predictor.linear and predictor.smoothing is None
        self.warm_passes = 1 if simple else 2

    def width(self, length: int) -> int:
        return 2

    def _variances(self) -> Tensor:
        common = self.covariance.residual_variances() if self.spherical else None
        return self.covariance.variances(self.template)[:, :, 0] if common is None else common

    def terms(self, phase: Phase) -> IndependentTerms:
        mean = self.grid.mean() if self.grid else self.group.predictor(self.template)[:, :, 0]
        variances = self._variances().expand(*mean.shape[:2], -1)
        precision = variances.reciprocal()
        slope = mean * precision
        return IndependentTerms(
            phase, precision, variances.log(), slope, mean * slope, self.complete
        )

    def cancellation(self, terms: IndependentTerms) -> Tensor:
        return terms.squared_mean.sum(-1)

    def natural_parameters(self, terms: IndependentTerms) -> Tensor:
        return terms.natural

    def features(self, block: Block) -> Tensor:
        if block.transformed:
            return self._transformed_features(block)

        def compute() -> Tensor:
            features = empty((sum(self.rows), len(block)), self.dataset.one, self.dtype)
            values, squares, observed, one = features.split(self.rows)
            block.scale_into(values.T)
            if not self.complete:
                torch.eq(values, values, out=observed)
                values.nan_to_num_(0.0)
            if self.spherical:
                torch.sum(values.square(), 0, keepdim=True, out=squares)
            else:
                torch.mul(values, values, out=squares)
            one.fill_(1)
            return features

        return block.memo(("features", self.spherical, self.dtype), compute)

    def _transformed_features(self, block: Block) -> Tensor:
        """[S, features, n]"""
        values = block.values[:, 0]
        squares = values.square().sum(-1, keepdim=True) if self.spherical else values.square()
        observed = block.mask[:, : self.rows[2]].expand(len(values), -1, -1)
        return torch.cat([values, squares, observed, torch.ones_like(values[..., :1])], -1).mT

    def slope_products(
        self, block: Block, scaled: Tensor, terms: IndependentTerms, carried: Tensor
    ) -> Tensor:
        assert self.grid is not None and block.slopes is not None
        slopes = block.slopes[:, 0]
        values = block.values - self.group.predictor.offset
        columns = torch.cat([slopes, values], 1)
        precision = terms.precision.unsqueeze(2)
        by_cell = matmul(scaled.unsqueeze(1), slopes).transpose(1, 2)
        with_design = (by_cell * precision) @ self.grid.design
        if self.spherical:
            by_unit = matmul(slopes.transpose(1, 2), columns.permute(0, 2, 3, 1))
            own = matmul(scaled, by_unit.flatten(2)).unflatten(-1, by_unit.shape[2:]) * precision
        else:
            rows = [
                matmul(scaled.unsqueeze(1), each[:, None] * columns) for each in slopes.unbind(1)
            ]
            own = (torch.stack(rows, 1).movedim(3, 1) * precision.unsqueeze(2)).sum(-1)
        return torch.cat([with_design, own], -1)

    def log_prob(self, block: Block, terms: IndependentTerms) -> tuple[Tensor, Tensor]:
        features = self.features(block)
        return matmul(terms.natural.to(self.dtype), features), features

    def distances(self, block: Block, terms: IndependentTerms) -> tuple[Distances, Tensor]:
        features = self.features(block)
        log_determinant = terms.log_variances.expand_as(terms.slope) @ block.mask.T
        squared = matmul(terms.squared_distance.to(self.dtype), features)
        return Distances(log_determinant, squared), features

    def statistics(
        self,
        block: Block,
        responsibilities: Tensor,
        terms: IndependentTerms,
        carried: Tensor,
        scaled: Tensor | None = None,
    ) -> Statistics:
        features = carried.mT
        if scaled is None:
            return {"sums": matmul(responsibilities.to(self.dtype), features).double()}
        seen = responsibilities.to(self.dtype) @ features[..., sum(self.rows[:2]) :]
        return {"sums": matmul(scaled.to(self.dtype), features).double(), "seen": seen.double()}

    def sizes(self, statistics: Statistics) -> Tensor:
        return statistics.get("seen", statistics["sums"])[..., -1]

    def _unpack(self, statistics: Statistics) -> _Sums:
        values, squares, observed, one = statistics["sums"].split(self.rows, -1)
        weight = counts = one if self.complete else observed + 1e-100
        if "seen" in statistics:
            counts = statistics["seen"] if self.complete else statistics["seen"][..., :-1]
        n_values = counts * self.rows[0] if self.complete else counts.sum(-1, keepdim=True)
        return _Sums(values, squares, weight, counts, n_values)

    def regression(self, statistics: Statistics, terms: IndependentTerms) -> Regression:
        assert self.grid is not None
        sums = self._unpack(statistics)
        cells = CellSums(sums.weight * terms.precision, sums.values * terms.precision)
        return self.grid.regression(cells, sums.n_values[..., 0], self.tied)

    def maximize(self, statistics: Statistics, terms: IndependentTerms) -> None:
        assert self.grid is not None
        sums = self._unpack(statistics)
        mean = self.grid.mean()
        explained = mean * torch.addcmul(sums.values, mean, sums.weight, value=-0.5)
        if self.spherical:
            explained = explained.sum(-1, keepdim=True)
        scatter = torch.sub(sums.squares, explained, alpha=2)
        counts = (sums.n_values if self.spherical else sums.counts).expand_as(scatter)
        if self.newton is None:
            self.covariance.maximize(self.template, scatter, counts, terms.phase.first)
            return

        def objective() -> Tensor:
            variances = self._variances()
            return -0.5 * (counts * variances.log() + scatter / variances).sum(-1)

        sizes = self.sizes(statistics)
        if terms.phase.first:
            self.rescale((scatter * terms.precision).sum(-1), sums.n_values[..., 0], sizes)
        self.newton.ascend(objective, sizes, terms.phase.refresh)
        self.covariance.constrain(sizes)
