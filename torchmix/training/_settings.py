"""The trainer's options."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch

from .._core.errors import TorchmixError, flag, number, one_of, warn, whole_number
from .._core.files import PathLike

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass(kw_only=True)
class Settings:
    starts: int | str = "auto"
    tol: float = 1e-9
    max_iter: int = 5000
    min_weight: float | None = None
    seed: int | None = None
    device: str | torch.device = "cpu"
    dtype: torch.dtype | str = torch.float64
    progress: bool | str = "auto"
    start_method: str = "auto"
    short_tol: float | None = None
    moves: int | str = "auto"
    accelerate: bool | str = "auto"
    classification: bool = False
    callbacks: Sequence[Callable[[Any], bool | None]] = ()
    checkpoint: PathLike | None = None
    checkpoint_every: int = 10
    batch_size: int | None = None
    epochs: int = 2
    devices: int = 1
    sharded: bool = False

    def __post_init__(self) -> None:
        for name, least in (("starts", 1), ("moves", 0)):
            if getattr(self, name) != "auto":
                whole_number(f"{name} (or 'auto')", getattr(self, name), least, 100_000)
        at_least = {"max_iter": 0, "checkpoint_every": 1, "epochs": 1, "devices": 1}
        for name, least in at_least.items():
            whole_number(name, getattr(self, name), least)
        for name, least in (("seed", 0), ("batch_size", 1)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least)
        for name in ("progress", "accelerate"):
            if getattr(self, name) not in ("auto", True, False):
                raise TorchmixError(
                    f"{name} must be 'auto', True or False, not {getattr(self, name)!r}."
                )
        number("tol", self.tol, closed=True)
        if self.short_tol is not None:
            number("short_tol", self.short_tol)
        if self.min_weight is not None:
            number("min_weight", self.min_weight, 0, 1, closed=True)
        one_of("start_method", self.start_method, ["auto", "kmeans++", "random"])
        self.dtype = _DTYPES[one_of("dtype", str(self.dtype).removeprefix("torch."), _DTYPES)]
        if self.batch_size is None and self.epochs != Settings.epochs:
            raise TorchmixError("epochs counts passes of mini-batch EM. Give batch_size too.")
        if self.checkpoint is None and self.checkpoint_every != Settings.checkpoint_every:
            warn("checkpoint_every has no effect without a file. Give checkpoint= too.")
        self.classification = flag("classification", self.classification)
        self.sharded = flag("sharded", self.sharded)
        self.callbacks = [self.callbacks] if callable(self.callbacks) else list(self.callbacks)
        if not all(map(callable, self.callbacks)):
            raise TorchmixError("callbacks must be functions of one argument.")
        resolve_device(self.device)

    @property
    def precision(self) -> torch.dtype:
        return _DTYPES[str(self.dtype).removeprefix("torch.")]


def recorded(settings: Settings) -> dict[str, Any]:
    """The options that decide the result, as plain values."""
    skipped = ("progress", "callbacks", "checkpoint", "checkpoint_every")
    values = {f.name: getattr(settings, f.name) for f in fields(Settings) if f.name not in skipped}
    return {
        **values,
        "device": str(settings.device),
        "dtype": str(settings.dtype).removeprefix("torch."),
    }


def resolve_device(name: str | torch.device) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise TorchmixError(f"device must be 'cpu', 'cuda', 'cuda:N' or 'auto', not {str(name)!r}.")
    found = torch.cuda.device_count() if device.type == "cuda" else 1
    if device.type == "cuda" and (device.index or 0) >= found:
        raise TorchmixError(
            f"The device {str(name)!r} is not available: PyTorch {torch.__version__} finds {found} "
            "CUDA devices. Use device='cpu' or 'auto', or install a CUDA build of PyTorch."
        )
    return device
