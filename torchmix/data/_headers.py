"""Times, replicates and conditions from the column headers of a wide table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

_SECONDS = {
    spelling: (name, seconds)
    for name, seconds, spellings in [
        ("s", 1, "s sec secs second seconds"),
        ("min", 60, "m min mins minute minutes mpi"),
        ("h", 3600, "h hr hrs hour hours hpi hpf hpt"),
        ("d", 86400, "d day days dpi dpf dpc"),
        ("weeks", 604800, "w wk wks week weeks"),
        ("months", 2629800, "mo month months"),
        ("years", 31557600, "y yr yrs year years"),
    ]
    for spelling in spellings.split()
}
_TIME_WORDS = {"t", "tp", "time", "timepoint", "zt", "ct", "visit", "age"}
_REPLICATE_WORDS = {"rep", "repl", "replicate", "biorep", "r"}
# A number after one of these counts samples; it does not measure time.
_COUNTER_WORDS = {
    *("gsm", "srr", "srx", "srs", "err", "ers", "drr", "samn", "sample", "samp", "s", "v"),
    *("patient", "subject", "donor", "mouse", "array", "chip", "lib", "library", "lane"),
    *("col", "column", "unnamed", "id", "well", "run", "batch"),
    *_REPLICATE_WORDS,
}
_CUT = "\ue000"  # marks where the time stood in a header
_TOKEN = re.compile(r"(\d+(?:\.\d+)?)|([^\W\d_]+)")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")


class AmbiguousHeaders(Exception):
    """The headers do not settle the times. The argument says why."""


@dataclass(frozen=True)
class _Number:
    value: float
    text: str
    before: str  # the adjacent words, in lower case
    after: str
    span: tuple[int, int]  # of the number together with its unit or its marker

    @property
    def unit(self) -> str | None:
        return next((word for word in (self.after, self.before) if word in _SECONDS), None)


def parse_headers(headers: Sequence[str]) -> tuple[pd.DataFrame, str | None]:
    """A sheet with `time`, and `replicate` and `condition` if marked; and the time's unit."""
    texts = [file_stem(header.strip()) for header in headers]
    if all(_NUMBER.fullmatch(text) for text in texts):
        times = [float(text.replace(",", ".")) for text in texts]
        _refuse_numbered_copies(texts)
        return pd.DataFrame({"time": times}), None
    if max(map(len, texts)) > 500:
        raise AmbiguousHeaders("they are very long")
    texts = _without_common_affixes(texts)
    numbers = [_numbers(text) for text in texts]
    if not all(numbers):
        raise AmbiguousHeaders(f"{headers[numbers.index([])]!r} holds no number")
    chosen = _time_numbers(numbers)
    if not any(number.unit for number in chosen):
        _refuse_numbered_copies([number.text for number in chosen])
    times, unit = _in_one_unit(chosen)
    sheet = pd.DataFrame({"time": times})
    rests = [f"{t[: n.span[0]]}{_CUT}{t[n.span[1] :]}" for t, n in zip(texts, chosen, strict=True)]
    if not sheet["time"].is_unique:
        sheet = sheet.assign(**_series(rests))
    if not any(n.unit or n.before in _TIME_WORDS for n in chosen):
        _refuse_sample_numbers(sheet, rests)
    return sheet, unit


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


def _without_common_affixes(texts: list[str]) -> list[str]:
    """Split `cdc28.10` after its constant prefix, and undo R's changes to numeric names."""
    stems = [re.fullmatch(r"(.*[A-Za-z]\d+)\.(\d+(?:\.\d+)?)", text) for text in texts]
    if all(stems) and len({stem[1] for stem in stems if stem}) == 1:
        pairs = [stem.groups() for stem in stems if stem]
        if re.sub(r"\d+$", "", pairs[0][0]).lower() not in {"x", *_TIME_WORDS, *_SECONDS}:
            return [f"{prefix}_{time}" for prefix, time in pairs]
    # R writes the header -5 as X.5.
    return [re.sub(r"^X\.(?=\d)", "-", re.sub(r"^X(?=\d)", "", text)) for text in texts]


def _numbers(text: str) -> list[_Number]:
    text = re.sub(r"(?<=\d),(?=\d+\s*[A-Za-z]*$)", ".", text)
    tokens = list(_TOKEN.finditer(text))
    found = []
    for i, token in enumerate(tokens):
        if token[1] is None:
            continue
        start, end = token.span()
        before = (tokens[i - 1][2] or "").lower() if i else ""
        after = (tokens[i + 1][2] or "").lower() if i + 1 < len(tokens) else ""
        if after and text[end : tokens[i + 1].start()] not in ("", " ", ".", "_", "-"):
            after = ""
        if len(after) == 1 and i + 2 < len(tokens) and tokens[i + 2].start() == tokens[i + 1].end():
            after = ""  # the H of H2O2 is no hour
        if before in _SECONDS and (before in ("s", "m", "y") or (i > 1 and tokens[i - 2][1])):
            before = "" if i > 1 and tokens[i - 2][1] else "sample"
        negative = bool(re.search(r"(^|[\s_(=]|^[Tt])-$", text[:start]))
        if after in _SECONDS:
            end = tokens[i + 1].end()
        elif before in _SECONDS or before in _TIME_WORDS:
            start = tokens[i - 1].start()
        start -= negative and text[start - 1 : start] == "-"
        value = float(token[1]) * (-1 if negative else 1)
        found.append(_Number(value, token[1], before, after, (start, end)))
    return found


def _time_numbers(numbers: list[list[_Number]]) -> list[_Number]:
    """The number of each header that is its time: the best-marked one that varies."""
    with_unit = [[n for n in row if n.unit] for row in numbers]
    # A bare 0 beside "30 min" needs no unit.
    with_unit = [
        u or [n for n in row if n.value == 0] for u, row in zip(with_unit, numbers, strict=True)
    ]
    marked = [[n for n in row if n.before in _TIME_WORDS] for row in numbers]
    bare = [[n for n in row if n.before not in _COUNTER_WORDS] for row in numbers]
    for candidates in (with_unit, marked, bare):
        if len({len(row) for row in candidates}) != 1 or not candidates[0]:
            continue
        columns = [list(column) for column in zip(*candidates, strict=True)]
        varying = [c for c in columns if len({(n.value, n.unit) for n in c}) > 1 or len(c) == 1]
        if len(varying) > 1:
            raise AmbiguousHeaders("more than one of their numbers varies")
        if varying and candidates is bare and any(n.value >= 1e4 or n.unit for n in varying[0]):
            raise AmbiguousHeaders("they look like accessions, or only some have a unit")
        if varying:
            return varying[0]
    raise AmbiguousHeaders("none of their numbers looks like a time")


def _refuse_numbered_copies(texts: list[str]) -> None:
    """6.1, 6.2, 12.1 may be decimal times, or replicates 1 and 2."""
    copies: dict[str, list[int]] = {}
    for text in texts:
        whole, _, fraction = text.partition(".")
        if len(fraction) > 1:
            return
        copies.setdefault(whole, []).append(int(fraction) if fraction.isdigit() else 0)
    counted = all(
        sorted(c) == list(range(min(c), min(c) + len(c))) and min(c) <= 1 and max(c) < 9
        for c in copies.values()
    )
    if counted and len(copies) > 1 and any(len(c) > 1 for c in copies.values()):
        raise AmbiguousHeaders("the digit after the point may be a decimal or a replicate")


def _in_one_unit(numbers: list[_Number]) -> tuple[list[float], str | None]:
    units = {_SECONDS[n.unit] for n in numbers if n.unit}
    if not units:
        return [n.value for n in numbers], None
    name, seconds = min(units, key=lambda unit: unit[1])
    if name == "min" and any(n.unit == "m" for n in numbers) and max(s for _, s in units) > 86400:
        raise AmbiguousHeaders("'m' may be minutes or months")
    return [n.value * (_SECONDS[n.unit][1] / seconds if n.unit else 1) for n in numbers], name


def _series(rests: list[str]) -> dict[str, list[str]]:
    """Replicate and condition from what is left of each header once its time is cut out."""
    words = "|".join(_REPLICATE_WORDS)
    patterns = [
        rf"(?<![A-Za-z])(?i:{words})[\s_.#-]*(\d+|(?<=[\s_.-])[A-Za-z])(?![A-Za-z\d])",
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
    if min(Counter(conditions).values()) == 1:
        raise AmbiguousHeaders("times repeat, and the rest of each header names no replicate")
    if len(set(conditions)) > 1:
        columns["condition"] = conditions
    return columns


def number_repeats(sheet: pd.DataFrame) -> pd.DataFrame:
    """Number the columns that share a time and a condition, in the order in which they stand."""
    keys = [name for name in ("condition", "time") if name in sheet]
    if "time" not in sheet or "replicate" in sheet or not sheet.duplicated(keys).any():
        return sheet
    counts = sheet.groupby(keys, sort=False, dropna=False).cumcount().to_numpy() + 1
    return sheet.assign(replicate=np.char.mod("%d", counts).astype(object))
