"""A user's own component, from its definition alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._core.errors import TorchmixError
from .._core.layer import Estimate
from .._core.replicas import Replicas
from ..design._blocks import Block, Encoded
from ..design._inputs import Inputs
from ..design._summary import DataSummary
from ._group import Group


class CustomGroup(Group, saved_as="CustomGroup"):
    """Components defined by a module that returns a `torch.distributions.Distribution`.

    f_k(y) = Π_j p(y_j), where p = module(x_j) with the parameters of component k.

    The module maps inputs [rows, len(on)] to a distribution with one independent value for each
    row, in the data's units. Its parameters must be unconstrained. Each component fits its own
    copy by Newton steps, so the module should have tens of parameters and not thousands.

    Example:
        >>> import torchmix as tm
        >>> import torch
        >>> class Waiting(torch.nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.log_rate = torch.nn.Parameter(torch.zeros(()))
        ...     def forward(self, x):
        ...         return torch.distributions.Exponential(self.log_rate.exp().expand(len(x)))
        >>> data = tm.Profiles.from_matrix([[1, 2], [3, 6]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.CustomGroup(1, Waiting())), data)
        >>> fit.curves()[0].round(2).tolist()
        [3.0, 3.0]
    """

    predictor = covariance = discrete = None

    def __init__(
        self, n_components: int, module: nn.Module, *, on: str | Sequence[str] | None = None
    ) -> None:
        super().__init__(n_components)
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

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {"inputs": self.inputs.matrix(frame)}

    def reset(self, starts: int, like: Tensor) -> None:
        self.replicas.reset((starts, self.n_components), like)

    def _each(self, block: Block, read: Callable[[Distribution], Tensor]) -> Tensor:
        """[S, K, n, m]"""
        inputs = block.input(self, "inputs").flatten(0, 1)

        def finish(distribution: Distribution) -> Tensor:
            rows = (len(inputs),)
            if not isinstance(distribution, Distribution) or distribution.batch_shape != rows:
                raise TorchmixError(
                    "The module must return a torch distribution with one value for each row of "
                    f"its inputs (batch shape [{len(inputs)}]), not {distribution!r:.80}."
                )
            return read(distribution).reshape(-1, block.length)

        # A failed start must yield NaN and be dropped; validation would end the whole fit.
        validates = Distribution._validate_args
        Distribution.set_default_validate_args(False)
        try:
            return self.replicas.apply_each(finish, inputs)
        finally:
            Distribution.set_default_validate_args(validates)

    def log_prob(self, block: Block) -> Tensor:
        raw = block.unscaled
        # A missing value is masked, but must still lie in the support.
        values = torch.where(block.mask > 0, raw, raw.detach().nanmedian())
        values = values if block.grid else values.flatten()
        density = self._each(block, lambda distribution: distribution.log_prob(values))
        return (density * block.mask).sum(-1) + block.log_jacobian

    def curve(self, block: Block) -> Tensor:
        return self._each(block, lambda distribution: distribution.mean)

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        return self.curve(block), self._each(block, lambda distribution: distribution.variance)

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        shape = torch.Size([len(block)] if block.grid else [])
        with torch.random.fork_rng([block.mask.device] if block.mask.is_cuda else []):
            torch.manual_seed(int(generator.integers(2**62)))
            return self._each(block, lambda distribution: distribution.sample(shape))[0]

    def estimates(self) -> list[Estimate]:
        return self.replicas.estimates()
