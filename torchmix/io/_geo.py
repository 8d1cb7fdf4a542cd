"""GEO's series matrices and SOFT data sets, which describe their samples above the table."""

from __future__ import annotations

import re

import pandas as pd

from .._core.errors import TorchmixError
from ._delimited import Delimited
from ._labels import TIME_COLUMN
from ._source import Options, Source

_Sheet = dict[str, dict[str, str]]  # for each characteristic, its value in each sample


def _table(data: bytes, kind: str, options: Options) -> tuple[list[str], Delimited]:
    """The lines above the table, and the table."""
    preamble, _, rest = data.partition(f"!{kind}_table_begin".encode())
    body, closed, _ = rest.partition(b"\n")[2].partition(f"!{kind}_table_end".encode())
    if not closed:
        raise TorchmixError(f"The GEO file has no !{kind}_table_end: it is cut short.")
    text = Delimited(body.removesuffix(b'"'), options.separator, options.decimal)
    return preamble.decode().splitlines(), text


def series_matrix(data: bytes, options: Options) -> Source:
    lines, text = _table(data, "series_matrix", options)
    first: _Sheet = {}
    second: _Sheet = {}
    channels = {"!Sample_characteristics_ch1": first, "!Sample_characteristics_ch2": second}
    for line in lines:
        key, *cells = text.split(line)
        for name, cell in zip(text.header[1:], cells, strict=False):
            if key == "!Sample_title":
                first.setdefault("title", {})[name] = cell
            elif key in channels and cell:
                what, _, value = cell.rpartition(": ")
                what = what.strip() or "characteristics"
                channels[key].setdefault(what, {})[name] = value.strip()
    sheet = pd.DataFrame(_joined_channels(first, second), text.header[1:])
    return Source(text.frame({0}), "GEO series matrix", 0, [], sheet, text.decimal, text.notes)


def _varying_times(channel: _Sheet) -> list[str]:
    timed = [name for name in channel if TIME_COLUMN.fullmatch(name)]
    return [name for name in timed if len(set(channel[name].values())) > 1]


def _joined_channels(first: _Sheet, second: _Sheet) -> _Sheet:
    """One channel of a two-colour array is a reference. The times are those of the other."""
    times = [] if _varying_times(first) else _varying_times(second)
    replaced = [name for name in first if times and TIME_COLUMN.fullmatch(name)]
    sheet = {_aside("ch1", name) if name in replaced else name: first[name] for name in first}
    return sheet | {name if name in times else _aside("ch2", name): second[name] for name in second}


def _aside(channel: str, name: str) -> str:
    return "_".join([channel, *re.findall(r"\w+", name)])


def soft_data_set(data: bytes, options: Options) -> Source:
    lines, text = _table(data, "dataset", options)
    subsets: list[dict[str, str]] = []
    for line in lines:
        key, _, value = (part.strip() for part in line.partition("="))
        if key.upper() == "^SUBSET":
            subsets.append({})
        elif key.startswith("!subset_") and subsets:
            subsets[-1][key.removeprefix("!subset_")] = value
    about: _Sheet = {}
    for subset in subsets:
        members = re.findall(r"[^\s,]+", subset.get("sample_id", ""))
        described = dict.fromkeys(members, subset.get("description", ""))
        about.setdefault(subset.get("type", "subset"), {}).update(described)
    listed = {name for members in about.values() for name in members}
    samples = [name for name in text.header if name in listed or re.fullmatch(r"GSM\d+", name)]
    annotations = [name for name in text.header if name not in samples]
    sheet = _with_roles(pd.DataFrame(about, samples))
    layout = "GEO SOFT data set"
    return Source(text.frame({0}), layout, 0, annotations, sheet, text.decimal, text.notes)


def _with_roles(sheet: pd.DataFrame) -> pd.DataFrame:
    """Subsets that part the samples of one time are conditions; individuals are replicates."""
    if "time" not in sheet:
        return sheet
    others = [name for name in sheet if name not in ("time", "individual")]
    parting = [name for name in others if sheet.groupby("time")[name].nunique().max() > 1]
    if parting:
        sheet = sheet.assign(condition=sheet[parting].fillna("none").agg(", ".join, axis=1))
    if "individual" in sheet and sheet["individual"].notna().all():
        sheet = sheet.assign(replicate=sheet["individual"])
    return sheet
