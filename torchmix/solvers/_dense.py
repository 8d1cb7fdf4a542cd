"""EM for correlated errors on a grid. The M-step sees only each component's mean and scatter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._core.cores import matmul
from .._core.layer import LOG_2PI
from .._core.linalg import (
    cholesky,
    diagonal,
    inverse_factor,
    log_determinant,
    outer,
    times,
)
from .._core.newton import Statistics
from ..components._gaussian import Gaussian
from ..components._normal import Completed, Dense, Distances, join
from ..design._blocks import Block, Patterns
from ..design._dataset import Dataset
from ._base import LinearSolver, Phase, Regression, Terms
from ._grid import CellSums, GridDesign
from ._normal import NormalSolver
from ._products import Products

# For each group of a block's units: their features, or their completed residuals.
ByPattern = list[Tensor | Completed]


@dataclass
class DenseTerms(Terms):
    normal: Dense
    squared_distance: Tensor | None  # its coefficients, if complete units go by their features


class DenseSolver(NormalSolver[DenseTerms, ByPattern], LinearSolver[DenseTerms, ByPattern]):
    """Complete units go through the products of z = (y, 1) as features, if those are few.

    That makes the E-step and the statistics one matrix product each. Other units are whitened,
    after their missing cells are set to their conditional expectations.
    """

    statistic = "moments"
    monotone = sufficient = reentrant = single_precision = True

    def __init__(self, group: Gaussian, dataset: Dataset, dtype: torch.dtype) -> None:
        super().__init__(group, dataset)
        self.dtype = dtype
        self.template = dataset.template()
        self.cells = self.constant = self.template.length
        self.products = Products(self.cells, dataset)

    def prepare(self) -> None:
        group = self.group
        self.grid = GridDesign(group.predictor, self.template, group.n_components)
        self.prepare_covariance(not group.effects and group.covariance.closed_form(self.template))
        direct = self.closed_form and self.dataset.complete and self.grid.separate
        self.warm_passes = 1 if direct else 3

    def _n_densities(self) -> int:
        """Starts times components, over which the cost of the features is spread."""
        return self.group.predictor.coefficients.shape[:2].numel()

    def _uses_features(self) -> bool:
        return self.group.transform is None and self.cells <= min(48, 8 * self._n_densities())

    def width(self, length: int) -> int:
        if self.dataset.complete and self._uses_features():
            return 2 + self.products.count // self._n_densities()
        return super().width(length)

    def terms(self, phase: Phase) -> DenseTerms:
        mean = self.group.predictor(self.template)[:, :, 0]
        normal = Dense(mean, self.group.matrix(self.template)[:, :, 0])
        if not self._uses_features():
            return DenseTerms(phase, normal, None)
        # The squared distance is z' B' P B z, where B z = y - mean.
        pull = -times(normal.precision, mean)
        last = torch.cat([pull, -(pull * mean).sum(-1, keepdim=True)], -1)
        upper = torch.cat([normal.precision.expand(*mean.shape, -1), pull.unsqueeze(-1)], -1)
        form = torch.cat([upper, last.unsqueeze(-2)], -2)
        return DenseTerms(phase, normal, self.products.coefficients(form))

    def cancellation(self, terms: DenseTerms) -> Tensor:
        normal = terms.normal
        squares = torch.addcmul(diagonal(normal.covariance), normal.mean, normal.mean)
        return (squares * diagonal(normal.precision)).sum(-1)

    def natural_parameters(self, terms: DenseTerms) -> Tensor | None:
        if terms.squared_distance is None or not self.dataset.complete:
            return None
        natural = -0.5 * terms.squared_distance
        natural[..., self.constant, None] -= (
            terms.normal.log_determinant + self.cells * LOG_2PI
        ) / 2
        return natural

    def features(self, block: Block) -> Tensor:
        return self.products.of(block, slice(None), self.dtype)

    def distances(self, block: Block, terms: DenseTerms) -> tuple[Distances, ByPattern]:
        carried: ByPattern = []
        distances = []
        for part in block.patterns:
            if terms.squared_distance is not None and not part.missing.shape[1]:
                features = self.products.of(block, part.rows, self.dtype)
                squared = matmul(terms.squared_distance.to(self.dtype), features)
                distances.append(Distances(terms.normal.log_determinant, squared))
                carried.append(features)
            else:
                completed = terms.normal.complete(block, part, self.dtype)
                distances.append(completed.distances)
                carried.append(completed)
        return join(block, distances), carried

    def statistics(
        self,
        block: Block,
        responsibilities: Tensor,
        terms: DenseTerms,
        carried: ByPattern,
        scaled: Tensor | None = None,
    ) -> Statistics:
        statistics = {} if scaled is None else {"size": responsibilities.sum(-1).double()}
        scaled = responsibilities if scaled is None else scaled
        mean = terms.normal.mean
        if not self.dataset.complete:
            statistics["hidden"] = mean.new_zeros(*responsibilities.shape[:2], self.cells**2)
        moments = []
        for part, held in zip(block.patterns, carried, strict=True):
            if isinstance(held, Tensor):
                moments.append(matmul(scaled[..., part.rows].to(self.dtype), held.T).double())
                continue
            moments.append(self._moments(held.residuals, scaled[..., part.rows], mean))
            if held.covariance is not None:
                self._add_hidden(statistics["hidden"], part, held.covariance, responsibilities)
        return statistics | {"moments": sum(moments[1:], moments[0])}

    def slope_products(
        self, block: Block, scaled: Tensor, terms: DenseTerms, carried: ByPattern
    ) -> Tensor:
        assert block.slopes is not None
        values = block.values - self.group.predictor.offset
        columns = torch.cat([block.slopes, values.unsqueeze(2)], 2)
        products = []
        for part, held in zip(block.patterns, carried, strict=True):
            assert isinstance(held, Completed)
            own = columns[..., part.rows, :]
            weights = scaled[..., part.rows]
            solved = terms.normal.solve(part, own[:, :, :-1], held.covariance)
            weighted = solved * weights[:, :, None, :, None]
            with_design = weighted.sum(-2) @ self.grid.design
            with_columns = matmul(weighted.flatten(-2), own.flatten(-2).mT)
            products.append(torch.cat([with_design, with_columns], -1))
        return sum(products[1:], products[0])

    def _moments(self, residuals: Tensor, scaled: Tensor, mean: Tensor) -> Tensor:
        """The sums of the features, from residuals about the present means."""
        scaled = scaled.to(self.dtype)
        weighted = residuals * scaled.unsqueeze(-1)
        weight = scaled.sum(-1, keepdim=True).double()
        first = weighted.sum(-2).double()
        totals = first + weight * mean
        second = (weighted.mT @ residuals).double() + outer(first, mean) + outer(mean, totals)
        upper = torch.cat([second, totals.unsqueeze(-1)], -1)
        last = torch.cat([totals, weight], -1).unsqueeze(-2)
        return self.products.pack(torch.cat([upper, last], -2))

    def _add_hidden(
        self, hidden: Tensor, part: Patterns, covariance: Tensor, responsibilities: Tensor
    ) -> None:
        """Add the conditional covariance of the missing cells, which their expectations lack."""
        by_pattern = hidden.new_zeros(*hidden.shape[:2], len(part.missing))
        by_pattern.index_add_(-1, part.which, responsibilities[..., part.rows].double())
        entries = part.missing[:, :, None] * self.cells + part.missing[:, None, :]
        weighted = covariance * by_pattern[..., None, None]
        hidden.index_add_(-1, entries.flatten(), weighted.flatten(2))

    def sizes(self, statistics: Statistics) -> Tensor:
        return statistics.get("size", statistics["moments"][..., self.constant])

    def regression(self, statistics: Statistics, terms: DenseTerms) -> Regression:
        last = statistics["moments"][..., self.products.entries[-1]]
        totals = last[..., :-1]
        weight = last[..., -1:]
        precision = terms.normal.precision
        sizes = self.sizes(statistics)
        sums = CellSums(precision * weight.unsqueeze(-1), times(precision, totals))
        observed = None
        if "hidden" in statistics and self.group.predictor.smoothing is not None:
            hidden = statistics["hidden"].unflatten(-1, (self.cells, -1))
            lost = precision @ hidden @ precision * (weight / sizes[..., None])[..., None]
            observed = CellSums(sums.precision - lost, sums.target - times(lost, terms.normal.mean))
        return self.grid.regression(sums, sizes * self.cells, self.tied, observed)

    def maximize(self, statistics: Statistics, terms: DenseTerms) -> None:
        covariance = self.group.covariance
        sizes = self.sizes(statistics)
        scatter = self._scatter(statistics)
        if self.closed_form:
            covariance.maximize(self.template, scatter, sizes.unsqueeze(-1), terms.phase.first)
        elif self.newton is not None:
            if terms.phase.first:
                squares = (terms.normal.precision * scatter).sum((-2, -1))
                self.rescale(squares, sizes * self.cells, sizes)
            objective = partial(self._expected_log_likelihood, scatter, sizes)
            self.newton.ascend(objective, sizes, terms.phase.refresh)
            covariance.constrain(sizes)

    def _scatter(self, statistics: Statistics) -> Tensor:
        """[S, K, m, m], about the means as they now are."""
        moments = self.products.unpack(statistics["moments"])
        second = moments[..., :-1, :-1]
        totals = moments[..., -1, :-1]
        weight = moments[..., -1, -1:]
        if "hidden" in statistics:
            second = second + statistics["hidden"].unflatten(-1, (self.cells, -1))
        mean = self.grid.mean()
        return second - outer(totals, mean) - outer(mean, totals - weight * mean)

    def _expected_log_likelihood(self, scatter: Tensor, sizes: Tensor) -> Tensor:
        factor = cholesky(self.group.matrix(self.template)[:, :, 0])
        inverse = inverse_factor(factor)
        squares = (inverse @ scatter * inverse).sum((-2, -1))
        return -0.5 * (sizes * log_determinant(factor) + squares)
