"""The joint density of a unit and a component."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from .._core.layer import Layer
from ..components._group import Group
from ..components._joint import Joint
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
    def outcomes(self) -> list[str]:
        """The keys of its `Joint` groups; none if it describes the data's one value."""
        return self.groups[0].names if isinstance(self.groups[0], Joint) else []

    @property
    def whole(self) -> MixtureDensity:
        """The model that owns the parameters."""
        return self

    @property
    def delayed(self) -> bool:
        return self.groups[0].delayed

    def parts(self) -> list[tuple[slice, Group]]:
        """Each group that describes one outcome, with the components that it belongs to."""
        ends = itertools.accumulate(self.sizes)
        pairs = zip(ends, self.groups, strict=True)
        return [(slice(end - g.n_components, end), part) for end, g in pairs for part in g.parts()]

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
        log_entered: Tensor | None = None,
    ) -> Tensor:
        """[S, K, n] on the inner scale, for training, scoring and the information alike.

        A caller that has the groups' `log_probs` by a faster way passes them, and may find them
        overwritten. One that has computed constant weights for all blocks passes `log_prior`.

        With delayed entry it is conditional on the entry. A unit's weight is no part of its
        density: it multiplies the logarithm of the sum over components (`em/_posterior.py`).
        """
        if log_probs is None:
            joint = torch.cat([group.log_prob(block) for group in self.groups], 1)
        else:
            joint = log_probs[0] if len(log_probs) == 1 else torch.cat(list(log_probs), 1)
        log_prior = self.mixing.log_weights(block) if log_prior is None else log_prior
        if self.delayed:
            log_entered = self.log_entered(block, log_prior) if log_entered is None else log_entered
            log_prior = log_prior - log_entered.logsumexp(1, keepdim=True)
        return joint.add_(log_prior)

    def log_entered(self, block: Block, log_prior: Tensor | None = None) -> Tensor:
        """[S, K, n or 1]: log π_ik S_ik(entry), which is the prior if entry is not delayed."""
        log_prior = self.mixing.log_weights(block) if log_prior is None else log_prior
        if not self.delayed:
            return log_prior
        return log_prior + torch.cat([group.log_entry(block) for group in self.groups], 1)

    def penalties(self) -> Penalties | None:
        """None if nothing is penalised."""
        smoothing = []
        roughness = []
        for own, group in self.parts():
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
