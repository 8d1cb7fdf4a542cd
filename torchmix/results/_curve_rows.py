"""The times and covariates at which curves are evaluated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing, warn
from ..data._table import ROLES, Names, Table
from ..mixture._description import MOST_COMBINATIONS, DataFacts, sample_rows


def curve_rows(
    frozen: DataFacts,
    columns: Sequence[str],
    times: Any,
    at: Mapping[str, Any] | None,
    coded: Mapping[str, Sequence[float]],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows at which to evaluate curves: as shown to the user, and as the layers read them.

    `coded` holds the levels of the numeric columns that a mean takes as factors.
    """
    names = frozen.names
    covariates = frozen.covariates
    at = dict(at or {})
    if unknown := [name for name in at if name not in columns and name != names.condition]:
        raise TorchmixError(f"The curves do not depend on {listing(unknown)}.")
    if isinstance(times, pd.DataFrame):
        shown = times.reset_index(drop=True)
    elif names.time is None:
        if times is not None:
            raise TorchmixError(
                "The data have no time axis. Give a DataFrame of covariates, or nothing."
            )
        shown = _untimed_rows(frozen, columns, coded)
    else:
        own_times = times is None
        times = frozen.times if times is None else np.atleast_1d(np.asarray(times, dtype=float))
        if not np.isfinite(times).all():
            raise TorchmixError("The times of a curve must be finite numbers.")
        shown = pd.DataFrame({names.time: times})
        levels = _level_rows(frozen, [name for name in columns if name not in at], coded)
        shown = levels.merge(shown, how="cross")
        if frozen.conditions is not None and names.condition not in {*levels, *at}:
            shown = pd.DataFrame({names.condition: frozen.conditions}).merge(shown, how="cross")
        if own_times and frozen.conditions is not None and names.condition in shown:
            sampled = pd.DataFrame(sample_rows(frozen))[[names.condition, names.time]]
            shown = shown.merge(sampled.drop_duplicates())  # a condition may lack some times
    rows = shown.assign(**at)
    for name in (n for n in dict.fromkeys(columns) if n in covariates and n not in rows):
        about = covariates[name]
        if about.kind == "along" and names.time in rows:
            rows[name] = about.along(rows[names.time])
        elif about.kind == "number":
            rows[name] = about.mean
    present = {
        role: name if name in rows else None
        for role, name in asdict(names).items()
        if role not in ("unit", "value")
    }
    table = Table(np.zeros((0, 0)), rows, pd.DataFrame(), Names("unit", "value", **present))  # type: ignore[arg-type]
    frame = pd.DataFrame(
        {name: table.column(name) for name in dict.fromkeys(columns)}, pd.RangeIndex(len(rows))
    )
    return shown, frame


def _level_rows(
    frozen: DataFacts, columns: Sequence[str], coded: Mapping[str, Sequence[float]]
) -> pd.DataFrame:
    """A row for each curve; without factors, one row that has no column."""
    levels = pd.DataFrame({n: values for n, values in frozen.levels.items() if n in columns})
    if len(levels) >= MOST_COMBINATIONS and levels.shape[1] > 1:
        warn(
            f"The factors {listing(levels.columns)} have too many combinations to list. Every "
            "level has a curve; for other combinations, give a DataFrame of covariates."
        )
    rows = levels.drop_duplicates() if levels.shape[1] else pd.DataFrame(index=[0])
    for name, values in coded.items():
        if name in columns and frozen.covariates[name].kind == "number":
            rows = rows.merge(pd.DataFrame({name: values}), how="cross")
    return rows


def _untimed_rows(
    frozen: DataFacts, columns: Sequence[str], coded: Mapping[str, Sequence[float]]
) -> pd.DataFrame:
    samples = sample_rows(frozen)
    used = [name for name in dict.fromkeys(columns) if name not in ROLES]
    if samples is None or any(name not in samples for name in used):
        levels = _level_rows(frozen, used, coded)
        return levels if levels.shape[1] else pd.DataFrame({"mean": ["overall"]})
    if not used or any(name in ROLES for name in columns):
        return samples[used].assign(sample=samples.index)
    return samples[used].dropna().drop_duplicates().sort_values(used).reset_index(drop=True)
