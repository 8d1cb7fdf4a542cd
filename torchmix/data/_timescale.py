"""Putting the times of new data on a model's scale: its unit, and the date that is its 0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core.errors import warn
from ._table import TIME, Table

_SECONDS = {
    "s": 1,
    "min": 60,
    "h": 3600,
    "d": 86400,
    "weeks": 604800,
    "months": 2629800,
    "years": 31557600,
}
# Times that differ by less than this share of the largest fitted time are the same time.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Timescale:
    unit: str | None
    origin: str | None

    @classmethod
    def of(cls, table: Table) -> Timescale:
        return cls(table.source.get("time_unit"), table.origin)

    @property
    def seconds(self) -> int | None:
        """The length of the unit, if it is known. Dates count in days."""
        unit = self.unit or ("d" if self.origin else None)
        return None if unit is None else _SECONDS[unit]


def on_timescale(table: Table, model: Timescale, fitted_times: Sequence[np.ndarray]) -> Table:
    """The table with its times on the model's scale. An assumption is noted, and warned of.

    A converted time that equals one of `fitted_times` up to rounding becomes exactly that time,
    since some layers look times up. The last array that holds it decides.
    """
    own = Timescale.of(table)
    if table.names.time is None or own == model:
        return table
    if note := _assumption(own, model):
        warn(note)
        table = table.noted(note)
    if own.seconds is None or model.seconds is None:
        return table
    shift = 0.0
    if own.origin and model.origin:
        shift = (_date(own.origin) - _date(model.origin)) / pd.Timedelta(seconds=1)
    times = (table.column(TIME) * own.seconds + shift) / model.seconds
    for known in fitted_times:
        times = _snapped(times, known)
    return replace(
        table,
        rows=table.rows.assign(**{str(table.names.time): times}),
        origin=model.origin,
        source={**table.source, "time_unit": model.unit},
    )


def _date(origin: str) -> pd.Timestamp:
    return pd.to_datetime(origin, utc=True)


def _assumption(own: Timescale, model: Timescale) -> str | None:
    if model.origin and not own.origin:
        return (
            "The model was fitted to dates, and these times are numbers. They were taken as "
            f"time in {own.unit or model.unit or 'd'} since {model.origin[:10]}. Give dates if "
            "that is wrong."
        )
    if own.origin and not model.origin:
        unit = "" if model.unit else ", and the model's unit of time as days"
        return (
            "These times are dates, and the model was fitted to numbers. "
            f"{own.origin[:10]} was taken as time 0{unit}. Give numbers if that is wrong."
        )
    if own.unit and model.seconds is None:
        return (
            f"These times are in {own.unit}, and the model's had no unit. Those were taken to be "
            f"in {own.unit} too. Give plain numbers on the model's scale if that is wrong."
        )
    return None


def _snapped(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    known = np.unique(known)
    midpoints = (known[1:] + known[:-1]) / 2
    nearest = known[np.searchsorted(midpoints, times)]
    same = np.abs(times - nearest) <= _ROUNDING * np.abs(known).max()
    return np.where(same, nearest, times)
