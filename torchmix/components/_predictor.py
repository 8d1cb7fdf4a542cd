"""A group's mean layer together with its coefficients, shared terms and smoothing parameters."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.errors import TorchmixError
from .._core.layer import Estimate
from ..design._basis import condense
from ..design._blocks import Block, Encoded
from ..design._reader import Reader
from ..design._scaling import Scaling
from ..design._summary import DataSummary
from ..means import Free, Linear
from ..means._base import INTERCEPT, LinearMean, Mean, NonlinearMean
from ._coordinates import InnerCoordinates, inner_coordinates
from ._smoothing import Smoothing


class PredictorFacts(InnerCoordinates):
    names: list[str]  # of the components' own columns, then of the shared ones
    n_local: int  # how many are their own
    smooths: list[str]
    fixed: list[float | None]  # each smooth's λ, if the user gave it
    criterion: str
    scaling: Scaling


class Predictor(Reader):
    """mean_k + W γ, on the inner scale of the values."""

    frozen: PredictorFacts
    coefficients: Tensor
    shared_coefficients: Tensor
    edf: Tensor

    def __init__(self, mean: Mean | str | None, shared: str | None, level: bool = False) -> None:
        """With `level`, the units' own levels take the place of the intercept."""
        super().__init__()
        mean = Free() if mean is None else Linear(mean) if isinstance(mean, str) else mean
        if not isinstance(mean, Mean):
            raise TorchmixError(f"mean must be a layer such as tm.means.Free(), not {mean!r}.")
        self.mean = mean.fresh()
        self.shared = shared
        self.level = level
        self.common = None if shared is None else Linear(shared)
        self.smoothing: Smoothing | None = None
        self.linear = isinstance(mean, LinearMean)
        self.pointwise = mean.pointwise and shared is None

    def columns(self) -> list[str]:
        return self.mean.columns() + (self.common.columns() if self.common else [])

    def freeze(self, summary: DataSummary, constant_first: bool = False) -> None:
        mean = self.mean
        mean.freeze(summary)
        names = mean.names() if isinstance(mean, LinearMean) else []
        penalties = mean.penalties() if isinstance(mean, LinearMean) else []
        n_local = len(names)
        if self.common is not None:
            self.common.freeze(summary)
            names = names + [name for name in self.common.names() if name != INTERCEPT]
            if len(names) == n_local:
                raise TorchmixError(f"shared={self.shared!r} has no term but the intercept.")
        if self.linear and not n_local:
            raise TorchmixError(f"The mean {mean!r} has no term.")
        criteria = {penalty.criterion for penalty in penalties if penalty.smoothing is None}
        if len(criteria) > 1:
            raise TorchmixError("All smooths of one mean must have the same criterion.")

        def with_ones(frame: pd.DataFrame) -> np.ndarray:
            return np.column_stack([self._raw_design(frame), np.ones(len(frame))])

        condensed = condense(with_ones, summary.frame, summary.frequencies)
        self.frozen = PredictorFacts(
            **vars(inner_coordinates(condensed, names, n_local, penalties, constant_first)),
            names=names,
            n_local=n_local,
            smooths=[penalty.name for penalty in penalties],
            fixed=[penalty.smoothing for penalty in penalties],
            criterion=criteria.pop() if criteria else "ML",
            scaling=summary.scaling,
        )

    def _raw_design(self, frame: pd.DataFrame, drawn: bool = False) -> np.ndarray:
        design = np.zeros((len(frame), 0))
        if self.linear:
            design = self.mean.drawn(frame) if drawn else self.mean.design(frame)
        if self.common is None:
            return design
        kept = [name != INTERCEPT for name in self.common.names()]
        return np.hstack([design, self.common.design(frame)[:, kept]])

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return self._encoded(frame, self._raw_design(frame))

    def encode_curve(self, frame: pd.DataFrame) -> Encoded:
        return self._encoded(frame, self._raw_design(frame, drawn=True))

    def _encoded(self, frame: pd.DataFrame, design: np.ndarray) -> Encoded:
        encoded = {} if self.linear else {"inputs": self.mean.design(frame)}
        scaling = self.frozen.scaling
        if scaling.centers is not None and scaling.scales is not None:
            # A row between two points mixes their means in the user's units.
            encoded["center"] = design @ scaling.centers
            encoded["scale"] = design @ scaling.scales
            design = design * scaling.scales / encoded["scale"][:, None]
        return {**encoded, "design": design @ self.frozen.transform}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        frozen = self.frozen
        self.n_local = frozen.n_local
        self.n_shared = len(frozen.names) - self.n_local
        has_constant = frozen.constant is not None
        # A design without a constant cannot absorb the centring, so it is undone.
        undone = self.linear and not has_constant
        self.offset = -frozen.scaling.center / frozen.scaling.scale if undone else 0.0
        # The inner coefficient that is no parameter, if there is one.
        self.redundant = frozen.n_penalized if self.level and has_constant else None
        self.stack("coefficients", like.new_zeros(self.n_local), shape)
        self.stack("shared_coefficients", like.new_zeros(self.n_shared), shape, tied=True)
        if isinstance(self.mean, NonlinearMean):
            self.mean.reset(shape, like)
        self.size = sum(slot.size for slot in self.trainable() if not slot.tied)
        self.stack("edf", like.new_full((), self.size), shape, trainable=False)
        if frozen.smooths:
            self.smoothing = Smoothing(restricted=frozen.criterion == "REML")
            self.smoothing.reset(frozen, frozen.fixed, shape, like)

    def stacked(self) -> Tensor:
        """The coefficients of all the design's columns, [S, K, p]."""
        if not self.n_shared:
            return self.coefficients
        shared = self.shared_coefficients.expand(-1, self.coefficients.shape[1], -1)
        return torch.cat([self.coefficients, shared], -1)

    def put_stacked(self, coefficients: Tensor) -> None:
        self.put("coefficients", coefficients[..., : self.n_local])
        self.put("shared_coefficients", coefficients[:, :1, self.n_local :])

    def residual_contrast(self) -> Tensor:
        """(-β, 1), which turns the columns [X, y] into residuals; [S, K, p + 1]."""
        return pad(-self.stacked(), (0, 1), value=1.0)

    def forward(self, block: Block) -> Tensor:
        """[S, K, n, m]"""
        design = block.input(self, "design")
        value = self.stacked() @ design.flatten(0, 1).T
        if not self.linear:
            value = value + self.mean(block.input(self, "inputs").flatten(0, 1))
        value = value + self.offset if self.offset else value
        return value.unflatten(-1, design.shape[:2])

    def center_and_scale(self, block: Block) -> tuple[Tensor | float, Tensor | float]:
        """Those that bring the inner scale to the user's, on a block of values or of curves."""
        scaling = self.frozen.scaling
        if scaling.by_point:
            return block.input(self, "center"), block.input(self, "scale")
        return scaling.center, scaling.scale

    def _reporting(self) -> np.ndarray:
        """From the design's coefficients to those shown."""
        to_user = np.eye(len(self.frozen.names))
        if isinstance(self.mean, LinearMean):
            to_user[: self.n_local, : self.n_local] = self.mean.reporting()
        return to_user

    def reported_constant(self) -> np.ndarray | None:
        """The coefficients, as shown, of a curve that is one everywhere."""
        constant = self.frozen.constant
        return None if constant is None else self._reporting() @ constant

    def estimates(self) -> list[Estimate]:
        frozen = self.frozen
        n = self.n_local
        scaling = frozen.scaling
        center = scaling.center if scaling.centers is None else scaling.centers
        scale = scaling.scale if scaling.scales is None else scaling.scales[:, None]
        value = self.stacked()
        value = value @ value.new_tensor(self._reporting() @ frozen.transform * scale).T
        if (constant := self.reported_constant()) is not None:
            value = value + value.new_tensor(constant * center)
        own = self.mean.estimates() if isinstance(self.mean, NonlinearMean) else []
        return [
            *own,
            Estimate(frozen.names[:n], value[..., :n]),
            Estimate(frozen.names[n:], value[..., n:], tied=True),
        ]
