"""The data set that users hold."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from .._core.errors import TorchmixError, listing, plural
from ..io._cells import label
from ..io._columns import numeric_annotations, split_columns
from ..io._doubts import AmbiguousHeaders
from ..io._levels import level_names
from ..io._long import value_names, with_coded_outcomes
from ..io._samples import sample_sheet, without_times
from ..io._sources import read_sheet
from . import _preprocess
from ._build import as_tensor, long_frame_of, outcomes_table, wide_table
from ._levels import coded_matrix, with_levels
from ._outcomes import each_outcome, outcome_names, outcome_table
from ._table import TIME, Table, concatenate
from ._weights import weight_kind, with_weights


class Profiles:
    """Repeated measurements of units such as genes or patients. NaN marks a missing value.

    Build one with `torchmix.read`, `from_matrix` or `from_long`. Methods return new objects.

    Example:
        >>> import torchmix as tm
        >>> values = [[1, 2, 4], [8, 4, 2]]
        >>> data = tm.Profiles.from_matrix(values, time=[0, 6, 24], ids=["up", "down"])
        >>> data
        Profiles(2 units, 3 samples)
        >>> data["down"].values.tolist()
        [[8.0, 4.0, 2.0]]
    """

    def __init__(self, table: Table) -> None:
        if not isinstance(table, Table):
            raise TorchmixError("Build Profiles with tm.read, from_matrix or from_long.")
        self._table = table

    @classmethod
    def from_matrix(
        cls,
        values: Any,
        *,
        time: Any = None,
        ids: Any = None,
        samples: Any = None,
        levels: Any = None,
    ) -> Profiles:
        """From an array, memory map, tensor or DataFrame with units in rows, without a copy.

        Args:
            values: The matrix. A DataFrame's index gives the ids, and its text columns `units`.
            time: A time for each column, a column of `samples`, or False for no time axis. Left
                out, it is read from a DataFrame's headers; an array's columns are 0, 1, 2, ...
            ids: A distinct id for each row.
            samples: A sample sheet (DataFrame or path) whose first column names the columns.
                For an array, its rows describe the columns in order.
            levels: The values in rising order, if they are text. They become 0, 1, 2, ...
                Ordered categorical columns bring their own.
        """
        levels = level_names(levels)
        if isinstance(samples, (str, os.PathLike)):
            samples = read_sheet(samples)
        matrix: Any
        if isinstance(values, pd.DataFrame):
            frame = values.rename(columns=label)
            split = split_columns(frame, values.index, time=time, samples=samples, levels=levels)
            headers = split.headers
            matrix = split.matrix
            units = split.units
            levels = split.levels
        else:
            values = values if levels is None else coded_matrix(values, levels)
            matrix = values if isinstance(values, np.memmap) else as_tensor(values)
            shape = as_tensor(matrix).shape
            headers = [str(j) for j in range(shape[1])]
            units = pd.DataFrame(index=pd.RangeIndex(shape[0]))
            if isinstance(samples, pd.DataFrame):
                headers, samples = _by_position(samples, headers)
        if ids is not None:
            ids = pd.Index(ids.tolist() if isinstance(ids, Tensor) else ids)
            units = units.set_axis(ids) if len(ids) == len(units) else pd.DataFrame(index=ids)
        try:
            timing = sample_sheet(headers, time, samples)
        except AmbiguousHeaders as reason:
            timing = without_times(sample_sheet(headers, False, None).sheet, reason)
        table = wide_table(matrix, timing, units.rename_axis("unit"))
        return cls(with_levels(table, levels).noted(*numeric_annotations(units)))

    @classmethod
    def from_long(
        cls,
        frame: pd.DataFrame,
        *,
        unit: str,
        value: str | Sequence[str],
        time: str | None = None,
        replicate: str | None = None,
        levels: Any = None,
    ) -> Profiles:
        """From a table with a row for each value, in any order. Other columns are covariates.

        Values that are text become 0, 1, 2, ... in the order of `levels`, or in their own if the
        column is an ordered categorical. A list in `value` names several outcomes, for `tm.Joint`.
        """
        frame = long_frame_of(frame)
        names = value_names(frame, value, unit=unit, time=time, replicate=replicate)
        frame, own_levels = with_coded_outcomes(frame, unit, names, level_names(levels))
        return cls(outcomes_table(frame, unit, own_levels, time, replicate))

    @property
    def ids(self) -> pd.Index:
        return self._table.units.index

    @property
    def units(self) -> pd.DataFrame:
        """Annotations of the units, by id."""
        return self._table.units

    @property
    def samples(self) -> pd.DataFrame | None:
        """A row for each column of wide data; None for long data."""
        return self._table.rows if self._table.wide else None

    @property
    def times(self) -> np.ndarray | None:
        """The distinct times in rising order; None without a time axis."""
        if self._table.names.time is None:
            return None
        times = np.unique(self._table.column(TIME))
        return times[~np.isnan(times)]

    @property
    def values(self) -> Tensor:
        """[units, samples] for wide data; for long data, one value for each row of `to_frame`.

        Several outcomes add a last axis.
        """
        first, *others = (outcome_table(self._table, n).values for n in outcome_names(self._table))
        return torch.stack([first, *(each.to(first) for each in others)], -1) if others else first

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading and preprocessing changed or found suspect."""
        return self._table.notes

    def standardize(self) -> Profiles:
        """Each unit to mean 0 and standard deviation 1 (divisor n - 1). Constant ones become 0."""
        return Profiles(each_outcome(self._table, _preprocess.standardize))

    def log(self, base: float = 2.0, pseudocount: float = 1.0) -> Profiles:
        """The logarithm of value + pseudocount."""
        logarithm = partial(_preprocess.log_transform, base=base, pseudocount=pseudocount)
        return Profiles(each_outcome(self._table, logarithm))

    def most_variable(self, count: int) -> Profiles:
        """The `count` units with the largest variance, in their present order."""
        return Profiles(_preprocess.most_variable(self._table, count))

    def weighted(self, column: str, kind: str = "sampling") -> Profiles:
        """With a weight for each unit, from a column that is constant within units.

        "frequency" weights equal repeated units. "sampling" weights are scaled to mean one, and
        give a pseudo-likelihood with sandwich errors.
        """
        return Profiles(with_weights(self._table, column, kind))

    def to(self, *args: Any, **kwargs: Any) -> Profiles:
        """Move or cast the values, as `Tensor.to` does."""
        values = self._table.values.to(*args, **kwargs)
        mapped = self._table.mapped and values is self._table.values
        return Profiles(replace(self._table, values=values, mapped=mapped))

    def to_frame(self) -> pd.DataFrame:
        """The long form, missing values included."""
        table = self._table
        if table.wide:
            count, width = table.values.shape
            unit = np.repeat(np.arange(count), width)
            rows = table.rows.reset_index(drop=table.names.time is not None)
            rows = rows.iloc[np.tile(np.arange(width), count)].reset_index(drop=True)
        else:
            unit = table.unit_of_row()
            rows = table.rows
        rows = rows.drop(columns=[table.names.unit, table.names.value], errors="ignore")
        rows.insert(0, table.names.unit, self.ids.take(unit))
        rows[table.names.value] = table.values.detach().cpu().numpy().flatten()
        return rows

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[Profiles]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Profiles:
        """Units by position (integers, a slice or a mask) or by id (text or a `pandas.Index`)."""
        if isinstance(key, slice):
            positions = key if key.step in (None, 1) else np.arange(len(self))[key]
            return Profiles(self._table.take(positions))
        array = np.atleast_1d(key.cpu().numpy() if isinstance(key, Tensor) else np.asarray(key))
        if isinstance(key, pd.Index) or array.dtype.kind in "OUS":
            found = self.ids.get_indexer(pd.Index(array))
            if (found < 0).any():
                raise KeyError(f"No unit has the id {listing(array[found < 0])}.")
        elif array.dtype.kind == "b":
            found = np.arange(len(self))[array]
        else:
            found = array.astype(np.int64)
            if ((found >= len(self)) | (found < -len(self))).any():
                raise IndexError(f"There are only {len(self)} units.")
            found = np.where(found < 0, found + len(self), found)
        return Profiles(self._table.take(found))

    def __getitems__(self, positions: Sequence[int]) -> list[Profiles]:
        """Lets a DataLoader fetch a batch in one step."""
        return [self[list(positions)]]

    def __repr__(self) -> str:
        table = self._table
        size = plural(len(table.rows), "sample" if table.wide else "row")
        if len(outcomes := outcome_names(table)) > 1:
            size += f", {plural(len(outcomes), 'outcome')}"
        if kind := weight_kind(table):
            size += f", {kind} weights"
        return f"Profiles({plural(len(self), 'unit')}, {size})"


def _by_position(samples: pd.DataFrame, numbers: list[str]) -> tuple[list[str], pd.DataFrame]:
    """Name an array's columns after a sheet that describes them in order."""
    if len(samples) != len(numbers):
        raise TorchmixError(f"The sample sheet has {len(samples)} rows for {len(numbers)} columns.")
    first = samples.iloc[:, 0]
    if first.is_unique and (first.dtype.kind not in "fiub" or first.name in ("sample", "name")):
        return [label(name).strip() for name in first], samples
    numbered = samples.reset_index(drop=True)
    numbered.insert(0, "<position>", numbers)
    return numbers, numbered


def table_of(data: Any) -> Table:
    if not isinstance(data, Profiles):
        raise TorchmixError(
            f"The data must be Profiles, not {type(data).__name__}. "
            "Use tm.read, Profiles.from_matrix or Profiles.from_long."
        )
    if not len(data):
        raise TorchmixError("The data are empty: they hold no unit.")
    return data._table


def _collate(batch: Sequence[Profiles], *, collate_fn_map: Any = None) -> Profiles:
    return Profiles(concatenate([part._table for part in batch]))


# The extension point that `torch.utils.data.default_collate` documents.
default_collate_fn_map[Profiles] = _collate
