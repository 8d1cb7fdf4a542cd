"""Delimited text: finding the separator, the header and the decimal mark, then the cells."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core import limits
from .._core.errors import TorchmixError, one_of, plural
from ._cells import MISSING, is_missing, is_number
from ._decode import check_columns
from ._pieces import read_in_pieces
from ._quotes import Syntax, mend_quotes

SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
_HEAD_LINES = 400


@dataclass
class Line:
    text: str
    end: int  # where the next line begins
    count: int  # of the lines up to and including this one


class Delimited:
    """A table in text. `header` is known at once; `take_row` and `frame` consume the rest."""

    def __init__(
        self,
        data: bytes,
        separator: str | None,
        decimal: str | None,
        names: list[str] | None = None,
    ) -> None:
        lines = _filled(_head(data))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0].text) if lines else None
        if declared:
            separator = separator or declared[1]
            data = data[lines[0].end :]
            lines = _filled(_head(data))
        if not lines:
            raise TorchmixError("The table is empty.")
        sample = _uncommented(lines)
        named = {name: mark for mark, name in SEPARATORS.items()}
        given = named.get(separator or "", separator)
        self.separator = one_of("separator", given, SEPARATORS) if given else _separator(sample)
        check_columns(max(text.count(self.separator) for text in sample or [""]) // 2)
        mended = mend_quotes(data, self.separator, sample)
        self.data = mended.data
        self.notes = mended.notes
        self._outline = mended.outline
        self._syntax = Syntax(self.separator)
        lines = _filled(_head(self.data, self._syntax))
        body = _uncommented(lines)
        rows = [self.split(line.text) for line in lines]
        self.width = max(len(_trimmed(self.split(text))) for text in body[-25:] or [""])
        check_columns(self.width)
        self._missing = list(MISSING)
        if names is None:
            self._take_header(rows, lines)
        else:
            self._name_columns(names, rows, lines)
        cells = [cell for row, _ in self._rest[:100] for cell in row[1:]]
        self.decimal = one_of("decimal", decimal, [".", ","]) if decimal else self._decimal(cells)

    def _take_header(self, rows: list[list[str]], lines: list[Line]) -> None:
        first = _header_row(rows, self.width)
        self.notes += _doubt_about_header(rows[:first], rows[first])
        self.header = _trimmed(rows[first])
        self.header[0] = self.header[0].removeprefix("#").strip()
        self._rest = list(zip(rows[first + 1 :], lines[first + 1 :], strict=True))
        self._taken = lines[first]
        lengths = Counter(len(row) for row, _ in self._rest)
        filled = max((len(_trimmed(row)) for row, _ in self._rest), default=0)
        if lengths and lengths.most_common(1)[0][0] == len(rows[first]) + 1 == filled:
            self.header.insert(0, "")  # R leaves out the header of its row names

    def _name_columns(self, names: list[str], rows: list[list[str]], lines: list[Line]) -> None:
        """For a file without a header row."""
        self.header = list(names)
        self._missing.append("*")  # as Mplus writes it
        pairs = zip(rows, lines, strict=True)
        self._rest = [(row, line) for row, line in pairs if not row[0].startswith("#")]
        self._taken = Line("", 0, 0)
        cells = [row for row, _ in self._rest]
        if not self.width <= len(names) <= max(map(len, cells), default=0):
            raise TorchmixError(
                f"names= has {plural(len(names), 'name')}, and the rows have "
                f"{plural(self.width, 'cell')}. Give one name for each column."
            )
        for word, *below in zip(*cells[:50], strict=False):
            wordy = re.search(r"[^\W\d_]", word) and not (is_number(word) or is_missing(word))
            if wordy and len(below) > 1 and all(map(is_number, below)):
                raise TorchmixError(
                    f"The first row has {word[:40]!r} above numbers, so it is a header or a "
                    "title. names= is for a file that has none."
                )

    def split(self, text: str) -> list[str]:
        return _split(text, self.separator)

    def margin(self) -> int:
        """How many columns on the left are empty, as spreadsheets leave them."""
        rows = [self.header, *(row for row, _ in self._rest)]
        return min(next((j for j, cell in enumerate(row) if cell), 0) for row in rows)

    def peek(self) -> list[str]:
        return self._rest[0][0] if self._rest else [""]

    def take_row(self) -> list[str]:
        """The next row, which is about the columns and is no data."""
        if not self._rest:
            raise TorchmixError("The table is empty: it ends before its first row of data.")
        row, line = self._rest.pop(0)
        self._taken = line
        return (row + [""] * len(self.header))[: len(self.header)]

    def _decimal(self, cells: list[str]) -> str:
        commas = [cell for cell in cells if "," in cell and is_number(cell)]
        points = sum("." in cell and is_number(cell) for cell in cells)
        if len(commas) <= points:
            late = not points and self.separator == ";"
            return "," if late and re.search(rb"[;\n]-?\d+,\d+[;\n]", self.data) else "."
        grouped = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
        if grouped and self.separator != ";":
            raise TorchmixError(
                f"The comma in {commas[0]!r} is ambiguous. If it is a decimal mark, give "
                "decimal=','; if it separates thousands, save the file without it."
            )
        return ","

    def frame(self, text_columns: Collection[int]) -> pd.DataFrame:
        """The remaining rows. Cells of `text_columns` are kept exactly, even NA."""
        data = self.data
        start = self._taken.end
        if data.find(b"#", start) >= 0:
            data = self._without_comments(data[start:])
            start = 0
        width = len(self.header)
        if not re.compile(rb"\S").search(data, start):
            raise TorchmixError("The table is empty: it has a header and no rows.")
        spaces = self.separator == " "
        regular = not spaces and self._is_regular(width)
        total = width if regular else self._check_rows(data[start:], width)
        body = io.BytesIO(data)
        body.seek(start)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            try:
                frame = read_in_pieces(
                    body,
                    self._outline.count(b"\n"),
                    sep=r"\s+" if spaces else self.separator,
                    header=None,
                    names=list(range(total)),
                    dtype=dict.fromkeys(text_columns, object),
                    keep_default_na=False,
                    na_values={j: self._missing for j in range(total) if j not in text_columns},
                    decimal=self.decimal,
                    skipinitialspace=self.separator != "\t",
                )
            except pd.errors.ParserError as error:
                raise TorchmixError(f"The table is malformed: {str(error).strip()}") from None
        frame = frame.iloc[:, :width] if total > width else frame
        first = frame.iloc[:, 0]
        if (unnamed := first.isin(["", " ", np.nan])).any():
            rows = frame[unnamed]
            blank = (rows.isna() | rows.isin(["", " "])).all(axis=1)
            frame = frame.drop(index=rows.index[blank]).reset_index(drop=True)
        if frame.empty:
            raise TorchmixError("The table is empty: it has a header and no rows.")
        frame.columns = pd.Index(self.header)
        return frame

    def _without_comments(self, body: bytes) -> bytes:
        skipped = []

        def keep(match: re.Match[bytes]) -> bytes:
            if match["hash"] is None:
                return match[0]
            row = self.split(match[0].decode())
            filled = [cell for cell in row[1:] if cell]
            holds_values = any(is_number(cell) or is_missing(cell) for cell in filled)
            if len(row) >= len(self.header) and holds_values:
                return match[0]
            if len(row) > 1 and not re.search(r"\s|^#+$", row[0]):
                skipped.append(row[0][:40])
            return b""

        # Where cells hold line breaks, every row is matched: a line inside a cell is no comment.
        starts = rb'(?P<hash>(?="?#))'
        if body.count(b"\n") > self._outline.count(b"\n") - self._taken.count:
            starts += b"?"
        body = re.sub(rb"(?m)^%b%b" % (starts, self._syntax.row.pattern), keep, body)
        if skipped:
            self.notes.append(
                f"{plural(len(skipped), 'line')} that began with # and had no full row of values "
                f"(first: {skipped[0]!r}) were skipped as comments."
            )
        return body

    def _is_regular(self, width: int) -> bool:
        """Whether every remaining row has `width` cells."""
        rows = self._outline.count(b"\n") - self._taken.count
        row = self.separator.encode() * (width - 1) + b"\n"
        fits = len(row) * rows < len(self._outline)
        return fits and self._outline.endswith(b"\n" + row * rows)

    def _check_rows(self, body: bytes, width: int) -> int:
        """Refuse rows with too many cells, report those with too few; return the widest."""
        text = io.StringIO(body.decode())
        reader = csv.reader(text, delimiter=self.separator, skipinitialspace=True)
        widest = width
        short = []
        try:
            for row in reader:
                widest = max(widest, len(row))
                if len(row) > width and len(_trimmed(row)) > width:
                    raise TorchmixError(
                        f"Row {row[0][:40]!r} has {len(_trimmed(row))} cells, and the header "
                        f"{width}. Quote cells that hold a {SEPARATORS[self.separator]}."
                    )
                if len(row) < width and any(cell.strip() for cell in row):
                    short.append(row[0][:40])
        except csv.Error as error:
            raise TorchmixError(f"The table is malformed (an unclosed quote?): {error}") from None
        check_columns(widest)
        if short and self.separator == " ":
            raise TorchmixError(
                f"Row {short[0]!r} has fewer cells than the header, and spaces do not show which "
                "is missing. Write NA for missing values."
            )
        if short:
            self.notes.append(
                f"{plural(len(short), 'row')} had fewer cells than the header (first: "
                f"{short[0]!r}); the last cells were read as missing. Is the file cut short?"
            )
        return widest


def _head(data: bytes, syntax: Syntax | None = None) -> list[Line]:
    """The first lines. With `syntax`, a line break in a quoted cell ends none."""
    lines: list[Line] = []
    start = 0
    while start < len(data) and len(lines) < _HEAD_LINES and (start < 2**20 or len(lines) < 12):
        end = data.find(b"\n", start, start + limits.LINE_BYTES)
        if end < 0 and len(data) - start > limits.LINE_BYTES:
            raise TorchmixError(f"A line is above the limit of {limits.LINE_BYTES:,} bytes.")
        end = len(data) if end < 0 else end
        if syntax and b'"' in data[start:end] and (row := syntax.row.match(data, start)):
            end = row.end()
        lines.append(Line(data[start:end].decode(), end + 1, len(lines) + 1))
        start = end + 1
    return lines


def _filled(lines: list[Line]) -> list[Line]:
    return [line for line in lines if line.text.strip(' \t,;"\xa0')]


def _uncommented(lines: list[Line]) -> list[str]:
    return [line.text for line in lines if not line.text.startswith("#")][-50:]


def _split(text: str, separator: str) -> list[str]:
    text = text.strip() if separator == " " else text
    if '"' in text and not (syntax := Syntax(separator)).row.fullmatch(text.encode()):
        escaped = map(syntax.escaped, syntax.enclosed_cells(text.encode()))
        text = syntax.mark.join(escaped).decode()
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [""])
    except csv.Error:
        cells = text.split(separator)
    return [cell.strip() for cell in cells] or [""]


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end > 1 and not row[end - 1]:
        end -= 1
    return row[:end]


def _separator(lines: list[str]) -> str:
    """The separator that splits the rows most evenly, and into the largest share of numbers."""
    if sum("\t" in line for line in lines) > len(lines) / 2:
        return "\t"
    if found := next((mark for mark in ";|" if _has_decimal_commas(lines[-20:], mark)), None):
        return found

    def score(separator: str) -> float:
        starts = [line[:20_000] for line in lines]
        readings = [[_split(line, separator) for line in starts[-20:]]]
        if any(line.count('"') % 2 for line in starts):  # cells may hold line breaks
            with suppress(csv.Error):
                readings.append(list(csv.reader(starts, delimiter=separator))[-20:])
        return max(evenness(rows, separator) for rows in readings)

    def evenness(rows: list[list[str]], separator: str) -> float:
        width, agreeing = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows for cell in row[:200]]
        numbers = sum(is_number(cell) or is_missing(cell) for cell in cells) / len(cells)
        unquoted = 1 - sum('"' in cell for cell in cells) / len(cells)
        weight = 0.7 if separator == " " else 1.0
        return (width > 1) * (agreeing / len(rows) + 0.5) * (numbers + 0.2) * unquoted * weight

    return max(",;| \t", key=score) if lines else ","


def _has_decimal_commas(lines: list[str], separator: str) -> bool:
    """Whether the separator splits the lines evenly, and leaves their commas within numbers."""
    rows = [_split(line[:20_000], separator) for line in lines]
    commas = [is_number(cell) for row in rows for cell in row if "," in cell]
    if not commas or 2 * sum(commas) < len(commas):
        return False
    width, agreeing = Counter(map(len, rows)).most_common(1)[0]
    return width > 1 and agreeing >= 0.7 * len(rows)


def _header_row(rows: list[list[str]], width: int) -> int:
    """The first row that is as wide as the data. Titles and comments above it are narrower."""
    filled = [sum(map(bool, row)) for row in rows]
    for i, row in enumerate(rows):
        following = rows[i + 1] if i + 1 < len(rows) else []
        values = [is_number(cell) or (bool(cell) and is_missing(cell)) for cell in following]
        wordy = bool(following) and not any(map(is_number, following)) and not any(values[1:])
        # R and pandas leave the header of the row names empty, or leave it out.
        unnamed = filled[i] == width - 1 and (not row[0] or 1 < len(row) == width - 1)
        if row[0].startswith("#"):
            marked = not re.match(r"#(\s|$)", row[0]) or all(re.search(r"\d", c) for c in row[1:])
            if filled[i] == width > 1 and marked and not wordy and following[:1] != ["#"]:
                return i
        elif unnamed and not (wordy and _heads_numbers(following, rows[i + 2 : i + 22])):
            return i
        elif len(_trimmed(row)) >= width - 1 and filled[i] >= min(width, max(2, 0.6 * width)):
            above_header = wordy and filled[i + 1] > filled[i]
            if not above_header:
                return i
    return next((i for i, row in enumerate(rows) if not row[0].startswith("#")), 0)


def _heads_numbers(row: list[str], below: list[list[str]]) -> bool:
    """Whether a word of the row stands above a number, as in a header."""
    pairs = (pair for other in below for pair in zip(row, other, strict=False))
    return any(not is_missing(word) and is_number(cell) for word, cell in pairs)


def _doubt_about_header(above: list[list[str]], header: list[str]) -> list[str]:
    """A header of numbers may be the first row of data, under a header with gaps."""
    wide = [row for row in above if sum(map(bool, row)) > 1 and not row[0].startswith("#")]
    if not wide or not any(map(is_number, header[1:])):
        return []
    return [
        f"The row {header[0][:40]!r} was read as the header, and the rows above it as titles. "
        "If it holds values, give every column a name in the header."
    ]
