"""Models with fewer components as starts of a larger one, so that several K share a batch."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data._table import index_like
from ..em._loop import Ending
from ..em._problem import Problem
from ..em._state import State


class Padding:
    """Each group of `narrow` takes the first components of that group of `wide`."""

    def __init__(self, narrow: Problem, wide: Problem) -> None:
        self.narrow = narrow
        self.wide = wide
        pairs = zip(narrow.sizes, wide.sizes, strict=True)
        self.used = np.concatenate([np.arange(most) < size for size, most in pairs])
        self.rows = index_like(np.flatnonzero(self.used), wide.density.like)

    def widen(self, responsibilities: Tensor) -> Tensor:
        if self.narrow is self.wide:
            return responsibilities
        starts, _, units = responsibilities.shape
        padded = responsibilities.new_zeros(starts, len(self.used), units)
        return padded.index_copy_(1, self.rows, responsibilities)

    def inherit(self, state: State, parents: Tensor) -> State:
        """Wide starts whose components have the parameters of their `parents` [starts, K]."""
        starts = len(parents)
        parents = parents.new_zeros(starts, len(self.used)).index_copy_(1, self.rows, parents)
        firsts = np.cumsum([0, *self.narrow.sizes]).tolist()
        by_group = zip(self.wide.density.groups, self.wide.by_group(parents), firsts, strict=False)
        own = {
            id(layer): (each - first).clamp_min(0)
            for group, each, first in by_group
            for layer in group.layers()
        }
        inherited = []
        for slot, value in zip(self.wide.slots, state, strict=True):
            if slot.layer is self.wide.mixing:
                inherited.append(value[0, 0][parents].unsqueeze(1))
            elif slot.tied:
                inherited.append(value.expand(starts, *value.shape[1:]))
            else:
                inherited.append(value[0][own[id(slot.layer)]])
        return inherited

    def flags(self, starts: int) -> Tensor:
        """[starts, K]: the padded components."""
        return torch.tensor(~self.used, device=self.rows.device).expand(starts, -1)

    def cut(self, ending: Ending) -> Ending:
        """The wide model's ending as one of the narrow model."""
        state = []
        each = zip(self.wide.slots, ending.state, self.narrow.defaults, strict=True)
        for slot, value, default in each:
            of_mixing = slot.layer is self.wide.mixing
            state.append(value[:, :, self.rows] if of_mixing else value[:, : default.shape[1]])
        return replace(ending, state=state, sizes=ending.sizes[self.used])
