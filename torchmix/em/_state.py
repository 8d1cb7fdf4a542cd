"""Snapshots of a batch of starts, and records with an entry for each start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# A tensor [S, ...] for each slot. M-steps replace tensors, so a list of references is a snapshot.
State = list[Tensor]


def choose(flags: np.ndarray, chosen: State, otherwise: State) -> State:
    """For each start, one state or the other."""
    mask = torch.tensor(flags, device=chosen[0].device)
    return [
        a if a is b else torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b)
        for a, b in zip(chosen, otherwise, strict=True)
    ]


def stack(states: Sequence[State]) -> State:
    return [torch.cat(values) for values in zip(*states, strict=True)]


@dataclass
class PerStart:
    """Each field is an array, a tensor or a state, with the running starts as its first axis."""

    def keep(self, rows: np.ndarray, on_device: Tensor) -> None:
        """Forget the other starts. `on_device` holds `rows` too."""
        for name, value in vars(self).items():
            if isinstance(value, list):
                setattr(self, name, [tensor[on_device] for tensor in value])
            elif value is not None:
                setattr(self, name, value[on_device if isinstance(value, Tensor) else rows])
