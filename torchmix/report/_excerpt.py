"""The part of a fit that figures draw: a sample of units, and the curves along one axis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from .._core.errors import TorchmixError
from ..components._counts import Counts
from ..components._group import Group
from ..data._table import CELL, SERIES, TIME, Table
from ..design._blocks import Block
from ..mixture._encoding import blocks_for, dataset_for
from ..results._curves import Curves, rows_of_curves
from ..results._fit import Fit
from ._style import text

_STEPS = {"log": "log", "standardize": "standardised"}
_BAND_COLUMNS = ["component", "mean", "std_error", "lower", "upper"]
# Up to this many curves in a panel have a colour, a band and a name each.
NAMED_LINES = 12
_MOST_LINES = 60


def family(fit: Fit) -> Group:
    """The group that sets the scale of the figures. Noise may come before it."""
    return next(group for group in fit._density.groups if not group.noise)


def value_title(fit: Fit) -> str:
    frozen = fit._density.frozen
    group = family(fit)
    if group.curve_link == "logit":
        return "proportion"
    if isinstance(group, Counts) and (group.level or group.offsets.columns()):
        return "normalised count"
    steps = [_STEPS[step["step"]] for step in frozen.steps if step["step"] in _STEPS]
    return text(" ".join([*reversed(steps), frozen.title(frozen.names.value)]))


def _drawn(fit: Fit, block: Block) -> dict[str, list[torch.Tensor]]:
    """Each group's values and curves. Noise among counts knows only raw counts, not that scale."""
    main = family(fit)
    members = fit._density.groups
    values = [group.normalized(block) for group in members]
    curves = [group.curve(block) for group in members]
    for j, group in enumerate(members):
        if group.noise and main.curve_link != "identity":
            values[j] = main.normalized(block)[:, :1]
            curves[j] = torch.full_like(curves[j], torch.nan)
    return {"value": values, "fitted": curves}


def sample_values(fit: Fit, chosen: np.ndarray) -> tuple[Table, pd.DataFrame]:
    """A row for each observed value of the chosen units, with its cluster's curve there."""
    density = fit._density
    table = fit._data(None).take(chosen)
    labels = torch.tensor(fit._scores.labels[chosen], device=density.like.device)
    pieces = []
    with torch.no_grad():
        for block in blocks_for(density, dataset_for(density, table), factor=4):
            seen = block.mask.cpu().numpy() > 0
            source = block.source()
            units = np.broadcast_to(block.unit_positions()[:, None], seen.shape)
            piece = {"unit": units[seen], "row": source[seen] % len(table.rows)}
            for name, by_group in _drawn(fit, block).items():
                each = density.by_value(block, by_group)
                own = each[labels[block.index], torch.arange(len(block), device=labels.device)]
                piece[name] = own.cpu().numpy()[seen]
            pieces.append(pd.DataFrame(piece))
    values = pd.concat(pieces, ignore_index=True)
    return table, values.assign(component=fit._scores.labels[chosen][values["unit"]])


def choose_units(fit: Fit, most: int, *, each: bool) -> np.ndarray:
    """Up to `most` units, of each cluster or in all; ordered by cluster, then by certainty."""
    labels = fit._scores.labels
    generator = np.random.default_rng(0)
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
    n_lines: int = 1  # of which `curves` holds a limited number

    def of_values(self, table: Table, values: pd.DataFrame) -> pd.DataFrame:
        """Add `x`, `line` and `series` to the result of `sample_values`."""

        def column(name: str) -> np.ndarray:
            if table.describes_rows(name):
                return table.column(name)[values["row"]]
            return table.unit_values(name, values["unit"].to_numpy(), values["row"].to_numpy())

        if self.name == "mean":
            x = np.zeros(len(values))
        else:
            x = column(CELL if self.name == "sample" else self.name)
            if self.levels is not None:
                x = pd.Index(self.levels).get_indexer(pd.Index(x))
        series = table.column(SERIES)[values["row"]] if table.names.time else 0
        factors = pd.DataFrame({name: column(name) for name in self.factors}, values.index)
        return values.assign(x=x, series=series, line=_lines(factors))


def _lines(factors: pd.DataFrame) -> pd.Series:
    if not len(factors.columns):
        return pd.Series("", factors.index)
    words = [
        f"{name} " + column.map("{:g}".format) if column.dtype.kind == "f" else column.astype(str)
        for name, column in factors.items()
    ]
    return pd.concat(words, axis=1).agg(", ".join, axis=1)


def _some_lines(rows: pd.DataFrame, factors: list[str]) -> tuple[pd.DataFrame, int]:
    """The rows of as many lines as a panel can show, evenly chosen, and the number of all."""
    if not factors:
        return rows, 1
    line = rows.groupby(factors, sort=False).ngroup()
    chosen = np.linspace(0, line.max(), _MOST_LINES).round()
    return rows[line.isin(chosen)], int(line.max()) + 1


def _along_time(fit: Fit, lines: pd.DataFrame, time: str) -> Curves:
    def at(times: np.ndarray) -> Curves:
        return Curves(fit._density, lines.merge(pd.DataFrame({time: times}), how="cross"), None)

    times = fit._density.frozen.looked_up()
    try:
        return at(np.union1d(times, np.linspace(times[0], times[-1], 80)))
    except TorchmixError:  # some means exist only at the times that were observed
        conditioned = fit._density.frozen.conditions is not None
        return Curves(fit._density, None, None) if conditioned else at(times)


def curve_axis(fit: Fit, *, bands: bool) -> Axis:
    density = fit._density
    frozen = density.frozen
    time = frozen.names.time
    rows = rows_of_curves(density, None if time is None else frozen.looked_up()[:1], None)[0]
    columns = [name for name in rows.columns if name not in _BAND_COLUMNS]
    if time is not None:
        name = time
        title = frozen.title(time) + (f" ({frozen.time_unit})" if frozen.time_unit else "")
    else:
        name = title = max(columns, key=lambda column: rows[column].nunique(), default="mean")
    factors = [column for column in columns if column != name and name != "sample"]
    rows, n_lines = _some_lines(rows, factors)
    curves = Curves(density, None, None) if time is None else _along_time(fit, rows[factors], time)
    table = curves.long(
        fit._uncertainty_if_any() if bands and n_lines <= NAMED_LINES else None, 0.95
    )
    table = table.assign(line=_lines(table[factors]))
    if name == "mean":
        return Axis(name, "", [""], table.assign(x=0), [])
    levels = None if table[name].dtype.kind in "fi" else table[name].unique().tolist()
    table = table[table["line"].isin(_lines(rows[factors]))]
    x = table[name] if levels is None else pd.Index(levels).get_indexer(table[name])
    return Axis(TIME if time else name, title, levels, table.assign(x=x), factors, n_lines)
