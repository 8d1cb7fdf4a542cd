"""The arguments of `read`, checked against each other."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, flag, listing, one_of
from ._levels import level_names
from ._missing import missing_codes
from ._source import Options
from ._sources import read_sheet


@dataclass
class Request:
    unit: str | None = None
    time: Any = None
    value: Any = None
    replicate: str | None = None
    samples: Any = None
    columns: str | None = None
    transpose: bool = False
    duplicates: str = "error"
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: list[float | str] | None = None
    names: list[str] | None = None
    time_columns: str | None = None
    levels: list[str] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.value, (tuple, pd.Index, np.ndarray)):
            self.value = list(self.value)
        self.transpose = flag("transpose", self.transpose)
        one_of("duplicates", self.duplicates, ["error", "keep", "mean"])
        self.missing = missing_codes(self.missing)
        self.names = _column_names(self.names)
        self.levels = level_names(self.levels)
        if self.value is not None and self.says_wide:
            raise TorchmixError(
                "samples, columns, time_columns, transpose and duplicates apply to wide files, and "
                "value= says that this one is long."
            )
        if self.time_columns is not None:
            self._check_own_times()
        if isinstance(self.samples, (str, os.PathLike)):
            self.samples = read_sheet(self.samples)

    def _check_own_times(self) -> None:
        others = (self.time, self.samples, self.replicate)
        if self.transpose or self.duplicates == "mean" or any(o is not None for o in others):
            raise TorchmixError(
                "time_columns= gives each unit its own times, so it cannot be used with time=, "
                "samples=, replicate=, transpose or duplicates='mean'."
            )

    @property
    def says_wide(self) -> bool:
        described = self.samples is not None or self.time_columns is not None
        return described or bool(self.columns) or self.transpose or self.duplicates != "error"

    @property
    def options(self) -> Options:
        ids = [self.unit, self.replicate if self.value else None]
        kept = [name for name in ids if name is not None]
        return Options(self.sheet, self.encoding, self.separator, self.decimal, kept, self.names)

    def remembered(self) -> dict[str, Any]:
        """What a prediction needs to read a file of the same kind."""
        roles = {"time": self.time, "replicate": self.replicate}
        options = {name: own for name, own in vars(self).items() if name not in (*roles, "samples")}
        if self.value is not None:
            return options | roles
        options["described"] = self.samples is not None or self.time is not None
        options["roles"] = {role: name for role, name in roles.items() if isinstance(name, str)}
        return options


def _column_names(names: Any) -> list[str] | None:
    if names is None:
        return None
    if isinstance(names, (str, set, frozenset)) or not np.iterable(names):
        raise TorchmixError(f"names= must be a list with a name for each column, not {names!r}.")
    index = pd.Index([str(name).strip() for name in names])
    if index.empty or "" in index or not index.is_unique:
        raise TorchmixError(f"names= needs a distinct name for each column, not {listing(index)}.")
    return list(index)
