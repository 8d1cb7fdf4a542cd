"""Checkpoints, from which a killed fit resumes to the result that it would have reached."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from pandas.util import hash_pandas_object
from torch import Tensor

from .._core import serial
from .._core.collective import Collective
from .._core.errors import TorchmixError
from .._core.files import PathLike, atomic
from ..design._layout import Layout
from ._loop import Loop, State

_FORMAT = 2


def fingerprint(layout: Layout, *facts: Any) -> str:
    """Of the values, the covariates that the model reads, and the facts."""
    digest = hashlib.sha256(serial.dumps([len(layout.table), *facts]).encode())
    for _, chunk in layout.table.chunks():
        digest.update(chunk.cpu().contiguous().numpy().data)
    frames = [frame for frame in (layout.frame, layout.unit_frame) if len(frame.columns)]
    arrays = [hash_pandas_object(frame, index=False).to_numpy() for frame in frames]
    for array in (*arrays, layout.counts, layout.index, layout.source):
        if array is not None:
            digest.update(np.ascontiguousarray(array, dtype=np.int64).data)
    return digest.hexdigest()


class Checkpoint:
    """Holds the seed from the outset, which repeats the search, and then the final run's state."""

    def __init__(self, path: PathLike, identity: str, seed: int, collective: Collective) -> None:
        self.path, self.writes = Path(path), collective.rank == 0
        self.header: dict[str, Any] = {
            "format": _FORMAT,
            "identity": collective.gather(identity),
            "seed": seed,
        }
        self.saved: dict[str, Any] = {}
        self.tensors: dict[str, Tensor] = {}
        if not collective.gather(self.path.exists())[0]:
            self._write(self.header, {})
            return
        try:
            self.tensors = safetensors.torch.load(self.path.read_bytes())
            saved = serial.from_bytes(self.tensors["header"])
        except (safetensors.SafetensorError, KeyError, ValueError):
            raise TorchmixError(
                f"{path} is not a checkpoint. Choose another path, or delete it."
            ) from None
        self.tensors.pop("header")
        self.saved = saved
        self.header["seed"] = saved["seed"]
        # Format 1 has an identity that cannot be recomputed; `_format_1` checks its state instead.
        if saved["format"] != 1 and any(saved[k] != self.header[k] for k in ("format", "identity")):
            raise self.foreign()

    def foreign(self) -> TorchmixError:
        return TorchmixError(
            f"The checkpoint {self.path} belongs to other data, another model or other settings. "
            "Choose another path, or delete it."
        )

    def state(self, name: str, device: torch.device) -> State:
        count = sum(key.startswith(f"{name}.") for key in self.tensors)
        return [self.tensors[f"{name}.{i}"].to(device) for i in range(count)]

    @property
    def has_run(self) -> bool:
        return "progress" in self.saved

    def _write(self, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        if self.writes:
            tensors = {name: value.cpu().contiguous().clone() for name, value in tensors.items()}
            with atomic(self.path) as temporary:
                temporary.write_bytes(
                    safetensors.torch.save({**tensors, "header": serial.to_bytes(header)})
                )

    def save(self, loop: Loop, search: dict[str, int]) -> None:
        states = {
            "current": loop.sweep.state(),
            "accepted": loop.accepted,
            "fallback": loop.fallback,
        }
        tensors = {
            f"{name}.{i}": value for name, state in states.items() for i, value in enumerate(state)
        }
        if loop.roughness is not None:
            tensors["roughness"] = loop.roughness
        run = {
            "progress": vars(loop.at),
            "iteration": loop.iteration,
            "history": loop.history,
            "search": search,
            "frozen": loop.sweep.parts.frozen_tree(),
        }
        self._write({**self.header, **run}, tensors)

    def restore(self, loop: Loop) -> dict[str, int]:
        """Put the loop where it was, and return the search's account."""
        device, saved = loop.sweep.parts.like.device, self.saved
        loop.sweep.restore(self.state("current", device))
        loop.accepted = self.state("accepted", device)
        loop.fallback = self.state("fallback", device)
        if loop.roughness is not None:
            loop.roughness = self.tensors["roughness"].to(device)
        loop.at = replace(loop.at, **saved["progress"])
        loop.iteration = saved["iteration"]
        loop.history = saved["history"]
        return saved["search"]
