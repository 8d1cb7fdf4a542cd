"""Each unit's entry, exit and event, checked, as a table with one row for each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from .._core.errors import TorchmixError
from ._per_unit import numbers_per_unit, per_unit, unit_name
from ._table import Names, Table

ENTRY = "<entry>"
LAST_VISIT = "<last visit>"
LANDMARK = "<landmark>"  # a column of the units that censors them all there
_ROUNDING = 1e-6  # of a time, which may have been computed in two ways
_STATUS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_ONE_TIME = "Give each unit one number on all its rows; for a date, the time since a start."


def follow_up_table(
    table: Table,
    event: str,
    time: str,
    entry: str | None,
    covariates: Sequence[str],
    last_visits: np.ndarray,
    on_visit_scale: bool | None,
) -> Table:
    """Its values are the events, and its times the exits.

    Visits after an event are refused, unless the visits count time in another way. If that is not
    known, the censored units show it.
    """
    events = entries = np.zeros(len(table))
    if LANDMARK in table.units:
        exits = table.units[LANDMARK].to_numpy()
    else:
        remedy = "Give each unit one status on all its rows: 1 if it had the event, and else 0."
        events = numbers_per_unit(table, event, "event", remedy, _STATUS)
        exits = numbers_per_unit(table, time, "exit time", _ONE_TIME)
        if entry is not None:
            entries = numbers_per_unit(table, entry, "entry time", _ONE_TIME)
    late = last_visits > exits * (1 + _ROUNDING)
    if on_visit_scale is None:
        censored = (events == 0) & ~np.isnan(last_visits)
        on_visit_scale = 2 * late[censored].sum() <= censored.sum()

    def refuse(flags: np.ndarray, fault: str, remedy: str) -> None:
        if flags.any():
            i = int(flags.argmax())
            said = fault.format(events[i], entries[i], exits[i], last_visits[i], event=event)
            count = int(flags.sum())
            others = f" That holds for {count:,} units." * (count > 1)
            raise TorchmixError(f"For {unit_name(table, i)}, {said}.{others} {remedy}")

    refuse(
        ~np.isnan(events) & (events != 0) & (events != 1),
        "the event {event!r} is {0:g}",
        "Code 1 for the event and 0 for censoring. Competing risks need such a column each.",
    )
    refuse(
        (entries < 0) | (exits < 0),
        "the follow-up, from {1:g} to {2:g}, has a negative time",
        "Count time from when the risk begins, such as birth or enrolment.",
    )
    refuse(
        exits < entries,
        "the exit, {2:g}, is before the entry, {1:g}",
        f"Correct {time!r} or {entry!r}, which must be on one scale, or remove the unit.",
    )
    refuse(
        (events == 1) & (exits == entries),
        "the event {event!r} is at the entry, {1:g}, before any time at risk",
        "Give it a slightly later exit, or remove the unit.",
    )
    refuse(
        (events == 1) & late & on_visit_scale,
        "a visit at {3:g} is after the event {event!r}, at {2:g}",
        f"Remove the visits after the event, or put {time!r} on the scale of the visits' times.",
    )
    fixed = "A hazard takes covariates that stay fixed, such as the value at the first visit."
    columns = {name: per_unit(table, name, "covariate", fixed) for name in covariates}
    rows = pd.DataFrame({**columns, time: exits, ENTRY: entries, LAST_VISIT: last_visits})
    return Table(
        torch.tensor(events, dtype=torch.float64, device=table.values.device),
        rows,
        table.units.assign(**columns),
        Names(table.names.unit, event, time),
        np.arange(len(table) + 1),
        source={key: table.source[key] for key in ("weights", "labels") if key in table.source},
    )
