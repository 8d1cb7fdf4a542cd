"""Reading the file that a command was given, and saying what was understood."""

from __future__ import annotations

import csv
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, one_of, plural
from ..data._outcomes import outcome_names
from ..data._profiles import Profiles
from ..data._read import read
from ..data._weights import FREQUENCY, SAMPLING
from ..io._cells import label
from ..mixture._description import DataFacts
from ._flags import Flags
from ._replay import read_as_model

_READING = (
    *("unit", "value", "replicate", "samples", "columns", "transpose", "duplicates", "sheet"),
    *("encoding", "separator", "decimal", "time_columns"),
)
_LISTS = ("missing", "names", "levels")


def read_file(flags: Flags, frozen: DataFacts | None = None) -> Profiles:
    """With a model's `frozen` facts, options that are not given are those of its own file."""
    path = flags.take("file")
    options = flags.take_all(_READING)
    options |= {name: items(text) for name, text in flags.take_all(_LISTS).items()}
    timing = flags.take_all(["time", "times", "no_time"])
    if len(timing) > 1:
        raise TorchmixError("Give only one of --time, --times and --no-time.")
    for name, given in timing.items():
        listed = name == "times" or (name == "time" and "," in given and "value" not in options)
        options["time"] = given.split(",") if listed else name == "time" and given

    def read_with(options: dict[str, Any]) -> Profiles:
        return read(path, **options) if frozen is None else read_as_model(path, options, frozen)

    if "," not in options.get("value", ""):
        return read_with(options)
    try:
        return read_with(options)  # a column's own name may hold a comma
    except TorchmixError:
        return read_with(options | {"value": items(options["value"])})


def items(text: str) -> list[str]:
    """The parts between commas. One that holds a comma stands in double quotes."""
    return next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), None) or [""]


def preprocess(data: Profiles, flags: Flags) -> Profiles:
    if "weights" in flags:
        kind = one_of("--weight-kind", flags.take("weight_kind", SAMPLING), [SAMPLING, FREQUENCY])
        data = data.weighted(flags.take("weights"), kind)
    if flags.take("log"):
        data = data.log(pseudocount=flags.take("pseudocount", 1.0))
    if "top" in flags:
        data = data.most_variable(flags.take("top"))
    return data.standardize() if flags.take("standardize") else data


def _some(things: Iterable[Any], most: int) -> str:
    words = [label(thing) for thing in things]
    return ", ".join(words if len(words) <= most else [*words[: most - 2], "...", words[-1]])


def _range(values: np.ndarray) -> str:
    seen = values[~np.isnan(values)]
    if not len(seen):
        return "none"
    return f"from {seen.min():.6g} to {seen.max():.6g}, mean {seen.mean():.6g}"


def describe(data: Profiles, *, full: bool) -> str:
    table = data._table
    times = data.times
    names = table.names
    most = 60 if full else 10
    outcomes = outcome_names(table)
    missing = data.values.isnan().numpy()
    empty = missing.reshape(len(missing), -1).all(1)
    if table.offsets is not None:
        empty = np.logical_and.reduceat(empty, table.offsets[:-1])
    shape = plural(len(table.rows), "sample" if table.wide else "row")
    lines = {
        "Layout": f"{table.source.get('layout', 'in memory')}; {'wide' if table.wide else 'long'}",
        "Units": f"{len(data):,} ({_some(data.ids[:3], 3)}{', ...' * (len(data) > 3)}), in {shape}",
        "Times": "none",
    }
    if times is not None:
        unit = f" in {table.source['time_unit']}" if table.source.get("time_unit") else ""
        lines["Times"] = f"{len(times):,}{unit}: {_some(times.tolist(), most)}"
    if len(outcomes) > 1:
        lines["Outcomes"] = _some(outcomes, most)
    elif title := table.source.get("labels", {}).get(names.value):
        lines["Measure"] = title
    if levels := table.source.get("levels"):
        lines["Levels"] = _some((f"{code} = {name}" for code, name in enumerate(levels)), most)
    for title, name in (("Replicates", names.replicate), ("Conditions", names.condition)):
        if name is not None or full:
            lines[title] = _some(table.rows[name].unique(), most) if name else "none"
    lines["Missing"] = (
        f"{plural(int(missing.sum()), 'value')} ({missing.mean():.1%}); "
        f"{plural(int(empty.sum()), 'unit')} with no value"
    )
    roles = (names.time, names.replicate, names.condition, *outcomes)
    covariates = [
        name for name in table.rows.columns if name not in roles and name not in table.units
    ]
    if covariates := covariates + list(table.varying):
        lines["Covariates"] = _some(covariates, most)
    if len(table.units.columns):
        lines["Set aside"] = _some(table.units.columns, most) + " (as annotations of the units)"
    elif full:
        lines["Set aside"] = "none"
    if full and not missing.all():
        columns = data.values.numpy().reshape(-1, len(outcomes)).T
        lines["Values"] = "; ".join(
            f"{name} " * (len(outcomes) > 1) + _range(own)
            for name, own in zip(outcomes, columns, strict=True)
        )
    text = [
        textwrap.fill(line, 96, initial_indent=f"{title:<12}", subsequent_indent=" " * 12)
        for title, line in lines.items()
    ]
    if full and table.wide and len(table.rows.columns):
        samples = table.rows.reset_index(names="column", allow_duplicates=True)
        with pd.option_context("display.max_colwidth", 50):
            text += ["", samples.to_string(index=False, max_rows=100, max_cols=8)]
    return "\n".join(text)
