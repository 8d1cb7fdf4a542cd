"""Reading a new file as a saved model's own file was read."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

from .._core.errors import TorchmixError
from ..data._profiles import Profiles
from ..data._read import read
from ..io._decode import read_bytes, shows_encoding
from ..io._source import NoSuchSheet
from ..io._sources import FILE_OPTIONS, format_of, read_sheet
from ..mixture._description import DataFacts, sample_rows

_TEXT_OPTIONS = ("encoding", "decimal", "separator", "names")
_WIDE_OPTIONS = ("columns", "time_columns", "transpose", "duplicates")


def read_as_model(path: Path, given: dict[str, Any], frozen: DataFacts) -> Profiles:
    """Options that are not `given` are those of the model's file, as far as they apply."""
    saved = {name: value for name, value in frozen.reading.items() if value is not None}
    described = saved.pop("described", False)
    roles = saved.pop("roles", {})
    if "samples" in given:
        names = read_sheet(given["samples"]).columns
        saved.update({role: name for role, name in roles.items() if name in names})
    rows = sample_rows(frozen)
    retimed = {"time", "samples", "value", "time_columns"} & set(given)
    own_sheet = described and rows is not None and not retimed
    if own_sheet and rows is not None:
        saved["samples"] = rows.reset_index(names="<sample>")
        saved["time"] = None if "time" in rows else False
    unused = {*given, *_inapplicable(path, saved, given)}
    data = _read(path, given, {name: saved[name] for name in saved if name not in unused})
    if not own_sheet:
        return data
    # The model's sheet holds plain numbers, which count in its unit and from its origin.
    source = {**data._table.source, "time_unit": frozen.time_unit}
    return Profiles(replace(data._table, origin=frozen.origin, source=source))


def _inapplicable(path: Path, saved: dict[str, Any], given: dict[str, Any]) -> list[str]:
    kind = format_of(path)
    names = list(_WIDE_OPTIONS) if "value" in given else []
    names += [name for name in FILE_OPTIONS if name not in kind.options]
    if {"time", "samples"} & set(given):
        names.append("time_columns")
    if "time_columns" in given:
        names += ["value", "time", "replicate"]
    if "encoding" in saved and kind.name == "text" and shows_encoding(read_bytes(path)):
        names.append("encoding")  # an old code page would decode it without complaint, wrongly
    return names


def _read(path: Path, given: dict[str, Any], saved: dict[str, Any]) -> Profiles:
    """Read with the saved options, or without the fewest that the file was not written with."""
    try:
        return read(path, **saved, **given)
    except NoSuchSheet:
        if "sheet" not in saved:
            raise
        return _read_without(("sheet",), path, given, saved)
    except TorchmixError:
        doubtful = [name for name in _TEXT_OPTIONS if name in saved]
        for count in range(1, len(doubtful) + 1):
            for names in combinations(doubtful, count):
                with suppress(TorchmixError):
                    return _read_without(names, path, given, saved)
        raise


def _read_without(
    names: tuple[str, ...], path: Path, given: dict[str, Any], saved: dict[str, Any]
) -> Profiles:
    data = read(path, **{name: saved[name] for name in saved if name not in names}, **given)
    flags = " and ".join(f"--{name} {saved[name]!r}" for name in names)
    note = f"The model's file was read with {flags}, which does not fit this one and was not used."
    return Profiles(data._table.noted(note))
