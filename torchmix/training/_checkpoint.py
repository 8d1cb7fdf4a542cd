"""Checkpoints, from which a killed fit resumes to the result that it would have reached."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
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
from ..data._weights import raw_weights, weight_kind
from ..design._joint import layouts_in
from ..design._layout import Layout
from ..em._loop import Loop
from ..em._state import PerStart, State
from ..mixture._freezing import saved_tree

_FORMAT = 2
# Where format 1 has the loop's pieces.
_FORMAT_1_NAMES = {
    "accepted": "safeguard.state",
    "roughness": "safeguard.roughness",
    "log_likelihood": "safeguard.log_likelihood",
    "objective": "safeguard.objective",
    "exempt": "safeguard.exempt",
    "fallback": "squarem.fallback",
    "leap": "squarem.extrapolated",
    "plain": "squarem.plain",
    "reach": "squarem.reach",
    "status": "dropped.status",
    "calm": "convergence.small_changes",
    "retreats": "convergence.retreats",
    "setbacks": "convergence.setbacks",
}


def fingerprint(layout: Layout, *facts: Any) -> str:
    """Of the values, the covariates that the model reads, and the facts."""
    digest = hashlib.sha256(serial.dumps([len(layout.table), *facts]).encode())
    for own in layouts_in(layout):
        _add_layout(digest.update, own)
    if (weights := raw_weights(layout.table)) is not None:
        digest.update(f"{weight_kind(layout.table)}".encode() + weights.tobytes())
    return digest.hexdigest()


def _add_layout(add: Callable[[Any], None], layout: Layout) -> None:
    for _, chunk in layout.table.chunks():
        add(chunk.cpu().contiguous().numpy().data)
    frames = [frame for frame in (layout.frame, layout.unit_frame) if len(frame.columns)]
    arrays = [hash_pandas_object(frame, index=False).to_numpy() for frame in frames]
    for array in (*arrays, layout.counts, layout.index, layout.source):
        if array is not None:
            add(np.ascontiguousarray(array, dtype=np.int64).data)


class Checkpoint:
    """Holds the seed from the outset, which repeats the search, and then the final run's state."""

    def __init__(self, path: PathLike, identity: str, seed: int, collective: Collective) -> None:
        self.path = Path(path)
        self.writes = collective.rank == 0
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
        if saved["format"] == 1:
            # Its identity cannot be recomputed, so the fit checks its state instead.
            self._rename_format_1()
        elif any(saved[key] != self.header[key] for key in ("format", "identity")):
            raise self.foreign()

    def _rename_format_1(self) -> None:
        def renamed(key: str) -> str:
            name, dot, position = key.partition(".")
            return _FORMAT_1_NAMES.get(name, name) + dot + position

        self.tensors = {renamed(key): tensor for key, tensor in self.tensors.items()}
        if self.has_run:
            self.saved["progress"] = {renamed(k): v for k, v in self.saved["progress"].items()}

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
        tensors = _numbered("current", loop.problem.state())
        progress = {}
        for key, piece, name in _fields(loop):
            value = getattr(piece, name)
            if isinstance(value, list):
                tensors |= _numbered(key, value)
            elif isinstance(value, Tensor):
                tensors[key] = value
            elif value is not None:
                progress[key] = value
        run = {
            "progress": progress,
            "iteration": loop.iteration,
            "history": loop.history,
            "search": search,
            "frozen": saved_tree(loop.problem.density),
        }
        self._write({**self.header, **run}, tensors)

    def restore(self, loop: Loop) -> dict[str, int]:
        """Put the loop where it was, and return the search's account."""
        device = loop.problem.density.like.device
        loop.problem.restore(self.state("current", device))
        for key, piece, name in _fields(loop):
            if key in self.saved["progress"]:
                setattr(piece, name, self.saved["progress"][key])
            elif key in self.tensors:
                setattr(piece, name, self.tensors[key].to(device))
            elif state := self.state(key, device):
                setattr(piece, name, state)
        loop.iteration = self.saved["iteration"]
        loop.history = self.saved["history"]
        return self.saved["search"]


def _fields(loop: Loop) -> list[tuple[str, PerStart, str]]:
    """The key, the piece and the field's name, for each field of the loop's pieces."""
    pieces = loop.pieces().items()
    return [(f"{title}.{name}", piece, name) for title, piece in pieces for name in vars(piece)]


def _numbered(key: str, state: State) -> dict[str, Tensor]:
    return {f"{key}.{i}": value for i, value in enumerate(state)}
