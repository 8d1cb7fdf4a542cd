"""How many parameters a model has."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..components._group import Group
from ._density import MixtureDensity


def curve_edf(density: MixtureDensity) -> Tensor:
    """[S, K], the effective degrees of freedom of each component's own curve."""
    zeros = density.like.new_zeros(density.starts, 1)
    pieces = [
        sum((p.predictor.edf for p in g.parts() if p.predictor), zeros.expand(-1, g.n_components))
        for g in density.groups
    ]
    return torch.cat(pieces, 1)


def count_parameters(density: MixtureDensity, n_units: int) -> float:
    """Of a fitted model. Levels and size factors count once, however many groups use them."""
    by_outcome = zip(*(group.parts() for group in density.groups), strict=True)
    common = sum(max(n_units * p.level + p.n_size_factors for p in own) for own in by_outcome)
    own = sum(_of_group(part) for _, part in density.parts())
    return own + common + density.mixing.n_parameters()


def _of_group(group: Group) -> float:
    count = float(group.n_frozen_parameters)
    count += sum(slot.size * (1 if slot.tied else group.n_components) for slot in group.trainable())
    if (predictor := group.predictor) is not None:
        count += float((predictor.edf[0] - predictor.size).sum())
        count -= group.n_components * (predictor.redundant is not None)
    return count


def varied_group(density: MixtureDensity) -> int:
    """The group whose size `select` varies: the (first) largest that is not noise."""
    return int(np.argmax([group.n_components * (not group.noise) for group in density.groups]))
