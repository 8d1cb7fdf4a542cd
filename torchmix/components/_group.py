"""The component protocol.

A `Group` defines a density: `log_prob` is pure and twice differentiable. Its `Solver` does the
group's part of EM on one data set: statistics that add over blocks, and an M-step that sees only
their sum. A group without a solver of its own is fitted from `log_prob` alone.

Shapes: S starts, K components, n units (1 where a grid's units agree), m values a unit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core import limits
from .._core.errors import whole_number
from .._core.layer import Estimate, Layer, Link
from .._core.newton import Newton, Statistics
from ..covariances._base import Covariance
from ..design._blocks import Block, Dataset, Encoded
from ..design._layout import Layout
from ..design._summary import DataSummary
from ._predictor import Phase, Predictor


class Uninformative(NamedTuple):
    units: np.ndarray  # a flag for each
    reason: str  # completes "Left out 5 units ..."


class Group(Layer):
    """Several components of one form."""

    noise = False  # absorbs outliers: never dropped, and its weight ignores covariates
    discrete: bool | None = False  # a density of counts; None if it may be either
    link: Link = "identity"  # the scale on which the curves' bands are symmetric
    level = False  # each unit has a level of its own, taken from its values
    max_weight: float | None = None
    predictor: Predictor | None

    @property
    def scale_free(self) -> bool:
        """Whether a change of one column's units leaves the model as it is."""
        return False

    def __init__(self, n_components: int) -> None:
        super().__init__()
        self.n_components = whole_number("n_components", n_components, 1, limits.COMPONENTS)

    def adapt(self, gridded: bool, counts: bool) -> None:
        """Learn whether the units share their cells, and whether the values are counts."""

    def columns(self) -> list[str]:
        """The columns and roles of the data that the group reads."""
        raise NotImplementedError

    def prefers_grid(self, cells: int, units: int) -> bool:
        return True

    def check(self, layout: Layout) -> None:
        """Refuse data that the group cannot describe, when fitting and when predicting."""

    def uninformative(self, layout: Layout) -> Uninformative | None:
        """The units whose values say nothing about these components."""
        return None

    def freeze(self, summary: DataSummary) -> None:
        raise NotImplementedError

    def encode(self, frame: pd.DataFrame) -> dict[Layer, Encoded]:
        raise NotImplementedError

    def encode_curve(self, frame: pd.DataFrame) -> dict[Layer, Encoded]:
        """Only what `curve` reads, from the columns that `curve_columns` names."""
        if self.predictor is None:
            return self.encode(frame)
        return {self.predictor: self.predictor.encode(frame, drawn=True)}

    def curve_columns(self) -> list[str]:
        return self.predictor.columns() if self.predictor else self.columns()

    def reset(self, starts: int, like: Tensor) -> None:
        raise NotImplementedError

    def verify(self, dataset: Dataset) -> None:
        """Refuse a combination of parts that these data cannot tell apart."""

    def log_prob(self, block: Block) -> Tensor:
        """[S, K, n], the log-density of the standardised values."""
        raise NotImplementedError

    def width(self, block_length: int, dataset: Dataset) -> int:
        """Scratch elements that `log_prob` needs for one unit and component."""
        return 2 * block_length

    def solver(self, dataset: Dataset, dtype: torch.dtype) -> Solver:
        return GradientSolver(self, dataset)

    def curve(self, block: Block) -> Tensor:
        """[S, K, n, m], the expected values in the user's units."""
        raise NotImplementedError

    def displayed(self, block: Block) -> Tensor:
        """[S, K, n, m] or [n, m]: the values on the scale of `curve`, for plots."""
        return block.raw.to(block.mask)

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        """Mean and variance of each missing value given the unit's others, in the user's units."""
        raise NotImplementedError

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        """[K, n, m], a draw from every component, in the user's units."""
        raise NotImplementedError

    def estimates(self) -> list[Estimate]:
        raise NotImplementedError

    def sketch(self, block: Block) -> Tensor:
        """[n, m] values on which distances between units are meaningful, for starts."""
        return block.values

    def collapsible(self) -> Covariance | None:
        """The covariance, if a component can raise the likelihood by shrinking it to a floor."""
        return None

    def mean_information(self, block: Block, responsibilities: Tensor) -> Tensor:
        """[2, K, p, p]: of the coefficients, and what it would be if each variance were one."""
        raise NotImplementedError

    def redundant(self) -> int | None:
        """The inner coefficient of the predictor that is no parameter, if there is one."""
        return None

    def n_data_parameters(self, n_units: int) -> int:
        """Numbers that the group estimates from the data outside EM."""
        return 0

    def n_parameters(self) -> float:
        """Of a fitted group; a penalised curve counts its effective degrees of freedom."""
        count = float(sum(s.size * (1 if s.tied else self.n_components) for s in self.trainable()))
        if self.predictor is not None:
            count += float((self.predictor.edf[0] - self.predictor.size).sum())
        return count - self.n_components * (self.redundant() is not None)


class Solver:
    """One group's part of EM. A pass is `begin`, then `log_prob` and `statistics` by block."""

    monotone = False  # `maximize` cannot lower the objective, so the loop need not check it
    sufficient = False  # the statistics do not depend on the parameters, and may be averaged
    single_precision = False  # honours dtype=float32
    warm_passes = 1  # M-steps that a start needs before its first E-step

    def __init__(self, group: Group, dataset: Dataset) -> None:
        self.group, self.dataset = group, dataset
        self.phase = Phase()

    def prepare(self) -> None:
        """Set up what only training needs."""

    def rounding(self) -> float:
        """The rounding error of this process's log-likelihood, if the data make it unusual."""
        return 0.0

    def cancellation(self) -> Tensor | None:
        """[S, K]: the size of the terms that cancel in one unit's `log_prob` in this pass."""
        return None

    def use_double(self) -> None:
        """Leave single precision."""

    def width(self, length: int) -> int:
        """Scratch elements for one unit and component."""
        return self.group.width(length, self.dataset)

    def begin(self, phase: Phase) -> None:
        self.phase = phase

    def absorb(self, log_weights: Tensor) -> bool:
        """Add [S, K, 1] to every `log_prob` of this pass if that is free; say whether it was."""
        return False

    def log_prob(self, block: Block) -> Tensor:
        """As the group's, but in a tensor that the caller may overwrite."""
        return self.group.log_prob(block)

    def statistics(self, block: Block, responsibilities: Tensor) -> Statistics:
        raise NotImplementedError

    def count(self, statistics: Statistics) -> Tensor:
        """[S, K], the sum of the responsibilities."""
        return statistics["count"]

    def maximize(self, statistics: Statistics) -> None:
        raise NotImplementedError


class LinearSolver(Solver):
    """Where `absorb` succeeds, `log_prob` is weights @ features and the statistic is their sum."""

    statistic: str  # the name of responsibilities @ features'

    def weights(self) -> Tensor:
        """[S, K, features], differentiable by the parameters that `begin` saw."""
        raise NotImplementedError

    def features(self, block: Block, lanes: int = 1) -> Tensor:
        """[lanes, features, n / lanes]. It may be overwritten by the next call."""
        raise NotImplementedError


class GradientSolver(Solver):
    """Newton steps on all of a group's parameters, from its `log_prob` alone."""

    newton: Newton | None = None

    def prepare(self) -> None:
        if slots := self.group.trainable():
            self.newton = Newton(self.group, "all", slots, self.group.n_components)
            self.warm_passes = 12
        self.monotone = self.sufficient = not slots

    def width(self, length: int) -> int:
        return 4 * super().width(length)

    def statistics(self, block: Block, responsibilities: Tensor) -> Statistics:
        group, weights = self.group, responsibilities.to(block.mask.dtype)
        statistics = {"count": weights.sum(-1)}
        if self.phase.first and group.predictor is not None:
            statistics.update(group.predictor.start_statistics(block, weights, group.sketch(block)))
        elif self.newton is not None:
            derivatives = self.newton.statistics(
                lambda: (weights * group.log_prob(block)).sum(-1), self.phase.refresh
            )
            statistics.update(derivatives)
        return statistics

    def maximize(self, statistics: Statistics) -> None:
        if self.phase.first and self.group.predictor is not None:
            self.group.predictor.start(statistics)
        elif self.newton is not None:
            self.newton.step(statistics, statistics["count"])
            if (covariance := self.group.collapsible()) is not None:
                covariance.constrain(statistics["count"])
