"""EM for independent errors on a grid: two matrix products a block.

The log-density is linear in a few features of a unit: its values, their squares and which are
observed. The E-step multiplies weights by features, and the statistics are responsibilities times
the same features.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core.layer import LOG_2PI
from .._core.newton import Statistics
from ..covariances import Spherical
from ..design._blocks import Block, Dataset
from ._grid_fit import GridFit
from ._group import LinearSolver
from ._normal import Distances
from ._normal_solver import NormalSolver
from ._predictor import Phase

if TYPE_CHECKING:
    from ._gaussian import Gaussian


class IndependentSolver(NormalSolver, LinearSolver):
    statistic = "sums"
    monotone = sufficient = single_precision = True

    def __init__(self, group: Gaussian, dataset: Dataset, dtype: torch.dtype) -> None:
        super().__init__(group, dataset)
        self.dtype, self.template = dtype, dataset.template()
        self.predictor, self.covariance = group.predictor, group.covariance
        self.one_variance = (
            isinstance(self.covariance, Spherical) and self.covariance.factor is None
        )
        self.complete, cells = dataset.complete, self.template.length
        # Rows of the features: values, squares, observed (if any is missing), one.
        self.sizes = [cells, 1 if self.one_variance else cells, 0 if self.complete else cells, 1]
        self.grid: GridFit | None = None

    def prepare(self) -> None:
        self.grid = GridFit(self.predictor, self.template, self.group.n_components)
        self.prepare_covariance(self.covariance.closed_form(self.template))
        simple = self.closed_form and self.predictor.linear and self.predictor.smoothing is None
        self.warm_passes = 1 if simple else 2

    def width(self, length: int) -> int:
        return 2

    def _variances(self) -> Tensor:
        if self.one_variance and isinstance(self.covariance, Spherical):
            return self.covariance.variance
        return self.covariance.variances(self.template)[:, :, 0]

    def begin(self, phase: Phase) -> None:
        self.phase = phase
        mean = self.grid.mean() if self.grid else self.predictor(self.template)[:, :, 0]
        self.variances = variances = self._variances().expand(*mean.shape[:2], -1)
        self.precision = precision = variances.reciprocal()
        self.slope = mean * precision
        self.squared_mean, self.log_variances = mean * self.slope, variances.log()
        self._assembled: Tensor | None = None
        self.log_weights: Tensor | float = 0.0

    def cancellation(self) -> Tensor:
        return self.squared_mean.sum(-1)

    def absorb(self, log_weights: Tensor) -> bool:
        self.log_weights = log_weights
        return True

    def _assemble(
        self, slope: Tensor, squares: Tensor, cells: Tensor, one: Tensor | float
    ) -> Tensor:
        if self.complete:
            parts = [slope, squares, cells.sum(-1, keepdim=True) + one]
        else:
            parts = [slope, squares, cells, torch.zeros_like(cells[..., :1]) + one]
        return torch.cat(parts, -1).to(self.dtype)

    def _features(self, block: Block) -> Tensor:
        """[features, n]"""

        def compute() -> Tensor:
            # No temporaries: between blocks that stay, they would fragment the heap.
            features = self.dataset.one.new_empty(sum(self.sizes), len(block), dtype=self.dtype)
            values, squares, observed, one = features.split(self.sizes)
            block.scale_into(values.T)
            if not self.complete:
                torch.eq(values, values, out=observed)
                values.nan_to_num_(0.0)
            if self.one_variance:
                squares.zero_()
                for row in values.split(1) if len(values) <= 64 else [values.norm(dim=0)]:
                    squares.addcmul_(row, row)
            else:
                torch.mul(values, values, out=squares)
            one.fill_(1)
            return features

        return block.memo(("features", self.one_variance, self.dtype), compute)

    def weights(self) -> Tensor:
        if self._assembled is None:
            cells = -0.5 * (self.squared_mean + (self.log_variances + LOG_2PI))
            self._assembled = self._assemble(
                self.slope, -0.5 * self.precision, cells, self.log_weights
            )
        return self._assembled

    def log_prob(self, block: Block) -> Tensor:
        return self.weights() @ self._features(block)

    def features(self, block: Block, lanes: int = 1) -> Tensor:
        return self._features(block).unflatten(1, (lanes, -1)).transpose(0, 1)

    def distances(self, block: Block) -> Distances:
        features = self._features(block)
        squared = self._assemble(-2 * self.slope, self.precision, self.squared_mean, 0.0) @ features
        cells = self.log_variances.expand_as(self.slope)
        return Distances(cells @ block.mask.T, squared)

    def statistics(
        self, block: Block, responsibilities: Tensor, scaled: Tensor | None = None
    ) -> Statistics:
        features = self._features(block).T
        if scaled is None:
            return {"sums": (responsibilities.to(self.dtype) @ features).double()}
        seen = responsibilities.to(self.dtype) @ features[:, sum(self.sizes[:2]) :]
        return {"sums": (scaled.to(self.dtype) @ features).double(), "seen": seen.double()}

    def count(self, statistics: Statistics) -> Tensor:
        return statistics.get("seen", statistics["sums"])[..., -1]

    def maximize(self, statistics: Statistics) -> None:
        assert self.grid is not None
        totals, squares, observed, one = statistics["sums"].split(self.sizes, -1)
        weight = counts = one if self.complete else observed + 1e-100
        if "seen" in statistics:
            counts = statistics["seen"] if self.complete else statistics["seen"][..., :-1]
        values = counts * self.sizes[0] if self.complete else counts.sum(-1, keepdim=True)
        precision = self.precision
        self.grid.fit(weight * precision, totals * precision, self.phase, values[..., 0], self.tied)
        mean = self.grid.mean()
        explained = mean * torch.addcmul(totals, mean, weight, value=-0.5)
        if self.one_variance:
            explained, counts = explained.sum(-1, keepdim=True), values
        scatter = torch.sub(squares, explained, alpha=2)
        counts = counts.expand_as(scatter)
        if self.newton is None:
            self.covariance.maximize(self.template, scatter, counts, self.phase.first)
            return

        def objective() -> Tensor:
            variances = self._variances()
            return -0.5 * (counts * variances.log() + scatter / variances).sum(-1)

        if self.phase.first:
            self.rescale((scatter * precision).sum(-1), values[..., 0], self.count(statistics))
        self.newton.ascend(objective, self.count(statistics), self.phase.refresh)
        self.covariance.constrain(self.count(statistics))
