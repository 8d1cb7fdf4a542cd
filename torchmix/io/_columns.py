"""Telling the value columns of a wide table from its annotations, and checking named columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing
from ._cells import TEXT_VALUES, as_annotation, as_numbers, label, parse_numbers
from ._doubts import AmbiguousHeaders
from ._headers import header_shape, spellings
from ._labels import has_marked_time
from ._levels import as_codes, common_levels, holds_levels, outcome_as_levels, with_value_labels
from ._times import header_times

_ANNOTATION = re.compile(
    r"(gene|transcript|probe)?(id|name|symbol|description|length|biotype)|entrez.*|ensembl.*|"
    r"chr(om(osome)?)?|start|end|strand|gweight|gorder|gid|(adj)?[pq](val(ue)?|adj)|fdr|"
    r"(log\d*)?(fc|foldchange)|basemean|aveexpr|logcpm|gc(content)?|cluster"
)
# Such a column is a sample whose time the header does not give, so it is never set aside.
_UNTIMED = re.compile(
    r"(?i)\b(baseline|control|ctrl|untreated|mock|pre|post|before|after|overnight|"
    r"oocyte|egg|zygote|morula|blastocyst|blastula|gastrula|larva|pupa|newborn|adult)\b"
)
# These are samples if their values are like the samples'.
_PERHAPS_UNTIMED = re.compile(
    r"(?i)base(line)?|control|ctrl|untreated|mock|(pre|post)$|^(pre|post)[\W_]|initial|final|"
    r"screening|follow.?up|recovery|washout|discharge|birth$|endpoint"
)
_COVARIATE = re.compile(
    r"(?i)(.*[\W_])?(age|sex|gender|weight|height|dose|score|rank|group|arm|class|label|"
    r"mean|average|avg|median|sd|se|var|variance|min|max|sum|total)([\W\d_].*)?"
)


@dataclass(frozen=True)
class Split:
    headers: list[str]  # of the value columns
    matrix: np.ndarray  # [units, value columns]
    units: pd.DataFrame  # the other columns, by id
    levels: list[str] | None  # if the matrix holds their codes


def split_columns(
    frame: pd.DataFrame,
    ids: pd.Index,
    *,
    time: Any = None,
    samples: pd.DataFrame | None = None,
    pattern: str | None = None,
    annotations: Collection[str] | None = None,
    decimal: str = ".",
    levels: list[str] | None = None,
    value_labels: Mapping[str, Mapping[object, str]] | None = None,
) -> Split:
    """`annotations` names the other columns where the file's format says which they are."""
    headers = [str(name) for name in frame.columns]
    if frame.empty:
        raise TorchmixError("The table is empty. It needs at least one row and one value column.")
    labels = [(value_labels or {}).get(header) for header in headers]
    columns = [column for _, column in frame.items()]
    outcomes = [outcome_as_levels(*pair, levels) for pair in zip(columns, labels, strict=True)]
    chosen = [j for j, header in enumerate(headers) if header not in (annotations or ())]
    if pattern is not None:
        matched = set(matching("columns", pattern, [headers[j] for j in chosen]))
        chosen = [j for j in chosen if headers[j] in matched]
    elif annotations is None:
        numeric = _hold_values(outcomes, headers, levels, decimal)
        chosen = _guess(frame, headers, numeric, time, samples, decimal)
    if not chosen:
        raise TorchmixError(
            f"The table has no column of numbers (it has: {listing(headers)}). Check the "
            f"separator and the decimal mark. {TEXT_VALUES}"
        )
    levels = levels or common_levels(outcomes[j] for j in chosen)

    def row(i: int) -> str:
        return repr(str(ids[i]))

    matrix = _side_by_side(
        [
            as_codes(outcomes[j], levels, row) if levels else as_numbers(outcomes[j], row, decimal)
            for j in chosen
        ]
    )
    rest = sorted(set(range(len(headers))) - set(chosen))
    units = {
        headers[j]: as_annotation(with_value_labels(columns[j], labels[j]), decimal).array
        for j in rest
    }
    return Split([headers[j] for j in chosen], matrix, pd.DataFrame(units, ids), levels)


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    """The columns as a matrix in row order, filled in pieces that fit the cache."""
    matrix = np.empty((len(columns[0]), len(columns)))
    step = max(1024, 2**15 // len(columns))
    for start in range(0, len(matrix), step):
        rows = slice(start, start + step)
        matrix[rows] = np.array([column[rows] for column in columns]).T
    return matrix


def matching(argument: str, pattern: str, headers: list[str]) -> list[str]:
    try:
        chosen = [header for header in headers if re.search(pattern, header)]
    except (re.error, TypeError) as error:
        raise TorchmixError(f"{argument}={pattern!r} is no regular expression: {error}") from None
    if not chosen:
        raise TorchmixError(f"No column matches {pattern!r}. They are: {listing(headers, 12)}.")
    return chosen


def _hold_values(
    columns: list[pd.Series], headers: list[str], levels: list[str] | None, decimal: str
) -> list[bool]:
    """Which columns may be samples: those of numbers or, failing a series of them, of levels."""
    numeric = [_mostly_numbers(column, decimal) for column in columns]
    ordered = [holds_levels(column, levels) for column in columns]

    def has_series(flags: list[bool]) -> bool:
        shapes = Counter(map(header_shape, compress(headers, flags)))
        return any(count > 1 for count in shapes.values())

    preferred = levels or not any(numeric) or (has_series(ordered) and not has_series(numeric))
    return ordered if any(ordered) and preferred else numeric


def _guess(
    frame: pd.DataFrame,
    headers: list[str],
    numeric: list[bool],
    time: Any,
    samples: pd.DataFrame | None,
    decimal: str,
) -> list[int]:
    listed: set[str] = set()
    if isinstance(samples, pd.DataFrame):
        listed = {label(name).strip() for name in [*samples.iloc[:, 0], *samples.index.map(str)]}
    shapes = [header_shape(header) for header in headers]
    family = Counter(shape for shape, flag in zip(shapes, numeric, strict=True) if flag)

    def is_sample(j: int) -> bool:
        if listed & spellings(headers[j]):
            return True
        # A text column that is named like the samples is a sample with errors in it.
        named_alike = "0" in shapes[j] and family[shapes[j]] > 0
        if not (numeric[j] or named_alike):
            return False
        return not _ANNOTATION.fullmatch(re.sub(r"[\W_]", "", headers[j].lower()))

    chosen = [j for j in range(len(headers)) if is_sample(j)]
    numbered = [j for j in chosen if "0" in shapes[j] or _UNTIMED.search(headers[j])]
    alike = [j for j in numbered if family[shapes[j]] > 1 or _UNTIMED.search(headers[j])]
    options = [chosen, numbered] + ([alike] if len(alike) >= max(3, len(numbered) - 2) else [])
    for option in options:
        names = [headers[j] for j in option]
        if listed:
            fits = len(names) >= len(samples) and all(spellings(n) & listed for n in names)  # type: ignore[arg-type]
        elif time is None or isinstance(time, str):
            fits = len(names) > 1 and _hold_times(names)
            fits = fits and not _leaves_out_sample(frame, headers, chosen, option, decimal)
        else:
            fits = time is False or (hasattr(time, "__len__") and len(time) == len(names))
        if fits:
            return option
    return chosen


def _leaves_out_sample(
    frame: pd.DataFrame, headers: list[str], numeric: list[int], kept: list[int], decimal: str
) -> bool:
    """Whether a numeric column that is not kept looks like a sample, by name, place or values."""
    left_out = sorted(set(numeric) - set(kept))
    if not left_out:
        return False
    last = headers[kept[-1]].removeprefix("X")
    clear = has_marked_time(last) or not re.search(r"[^\W\d_]", last)
    samples = [_quartiles(frame.iloc[:, j], decimal) for j in kept[:200]]
    for j in left_out:
        if _COVARIATE.fullmatch(headers[j]):
            continue
        if has_marked_time(headers[j]):
            return True
        suspect = not clear or kept[0] < j < kept[-1] or _PERHAPS_UNTIMED.search(headers[j])
        if suspect and _resembles(_quartiles(frame.iloc[:, j], decimal), samples):
            return True
    return False


def _quartiles(column: pd.Series, decimal: str) -> np.ndarray:
    values = parse_numbers(column.iloc[:1000], decimal)[0]
    values = values[np.isfinite(values)]
    return np.percentile(values, [25, 50, 75]) if len(values) else np.full(3, np.nan)


def _resembles(column: np.ndarray, samples: list[np.ndarray]) -> bool:
    """Whether the quartiles have about the level and the spread of some sample's."""
    low, middle, high = column
    return any(
        abs(middle - median) <= 2 * (upper - lower)
        and (upper - lower) / 3 <= high - low <= 3 * (upper - lower)
        for lower, median, upper in samples
    )


def numeric_annotations(units: pd.DataFrame) -> list[str]:
    """A note on the columns of numbers that were set aside, if there are any."""
    numeric = [name for name in units.columns if units[name].dtype.kind in "fiu"]
    return [f"The numeric columns {listing(numeric)} were read as annotations."] * bool(numeric)


def _hold_times(headers: list[str]) -> bool:
    try:
        header_times(headers)
    except AmbiguousHeaders:
        return False
    return True


def _mostly_numbers(column: pd.Series, decimal: str) -> bool:
    if column.dtype.kind in "fiubMm":
        return column.dtype.kind in "fiu"
    values, bad = parse_numbers(column.iloc[:1000], decimal)
    return bool(bad.sum() <= (~np.isnan(values)).sum())


def check_roles(columns: list[str], **roles: Any) -> None:
    for role, name in roles.items():
        if name is None and role in ("unit", "value"):
            raise TorchmixError(f"A long table needs {role}=, one of: {listing(columns, 15)}.")
        if name is not None and (not isinstance(name, str) or name not in columns):
            raise TorchmixError(
                f"{role}={name!r} is not a column. The columns are: {listing(columns, 15)}."
            )
    named = [name for name in roles.values() if name is not None]
    if len(set(named)) < len(named):
        raise TorchmixError(f"One column cannot have two roles: {roles}.")
    if repeated := pd.Index(columns)[pd.Index(columns).duplicated()].tolist():
        raise TorchmixError(f"The column names {listing(repeated)} are repeated. Rename them.")
