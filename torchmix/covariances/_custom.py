"""A user's module as a covariance."""

from __future__ import annotations

import pandas as pd
import torch
from torch import Tensor, nn

from .._core.errors import TorchmixError
from .._core.facts import Facts
from .._core.layer import FLOOR, Estimate
from .._core.linalg import identity
from .._core.replicas import Replicas
from ..data._table import SERIES, TIME
from ..design._blocks import Block, Encoded
from ..design._layout import Layout
from ..design._summary import DataSummary
from ._base import Covariance, same_series, series_codes


class ValueScale(Facts):
    scale: float  # the module works in the user's units


class Custom(Covariance, saved_as="covariances.Custom"):
    """Σ = module(t), for any module that maps one series' times [m] to its covariance [m, m].

    Both are in the data's units. The module's parameters must be unconstrained, such as
    the log of a variance.

    Example:
        >>> import torchmix as tm
        >>> import torch
        >>> class Brownian(torch.nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.log_rate = torch.nn.Parameter(torch.zeros(()))
        ...     def forward(self, t):
        ...         return self.log_rate.exp() * torch.minimum(t[:, None], t)
        >>> data = tm.Profiles.from_matrix([[2, 4], [-2, -4]], time=[1, 2])  # steps of ±2
        >>> group = tm.Gaussian(1, covariance=tm.covariances.Custom(Brownian()))
        >>> fit = tm.EMTrainer().fit(tm.Mixture(group), data)
        >>> round(fit.log_likelihood, 2)  # of four steps from N(0, 4)
        -8.45
    """

    frozen: ValueScale
    rescales = False

    def __init__(self, module: nn.Module, *, on: str | None = None, tied: bool = False) -> None:
        super().__init__(tied=tied)
        self.replicas = Replicas(module, tied)
        self.on = on

    @property
    def module(self) -> nn.Module:
        return self.replicas.module

    def columns(self) -> list[str]:
        return [self.on or TIME, SERIES]

    def freeze(self, summary: DataSummary) -> None:
        summary.numbers(self.on or TIME)
        self.frozen = ValueScale(scale=summary.scaling.scale)

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {"time": frame[self.on or TIME].to_numpy(float), "series": series_codes(frame)}

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        self.replicas.reset(shape, like)

    def matrix(self, block: Block) -> Tensor:
        times = block.input(self, "time")
        if len(times) == 1:
            matrix = self.replicas.apply_each(torch.atleast_2d, times[0]).unsqueeze(2)
        else:
            matrix = self.replicas.apply_each(torch.atleast_2d, times, each_row=True)
        if matrix.shape[3:] != (block.length, block.length):
            raise TorchmixError(
                f"The module returned shape {tuple(matrix.shape[3:])} for {block.length} times. "
                "It must return their covariance matrix."
            )
        matrix = matrix / self.frozen.scale**2 * same_series(block.input(self, "series"))
        return matrix + 0.01 * FLOOR * identity(block.length, matrix)

    def fails_on_grid(self, layout: Layout, unobserved: bool) -> bool:
        return unobserved  # times to predict may lie so close that a smooth kernel is singular

    def estimates(self, scale: float) -> list[Estimate]:
        return self.replicas.estimates()
