"""The check that the data can tell a group's covariance parameters apart."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._core.autodiff import Coordinates
from .._core.errors import TorchmixError
from .._core.linalg import outer
from ..design._blocks import Block
from ..design._dataset import Dataset
from ._group import Group
from ._normal import marginal_covariance

# A few units settle it for most models. Many more are tried before a refusal.
_UNITS = (12, 600)
_VALUES = 40


def refuse_unidentifiable(group: Group, dataset: Dataset) -> None:
    """The derivatives of V by its parameters must be linearly independent.

    This one test covers a random intercept with `Exchangeable`, random effects with `Full`, units
    with too few visits, and pairs that no list would foresee.
    """
    covariance = group.covariance
    if covariance is None or not group.effects:
        return
    layers = involved = [covariance, *group.effects]
    slots = [slot for layer in layers for slot in layer.trainable()]
    coordinates = Coordinates(slots, group.n_components)
    matrix = partial(marginal_covariance, covariance, group.effects)
    for units in () if covariance.saturated else _UNITS:
        derivatives = _derivatives(matrix, coordinates, _shortened(dataset.some(units)))
        derivatives /= derivatives.norm(dim=0).clamp_min(1e-300)
        padded = torch.cat([derivatives, derivatives.new_zeros(coordinates.size, coordinates.size)])
        _, sizes, directions = torch.linalg.svd(padded, full_matrices=False)
        if sizes[-1] > 1e-8 * sizes[0]:
            return
        owners = [slot.layer for slot in coordinates.slots for _ in range(slot.size)]
        shares = zip(owners, directions[-1].abs().tolist(), strict=True)
        flat = {id(owner) for owner, share in shares if share > 1e-4}
        involved = [layer for layer in layers if id(layer) in flat] or involved
    raise TorchmixError(
        f"{' with '.join(map(repr, involved))} is not identifiable on these data: different "
        "parameters give every unit the same covariance, as for a random intercept with "
        "Exchangeable() or Full(). Remove the random effect, or use a simpler covariance."
    )


def _derivatives(
    matrix: Callable[[Block], Tensor], coordinates: Coordinates, block: Block
) -> Tensor:
    """[entries of V, parameters], away from the defaults, whose zeros can hide a parameter."""
    defaults = [slot.get() for slot in coordinates.slots]
    single = Coordinates(coordinates.slots, 1)
    position = coordinates.read()[:, :1]
    single.write(position + 0.1 * position.new_tensor(np.cos(np.arange(single.size))))
    derivatives = single.jacobian(partial(matrix, block))[0][0, 0]
    for slot, value in zip(coordinates.slots, defaults, strict=True):
        slot.set(value)
    seen = torch.ones_like(block.mask) if block.grid else block.mask
    return derivatives[outer(seen, seen).tril() > 0]


def _shortened(block: Block) -> Block:
    """At most `_VALUES` values of each unit."""
    if block.grid or block.length <= _VALUES:
        return block
    lengths = block.counts.cpu().numpy()[:, None]
    half = _VALUES // 2
    # Neighbours show the serial correlation, and far values the random slopes and replicates.
    far = half + (np.linspace(0, 1, half) * (lengths - 1 - half)).astype(int)
    columns = np.maximum(np.arange(_VALUES), np.pad(far, ((0, 0), (half, 0))))
    where = np.arange(len(block))[:, None].tolist(), columns.tolist()
    inputs = {k: v[where] for k, v in block.inputs.items() if k.startswith("groups")}
    return Block(block.dataset, block.units, block.raw[where], inputs)
