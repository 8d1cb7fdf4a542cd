"""Units that count more than once, or stand for more of a population than others do."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, one_of
from ._per_unit import numbers_per_unit, unit_name
from ._table import Table

FREQUENCY = "frequency"
SAMPLING = "sampling"
ORIGINAL_ID = "<id>"  # a column of the units that `spelled_out` gives
_MOST_REPEATED_VALUES = 2_000_000
_MOST_FREQUENCY = 2**40


def with_weights(table: Table, column: str, kind: str) -> Table:
    one_of("kind", kind, [FREQUENCY, SAMPLING])
    if not isinstance(column, str):
        raise TorchmixError("Weights are given by the name of a column of the units.")
    weights = numbers_per_unit(table, column, "weight", "Give each unit one finite number.")
    faults = {
        "missing. Fill it in, or remove the unit": np.isnan(weights),
        "{:g}. Give a weight of at least 0, or remove the unit": weights < 0,
        "{:g}, and a frequency is a whole number. For survey weights, use kind='sampling'": (
            (kind == FREQUENCY) & ((weights % 1 > 0) | (weights > _MOST_FREQUENCY))
        ),
    }
    for fault, flags in faults.items():
        if flags.any():
            unit = int(flags.argmax())
            raise TorchmixError(
                f"The weight {column!r} of {unit_name(table, unit)} is "
                f"{fault.format(weights[unit])}."
            )
    if not weights.any():
        raise TorchmixError(f"Every weight in {column!r} is 0, so no unit counts.")
    source = {**table.source, "weights": {"column": column, "kind": kind}}
    return replace(table, units=table.units.assign(**{column: weights}), source=source)


def weight_kind(table: Table) -> str | None:
    return table.source.get("weights", {}).get("kind")


def raw_weights(table: Table) -> np.ndarray | None:
    """For each unit, as the user gave them."""
    if "weights" not in table.source:
        return None
    return table.units[table.source["weights"]["column"]].to_numpy(float)


def _frequencies(table: Table) -> np.ndarray | None:
    return raw_weights(table) if weight_kind(table) == FREQUENCY else None


def _repeated(table: Table, counts: np.ndarray) -> Table:
    taken = table.take(np.repeat(np.arange(len(table)), counts.astype(np.int64)))
    units = taken.units.assign(**{ORIGINAL_ID: taken.units.index})
    source = {name: fact for name, fact in table.source.items() if name != "weights"}
    index = pd.RangeIndex(len(units), name=units.index.name)
    return replace(taken, units=units.set_axis(index), source=source)


def in_proportion(table: Table) -> Table:
    """Each unit as often as its frequency says; if that is too much, in about that proportion."""
    frequencies = _frequencies(table)
    if frequencies is None:
        return table
    values = frequencies.mean() * table.values.numel()
    counts = np.ceil(frequencies * min(1.0, _MOST_REPEATED_VALUES / values))
    return table if counts.max() <= 1 else _repeated(table, counts)


def spelled_out(table: Table, most: int | None = None, seed: int = 0) -> Table:
    """Frequencies as repeated units with ids of their own; a sample of them, if there are more."""
    frequencies = _frequencies(table)
    if frequencies is None:
        return table
    total = int(frequencies.sum())
    if most is None or total <= most:
        return _repeated(table, frequencies)
    drawn = np.random.default_rng([seed, 5]).choice(total, most, replace=False)
    units = np.searchsorted(np.cumsum(frequencies), drawn, side="right")
    return _repeated(table, np.bincount(units, minlength=len(table)))
