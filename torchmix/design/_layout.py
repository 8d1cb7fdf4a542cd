"""Arranging a table for one model: on a shared grid where that pays, otherwise ragged."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import listing, plural
from ..data._per_unit import per_unit
from ..data._table import CELL, CHUNK_VALUES, GRID_FILL, SERIES, TIME, Table, index_like, offsets_of
from ..data._weights import raw_weights
from ..io._cells import as_array


@dataclass(frozen=True)
class Needs:
    """What a model asks of the data."""

    columns: Sequence[str]
    unit_columns: Sequence[str]
    prefers_grid: Callable[[int, int], bool]  # given the numbers of cells and of units


@dataclass(frozen=True)
class Layout:
    """The values that a model can use, with the covariates that it reads.

    On a grid, `frame` has a row for each column of `values[:, columns]`. If ragged, value j has
    the covariates `frame.iloc[index[j]]`, and unit i owns `offsets[i]:offsets[i + 1]`.
    """

    table: Table
    frame: pd.DataFrame
    unit_frame: pd.DataFrame
    values: Tensor
    counts: np.ndarray  # observed values of each unit; 0 if it cannot be used
    frame_counts: np.ndarray  # observed values for each row of `frame`
    units: np.ndarray | None  # positions of the units that blocks hold; None for all
    notes: tuple[str, ...]
    columns: np.ndarray | None = None
    offsets: np.ndarray | None = None
    index: np.ndarray | None = None
    source: np.ndarray | None = None  # of each value in the table's flattened values; -1 if none
    uninformative: np.ndarray | None = None  # flags the units whose values say nothing

    @property
    def grid(self) -> bool:
        return self.offsets is None

    @property
    def n_units(self) -> int:
        return len(self.counts) if self.units is None else len(self.units)

    @property
    def n_values(self) -> int:
        return int(self.frame_counts.sum())

    @property
    def complete(self) -> bool:
        return self.grid and self.n_values == self.n_units * len(self.frame)

    def unit_of_value(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.counts)), np.diff(np.asarray(self.offsets)))

    def grid_values(self, units: np.ndarray | slice) -> np.ndarray:
        """[units, cells] in double precision; a view where that is possible."""
        rows = units if isinstance(units, slice) else index_like(units, self.values)
        values = self.values[rows].detach().cpu().numpy().astype(float, copy=False)
        return values if self.columns is None else values[:, self.columns]

    def chunks(self) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """Usable units with their values: pieces of a grid, or all ragged values at once."""
        if not self.grid:
            values = self.values.detach().cpu().numpy().astype(float, copy=False)
            yield np.flatnonzero(np.diff(np.asarray(self.offsets))), values
            return
        size = max(1, CHUNK_VALUES // self.values.shape[1])
        for start in range(0, self.n_units, size):
            where = slice(start, start + size)
            units = where if self.units is None else self.units[where]
            yield units, self.grid_values(units)

    def weighted_counts(self, weights: np.ndarray | None) -> np.ndarray:
        """`frame_counts`, with each unit counted by its weight."""
        if weights is None:
            return self.frame_counts
        if self.grid:
            return np.sum([weights[units] @ ~np.isnan(own) for units, own in self.chunks()], 0)
        return np.bincount(np.asarray(self.index), weights[self.unit_of_value()], len(self.frame))

    def extremes(self, less: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's lowest and highest value, `less` a number for each row of the frame."""
        low, high = np.full((2, len(self.counts)), np.nan)
        for units, values in self.chunks():
            if less is not None:
                values = values - (less if self.grid else less[self.index])
            for found, extreme in ((low, np.fmin), (high, np.fmax)):
                if self.offsets is None:
                    found[units] = extreme.reduce(values, 1, initial=np.nan)
                else:
                    found[units] = extreme.reduceat(values, self.offsets[units])
        return low, high


def arrange(
    table: Table, needs: Needs, *, unobserved: bool = False, excluded: np.ndarray | None = None
) -> Layout:
    """With `unobserved`, missing values and empty units stay in, so that they can be predicted.

    `excluded` flags units to leave out.
    """
    unit_columns = {name: _membership_covariate(table, name) for name in needs.unit_columns}
    unit_frame = pd.DataFrame(unit_columns, pd.RangeIndex(len(table)))
    eligible = unit_frame.notna().all(axis=1).to_numpy()
    notes: list[str] = []
    if not eligible.all():
        lacking = listing(unit_frame.columns[unit_frame.isna().any()])
        notes.append(f"Left out {plural(int((~eligible).sum()), 'unit')} with missing {lacking}.")
    weights = None if unobserved else raw_weights(table)
    if weights is not None and not weights.all():
        notes.append(f"Left out {plural(int((weights == 0).sum()), 'unit')} with weight 0.")
        eligible = eligible & (weights > 0)
    if excluded is not None:
        eligible = eligible & ~excluded
    names = list(dict.fromkeys(needs.columns))
    own = [name for name in names if table.describes_rows(name)]
    frame = pd.DataFrame({n: table.column(n) for n in own}, pd.RangeIndex(len(table.rows)))
    if unknown := [n for n in names if n not in own and not table.describes_units(n)]:
        raise table.unknown(unknown[0])
    if not table.wide:  # a covariate recorded once for a unit holds for all its rows
        for name in (n for n in own if n in table.units):
            frame[name] = as_array(table.units[name])[table.unit_of_row()]
    builder = _Builder(table, frame, unit_frame, eligible, notes, unobserved)
    extra = [name for name in names if name not in own]
    if table.wide and not extra and needs.prefers_grid(len(frame), len(table)):
        return builder.wide_grid()
    return builder.from_rows(extra, needs)


def _membership_covariate(table: Table, name: str) -> np.ndarray:
    remedy = "Use one value for each unit, such as the first, or move it to the mean or to shared=."
    return per_unit(table, name, "membership covariate", remedy)


@dataclass
class _Builder:
    table: Table
    frame: pd.DataFrame
    unit_frame: pd.DataFrame
    eligible: np.ndarray
    notes: list[str]
    unobserved: bool

    def _left_out(self, count: int, frame: pd.DataFrame) -> None:
        if count:
            lacking = [str(name).strip("<>") for name in frame.columns[frame.isna().any()]]
            lacking = ["time" if name in ("point", "sample") else name for name in lacking]
            what = listing(dict.fromkeys(lacking))
            self.notes.append(f"Left out {plural(count, 'row')} with a value but missing {what}.")

    def _layout(
        self,
        frame: pd.DataFrame,
        values: Tensor,
        counts: np.ndarray,
        frame_counts: np.ndarray,
        present: np.ndarray,
        **arrays: np.ndarray | None,
    ) -> Layout:
        held = self.eligible & (present if self.unobserved else counts > 0)
        units = None if held.all() else np.flatnonzero(held)
        frame = frame.reset_index(drop=True)
        notes = tuple(self.notes)
        return Layout(
            self.table, frame, self.unit_frame, values, counts, frame_counts, units, notes, **arrays
        )

    def wide_grid(self) -> Layout:
        table = self.table
        known = self.frame.notna().all(axis=1).to_numpy()
        counts = np.full(len(table), known.sum(), dtype=np.int32) * self.eligible
        frame_counts = np.zeros(len(known), dtype=np.int64)
        for where, chunk in table.chunks():
            if not chunk.sum().isnan():
                frame_counts += self.eligible[where].sum()
                continue
            seen = ~np.isnan(chunk.cpu().numpy()) & self.eligible[where, None]
            counts[where] = np.count_nonzero(seen[:, known], axis=1)
            frame_counts += np.count_nonzero(seen, axis=0)
        self._left_out(int(frame_counts[~known].sum()), self.frame)
        kept = known & (self.unobserved | (frame_counts > 0))
        columns = None if kept.all() else np.flatnonzero(kept)
        return self._layout(
            self.frame[kept],
            table.values,
            counts,
            frame_counts[kept],
            self.eligible,
            columns=columns,
        )

    def from_rows(self, extra: list[str], needs: Needs) -> Layout:
        table = self.table
        frame = self.frame
        flat = table.values.reshape(-1)
        seen = ~np.isnan(flat.detach().cpu().numpy())
        if table.wide:
            width = len(frame)
            keys = [pd.factorize(table.column(SERIES), sort=True)[0]]
            keys += [table.column(TIME)] if table.names.time else []
            source = (np.arange(len(table))[:, None] * width + np.lexsort(keys[::-1])).ravel()
            unit, index = np.divmod(source, width)
        else:
            source = index = np.arange(len(flat))
            unit = table.unit_of_row()
        if extra:
            covariates = {name: table.unit_values(name, unit, index) for name in extra}
            frame = frame.iloc[index].assign(**covariates)
            index = np.arange(len(frame))
        known = frame.notna().all(axis=1).to_numpy()[index]
        seen = seen[source]
        self._left_out(int((seen & ~known & self.eligible[unit]).sum()), frame)
        kept = known & self.eligible[unit] & (seen | self.unobserved)
        source = source[kept]
        unit = unit[kept]
        index = index[kept]
        seen = seen[kept]
        used = np.bincount(index, minlength=len(frame)) > 0
        if not used.all():
            frame = frame[used]
            index = (np.cumsum(used) - 1)[index]
        counts = np.bincount(unit[seen], minlength=len(table))
        lengths = np.bincount(unit, minlength=len(table))
        cell = None if table.wide else self._cells(frame, source, unit, needs)
        if cell is None:
            return self._layout(
                frame,
                flat[index_like(source, flat)],
                counts,
                np.bincount(index[seen], minlength=len(frame)),
                lengths > 0,
                offsets=offsets_of(lengths),
                index=index,
                source=source,
            )
        first = np.unique(cell, return_index=True)[1]
        placed = np.full((len(table), len(first)), -1)
        placed[unit, cell] = source
        values = torch.cat([flat, flat.new_full((1,), torch.nan)])[index_like(placed, flat)]
        frame_counts = np.bincount(cell[seen], minlength=len(first))
        frame = frame.iloc[first]
        return self._layout(frame, values, counts, frame_counts, lengths > 0, source=placed)

    def _cells(
        self, frame: pd.DataFrame, source: np.ndarray, unit: np.ndarray, needs: Needs
    ) -> np.ndarray | None:
        """The grid column of each row, or None if long data are better left ragged."""
        if self.table.names.time is None or not len(source):
            return None
        n_units = int(np.count_nonzero(np.diff(unit))) + 1
        most = len(source) / (n_units * (0.1 if CELL in frame else GRID_FILL))
        times = self.table.column(TIME)[source]
        if len(np.unique(times[:100_000])) > most or np.isnan(times).any():
            return None
        keys = frame.assign(**{SERIES: self.table.column(SERIES)[source], TIME: times})
        order = list(dict.fromkeys([SERIES, TIME, *frame.columns]))
        cell = keys.groupby(order, sort=True).ngroup().to_numpy()
        width = int(cell.max()) + 1
        if width > most or width > keys.groupby([SERIES, TIME]).ngroups:
            return None
        repeated = not pd.Index(unit * width + cell).is_unique
        return None if repeated or not needs.prefers_grid(width, n_units) else cell
