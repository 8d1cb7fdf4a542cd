"""What a model remembers of its data, so that it can read new data and draw curves without them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._core.collective import Collective
from .._core.facts import Facts
from ..data._follow_up import ENTRY
from ..data._table import POINT, ROLES, TIME, Names, Table
from ..data._weights import raw_weights
from ..design._layout import Layout
from ..design._scaling import Scaling
from ..design._summary import DataSummary
from ..io._cells import as_array

_MOST_ROWS = 300
_DENSE = 100
# Several factors can have as many combinations as the data have rows.
MOST_COMBINATIONS = 5000


class Covariate(Facts):
    """The time, a factor, a function of time ("along"), or a number held at its mean."""

    kind: Literal["time", "factor", "along", "number"]
    mean: float | None = None
    times: np.ndarray | None = None
    values: np.ndarray | None = None

    def along(self, times: Any) -> np.ndarray:
        assert self.times is not None and self.values is not None
        return np.interp(times, self.times, self.values)


class SampleSheet(Facts):
    """Only the columns that the model reads: the others may be private."""

    index: list[Any]
    columns: dict[str, Any]

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns, pd.Index(self.index, name="sample", dtype=object))


class Weighting(Facts):
    column: str
    kind: str
    mean: float  # of the units that were fitted


class DataFacts(Facts):
    names: Names
    scaling: Scaling
    wild: bool  # a few values lie far beyond the rest
    gridded: bool  # for noise components: the units share their cells
    steps: list[dict[str, Any]]  # the preprocessing
    origin: str | None  # the date that is time 0
    time_unit: str | None
    reading: dict[str, Any]  # the options with which the file was read
    samples: SampleSheet | None  # of wide data
    times: np.ndarray | None
    covariates: dict[str, Covariate]
    levels: dict[str, Any]  # the combinations of factors that occur
    conditions: list[str] | None = None  # if a mean has a point for each
    screened: bool = False  # units that say nothing were left out, as they are since format 2
    labels: dict[str, str] | None = None  # the file's labels of the value and the time
    weighting: Weighting | None = None
    outcomes: dict[str, DataFacts] | None = None  # of a joint model, the same for each

    def title(self, name: str) -> str:
        return (self.labels or {}).get(name, name)

    @classmethod
    def upgrade(cls, saved: dict[str, Any]) -> dict[str, Any]:
        if saved["samples"] is None:
            return saved
        # Format 1 has the whole sample sheet.
        read = _read_columns(Names(**saved["names"]), saved["covariates"])
        columns = {name: own for name, own in saved["samples"]["columns"].items() if name in read}
        return {**saved, "samples": {**saved["samples"], "columns": columns}}

    def looked_up(self) -> Any:
        return () if self.times is None else self.times


def describe_data(summary: DataSummary, *, wild: bool, gridded: bool) -> DataFacts:
    table = summary.table
    frame = summary.frame
    names = table.names
    covariates = {name: _covariate(summary, name) for name in frame if name not in (*ROLES, ENTRY)}
    factors = [name for name, about in covariates.items() if about.kind == "factor"]
    labels = table.source.get("labels", {})
    samples = times = conditions = None
    if table.wide:
        read = _read_columns(names, covariates)
        columns = {str(name): as_array(own) for name, own in table.rows.items() if name in read}
        samples = SampleSheet(index=table.rows.index.tolist(), columns=columns)
    if names.time is not None:
        times = summary.seen_times
        if len(times) > _MOST_ROWS:
            times = np.linspace(times[0], times[-1], _DENSE)
    if POINT in frame and names.condition and names.time:
        conditions = sorted(set(table.column(names.condition)))
    return DataFacts(
        names=names,
        scaling=summary.scaling,
        wild=wild,
        gridded=gridded,
        steps=list(table.steps),
        origin=table.origin,
        time_unit=table.source.get("time_unit"),
        reading=table.source.get("options", {}),
        samples=samples,
        times=times,
        covariates=covariates,
        levels=combinations(frame[factors]),
        conditions=conditions,
        screened=True,
        labels={name: text for name, text in labels.items() if name in (names.value, names.time)},
    )


def describe_outcomes(table: Table, outcomes: dict[str, DataFacts]) -> DataFacts:
    """The facts of a joint model's table, with those of each outcome within."""
    first = outcomes.get(table.names.value) or next(iter(outcomes.values()))
    return replace(
        first,
        names=table.names,
        scaling=Scaling(),
        steps=list(table.steps),
        origin=table.origin,
        time_unit=table.source.get("time_unit"),
        reading=table.source.get("options", {}),
        outcomes=outcomes,
    )


def describe_weights(layout: Layout, collective: Collective) -> Weighting | None:
    weights = raw_weights(layout.table)
    if weights is None:
        return None
    own = weights[layout.counts > 0]
    total, count = np.sum(collective.gather((own.sum(), len(own))), 0)
    return Weighting(**layout.table.source["weights"], mean=float(total / count))


def _read_columns(names: Names, covariates: Iterable[str]) -> set[str | None]:
    return {names.time, names.replicate, names.condition, *covariates}


def combinations(factors: pd.DataFrame) -> dict[str, np.ndarray]:
    """The combinations of levels that occur. Of very many: the first, and one for each level."""
    names = list(factors.columns)
    if not names:
        return {}
    found = factors.drop_duplicates().sort_values(names)
    kept = np.arange(len(found)) < MOST_COMBINATIONS
    for name in names:
        kept |= ~found[name].duplicated().to_numpy()
    return {name: as_array(found[name][kept]) for name in names}


def _covariate(summary: DataSummary, name: str) -> Covariate:
    table = summary.table
    time = table.names.time
    values = summary.frame[name].to_numpy()
    if time is not None and (name == time or (name == "time" and name not in table.rows)):
        return Covariate(kind="time")
    numeric = values.dtype != object
    if numeric and time is not None and (along := _function_of_time(table, name)) is not None:
        return along
    if not numeric or len(pd.unique(values[:200_000])) <= 4:
        return Covariate(kind="factor")
    return Covariate(kind="number", mean=float(np.average(values, weights=summary.frequencies)))


def _function_of_time(table: Table, name: str) -> Covariate | None:
    if name not in table.rows or (not table.wide and name in table.units):
        return None
    pairs = pd.DataFrame({"time": table.column(TIME), "value": table.column(name)})[:200_000]
    pairs = pairs.dropna().drop_duplicates().sort_values("time")
    if not pairs["time"].is_unique:
        return None
    smooth = np.abs(np.diff(pairs["value"])).sum() < 20 * np.ptp(pairs["value"])
    if not (table.gridded() or smooth):
        return None
    pairs = pairs.iloc[np.unique(np.linspace(0, len(pairs) - 1, _MOST_ROWS).astype(int))]
    return Covariate(kind="along", times=pairs["time"].to_numpy(), values=pairs["value"].to_numpy())


def sample_rows(frozen: DataFacts) -> pd.DataFrame | None:
    """The sample sheet of the wide data that the model was fitted to."""
    return None if frozen.samples is None else frozen.samples.frame()
