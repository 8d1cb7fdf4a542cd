"""How `Profiles` holds its data: a matrix with a sample sheet, or rows sorted by unit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, listing
from ..io._cells import as_array, label

# Layers ask for these roles, whatever the user's columns are called.
TIME = "<time>"
SERIES = "<replicate>"  # one run of measurements within a unit
POINT = "<point>"  # a time and condition, whose replicates have one expected value
CELL = "<sample>"  # one column of the grid
ROLES = (TIME, SERIES, POINT, CELL)

CHUNK_VALUES = 2**19
# Long data count as a grid if they fill at least this share of it.
GRID_FILL = 0.6


@dataclass(frozen=True)
class Names:
    unit: str = "unit"
    value: str = "value"
    time: str | None = None
    replicate: str | None = None
    condition: str | None = None


@dataclass(frozen=True)
class Table:
    values: Tensor  # [units, samples] if wide, else [rows]; NaN where missing
    rows: pd.DataFrame  # one row for each sample if wide, else for each value
    units: pd.DataFrame  # indexed by id
    names: Names
    offsets: np.ndarray | None = None  # where each unit's rows begin; None if wide
    steps: tuple[dict[str, Any], ...] = ()  # preprocessing that prediction repeats
    notes: tuple[str, ...] = ()
    mapped: bool = False  # the values lie in a file and are never held whole
    origin: str | None = None  # the date that is time 0
    source: dict[str, Any] = field(default_factory=dict)  # what the reader understood

    @property
    def wide(self) -> bool:
        return self.offsets is None

    def __len__(self) -> int:
        return len(self.units)

    def noted(self, *notes: str) -> Table:
        return replace(self, notes=(*self.notes, *notes))

    def unit_of_row(self) -> np.ndarray:
        assert self.offsets is not None
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def chunks(self) -> Iterator[tuple[slice, Tensor]]:
        """The values in pieces that fit the cache."""
        step = max(1, CHUNK_VALUES // (self.values.shape[1] if self.wide else 1))
        for start in range(0, len(self.values), step):
            where = slice(start, start + step)
            yield where, self.values[where].detach()

    def gridded(self) -> bool:
        """Whether the units share their cells, whichever way a model arranges them."""
        if self.wide or self.names.time is None:
            return self.wide
        return len(self.rows) >= GRID_FILL * len(self) * len(pd.unique(self.column(CELL)))

    def observed(self) -> Table:
        """Long data without the rows whose value is missing; wide data as they are."""
        if self.offsets is None or not (missing := self.values.isnan().cpu().numpy()).any():
            return self
        kept = np.flatnonzero(~missing)
        lengths = np.bincount(self.unit_of_row()[kept], minlength=len(self))
        return replace(
            self,
            values=self.values[index_like(kept, self.values)],
            rows=self.rows.iloc[kept].reset_index(drop=True),
            units=self.units[lengths > 0],
            offsets=offsets_of(lengths[lengths > 0]),
        )

    def blanked(self, units: np.ndarray) -> Table:
        """With every value of the flagged units missing."""
        flags = units[:, None] if self.wide else units[self.unit_of_row()]
        flagged = torch.tensor(flags, device=self.values.device)
        return replace(self, values=self.values.masked_fill(flagged, torch.nan), mapped=False)

    def describes_rows(self, name: str) -> bool:
        return name in ROLES or name in self.rows or (name == "time" and bool(self.names.time))

    @property
    def varying(self) -> dict[str, dict[str, str]]:
        """Of wide data: each time-varying covariate, with its column of `units` at each sample."""
        return self.source.get("varying", {}) if self.wide else {}

    def describes_units(self, name: str) -> bool:
        return name in self.units or name in self.varying

    def unit_values(self, name: str, units: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A covariate of the units, at pairs of a position in `units` and one in `rows`."""
        if name in self.units:
            return as_array(self.units[name])[units]
        columns = [self.varying[name].get(sample) for sample in self.rows.index]
        cells = self.units.reindex(columns=pd.Index(columns)).to_numpy()[units, rows]
        return as_array(pd.Series(cells).infer_objects())

    def column(self, name: str) -> np.ndarray:
        """A column or a role, for each row of `rows`."""
        names = self.names
        if name in self.rows:
            return as_array(self.rows[name])
        if name == SERIES:
            return self._joined([names.condition, names.replicate])
        if name in (TIME, "time") and names.time is not None:
            return self.rows[names.time].to_numpy(dtype=float)
        if name == POINT and names.time is not None:
            return self._joined([names.condition, names.time])
        if name == CELL and names.time is not None:
            cells = self._joined([names.condition, names.replicate, names.time])
            if not self.wide or pd.Index(cells).is_unique:
                return cells
        if name in (POINT, CELL) and self.wide:
            return self.rows.index.to_numpy(dtype=str).astype(object)
        if name in ROLES:
            raise TorchmixError(
                "This model needs a time for each value, and the data have none. Give time= when "
                "reading them, or use a mean such as Linear(formula) and Spherical errors."
            )
        raise self.unknown(name)

    def _joined(self, candidates: Sequence[str | None]) -> np.ndarray:
        present = [name for name in candidates if name is not None]
        if not present:
            return np.zeros(len(self.rows))
        if present == [self.names.time]:
            return self.column(TIME)
        codes, distinct = pd.MultiIndex.from_frame(self.rows[present]).factorize()
        return np.array([" ".join(map(label, key)) for key in distinct], dtype=object)[codes]

    def unknown(self, name: str) -> TorchmixError:
        known = dict.fromkeys([*self.rows.columns, *self.varying, *self.units.columns])
        hint = " Covariates of a wide table's samples come from a sample sheet (samples=)."
        return TorchmixError(
            f"The data have no column {name!r}. They have: {listing(known, 15) or 'none'}."
            + hint * self.wide
        )

    def take(self, positions: np.ndarray | slice) -> Table:
        units = self.units.iloc[positions]
        if self.offsets is None:
            if isinstance(positions, slice):
                return replace(self, values=self.values[positions], units=units)
            values = self.values[index_like(positions, self.values)]
            return replace(self, values=values, units=units, mapped=False)
        lengths = np.diff(self.offsets)[positions]
        rows = ranges(self.offsets[:-1][positions], lengths)
        return replace(
            self,
            values=self.values[index_like(rows, self.values)],
            rows=self.rows.iloc[rows].reset_index(drop=True),
            units=units,
            offsets=offsets_of(lengths),
        )

    def take_samples(self, positions: np.ndarray) -> Table:
        values = self.values[:, index_like(positions, self.values)]
        return replace(self, values=values, rows=self.rows.iloc[positions], mapped=False)

    def where(self, position: int) -> str:
        """Name the value at a position of the flattened values, for a message."""
        if self.offsets is None:
            unit, column = divmod(position, self.values.shape[1])
            return f"row {str(self.units.index[unit])!r}, column {str(self.rows.index[column])!r}"
        unit = int(np.searchsorted(self.offsets, position, side="right")) - 1
        text = f"{self.names.unit} {str(self.units.index[unit])!r}"
        if self.names.time is not None:
            text += f" at {self.names.time} {self.rows[self.names.time].iloc[position]:g}"
        return f"{text}, column {self.names.value!r}"

    def first(self, where: slice, bad: Tensor) -> tuple[str, float]:
        """The place and value of the first flagged entry of a chunk."""
        position = int(bad.flatten().nonzero()[0]) + where.start * bad[0].numel()
        index = np.unravel_index(position, self.values.shape)
        return self.where(position), float(self.values.detach()[index])


def concatenate(tables: Sequence[Table]) -> Table:
    first = tables[0]
    if len(tables) == 1:
        return first
    if any(t.wide != first.wide or (t.wide and not t.rows.equals(first.rows)) for t in tables):
        raise TorchmixError("Parts of one data set must have the same form and the same samples.")
    joined = replace(
        first,
        values=torch.cat([table.values for table in tables]),
        units=pd.concat([table.units for table in tables]),
        mapped=False,
    )
    if first.wide:
        return joined
    lengths = np.concatenate([np.diff(np.asarray(table.offsets)) for table in tables])
    rows = pd.concat([table.rows for table in tables], ignore_index=True)
    return replace(joined, rows=rows, offsets=offsets_of(lengths))


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of range(start, start + length) for each pair."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def index_like(positions: np.ndarray, like: Tensor) -> Tensor:
    return torch.tensor(np.ascontiguousarray(positions), dtype=torch.long, device=like.device)
