"""Copies of a model, and the moves between its training form and its final one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from .._core.layer import Layer
from ..components._group import Group
from ._density import MixtureDensity
from ._freezing import frozen_tree, thaw


def unfitted(density: MixtureDensity, like: Tensor | None = None) -> MixtureDensity:
    """With the same settings and nothing frozen, optionally on the device of `like`."""
    twin = MixtureDensity([group.fresh() for group in density.groups], density.membership)
    twin.like = density.like if like is None else like
    return twin


def at_defaults(
    density: MixtureDensity, sizes: Sequence[int] | None = None, like: Tensor | None = None
) -> MixtureDensity:
    """The same frozen model with default parameters, and optionally other group sizes."""
    twin = unfitted(density, like)
    for group, size in zip(twin.groups, sizes or density.sizes, strict=True):
        group.n_components = size
    thaw(twin, frozen_tree(density))
    return twin


def clone(density: MixtureDensity, like: Tensor | None = None) -> MixtureDensity:
    """An independent copy of a one-start model."""
    twin = at_defaults(density, like=like)
    copy_parameters(density, twin)
    settle(twin)
    return twin


def copy_parameters(source: MixtureDensity, target: MixtureDensity, starts: int = 1) -> None:
    """From a one-start model of the same form, to each of `starts`."""
    state = source.state_dict()
    for name, module in target.named_modules():
        for slot in module._slots.values() if isinstance(module, Layer) else ():
            value = state.get(f"{name}.{slot.name}", slot.get()[:1]).detach().to(target.like)
            slot.set(value.expand(starts, *value.shape[1:]).clone())


def settle(density: MixtureDensity) -> None:
    """After training: ordinary parameters again, and no scratch."""
    for slot in density.slots():
        value = slot.get().detach().clone(memory_format=torch.contiguous_format)
        slot.set(nn.Parameter(value) if slot.trainable else value)
        if slot.name.startswith("curvature_"):
            del slot.layer._buffers[slot.name], slot.layer._slots[slot.name]


def keep_components(density: MixtureDensity, order: np.ndarray) -> None:
    """Keep these components, in this order, which must leave each within its group."""
    logits = density.mixing.logits[:, :, order.tolist()]
    groups = []
    first = 0
    for group in density.groups:
        own = [k - first for k in order.tolist() if 0 <= k - first < group.n_components]
        first += group.n_components
        if own:
            for slot in group.slots():
                slot.set(slot.get() if slot.tied else slot.get()[:, own])
            group.n_components = len(own)
            groups.append(group)
    density.groups = cast(Sequence[Group], nn.ModuleList(groups))
    density.mixing.reset(groups, density.starts, density.like)
    density.mixing.put("logits", logits)
