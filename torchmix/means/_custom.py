"""A user's module as a mean."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor, nn

from .._core.errors import TorchmixError
from .._core.layer import Estimate
from .._core.replicas import Replicas
from ..design._inputs import Inputs
from ..design._summary import DataSummary
from ._base import NonlinearMean, Standardization


class Custom(NonlinearMean, saved_as="means.Custom"):
    """μ(x) = module(x), for any module that maps inputs [rows, len(on)] to one mean a row.

    Inputs and means are in the data's own units.

    Each component fits its own copy, from the module's present parameters. Parameters that do
    not require gradients stay as they are. In a count group the output is the linear predictor.

    Example:
        >>> import torchmix as tm
        >>> from torch import nn
        >>> data = tm.Profiles.from_matrix([[0, 2, 4], [2, 4, 6]])  # around 1 + 2 t
        >>> group = tm.Gaussian(1, tm.means.Custom(nn.Linear(1, 1)))
        >>> fit = tm.EMTrainer().fit(tm.Mixture(group), data)
        >>> fit.curves([0, 10])[0].round(1).tolist()
        [1.0, 21.0]
    """

    frozen: Standardization

    def __init__(self, module: nn.Module, *, on: str | Sequence[str] | None = None) -> None:
        super().__init__()
        self.replicas = Replicas(module)
        self.inputs = Inputs(on)
        self.on = self.inputs.on

    @property
    def module(self) -> nn.Module:
        return self.replicas.module

    def columns(self) -> list[str]:
        return self.inputs.columns

    def freeze(self, summary: DataSummary) -> None:
        self.inputs.check(summary)
        self.frozen = Standardization(center=summary.scaling.center, scale=summary.scaling.scale)

    def design(self, frame: pd.DataFrame) -> np.ndarray:
        return self.inputs.matrix(frame)

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        self.replicas.reset(shape, like)

    def forward(self, inputs: Tensor) -> Tensor:
        output = self.replicas.apply_each(Tensor.flatten, inputs)
        if output.shape[-1] != len(inputs):
            raise TorchmixError(
                f"The module returned {output.shape[-1]} values for inputs of shape "
                f"{tuple(inputs.shape)}. It must return one for each row."
            )
        return (output - self.frozen.center) / self.frozen.scale

    def estimates(self) -> list[Estimate]:
        return self.replicas.estimates()
