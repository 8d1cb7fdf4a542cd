"""Finding the ids of a wide file's rows."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.errors import TorchmixError, listing, plural
from ._cells import as_ids, is_number
from ._columns import check_roles
from ._headers import header_shape
from ._labels import has_marked_time
from ._refusal import Refusal
from ._source import Source

_PEOPLE = "sub(j(ect)?)?|patient|pat|participant|person|child|student|respondent|case|animal"
PERSON_ID = re.compile(rf"(?i)id|[ps]t?id|idn[or]|seqn|u?({_PEOPLE})[\W_]?(id|no|nr|num(ber)?)?")
ID_NAME = re.compile(rf"{PERSON_ID.pattern}|.*[\W_]id|(?-i:.*[a-z]I[Dd])|unit|gene|probe|mouse|rat")
# Between line breaks, so that one search covers all the ids.
_DATE_ID = re.compile(
    r"\n((?i:\d\d?[-. ](?:jan|feb|mar|apr|sep|oct|nov|dec)|(?:mar|sep|oct|dec)-\d\d)|"
    r"\d{4}-\d\d-\d\d(?: .*)?)(?=\n)"
)


def with_id_column(source: Source, unit: str | None, repeats: bool) -> Source:
    """Point `id_column` at the column `unit`, or else choose between index and first column."""
    if unit is None:
        return _with_row_numbers(source, repeats)
    headers = list(source.frame.columns)
    check_roles(list(dict.fromkeys(headers)), unit=unit)
    return replace(source, id_column=headers.index(unit))


def _with_row_numbers(source: Source, repeats: bool) -> Source:
    """An unnamed index of integers holds the ids, unless the first column does.

    `repeats` says that the user expects repeated ids.
    """
    if source.row_numbers is None or source.frame.empty:
        return source
    first = source.frame.iloc[:, 0]
    shapes = [header_shape(str(name)) for name in source.frame.columns]
    numbered = "0" in shapes[0] and first.dtype.kind in "fiu"
    whole = first.dtype.kind != "f" or bool((first % 1 == 0).all())
    distinct = first.is_unique or (repeats and first.dtype.kind == "O")
    if whole and distinct and first.notna().all() and not numbered:
        source.notes.append(f"The ids are the column {first.name!r}, not the unnamed index.")
        return source
    frame = source.frame.rename_axis("index").reset_index(allow_duplicates=True)
    if first.dtype.kind == "O":
        source.notes.append(f"The ids are the unnamed index, not {first.name!r} (unit=).")
    return replace(source, frame=frame, indexed=True)


def ids_and_cells(source: Source, guess: bool, lenient: bool) -> tuple[pd.Index, pd.DataFrame]:
    """The ids and the other columns. With `guess`, the ids may prove to lie elsewhere.

    `lenient` says that a row without an id is a unit all the same.
    """
    frame = source.frame
    headers = [str(name) for name in frame.columns]
    if len(headers) < 2:
        raise TorchmixError(
            f"The table has the single column {headers[0][:60]!r}. It needs ids and values; "
            "check the separator."
        )
    ids = as_ids(frame.iloc[:, source.id_column])
    if guess and source.annotations is None and not source.indexed:
        shapes = [header_shape(header) for header in headers]
        alike = "0" in shapes[0] and shapes[0] in shapes[1:]
        timed = has_marked_time(headers[0]) and not re.search(r"(?i)id\b", headers[0])
        if (alike or timed) and is_number(str(ids[0] or 0)):
            return _without_leading_ids(source)
        second = frame.iloc[:, 1]
        counted = ids.dtype.kind == "i" and ids[0] in (0, 1) and (np.diff(ids) == 1).all()
        named = second.dtype.kind == "O" and not is_number(str(second.iloc[0]))
        if not headers[0] and counted and named and second.is_unique:
            return as_ids(second.fillna("NA")), frame.iloc[:, 2:]
    if ids.dtype == object:
        ids = _with_every_id(ids, source, lenient)
        source.notes += _check_text_ids(ids)
    return ids, _without_column(frame, source.id_column)


def _without_column(frame: pd.DataFrame, position: int) -> pd.DataFrame:
    """By position, since names may repeat, and without the copy that indexing would make."""
    rest = frame.copy(deep=False)
    rest.columns = pd.RangeIndex(frame.shape[1])
    del rest[position]
    rest.columns = frame.columns.delete(position)
    return rest


def _with_every_id(ids: pd.Index, source: Source, lenient: bool) -> pd.Index:
    rows = np.flatnonzero(ids.to_numpy() == "")
    if not len(rows):
        return ids
    if not lenient:
        raise Refusal(
            f"Data row {rows[0] + 1} has no id. Give it one, or remove the row; with "
            "duplicates='keep' it is named by its number.",
            {"duplicates": "keep"},
        )
    names = ids.to_numpy(copy=True)
    names[rows] = [f"row {row + 1}" for row in rows]
    note = f"{plural(len(rows), 'row')} had no id, and became {listing(names[rows], 3)}."
    source.notes.append(note)
    return pd.Index(names, dtype=object)


def refuse_repeats(ids: pd.Index, cells: pd.DataFrame) -> None:
    """Few distinct ids beside a column of distinct ones are groups, such as the arms of a trial."""
    if ids.is_unique:
        return
    unit = _distinct_column(cells)
    if unit and 2 * ids.nunique() <= len(ids):
        raise Refusal(
            f"The ids {listing(ids.unique(), 4)} are repeated, so they seem to be groups. The "
            f"column {unit!r} tells the rows apart: name it with unit=.",
            {"unit": unit},
        )
    refusal = repeated_ids(ids)
    if unit and ID_NAME.fullmatch(unit):
        raise Refusal(f"{refusal} If {unit!r} holds the ids, give unit=.", {"unit": unit})
    raise refusal


def _distinct_column(cells: pd.DataFrame) -> str | None:
    named = [(str(name), own) for name, own in cells.items() if ID_NAME.fullmatch(str(name))]
    leading = [(str(name), own) for name, own in cells.iloc[:, :3].items()]
    for name, column in named + [pair for pair in leading if not re.search(r"\d", pair[0])]:
        whole = column.dtype.kind != "f" or not (column.dropna() % 1).any()
        if name and whole and column.count() > len(column) / 2 and column.dropna().is_unique:
            return name
    return None


def repeated_ids(ids: pd.Index) -> Refusal:
    measured = any(re.fullmatch(r"-?\d+\.\d+", str(name)) for name in ids[:100])
    return Refusal(
        f"These ids are repeated: {listing(ids[ids.duplicated()].unique())}. Duplicate rows are "
        "never merged unasked. Read the file with duplicates='keep' (each gets a suffix) or "
        "'mean'; if it has a row for each value, name its unit, time and value columns.",
        {} if measured else {"duplicates": "keep"},
    )


def summary_note(last: object) -> list[str]:
    """A note if the id of the last row is that of a total."""
    text = str(last)
    if re.fullmatch(r"(?i)((grand )?totals?|sum|mean|average):?|__.*", text):
        return [f"The last row, {text!r}, may be a summary and not a unit."]
    return []


def _check_text_ids(ids: pd.Index) -> list[str]:
    """Notes on suspect ids."""
    notes = summary_note(ids[-1])
    if dated := _DATE_ID.findall("\n".join(["", *ids.tolist(), ""])):
        notes.append(
            f"{plural(len(dated), 'id')} look like dates ({listing(dated)}). Excel may have "
            "turned gene names such as MARCH1 into dates."
        )
    return notes


def _without_leading_ids(source: Source) -> tuple[pd.Index, pd.DataFrame]:
    """The first column is a sample. The ids are then the first distinct texts, or row numbers."""
    frame = source.frame
    for j, (name, column) in enumerate(frame.items()):
        distinct_texts = j > 0 and column.dtype.kind == "O" and column.is_unique
        if distinct_texts and not is_number(str(column.iloc[0])):
            source.notes.append(f"The first column holds values, so the ids are {name!r} (unit=).")
            return as_ids(column.fillna("NA")), _without_column(frame, j)
    note = "The first column holds values, so rows were numbered from 1."
    if (unit := _distinct_column(frame)) and ID_NAME.fullmatch(unit):
        note += f" If {unit!r} holds the ids, give unit=."
    source.notes.append(note)
    return pd.RangeIndex(1, len(frame) + 1), frame
