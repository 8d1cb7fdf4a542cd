"""A group's mean layer together with its coefficients, shared terms and smoothing parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from .._core.layer import Estimate, Layer
from .._core.linalg import TINY, diagonal, solve_arrow, times
from .._core.newton import Statistics
from ..design._basis import condense
from ..design._blocks import Block, Encoded
from ..design._summary import DataSummary
from ..means import Free, Linear
from ..means._base import INTERCEPT, LinearMean, Mean, NonlinearMean
from ._coordinates import inner_coordinates
from ._smoothing import Smoothing


@dataclass(frozen=True)
class Phase:
    """What kind of M-step this is."""

    first: bool = False  # the parameters are still at their defaults
    refresh: bool = False  # also do the costly parts: Hessians, the global search for λ


class Predictor(Layer):
    """mean_k + W γ, on the inner scale of the values."""

    coefficients: Tensor
    shared_coefficients: Tensor
    edf: Tensor

    def __init__(self, mean: Mean | str | None, shared: str | None) -> None:
        super().__init__()
        mean = Free() if mean is None else Linear(mean) if isinstance(mean, str) else mean
        if not isinstance(mean, Mean):
            raise TorchmixError(f"mean must be a layer such as tm.means.Free(), not {mean!r}.")
        self.mean, self.shared = mean.fresh(), shared
        self.common = None if shared is None else Linear(shared)
        self.smoothing: Smoothing | None = None
        self.linear = isinstance(mean, LinearMean)

    def columns(self) -> list[str]:
        return self.mean.columns() + (self.common.columns() if self.common else [])

    @property
    def scale_free(self) -> bool:
        """Whether each point has a coefficient of its own, and nothing else."""
        return self.mean.pointwise and self.common is None

    def freeze(self, summary: DataSummary, constant_first: bool = False) -> None:
        mean, scaling = self.mean, summary.scaling
        mean.freeze(summary)
        mean.frozen.update(center=scaling.center, scale=scaling.scale)
        names, penalties = (
            (mean.names(), mean.penalties()) if isinstance(mean, LinearMean) else ([], [])
        )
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
        self.frozen = {
            **inner_coordinates(condensed, names, n_local, penalties, constant_first),
            "names": names,
            "n_local": n_local,
            "smooths": [penalty.name for penalty in penalties],
            "fixed": [penalty.smoothing for penalty in penalties],
            "criterion": criteria.pop() if criteria else "ML",
            **scaling.frozen(),
        }

    def _raw_design(self, frame: pd.DataFrame, drawn: bool = False) -> np.ndarray:
        design = np.zeros((len(frame), 0))
        if self.linear:
            design = self.mean.drawn(frame) if drawn else self.mean.design(frame)
        if self.common is None:
            return design
        kept = [name != INTERCEPT for name in self.common.names()]
        return np.hstack([design, self.common.design(frame)[:, kept]])

    def encode(self, frame: pd.DataFrame, drawn: bool = False) -> Encoded:
        design, encoded = self._raw_design(frame, drawn), {}
        if (points := self.frozen.get("by_point")) is not None:
            # A row between two points mixes their means in the user's units.
            encoded = {"center": design @ points["centers"], "scale": design @ points["scales"]}
            design = design * points["scales"] / encoded["scale"][:, None]
        encoded["design"] = design @ self.frozen["transform"]
        return encoded if self.linear else {**encoded, "inputs": self.mean.design(frame)}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        frozen = self.frozen
        self.n_local, (center, scale) = frozen["n_local"], frozen["scaling"]
        self.n_shared = len(frozen["names"]) - self.n_local
        # A design without a constant cannot absorb the centring, so it is undone.
        self.offset = -center / scale if self.linear and frozen["constant"] is None else 0.0
        self.stack("coefficients", like.new_zeros(self.n_local), shape)
        self.stack("shared_coefficients", like.new_zeros(self.n_shared), shape, tied=True)
        if isinstance(self.mean, NonlinearMean):
            self.mean.reset(shape, like)
        self.size = sum(slot.size for slot in self.trainable() if not slot.tied)
        self.stack("edf", like.new_full((), self.size), shape, trainable=False)
        if frozen["smooths"]:
            self.smoothing = Smoothing()
            self.smoothing.reset(frozen, shape, like)

    def stacked(self) -> Tensor:
        """The coefficients of all the design's columns, [S, K, p]."""
        if not self.n_shared:
            return self.coefficients
        shared = self.shared_coefficients.expand(-1, self.coefficients.shape[1], -1)
        return torch.cat([self.coefficients, shared], -1)

    def forward(self, block: Block) -> Tensor:
        """[S, K, n, m]"""
        design = block.input(self, "design")
        value = self.stacked() @ design.flatten(0, 1).T
        if not self.linear:
            value = value + self.mean(block.input(self, "inputs").flatten(0, 1))
        value = value + self.offset if self.offset else value
        return value.unflatten(-1, design.shape[:2])

    def in_user_units(self, block: Block) -> Tensor:
        """[S, K, n, m]"""
        if "by_point" in self.frozen:
            return self(block) * block.input(self, "scale") + block.input(self, "center")
        center, scale = self.frozen["scaling"]
        return self(block) * scale + center

    def fit(
        self,
        gram: Tensor,
        target: Tensor,
        phase: Phase,
        values: Tensor | None = None,
        pool: bool = False,
        exact: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """The H- and M-step from the normal equations; `gram` is [S, K, p, p] or its diagonal.

        `values` and `pool` are as in `Smoothing.update`. `exact` holds the equations of the
        observed values, where `gram` counts imputed ones too and so overstates the information.
        """
        gram, target = self._steadied(gram, target)
        smoothing = self.smoothing
        if smoothing is not None:
            own = self._local(*(self._steadied(*exact) if exact else (gram, target)))
            if phase.first:
                smoothing.relax(own[0])
            else:
                smoothing.update(*own, values, pool, phase.refresh)
            precision = smoothing.precision()
            if gram.ndim == 3:
                total = gram + precision
                self.put("edf", (gram / total).sum(-1))
            else:
                self.put("edf", smoothing.edf(*own))
                total = gram + torch.diag_embed(
                    torch.nn.functional.pad(precision, (0, self.n_shared))
                )
            gram = total
        if gram.ndim == 3:
            self.put("coefficients", target / gram)
        else:
            solution = solve_arrow(gram, target, self.n_local)
            self.put("coefficients", solution[..., : self.n_local])
            self.put("shared_coefficients", solution[:, :1, self.n_local :])

    def _steadied(self, gram: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Hold a coefficient where it is if the component has no data that bear on it."""
        if gram.ndim == 3:
            return gram, target  # responsibilities are never exactly zero
        ridge = (1e-13 * diagonal(gram).mean(-1, keepdim=True) + TINY).expand_as(target)
        return gram + torch.diag_embed(ridge), target + ridge * self.stacked()

    def _local(self, gram: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        n = self.n_local
        if not self.n_shared:
            return gram, target
        return gram[..., :n, :n], target[..., :n] - times(
            gram[..., :n, n:], self.shared_coefficients
        )

    def start_statistics(
        self, block: Block, responsibilities: Tensor, values: Tensor
    ) -> Statistics:
        """What a nonlinear mean needs to choose its initial parameters."""
        if not isinstance(self.mean, NonlinearMean):
            return {}
        inputs = block.input(self, "inputs").expand(len(block), -1, -1).flatten(0, 1)
        weights = responsibilities.unsqueeze(-1) * block.mask
        return self.mean.start_statistics(inputs, weights.flatten(2), (weights * values).flatten(2))

    def start(self, statistics: Statistics) -> None:
        if isinstance(self.mean, NonlinearMean):
            self.mean.start(statistics)

    def estimates(self) -> list[Estimate]:
        frozen, n = self.frozen, self.n_local
        (center, scale), like = frozen["scaling"], self.coefficients
        if (points := frozen.get("by_point")) is not None:
            center, scale = points["centers"], points["scales"][:, None]
        to_user = np.eye(len(frozen["names"]))
        if isinstance(self.mean, LinearMean):
            to_user[:n, :n] = self.mean.reporting()
        value = self.stacked() @ like.new_tensor(to_user @ frozen["transform"] * scale).T
        if frozen["constant"] is not None:
            value = value + like.new_tensor(to_user @ frozen["constant"] * center)
        own = self.mean.estimates() if isinstance(self.mean, NonlinearMean) else []
        return [
            *own,
            Estimate(frozen["names"][:n], value[..., :n]),
            Estimate(frozen["names"][n:], value[..., n:], tied=True),
        ]
