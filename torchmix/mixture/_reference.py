"""What a model remembers of its data's covariates, so that it can draw its curves without them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing, warn
from ..data._table import POINT, ROLES, TIME, Names, Table
from ..design._summary import DataSummary
from ..io._cells import as_array

_MOST_ROWS, _DENSE = 300, 100
# Several factors can have as many combinations as the data have rows.
_MOST_COMBINATIONS = 5000


def describe_data(summary: DataSummary) -> dict[str, Any]:
    table, frame = summary.table, summary.frame
    described: dict[str, Any] = {
        "names": asdict(table.names),
        "steps": list(table.steps),
        "origin": table.origin,
        "time_unit": table.source.get("time_unit"),
        "reading": table.source.get("options", {}),
        "samples": None,
    }
    if table.wide:
        columns = {str(name): as_array(table.rows[name]) for name in table.rows.columns}
        described["samples"] = {"index": table.rows.index.tolist(), "columns": columns}
    times = None
    if table.names.time is not None:
        times = summary.seen_times
        if len(times) > _MOST_ROWS:
            times = np.linspace(times[0], times[-1], _DENSE)
    covariates = [name for name in frame.columns if name not in ROLES]
    described.update(times=times, covariates={name: _summary(summary, name) for name in covariates})
    factors = [name for name, about in described["covariates"].items() if about["kind"] == "factor"]
    described["levels"] = combinations(frame[factors])
    if POINT in frame and table.names.condition and table.names.time:
        described["conditions"] = sorted(set(table.column(table.names.condition)))
    trim_samples(described)
    return described


def trim_samples(frozen: dict[str, Any]) -> None:
    """Keep only the sample sheet's columns that the model reads: the others may be private."""
    if frozen["samples"] is None:
        return
    roles = [frozen["names"][role] for role in ("time", "replicate", "condition")]
    read = {*roles, *frozen["covariates"]}
    columns = frozen["samples"]["columns"]
    frozen["samples"]["columns"] = {name: columns[name] for name in columns if name in read}


def combinations(factors: pd.DataFrame) -> dict[str, np.ndarray]:
    """The combinations of levels that occur. Of very many: the first, and one for each level."""
    names = list(factors.columns)
    if not names:
        return {}
    found = factors.drop_duplicates().sort_values(names)
    kept = np.arange(len(found)) < _MOST_COMBINATIONS
    for name in names:
        kept |= ~found[name].duplicated().to_numpy()
    return {name: as_array(found[name][kept]) for name in names}


def _summary(summary: DataSummary, name: str) -> dict[str, Any]:
    """A covariate is a factor, a function of time, or a number that curves hold at its mean."""
    table, values = summary.table, summary.frame[name].to_numpy()
    if table.names.time is not None and (
        name == table.names.time or (name == "time" and name not in table.rows)
    ):
        return {"kind": "time"}
    if values.dtype != object and table.names.time is not None and name in table.rows:
        pairs = pd.DataFrame({"time": table.column(TIME), "value": table.column(name)})[:200_000]
        pairs = pairs.dropna().drop_duplicates().sort_values("time")
        if pairs["time"].is_unique and (table.wide or name not in table.units):
            steps = np.abs(np.diff(pairs["value"]))
            if table.gridded() or steps.sum() < 20 * np.ptp(pairs["value"]):
                pairs = pairs.iloc[
                    np.unique(np.linspace(0, len(pairs) - 1, _MOST_ROWS).astype(int))
                ]
                return {
                    "kind": "along",
                    "times": pairs["time"].to_numpy(),
                    "values": pairs["value"].to_numpy(),
                }
    if values.dtype == object or len(pd.unique(values[:200_000])) <= 4:
        return {"kind": "factor"}
    return {"kind": "number", "mean": float(np.average(values, weights=summary.frequencies))}


def sample_rows(frozen: dict[str, Any]) -> pd.DataFrame | None:
    """The sample sheet of the wide data that the model was fitted to."""
    samples = frozen["samples"]
    if samples is None:
        return None
    return pd.DataFrame(samples["columns"], pd.Index(samples["index"], name="sample", dtype=object))


def curve_rows(
    frozen: dict[str, Any],
    columns: Sequence[str],
    times: Any,
    at: Mapping[str, Any] | None,
    coded: Mapping[str, Sequence[float]],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows at which to evaluate curves: as shown to the user, and as the layers read them.

    `coded` holds the levels of the numeric columns that a mean takes as factors.
    """
    names, covariates = Names(**frozen["names"]), frozen["covariates"]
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
        times = frozen["times"] if times is None else np.atleast_1d(np.asarray(times, dtype=float))
        if not np.isfinite(times).all():
            raise TorchmixError("The times of a curve must be finite numbers.")
        shown = pd.DataFrame({names.time: times})
        levels = _level_rows(frozen, [name for name in columns if name not in at], coded)
        shown = levels.merge(shown, how="cross")
        if "conditions" in frozen and names.condition not in {*levels, *at}:
            shown = pd.DataFrame({names.condition: frozen["conditions"]}).merge(shown, how="cross")
    rows = shown.assign(**at)
    for name in (n for n in dict.fromkeys(columns) if n in covariates and n not in rows):
        about = covariates[name]
        if about["kind"] == "along" and names.time in rows:
            rows[name] = np.interp(rows[names.time], about["times"], about["values"])
        elif about["kind"] == "number":
            rows[name] = about["mean"]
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
    frozen: dict[str, Any], columns: Sequence[str], coded: Mapping[str, Sequence[float]]
) -> pd.DataFrame:
    """A row for each curve; without factors, one row that has no column."""
    levels = pd.DataFrame({n: values for n, values in frozen["levels"].items() if n in columns})
    if len(levels) >= _MOST_COMBINATIONS and levels.shape[1] > 1:
        warn(
            f"The factors {listing(levels.columns)} have too many combinations to list. Every "
            "level has a curve; for other combinations, give a DataFrame of covariates."
        )
    rows = levels.drop_duplicates() if levels.shape[1] else pd.DataFrame(index=[0])
    for name, values in coded.items():
        if name in columns and frozen["covariates"][name]["kind"] == "number":
            rows = rows.merge(pd.DataFrame({name: values}), how="cross")
    return rows


def _untimed_rows(
    frozen: dict[str, Any], columns: Sequence[str], coded: Mapping[str, Sequence[float]]
) -> pd.DataFrame:
    samples = sample_rows(frozen)
    used = [name for name in dict.fromkeys(columns) if name not in ROLES]
    if samples is None or any(name not in samples for name in used):
        levels = _level_rows(frozen, used, coded)
        return levels if levels.shape[1] else pd.DataFrame({"mean": ["overall"]})
    if not used or any(name in ROLES for name in columns):
        return samples[used].assign(sample=samples.index)
    return samples[used].dropna().drop_duplicates().sort_values(used).reset_index(drop=True)
