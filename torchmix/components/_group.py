"""The component protocol.

A `Group` defines a density, and knows nothing of how it is fitted.

Shapes: S starts, K components, n units (1 where a grid's units agree), m values a unit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._core import limits
from .._core.errors import whole_number
from .._core.layer import Estimate, Link
from ..covariances._base import Covariance
from ..covariances._random import RandomEffects
from ..design._blocks import Block
from ..design._layout import Layout
from ..design._reader import Reader
from ..design._summary import DataSummary
from ..transforms._base import Transform
from ._predictor import Predictor


class Uninformative(NamedTuple):
    units: np.ndarray  # a flag for each
    reason: str  # completes "Left out 5 units ..."


class PredictedEffects(NamedTuple):
    """Of one `RandomEffects`, in the user's units."""

    effects: Tensor  # [S, K, n, copies, q]
    contribution: Tensor  # Z b, [S, K, n, m]


class Group(Reader):
    """Several components of one form."""

    predictor: Predictor | None
    covariance: Covariance | None
    effects: Sequence[RandomEffects] = ()
    curve_link: Link = "identity"  # the scale on which the bands of curves are symmetric
    discrete: bool | None = False  # a density of counts; None if it may be either
    scale_free = False  # a change of one column's units leaves the model as it is
    level = False  # each unit has a level of its own, taken from its values
    noise = False  # absorbs outliers: never dropped, and its weight ignores covariates
    heavy_tailed = False  # outliers do not take over its components
    delayed = False  # units are in the data only if they had no event before their entry
    max_weight: float | None = None
    n_frozen_parameters = 0  # estimated from the data, once, by this group alone
    n_size_factors = 0  # estimated likewise, and alike by every group

    transform: Transform | None  # of the values

    def __init__(self, n_components: int) -> None:
        super().__init__()
        self.n_components = whole_number("n_components", n_components, 1, limits.COMPONENTS)
        self.transform = None

    def freeze(self, summary: DataSummary) -> None:
        raise NotImplementedError

    def reset(self, starts: int, like: Tensor) -> None:
        raise NotImplementedError

    def log_prob(self, block: Block) -> Tensor:
        """[S, K, n], the log-density of the inner values. Pure, and twice differentiable."""
        raise NotImplementedError

    def log_entry(self, block: Block) -> Tensor:
        """[S, K, n], the log-probability of reaching the entry, if the group is `delayed`."""
        raise NotImplementedError

    def parts(self) -> Sequence[Group]:
        """The groups that each describe one outcome."""
        return [self]

    def curve(self, block: Block) -> Tensor:
        """[S, K, n, m], the expected values in the user's units."""
        raise NotImplementedError

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        """Mean and variance of each missing value given the unit's others, in the user's units."""
        raise NotImplementedError

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        """[K, n, m], a draw from every component, in the user's units."""
        raise NotImplementedError

    def estimates(self) -> list[Estimate]:
        raise NotImplementedError

    def atoms(self) -> tuple[float, ...]:
        """The values that a continuous group gives a probability, and not a density."""
        return ()

    def bounds(self) -> tuple[float, float]:
        """Which no curve passes."""
        return -math.inf, math.inf

    def curve_readers(self) -> list[Reader]:
        """The layers that the curves depend on."""
        return [self.predictor or self]

    def trajectory(self, block: Block) -> Tensor:
        """[S, K, n, m], each unit's own curve: with its offsets, level and predicted effects."""
        return self.conditional(block)[0]

    def residuals(self, block: Block) -> Tensor:
        """[S, K, n, m]. Within a component, they have about the same variance."""
        mean, variance = self.conditional(block)
        return (block.raw.to(block.mask) - mean) * variance.clamp_min(1e-12).rsqrt()

    def predicted_effects(self, block: Block) -> list[PredictedEffects]:
        """One for each of `effects`."""
        return []

    def linearized(self, block: Block) -> Tensor:
        """[n, m], the values on the scale of the predictor."""
        return block.values

    def normalized(self, block: Block) -> Tensor:
        """[S, K, n, m] or [n, m], the values on the scale of `curve`: without offsets or levels."""
        return block.raw.to(block.mask)

    def uninformative(self, layout: Layout) -> Uninformative | None:
        """The units whose values say nothing about these components."""
        return None
