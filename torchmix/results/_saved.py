"""The saved form of a fit: one safetensors file that holds tensors and JSON, and no code.

docs/architecture.md describes the format. A change to it raises `FORMAT` and adds a migration.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from .. import families, transforms  # noqa: F401  (fills the registry)
from .._core import serial
from .._core.errors import TorchmixError
from .._core.files import PathLike
from .._core.layer import Layer
from .._model import Mixture
from ..components import _custom, _noise, _student  # noqa: F401
from ..data._table import Names, Table
from ..design._layout import arrange
from ..inference._uncertainty import Uncertainty
from ..mixture._density import MixtureDensity
from ..mixture._description import combinations
from ..mixture._encoding import needs
from ..mixture._freezing import thaw_saved
from ._fit import Fit
from ._record import Record
from ._scores import Scores
from ._store import Store
from ._writing import FORMAT

# Each turns the description and the tensors of one format into those of the next, in place.
_MIGRATIONS: dict[int, Callable[[dict[str, Any], dict[str, Tensor]], None]] = {
    1: lambda description, tensors: None,  # the layers have defaults for the facts that it lacks
}
# A file that lists exactly this many combinations of levels may have had its list cut short.
_CUT_SHORT = 24


def _build(value: Any, modules: list[nn.Module]) -> Any:
    if isinstance(value, list):
        return [_build(item, modules) for item in value]
    if not isinstance(value, dict):
        return value
    if "items" in value:
        return {key: _build(item, modules) for key, item in value["items"]}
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
        return _restore(description, Store(tensors), supplied)
    except TorchmixError:
        raise
    except Exception as error:  # a damaged file can fail at any step
        raise TorchmixError(
            f"{path} is not a saved torchmix fit, or it is damaged: {error!r:.300}"
        ) from None


def _restore(description: dict[str, Any], store: Store, modules: list[nn.Module]) -> Fit:
    groups = _build(description["groups"], modules)
    density = Mixture(*groups, membership=description["membership"])._density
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
    ids = store.get_index(description["ids"])
    record = Record(**description["record"])
    fit = Fit(density, table, ids, scores, record)
    fit._uncertainties = {
        kind: Uncertainty(**store.get_fields(u)) for kind, u in description["uncertainty"]
    }
    if table is not None and density.penalties() is not None:
        # A file does not say whether its sandwich holds the penalty, and the data give it anew.
        fit._uncertainties.pop(True, None)
    return fit


def _complete_levels(density: MixtureDensity, table: Table) -> None:
    levels = pd.DataFrame(density.frozen.levels)
    if len(levels) == _CUT_SHORT and not density.outcomes:
        frame = arrange(table, needs(density)).frame
        found = pd.concat([levels, frame[levels.columns]], ignore_index=True)
        density.frozen = replace(density.frozen, levels=combinations(found))
