"""Delimited text: finding the separator, the header and the decimal mark, then the cells."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from .._core import limits
from .._core.errors import TorchmixError, one_of, plural
from ._build import check_columns
from ._cells import MISSING, is_missing, is_number

SEPARATORS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
_HEAD_LINES = 400


@dataclass
class Line:
    text: str
    end: int  # where the next line begins


class Delimited:
    """A table in text. `header` is known at once; `take_row` and `frame` consume the rest."""

    def __init__(self, data: bytes, separator: str | None, decimal: str | None) -> None:
        self.data, self.notes = data, list[str]()
        lines = [line for line in _head(data) if line.text.strip(' \t,;"\xa0')]
        if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0].text)):
            separator, lines = separator or declared[1], lines[1:]
        if not lines:
            raise TorchmixError("The table is empty.")
        body = [line.text for line in lines if not line.text.startswith("#")][-50:]
        named = {name: mark for mark, name in SEPARATORS.items()}
        given = named.get(separator or "", separator)
        self.separator = one_of("separator", given, SEPARATORS) if given else _separator(body)
        check_columns(max(text.count(self.separator) for text in body or [""]) // 2)
        rows = [self.split(line.text) for line in lines]
        self.width = max(len(_trimmed(self.split(text))) for text in body[-25:] or [""])
        check_columns(self.width)
        first = _header_row(rows, self.width)
        self.skipped = first
        self.header = _trimmed(rows[first])
        self.header[0] = self.header[0].removeprefix("#").strip()
        self._rest = list(zip(rows[first + 1 :], lines[first + 1 :], strict=True))
        self._start = lines[first].end
        lengths = Counter(len(row) for row, _ in self._rest)
        filled = max((len(_trimmed(row)) for row, _ in self._rest), default=0)
        if lengths and lengths.most_common(1)[0][0] == len(rows[first]) + 1 == filled:
            self.header.insert(0, "")  # R leaves out the header of its row names
        cells = [cell for row, _ in self._rest[:100] for cell in row[1:]]
        self.decimal = one_of("decimal", decimal, [".", ","]) if decimal else self._decimal(cells)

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
        self._start = line.end
        return (row + [""] * len(self.header))[: len(self.header)]

    def _decimal(self, cells: list[str]) -> str:
        commas = [cell for cell in cells if "," in cell and is_number(cell)]
        points = sum("." in cell and is_number(cell) for cell in cells)
        if len(commas) <= points:
            late = not points and self.separator == ";"
            return "," if late and re.search(rb";-?\d+,\d+[;\n]", self.data) else "."
        grouped = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
        if grouped and self.separator != ";":
            raise TorchmixError(
                f"The comma in {commas[0]!r} is ambiguous. If it is a decimal mark, give "
                "decimal=','; if it separates thousands, save the file without it."
            )
        return ","

    def frame(self, text_columns: Collection[int]) -> pd.DataFrame:
        """The remaining rows. Cells of `text_columns` are kept exactly, even NA."""
        body, width = self._without_comments(self.data[self._start :]), len(self.header)
        if not body or body.isspace():
            raise TorchmixError("The table is empty: it has a header and no rows.")
        spaces = self.separator == " "
        regular = not spaces and self._is_regular(body, width)
        total = width if regular else self._check_rows(body, width)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            try:
                frame = pd.read_csv(
                    io.BytesIO(body),
                    sep=r"\s+" if spaces else self.separator,
                    header=None,
                    names=list(range(total)),
                    dtype=dict.fromkeys(text_columns, object),
                    keep_default_na=False,
                    na_values={j: list(MISSING) for j in range(total) if j not in text_columns},
                    decimal=self.decimal,
                    skipinitialspace=self.separator != "\t",
                )
            except pd.errors.ParserError as error:
                raise TorchmixError(f"The table is malformed: {str(error).strip()}") from None
        frame = frame.iloc[:, :width] if total > width else frame
        first = frame.iloc[:, 0]
        if (unnamed := first.isna() | first.isin(["", " "])).any():
            rows = frame[unnamed]
            blank = (rows.isna() | rows.isin(["", " "])).all(axis=1)
            frame = frame.drop(index=rows.index[blank]).reset_index(drop=True)
        frame.columns = pd.Index(self.header)
        return frame

    def _without_comments(self, body: bytes) -> bytes:
        if b"#" not in body:
            return body

        def keep(match: re.Match[bytes]) -> bytes:
            row = self.split(match[0].decode())
            is_data = len(row) >= len(self.header) and any(map(is_number, row[1:]))
            return match[0] if is_data else b""

        return re.sub(rb'(?m)^"?#.*', keep, body)

    def _is_regular(self, body: bytes, width: int) -> bool:
        lines = body.count(b"\n") + (not body.endswith(b"\n"))
        first = len(self.peek()) == width
        return first and body.count(self.separator.encode()) == lines * (width - 1)

    def _check_rows(self, body: bytes, width: int) -> int:
        """Refuse rows with too many cells, report those with too few; return the widest."""
        text = io.StringIO(body.decode())
        reader = csv.reader(text, delimiter=self.separator, skipinitialspace=True)
        widest, short = width, []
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


def _head(data: bytes) -> list[Line]:
    lines, start = list[Line](), 0
    while start < len(data) and len(lines) < _HEAD_LINES and (start < 2**20 or len(lines) < 12):
        end = data.find(b"\n", start, start + limits.LINE_BYTES)
        if end < 0 and len(data) - start > limits.LINE_BYTES:
            raise TorchmixError(f"A line is above the limit of {limits.LINE_BYTES:,} bytes.")
        end = len(data) if end < 0 else end
        if data.count(b'"', start, end) % 2:  # a quoted cell may hold a line break
            closing = data.find(b'"', end, end + 1000)
            opened = re.search(rb'(^|[,;\t])"[^"]*$', data[start:end])
            end = max(end, data.find(b"\n", closing)) if opened and closing > 0 else end
        lines.append(Line(data[start:end].decode(), end + 1))
        start = end + 1
    return lines


def _split(text: str, separator: str) -> list[str]:
    text = text.strip() if separator == " " else text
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

    def score(separator: str) -> float:
        rows = [_split(line[:20_000], separator) for line in lines[-20:]]
        width, agreeing = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows for cell in row[:200]]
        numbers = sum(is_number(cell) or is_missing(cell) for cell in cells) / len(cells)
        unquoted = 1 - sum('"' in cell for cell in cells) / len(cells)
        weight = 0.7 if separator == " " else 1.0
        return (width > 1) * (agreeing / len(rows) + 0.5) * (numbers + 0.2) * unquoted * weight

    return max(",;| ", key=score) if lines else ","


def _header_row(rows: list[list[str]], width: int) -> int:
    """The first row that is as wide as the data. Titles and comments above it are narrower."""
    filled = [sum(map(bool, row)) for row in rows]
    for i, row in enumerate(rows):
        following = rows[i + 1] if i + 1 < len(rows) else []
        wordy = bool(following) and not any(map(is_number, following))
        if row[0].startswith("#"):
            marked = not re.match(r"#(\s|$)", row[0]) or all(re.search(r"\d", c) for c in row[1:])
            if filled[i] == width > 1 and marked and not wordy and following[:1] != ["#"]:
                return i
        elif len(_trimmed(row)) >= width - 1 and filled[i] >= min(width, max(2, 0.6 * width)):
            above_header = wordy and filled[i + 1] > filled[i]
            if not above_header:
                return i
    return next((i for i, row in enumerate(rows) if not row[0].startswith("#")), 0)
