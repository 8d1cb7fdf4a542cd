"""Covariances with one variance, or one for each level of a factor."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from .._core.layer import Estimate
from ..design._basis import check_width
from ..design._blocks import Block, Encoded
from ..design._summary import DataSummary, positions_in
from ..io._cells import label
from ._floors import AT_FLOOR, Floored, Floors, freeze_floors


class ScaledFacts(Floors):
    levels: list[Any]  # of `by`; [None] without it

    @classmethod
    def upgrade(cls, saved: dict[str, Any]) -> dict[str, Any]:
        if "floors" in saved:
            return saved
        return {**saved, "floors": np.full(len(saved["levels"]), math.exp(saved["log_floor"]))}

    def looked_up(self) -> list[Any]:
        return self.levels


class Scaled(Floored):
    """A covariance with one variance, or one for each level of the factor `by`."""

    frozen: ScaledFacts
    log_variance: Tensor
    log_floors: Tensor
    relative_scales: Tensor

    def __init__(self, *, tied: bool = False, by: str | None = None) -> None:
        super().__init__(tied=tied)
        self.by = by

    @property
    def factor(self) -> str | None:
        return self.by

    def columns(self) -> list[str]:
        return [self.factor] if self.factor else []

    def freeze(self, summary: DataSummary) -> None:
        levels = summary.levels(self.factor) if self.factor else [None]
        check_width(len(levels), repr(self), "Use a factor with fewer levels, or Spherical().")
        floors = freeze_floors(summary, self.factor, levels)
        self.frozen = ScaledFacts(levels=levels, **vars(floors))

    def encode(self, frame: pd.DataFrame) -> Encoded:
        if self.factor is None:
            return {}
        return {"level": positions_in(self.frozen.levels, frame, self.factor)}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        lowest = np.log(self.frozen.floors)
        self.constant("log_floors", lowest, like)
        self.constant("relative_scales", self.frozen.relative_scales, like)
        initial = self.log_floors.clamp_min(0)
        self.stack("log_variance", initial, shape, tied=self.tied, lower=tuple(lowest.tolist()))

    @property
    def variance(self) -> Tensor:
        """[S, K, levels]"""
        return self.log_variance.clamp_min(self.log_floors).exp()

    def variances(self, block: Block) -> Tensor:
        if self.factor is None:
            return self.variance.unsqueeze(-1).expand(-1, -1, 1, block.length)
        return self.variance[..., block.input(self, "level")]

    def cell_variances(self, block: Block) -> Tensor:
        return self.variances(block)

    def residual_variances(self) -> Tensor:
        return self.variance

    def rescale(self, factor: Tensor) -> None:
        shifted = self.log_variance + factor.log()[..., None]
        self.put("log_variance", shifted.clamp_min(self.log_floors))

    def unexplained(self) -> Tensor:
        return self.variance

    def floored(self) -> Tensor:
        return (self.log_variance <= self.log_floors + math.log(AT_FLOOR)).sum(-1)

    def estimates(self, scale: float) -> list[Estimate]:
        levels = self.frozen.levels
        names = [f"variance[{label(level)}]" for level in levels] if self.factor else ["variance"]
        boundary = self.log_variance <= self.log_floors + 1e-9
        variance = self.variance * (scale * self.relative_scales) ** 2
        return [Estimate(names, variance, "log", self.tied, boundary)]
