"""Writing a fit, in the form that `_saved.py` reads."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import safetensors
import safetensors.torch
from torch import nn

from .._core import serial
from .._core.errors import TorchmixError
from .._core.files import PathLike, atomic
from .._core.layer import Layer
from ..data._table import Table
from ..inference._uncertainty import Uncertainty
from ..mixture._density import MixtureDensity
from ..mixture._freezing import saved_tree
from ._record import Record
from ._scores import Scores
from ._store import Store

FORMAT = 2
VALUES_INCLUDED = 5_000_000  # the most values that are saved without being asked for


def describe(value: Any) -> Any:
    """A model's settings as plain data."""
    if isinstance(value, Layer):
        names = {kind: name for name, kind in Layer.registry.items()}
        if type(value) not in names:
            raise TorchmixError(
                f"{type(value).__name__} cannot be saved. Use the Custom layers, or state_dict()."
            )
        positional, named = value.arguments()
        return {
            "layer": names[type(value)],
            "args": describe(positional),
            "kwargs": {k: describe(v) for k, v in named.items()},
        }
    if isinstance(value, nn.Module):
        return {"module": type(value).__name__}
    if isinstance(value, dict):
        return {"items": [[key, describe(item)] for key, item in value.items()]}
    return [describe(item) for item in value] if isinstance(value, list) else value


def write(
    path: PathLike,
    density: MixtureDensity,
    table: Table | None,
    ids: pd.Index,
    scores: Scores,
    record: Record,
    uncertainties: dict[bool, Uncertainty],
) -> Path:
    state = density.state_dict()
    store = Store({f"model.{k}": v.detach().cpu().contiguous().clone() for k, v in state.items()})
    description = {
        "groups": describe(list(density.groups)),
        "membership": density.membership,
        "frozen": saved_tree(density),
        "record": asdict(record),
        "ids": store.put_index(ids),
        "scores": store.put_fields(scores),
        "uncertainty": [[kind, store.put_fields(u)] for kind, u in uncertainties.items()],
        "data": None,
    }
    if table is not None:
        description["data"] = {
            "values": store.put(table.values.detach().cpu().numpy()),
            "offsets": store.put(table.offsets),
            "rows": store.put_frame(table.rows),
            "units": store.put_frame(table.units),
            "names": asdict(table.names),
            **{name: getattr(table, name) for name in ("steps", "notes", "origin", "source")},
        }
    store.tensors["description"] = serial.to_bytes(description)
    with atomic(path) as temporary:
        metadata = {"torchmix_format": str(FORMAT)}
        temporary.write_bytes(safetensors.torch.save(store.tensors, metadata))
    return Path(path)
