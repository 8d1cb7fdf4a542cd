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
        group.predictor.edf if group.predictor else zeros.expand(-1, group.n_components)
        for group in density.groups
    ]
    return torch.cat(pieces, 1)


def count_parameters(density: MixtureDensity, n_units: int) -> float:
    """Of a fitted model. Levels and size factors count once, however many groups use them."""
    own = sum(_of_group(group) for group in density.groups)
    common = max(n_units * group.level + group.n_size_factors for group in density.groups)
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
