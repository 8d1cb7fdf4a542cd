"""The joint density of a unit and a component."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from .._core.layer import Layer
from ..components._group import Group
from ..design._blocks import Block
from ._description import DataFacts
from ._membership import Membership


class Penalties(NamedTuple):
    """[S, all smooths] each. The penalty is half the sum of their products."""

    smoothing: Tensor  # λ; 0 for a dropped component
    roughness: Tensor

    def total(self) -> Tensor:
        """[S, 1]"""
        return (self.smoothing * self.roughness).sum(1, keepdim=True) / 2


class MixtureDensity(Layer):
    """p(y_i, k) = π_ik f_k(y_i), for a batch of starts. It is the inside of a `Mixture`."""

    frozen: DataFacts
    like: Tensor  # empty; has the model's device and precision

    def __init__(self, groups: Sequence[Group], membership: str | None) -> None:
        super().__init__()
        self.groups = cast(Sequence[Group], nn.ModuleList(groups))
        self.membership = membership
        self.mixing = Membership(membership)
        like = torch.zeros(0, dtype=torch.float64, device="cpu")
        self.register_buffer("like", like, persistent=False)

    @property
    def sizes(self) -> list[int]:
        """The number of components in each group."""
        return [group.n_components for group in self.groups]

    @property
    def n_components(self) -> int:
        return sum(self.sizes)

    @property
    def starts(self) -> int:
        return len(self.mixing.logits)

    def reset(self, starts: int) -> None:
        for group in self.groups:
            group.reset(starts, self.like)
        self.mixing.reset(self.groups, starts, self.like)
        for name, module in self.named_modules():
            if isinstance(module, Layer) and not module.key:
                module.key = name

    def log_joint(
        self,
        block: Block,
        log_probs: Sequence[Tensor] | None = None,
        log_prior: Tensor | None = None,
    ) -> Tensor:
        """[S, K, n] on the inner scale, for training, scoring and the information alike.

        A caller that has the groups' `log_probs` by a faster way passes them, and may find them
        overwritten. One that has computed constant weights for all blocks passes `log_prior`.
        """
        if log_probs is None:
            joint = torch.cat([group.log_prob(block) for group in self.groups], 1)
        else:
            joint = log_probs[0] if len(log_probs) == 1 else torch.cat(list(log_probs), 1)
        return joint.add_(self.mixing.log_weights(block) if log_prior is None else log_prior)

    def penalties(self) -> Penalties | None:
        """None if nothing is penalised."""
        smoothing = []
        roughness = []
        first = 0
        for group in self.groups:
            own = slice(first, first + group.n_components)
            first = own.stop
            if group.predictor is not None and (layer := group.predictor.smoothing) is not None:
                active = self.mixing.active[:, own, None]
                smoothing.append((layer.log_smoothing.exp() * active).flatten(1))
                roughness.append(layer.roughness(group.predictor.coefficients).flatten(1))
        if len(smoothing) < 2:
            return Penalties(smoothing[0], roughness[0]) if smoothing else None
        return Penalties(torch.cat(smoothing, 1), torch.cat(roughness, 1))

    def by_value(self, block: Block, pieces: Sequence[Tensor]) -> Tensor:
        """[K, n, m] from a tensor for each group that broadcasts to [1, its K, n, m]."""
        pairs = zip(self.sizes, pieces, strict=True)
        return torch.cat(
            [each.expand(1, size, len(block), block.length)[0] for size, each in pairs]
        )
