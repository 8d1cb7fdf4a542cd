"""Times, replicates and conditions from the column headers of a wide table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import _doubts
from ._doubts import AmbiguousHeaders, PartlyRead
from ._labels import (
    COUNTER_WORDS,
    MINUTES_OR_MONTHS,
    REPLICATE_WORDS,
    TIME_WORDS,
    UNITS,
    Number,
    in_plain_spelling,
    numbers_in,
)

_CUT = "\ue000"  # marks where the time stood in a header
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")
_REPLICATE = (
    rf"(?<![A-Za-z])(?i:{'|'.join(sorted(REPLICATE_WORDS))})[\s_.#-]*"
    r"(\d+|(?<=[\s_.-])[A-Za-z])(?![A-Za-z\d])"
)
# Only a change of case shows where the unit begins in DSSd07 or SaltDay7.
_JOINED_UNIT = re.compile(r"(?<=[A-Z]{2})(?=(?:d|day|wk|week)\d)|(?<=[A-Za-z])(?=(?:Day|Week)\d)")
_QUANTITY = re.compile(r"^(LFQ[ ._]intensity|Intensity|iBAQ)[ ._]")
_CONTROL = re.compile(r"(?i)base(line)?|c(on)?tro?l|ctl|con|mock|unt(reated)?|none|pre|wt|vehicle")


@dataclass(frozen=True)
class Timing:
    """A row for each label, with its `time` if there is one; and what the times mean."""

    sheet: pd.DataFrame
    unit: str | None = None
    origin: str | None = None  # the date that is time 0
    notes: tuple[str, ...] = ()
    unnamed_unit: bool = False  # the labels say `m`, which is minutes or months

    @property
    def has_unit(self) -> bool:
        return self.unit is not None or self.unnamed_unit


def parse_headers(headers: Sequence[str]) -> Timing:
    """The `time` of each header, and its `replicate` and `condition` if they are marked."""
    return _parse(headers, columns=True)


def parse_labels(labels: Sequence[str]) -> Timing:
    """The `time` of the distinct cells of a time column, which must tell nothing else."""
    return _parse(labels, columns=False)


def _parse(labels: Sequence[str], columns: bool) -> Timing:
    texts = sample_names([label.strip() for label in labels])
    _doubts.refuse_thousands(texts)
    if all(_NUMBER.fullmatch(text) for text in texts):
        _doubts.refuse_numbered_copies(texts)
        timing = Timing(pd.DataFrame({"time": [float(text.replace(",", ".")) for text in texts]}))
    elif max(map(len, texts)) > 500:
        raise AmbiguousHeaders("they are very long")
    else:
        timing = _parse_words(in_plain_spelling(_without_common_affixes(texts)), labels, columns)
    if not np.isfinite(timing.sheet["time"]).all():
        raise AmbiguousHeaders("one of their numbers is too large for a time")
    return timing


def _parse_words(texts: list[str], labels: Sequence[str], columns: bool) -> Timing:
    try:
        return _timing(texts, labels, columns)
    except AmbiguousHeaders:
        if all(_JOINED_UNIT.search(text) for text in texts):
            with suppress(AmbiguousHeaders):
                return _timing([_JOINED_UNIT.sub("_", text) for text in texts], labels, columns)
        raise


def _timing(texts: list[str], labels: Sequence[str], columns: bool) -> Timing:
    numbers = [numbers_in(text) for text in texts]
    if not all(numbers):
        kind = PartlyRead if any(n.marked for row in numbers for n in row) else AmbiguousHeaders
        raise kind(f"{labels[numbers.index([])]!r} holds no number")
    chosen, notes = _doubts.with_signs(_time_numbers(numbers), labels, ordered=columns)
    if not any(number.unit == number.after for number in chosen):
        _doubts.refuse_numbered_copies([number.text for number in chosen])
    _doubts.refuse_second_clock(chosen, numbers, labels)
    _doubts.refuse_split_numbers(chosen, texts, labels)
    times, unit = _in_one_unit(chosen, notes)
    sheet = pd.DataFrame({"time": times})
    rests = [f"{t[: n.span[0]]}{_CUT}{t[n.span[1] :]}" for t, n in zip(texts, chosen, strict=True)]
    if not any(number.marked for number in chosen):
        _refuse_sample_numbers(sheet, rests)
    if columns and not sheet["time"].is_unique:
        sheet = sheet.assign(**_series(rests, times))
    else:
        notes += _merged_labels(times, rests, labels)
        notes += _doubts.unused_parts(chosen, numbers, labels)
    unnamed = unit is None and any(number.unit for number in chosen)
    return Timing(sheet, unit, notes=tuple(notes), unnamed_unit=unnamed)


def _merged_labels(times: list[float], rests: list[str], labels: Sequence[str]) -> list[str]:
    """Labels may share a time if they differ only in spelling, or name their replicates."""
    first: dict[float, int] = {}
    notes = []
    for i, time in enumerate(times):
        j = first.setdefault(time, i)
        if _words(rests[i]) == _words(rests[j]):
            continue
        pair = f"{labels[j]!r} and {labels[i]!r}"
        if _words(re.sub(_REPLICATE, "", rests[i])) != _words(re.sub(_REPLICATE, "", rests[j])):
            raise PartlyRead(f"{pair} would become one time")
        notes.append(f"Labels such as {pair} were read as one time.")
    return notes[:1]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _refuse_sample_numbers(sheet: pd.DataFrame, rests: list[str]) -> None:
    """A number with no unit or marker is a time only if nothing suggests that it names a sample."""
    times = np.unique(sheet["time"])
    series = sheet.groupby(rests)["time"].nunique()
    if (series < len(times)).any():
        raise AmbiguousHeaders("their numbers have no unit, and the text around them varies")
    if set(rests) != {_CUT} and np.array_equal(times, np.arange(len(times)) + 1):
        raise AmbiguousHeaders("their numbers count 1, 2, 3, as those of samples or replicates do")


def file_stem(header: str) -> str:
    """The sample's name, where a header is the path of its file."""
    if not re.search(r"\.(bam|sam|cram|cel|txt|gz)$", header, re.IGNORECASE):
        return header
    return re.sub(r"(\.[A-Za-z]\w*)+$", "", re.split(r"[\\/]", header)[-1])


def _folders(header: str) -> list[str]:
    return re.split(r"[\\/]", header)[:-1] if file_stem(header) != header else []


def sample_names(headers: Sequence[str]) -> list[str]:
    """The samples' names. Where their files are named alike, the folders tell them apart."""
    stems = [file_stem(header) for header in headers]
    if len(set(stems)) == len(set(headers)):
        return stems
    paths = [[*_folders(header), stem] for header, stem in zip(headers, stems, strict=True)]
    common = set.intersection(*map(set, paths))
    return ["_".join(part for part in path if part not in common) or path[-1] for path in paths]


def spellings(header: str) -> set[str]:
    """The names by which a sample sheet may know a column."""
    return {header, file_stem(header), *_folders(header)[-1:], _QUANTITY.sub("", header)}


def header_shape(header: str) -> str:
    """The header with 0 for each number, so that `T1.5` and `T24` look alike."""
    return re.sub(r"[\d.,]*\d", "0", header)


def _without_common_affixes(texts: list[str]) -> list[str]:
    """Split `cdc28.10` after its constant prefix, and undo R's changes to numeric names."""
    stems = [re.fullmatch(r"(.*[A-Za-z]\d+)\.(\d+(?:\.\d+)?)", text) for text in texts]
    if all(stems) and len({stem[1] for stem in stems if stem}) == 1:
        pairs = [stem.groups() for stem in stems if stem]
        if re.sub(r"\d+$", "", pairs[0][0]).lower() not in {"x", *TIME_WORDS, *UNITS}:
            return [f"{prefix}_{time}" for prefix, time in pairs]
    # R writes the header -5 as X.5.
    return [re.sub(r"^X\.(?=\d)", "-", re.sub(r"^X(?=\d)", "", text)) for text in texts]


def _time_numbers(numbers: list[list[Number]]) -> list[Number]:
    """The number of each header that is its time: the best-marked one that varies."""
    with_unit = [[n for n in row if n.unit] for row in numbers]
    # A bare 0 beside "30 min" needs no unit.
    zeros = [[n for n in row if n.value == 0] for row in numbers]
    with_unit = [found or zero for found, zero in zip(with_unit, zeros, strict=True)]
    marked = [[n for n in row if n.before in TIME_WORDS] for row in numbers]
    counters = COUNTER_WORDS | {"m", "y"}
    bare = [[n for n in row if n.before not in counters] for row in numbers]
    for candidates in (with_unit, marked, bare):
        if len({len(row) for row in candidates}) != 1 or not candidates[0]:
            continue
        columns = [list(column) for column in zip(*candidates, strict=True)]
        varying = [c for c in columns if len(set(map(_meaning, c))) > 1 or len(c) == 1]
        if len(varying) > 1:
            raise AmbiguousHeaders("more than one of their numbers varies")
        if varying and candidates is bare and any(n.value >= 1e4 or n.unit for n in varying[0]):
            raise AmbiguousHeaders("they look like accessions, or only some have a unit")
        if varying:
            return varying[0]
    raise AmbiguousHeaders("none of their numbers looks like a time")


def _meaning(number: Number) -> tuple[float, str | None, bool]:
    """What tells two times apart, as in `Day-1` and `Day1`."""
    hyphen = number.gap == "-" and (number.before in TIME_WORDS or number.before == number.unit)
    return number.value, number.unit, hyphen


def _in_one_unit(numbers: list[Number], notes: list[str]) -> tuple[list[float], str | None]:
    spellings = {number.unit for number in numbers if number.unit}
    if spellings <= MINUTES_OR_MONTHS:
        return [number.value for number in numbers], None
    name, seconds = min((UNITS[spelling] for spelling in spellings), key=lambda unit: unit[1])
    longest = max(UNITS[spelling][1] for spelling in spellings)
    if spellings & MINUTES_OR_MONTHS and longest > UNITS["d"][1]:
        raise PartlyRead("'m' may be minutes or months")
    if spellings & MINUTES_OR_MONTHS and longest == UNITS["d"][1]:
        notes.append("In the times, 'm' was read as minutes. For months, write 'mo'.")
    return [n.value * (UNITS[n.unit][1] / seconds if n.unit else 1) for n in numbers], name


def _series(rests: list[str], times: list[float]) -> dict[str, list[str]]:
    """Replicate and condition from what is left of each header once its time is cut out."""
    patterns = [
        _REPLICATE,
        rf"(?<=[{_CUT}\s_.-])(\d+|[A-Za-z])\W*$",
        rf"(?<![A-Za-z\d])(\d+)(?=[\s_.-]*{_CUT})",
    ]
    columns: dict[str, list[str]] = {}
    for pattern in patterns:
        matches = [m for rest in rests if (m := re.search(pattern, rest))]
        if len(matches) == len(rests) and len({m[1] for m in matches}) > 1:
            columns["replicate"] = [m[1] for m in matches]
            rests = [m.string[: m.start()] + m.string[m.end() :] for m in matches]
            break
    parts = [re.findall(rf"[^\s_,;(){_CUT}]+", rest) for rest in rests]
    parts = [[word for part in row if (word := part.strip(".-"))] for row in parts]
    common = set.intersection(*map(set, parts))
    conditions = ["_".join(word for word in row if word not in common) or "base" for row in parts]
    if not _are_series(conditions, times):
        raise AmbiguousHeaders("times repeat, and the rest of each header names no replicate")
    if len(set(conditions)) > 1:
        columns["condition"] = conditions
    return columns


def _are_series(conditions: list[str], times: list[float]) -> bool:
    """Whether every condition recurs, but for a control at the start that the others share."""
    single = {name for name, count in Counter(conditions).items() if count == 1}
    start = min(times)
    first = {name for name, time in zip(conditions, times, strict=True) if time == start}
    if not single or len(first) > 1:
        return not single
    named = start == 0 and any(map(_CONTROL.fullmatch, first))
    return named or single == first


def number_repeats(sheet: pd.DataFrame) -> pd.DataFrame:
    """Number the columns that share a time and a condition, in the order in which they stand."""
    keys = [name for name in ("condition", "time") if name in sheet]
    if "time" not in sheet or "replicate" in sheet or not sheet.duplicated(keys).any():
        return sheet
    counts = sheet.groupby(keys, sort=False, dropna=False).cumcount().to_numpy() + 1
    return sheet.assign(replicate=np.char.mod("%d", counts).astype(object))
