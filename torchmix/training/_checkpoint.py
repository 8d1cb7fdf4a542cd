"""Checkpoints, from which a killed fit resumes to the result that it would have reached."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from .._core import serial
from .._core.collective import Collective
from .._core.errors import TorchmixError
from .._core.files import PathLike, atomic
from ..data._table import Table
from ._loop import Loop, Progress

_FORMAT = 1


def fingerprint(table: Table, *facts: Any) -> str:
    digest = hashlib.sha256(serial.dumps([len(table), *facts]).encode())
    for _, chunk in table.chunks():
        digest.update(chunk.cpu().contiguous().numpy().data)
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
        if (saved["format"], saved["identity"]) != (_FORMAT, self.header["identity"]):
            raise TorchmixError(
                f"The checkpoint {path} belongs to other data, another model or other settings. "
                "Choose another path, or delete it."
            )
        self.header = saved

    @property
    def has_run(self) -> bool:
        return "progress" in self.header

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
        }
        self._write({**self.header, **run}, tensors)

    def restore(self, loop: Loop) -> dict[str, int]:
        """Put the loop where it was, and return the search's account."""
        device, header = loop.sweep.parts.like.device, self.header
        current, loop.accepted, loop.fallback = (
            [self.tensors[f"{name}.{i}"].to(device) for i in range(len(loop.accepted))]
            for name in ("current", "accepted", "fallback")
        )
        loop.sweep.restore(current)
        if loop.roughness is not None:
            loop.roughness = self.tensors["roughness"].to(device)
        loop.at, loop.iteration, loop.history = (
            Progress(**header["progress"]),
            header["iteration"],
            header["history"],
        )
        return header["search"]
