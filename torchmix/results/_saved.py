"""The saved form of a fit: one safetensors file that holds tensors and JSON, and no code.

docs/architecture.md describes the format. A change to it raises `FORMAT` and adds a migration.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from .. import families  # noqa: F401  (fills the registry)
from .._core import serial
from .._core.errors import TorchmixError
from .._core.files import PathLike, atomic
from .._core.layer import Layer
from .._model import Mixture
from ..components import _custom, _noise, _student  # noqa: F401
from ..data._table import Names, Table
from ..design._layout import arrange
from ..inference._uncertainty import Uncertainty
from ..io._cells import as_array
from ..mixture._density import MixtureDensity
from ..mixture._description import combinations
from ..mixture._encoding import needs
from ..mixture._freezing import saved_tree, thaw_saved
from ._fit import Fit
from ._record import Record
from ._scores import Scores

FORMAT = 2
# Each turns the description and the tensors of one format into those of the next, in place.
_MIGRATIONS: dict[int, Callable[[dict[str, Any], dict[str, Tensor]], None]] = {
    1: lambda description, tensors: None,  # the layers have defaults for the facts that it lacks
}
_VALUES_INCLUDED = 5_000_000
# A file that lists exactly this many combinations of levels may have had its list cut short.
_CUT_SHORT = 24


def describe(value: Any) -> Any:
    """A model's settings as plain data."""
    if isinstance(value, Layer):
        if value.saved_as is None:
            raise TorchmixError(
                f"{type(value).__name__} cannot be saved. Use the Custom layers, or state_dict()."
            )
        positional, named = value.arguments()
        return {
            "layer": value.saved_as,
            "args": describe(positional),
            "kwargs": {k: describe(v) for k, v in named.items()},
        }
    if isinstance(value, nn.Module):
        return {"module": type(value).__name__}
    return [describe(item) for item in value] if isinstance(value, list) else value


def _build(value: Any, modules: list[nn.Module]) -> Any:
    if isinstance(value, list):
        return [_build(item, modules) for item in value]
    if not isinstance(value, dict):
        return value
    if "module" in value:
        if not modules:
            raise TorchmixError(
                f"The model holds your own module {value['module']!r}, and a saved file holds no "
                "code. Give a new one: tm.load(path, modules=[...])."
            )
        return modules.pop(0)
    positional = _build(value["args"], modules)
    named = {name: _build(item, modules) for name, item in value["kwargs"].items()}
    return Layer.registry[value["layer"]](*positional, **named)


class _Store:
    """Moves numeric arrays between a JSON description and the tensors beside it."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self.tensors = tensors

    def put(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "fib":
            return value
        name = f"array.{len(self.tensors)}"
        self.tensors[name] = torch.from_numpy(np.array(value, order="C"))
        return {"tensor": name}

    def get(self, value: Any) -> Any:
        return self.tensors[value["tensor"]].numpy() if isinstance(value, dict) else value

    def put_index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.RangeIndex):
            return {"name": index.name, "range": [index.start, index.stop, index.step]}
        return {"name": index.name, "values": self._put_column(index.to_series())}

    def get_index(self, saved: dict[str, Any]) -> pd.Index:
        if "range" in saved:
            return pd.RangeIndex(*saved["range"], name=saved["name"])
        return pd.Index(self._get_column(saved["values"]), name=saved["name"])

    def _put_column(self, column: pd.Series) -> Any:
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fib"
        return self.put(column.to_numpy() if plain else as_array(column))

    def _get_column(self, saved: Any) -> np.ndarray:
        return np.array(saved, dtype=object) if isinstance(saved, list) else self.get(saved)

    def put_frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        columns = {str(name): self._put_column(column) for name, column in frame.items()}
        return {"index": self.put_index(frame.index), "columns": list(columns.items())}

    def get_frame(self, saved: dict[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self._get_column(c) for name, c in saved["columns"]},
            self.get_index(saved["index"]),
        )

    def put_fields(self, instance: Any) -> dict[str, Any]:
        return {f.name: self.put(getattr(instance, f.name)) for f in fields(instance)}

    def get_fields(self, saved: dict[str, Any]) -> dict[str, Any]:
        return {name: self.get(value) for name, value in saved.items()}


def save(fit: Fit, path: PathLike, include_data: bool | None) -> Path:
    density = fit._density
    store = _Store(
        {
            f"model.{k}": v.detach().cpu().contiguous().clone()
            for k, v in density.state_dict().items()
        }
    )
    table = fit._data(None) if include_data else fit._table
    if include_data is False or (
        include_data is None and table is not None and table.values.numel() > _VALUES_INCLUDED
    ):
        table = None
    description = {
        "groups": describe(list(density.groups)),
        "membership": density.membership,
        "frozen": saved_tree(density),
        "record": asdict(fit._record),
        "ids": store.put_index(fit._ids),
        "scores": store.put_fields(fit._scores),
        "uncertainty": [[kind, store.put_fields(u)] for kind, u in fit._uncertainties.items()],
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
        temporary.write_bytes(
            safetensors.torch.save(store.tensors, {"torchmix_format": str(FORMAT)})
        )
    return Path(path)


def load(path: PathLike, *, modules: nn.Module | list[nn.Module] | None = None) -> Fit:
    """Open what `Fit.save` wrote, on the CPU. No code from the file is run.

    `modules` supplies new instances of your own modules, in the order in which the model has them.
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"The file {path} does not exist.")
    try:
        with safetensors.safe_open(Path(path), "pt") as file:
            version = int((file.metadata() or {})["torchmix_format"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if version > FORMAT:
            raise TorchmixError(
                f"{path} has format {version}, and this torchmix reads up to {FORMAT}. Upgrade it."
            )
        description = serial.from_bytes(tensors["description"])
        for older in range(version, FORMAT):
            _MIGRATIONS[older](description, tensors)
        supplied = [modules] if isinstance(modules, nn.Module) else list(modules or [])
        return _restore(description, _Store(tensors), supplied)
    except TorchmixError:
        raise
    except Exception as error:  # a damaged file can fail at any step
        raise TorchmixError(
            f"{path} is not a saved torchmix fit, or it is damaged: {error!r:.300}"
        ) from None


def _restore(description: dict[str, Any], store: _Store, modules: list[nn.Module]) -> Fit:
    density: MixtureDensity = Mixture(
        *_build(description["groups"], modules), membership=description["membership"]
    )._density
    if modules:
        raise TorchmixError(f"{len(modules)} more modules were given than the model has.")
    thaw_saved(density, description["frozen"])
    density.load_state_dict(
        {k.removeprefix("model."): v for k, v in store.tensors.items() if k.startswith("model.")}
    )
    table = None
    if (data := description["data"]) is not None:
        table = Table(
            torch.from_numpy(store.get(data["values"])),
            store.get_frame(data["rows"]),
            store.get_frame(data["units"]),
            Names(**data["names"]),
            store.get(data["offsets"]),
            tuple(data["steps"]),
            tuple(data["notes"]),
            origin=data["origin"],
            source=data["source"],
        )
        _complete_levels(density, table)
    scores = Scores(**store.get_fields(description["scores"]))
    fit = Fit(
        density, table, store.get_index(description["ids"]), scores, Record(**description["record"])
    )
    fit._uncertainties = {
        kind: Uncertainty(**store.get_fields(u)) for kind, u in description["uncertainty"]
    }
    if table is not None and density.penalties() is not None:
        # A file does not say whether its sandwich holds the penalty, and the data give it anew.
        fit._uncertainties.pop(True, None)
    return fit


def _complete_levels(density: MixtureDensity, table: Table) -> None:
    levels = pd.DataFrame(density.frozen.levels)
    if len(levels) == _CUT_SHORT:
        frame = arrange(table, needs(density)).frame
        found = pd.concat([levels, frame[levels.columns]], ignore_index=True)
        density.frozen = replace(density.frozen, levels=combinations(found))
