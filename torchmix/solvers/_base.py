"""The solver protocol.

A pass over the data is `terms` once, then `log_prob` and `statistics` for each block. The M-step is
`regression`, which em/ solves for the mean, then `maximize` for the rest. A solver keeps nothing
between these calls: what one hands to the next is a value.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor

from .._core.layer import Slot
from .._core.newton import Statistics
from ..components._group import Group
from ..design._blocks import Block
from ..design._dataset import Dataset
from ._scratch import scratch_width


@dataclass(frozen=True)
class Phase:
    """What kind of M-step follows."""

    first: bool = False  # the parameters are still at their defaults
    refresh: bool = False  # also do the costly parts: Hessians, the global search for λ
    thorough: bool = False  # a lone start is slow to converge, and repays an exact Hessian
    holding: bool = False  # starts are only ranked, so the solver's `held` slots stay as they are


@dataclass
class Terms:
    """What a solver computes from the parameters, once for all blocks of a pass."""

    phase: Phase


class Regression(Protocol):
    """The part of the expected log-likelihood that holds a group's mean."""

    def update_smoothing(self, phase: Phase) -> None: ...

    def update_coefficients(self, phase: Phase) -> None: ...


T = TypeVar("T", bound=Terms)
Carried = TypeVar("Carried")  # what `log_prob` found out about a block, for `statistics`


class Solver(Generic[T, Carried]):
    """One group's part of EM on one data set."""

    monotone = False  # its M-step cannot lower the objective, so the loop need not check it
    sufficient = False  # the statistics do not depend on the parameters, and may be averaged
    may_be_stale = False  # between refreshes, an old Hessian can make its M-step stand still
    reentrant = False  # several threads may call `log_prob` and `statistics` at once
    single_precision = False  # honours dtype=float32
    warm_passes = 1  # M-steps that a start needs before its first E-step
    dtype = torch.float64

    def __init__(self, group: Group, dataset: Dataset) -> None:
        self.group = group
        self.dataset = dataset

    def prepare(self) -> None:
        """Set up what only training needs."""

    def held(self) -> list[Slot]:
        """Tied parameters that are dear to update. While `holding`, all starts have the same."""
        return []

    def terms(self, phase: Phase) -> T:
        raise NotImplementedError

    def log_prob(self, block: Block, terms: T) -> tuple[Tensor, Carried]:
        """As the group's, but in a tensor that the caller may overwrite."""
        raise NotImplementedError

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: T, carried: Carried
    ) -> Statistics:
        """Tensors that add over blocks and processes."""
        raise NotImplementedError

    def entry_statistics(self, block: Block, entered: Tensor, weights: Tensor) -> Statistics:
        """Those of the chance of entry, if the group is `delayed`.

        `entered` [S, K, n] is the probability of each component among units like these that reach
        their entry, and `weights` [S, 1, n] is how much each unit counts.
        """
        return {}

    def sizes(self, statistics: Statistics) -> Tensor:
        """[S, K], the sum of the responsibilities."""
        return statistics["size"]

    def regression(self, statistics: Statistics, terms: T) -> Regression | None:
        """None if `maximize` fits the mean too."""
        return None

    def maximize(self, statistics: Statistics, terms: T) -> None:
        """Update the parameters that the regression did not."""

    def width(self, length: int) -> int:
        """Scratch elements for one unit and component."""
        return scratch_width(self.group, length, self.dataset)

    def rounding(self) -> float:
        """The rounding error of this process's log-likelihood, if the data make it unusual."""
        return 0.0

    def cancellation(self, terms: T) -> Tensor | None:
        """[S, K]: the size of the numbers that cancel in one unit's `log_prob`."""
        return None

    def use_double(self) -> None:
        self.dtype = torch.float64


class LinearSolver(Solver[T, Carried]):
    """One whose log-density may be natural parameters times features of a unit.

    The statistics are then the features' sums, so a pass is two matrix products for each block.
    """

    statistic: str  # the name of those sums
    constant: int  # the position of the feature that is 1

    def natural_parameters(self, terms: T) -> Tensor | None:
        """[S, K, features], differentiable as `terms` is; None if this pass is not linear."""
        raise NotImplementedError

    def features(self, block: Block) -> Tensor:
        """[features, n]"""
        raise NotImplementedError
