"""The check that the data can tell a group's covariance parameters apart."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch

from .._core.autodiff import Coordinates
from .._core.errors import TorchmixError
from ..data._blocks import Block, Dataset

if TYPE_CHECKING:
    from ._gaussian import Gaussian

_UNITS, _VALUES = 60, 48


def refuse_unidentifiable(group: Gaussian, dataset: Dataset) -> None:
    """The derivatives of V by its parameters must be linearly independent.

    This one test covers a random intercept with `Exchangeable`, random effects with `Full`, units
    with too few visits, and pairs that no list would foresee.
    """
    if not group.effects:
        return
    coordinates = Coordinates(group.covariance_slots(), group.n_components)
    involved = [group.covariance, *group.effects]
    if not group.covariance.saturated:
        derivatives = _sampled_derivatives(group, coordinates, dataset)
        derivatives /= np.linalg.norm(derivatives, axis=0).clip(1e-300)
        _, sizes, directions = np.linalg.svd(derivatives, full_matrices=False)
        if len(sizes) == coordinates.size and sizes[-1] > 1e-8 * sizes[0]:
            return
        owners = [slot.layer for slot in coordinates.slots for _ in range(slot.size)]
        flat = {id(o) for o, share in zip(owners, directions[-1], strict=True) if abs(share) > 1e-4}
        involved = [layer for layer in involved if id(layer) in flat] or involved
    raise TorchmixError(
        f"{' with '.join(map(repr, involved))} is not identifiable on these data: different "
        "parameters give every unit the same covariance, as for a random intercept with "
        "Exchangeable() or Full(). Remove the random effect, or use a simpler covariance."
    )


def _sampled_derivatives(group: Gaussian, coordinates: Coordinates, dataset: Dataset) -> np.ndarray:
    """[entries of V, parameters], for the default parameters and some units of every length."""
    pieces = []
    for block in dataset.blocks(lambda length: 1):
        part = _some_units(block)
        matrix, _ = coordinates.jacobian(partial(group.matrix, part))
        seen = part.mask.amax(0, keepdim=True) if block.grid else part.mask
        pieces.append(matrix[0, 0][(seen.unsqueeze(-1) * seen.unsqueeze(-2)).tril() > 0])
        if block.grid:
            break
    return torch.cat(pieces).cpu().numpy()


def _some_units(block: Block) -> Block:
    if block.grid:
        return Block(block.dataset, block.units, torch.zeros_like(block.raw[:1]), block.inputs)
    rows = np.unique(np.linspace(0, len(block) - 1, _UNITS).astype(int)).tolist()
    columns = np.unique(np.linspace(0, block.length - 1, _VALUES).astype(int)).tolist()
    inputs = {k: v[rows][:, columns] for k, v in block.inputs.items() if k.startswith("groups")}
    return Block(block.dataset, block.unit_positions()[rows], block.raw[rows][:, columns], inputs)
