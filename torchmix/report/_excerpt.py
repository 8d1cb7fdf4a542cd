"""The part of a fit that figures draw: a sample of units, and the curves along one axis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from .._core.errors import TorchmixError
from ..data._table import CELL, SERIES, TIME, Table, as_array
from ..results._curves import Curves
from ..results._fit import Fit

_BAND_COLUMNS = ["component", "mean", "std_error", "lower", "upper"]


def sample_values(fit: Fit, chosen: np.ndarray) -> tuple[Table, pd.DataFrame]:
    """A row for each observed value of the chosen units, with its cluster's curve there."""
    parts, table = fit._parts, fit._data(None).take(chosen)
    labels, pieces = torch.tensor(fit._scores.labels[chosen], device=parts.like.device), []
    with torch.no_grad():
        for block in parts.blocks(parts.dataset(table), factor=4):
            seen, source = block.mask.cpu().numpy() > 0, block.source()
            units = np.broadcast_to(block.unit_positions()[:, None], seen.shape)
            piece = {"unit": units[seen], "row": source[seen] % len(table.rows)}
            for name, method in (("value", "displayed"), ("fitted", "curve")):
                each = parts.by_value(block, [getattr(g, method)(block) for g in parts.members])
                own = each[labels[block.index], torch.arange(len(block), device=labels.device)]
                piece[name] = own.cpu().numpy()[seen]
            pieces.append(pd.DataFrame(piece))
    values = pd.concat(pieces, ignore_index=True)
    return table, values.assign(component=fit._scores.labels[chosen][values["unit"]])


def choose_units(fit: Fit, most: int, *, each: bool) -> np.ndarray:
    """Up to `most` units, of each cluster or in all; ordered by cluster, then by certainty."""
    labels, generator = fit._scores.labels, np.random.default_rng(0)
    pools = [labels == k for k in range(fit.n_components)] if each else [labels >= 0]
    drawn = [
        generator.choice(np.flatnonzero(p), min(most, int(p.sum())), replace=False) for p in pools
    ]
    chosen = np.concatenate(drawn)
    return chosen[np.lexsort([-fit._scores.certainty[chosen], labels[chosen]])]


@dataclass(frozen=True)
class Axis:
    """What the curves are drawn against: the time, else a covariate, else the samples."""

    name: str
    title: str
    levels: list[object] | None  # None if numeric
    curves: pd.DataFrame  # as `Fit.bands` gives them, with `x` and `line`
    factors: list[str]  # each combination of these has a line

    def of_values(self, table: Table, values: pd.DataFrame) -> pd.DataFrame:
        """Add `x`, `line` and `series` to the result of `sample_values`."""

        def column(name: str) -> np.ndarray:
            if table.describes_rows(name):
                return table.column(name)[values["row"]]
            return as_array(table.units[name])[values["unit"]]

        x = (
            np.zeros(len(values))
            if self.name == "mean"
            else column(CELL if self.name == "sample" else self.name)
        )
        if self.levels is not None and self.name != "mean":
            x = pd.Index(self.levels).get_indexer(pd.Index(x))
        series = table.column(SERIES)[values["row"]] if table.names.time else 0
        return values.assign(
            x=x,
            series=series,
            line=_lines(pd.DataFrame({f: column(f) for f in self.factors}, values.index)),
        )


def _lines(factors: pd.DataFrame) -> pd.Series:
    if not len(factors.columns):
        return pd.Series("", factors.index)
    words = [
        f"{name} " + column.map("{:g}".format) if column.dtype.kind == "f" else column.astype(str)
        for name, column in factors.items()
    ]
    return pd.concat(words, axis=1).agg(", ".join, axis=1)


def curve_axis(fit: Fit, *, bands: bool) -> Axis:
    parts, frozen = fit._parts, fit._parts.frozen
    time, times = frozen["names"]["time"], frozen["times"]
    try:
        curves = Curves(
            parts,
            None if time is None else np.union1d(times, np.linspace(times[0], times[-1], 80)),
            None,
        )
    except TorchmixError:  # some means exist only at the times that were observed
        curves = Curves(parts, None, None)
    uncertainty = fit._uncertainty_or_reason() if bands else ""
    table = curves.long(None if isinstance(uncertainty, str) else uncertainty, 0.95)
    columns = [name for name in table.columns if name not in _BAND_COLUMNS]
    if time is not None:
        name, title = time, time + (f" ({frozen['time_unit']})" if frozen["time_unit"] else "")
    else:
        name = title = max(columns, key=lambda column: table[column].nunique(), default="mean")
    factors = [c for c in columns if c != name and name != "sample" and table[c].nunique() <= 8]
    table, levels = table.assign(line=_lines(table[factors])), None
    if name == "mean":
        return Axis(name, "", [""], table.assign(x=0), [])
    if table[name].dtype.kind not in "fi":
        levels = table[name].unique().tolist()
    x = table[name] if levels is None else pd.Index(levels).get_indexer(table[name])
    return Axis(TIME if time else name, title, levels, table.assign(x=x), factors)
