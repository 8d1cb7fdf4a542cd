"""Telling the quotes that enclose a cell from stray ones, which would swallow rows."""

from __future__ import annotations

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from .._core.errors import TorchmixError, plural
from ._cells import is_missing, is_number

_MOST_LINES = 1000  # in one row; it bounds the search for a closing quote
_QUOTED = rb'"(?:[^"]++|"")*+"'
_QUOTED_IN_LINE = rb'"(?:[^"\n]++|"")*+"'


class Syntax:
    """The patterns of cells and rows, for one separator."""

    def __init__(self, separator: str) -> None:
        self.mark = separator.encode()
        mark = re.escape(self.mark)
        self._spaces = separator == " "
        self._gap = rb" ++(?!\n|\Z)" if self._spaces else mark
        self._plain = rb"[^%b\n]*+" % mark
        ends = rb"(?= *+(?:%b|\n|\Z)|%b)" % (mark, mark)
        self._enclosed = re.compile(rb" *+%b%b%b" % (_QUOTED_IN_LINE, ends, self._plain))
        self._unenclosed = re.compile(rb" *+" + self._plain)
        # As in pandas, text may follow the closing quote.
        self._cell = re.compile(rb' *+(?:%b|(?!"))%b' % (_QUOTED, self._plain))
        self._separator = re.compile(self._gap)
        self.row = self._row(self._cell.pattern)
        self.strict_row = self._row(rb' *+(?:%b%b|(?!"))%b' % (_QUOTED, ends, self._plain))

    def _row(self, cell: bytes) -> re.Pattern[bytes]:
        return re.compile(rb"%b(?:%b%b)*+ *+(?=\n|\Z)" % (cell, self._gap, cell))

    def full_lines(self, width: int) -> re.Pattern[bytes]:
        """A run of lines that have `width` cells each and leave no quote open."""
        cell = rb' *+(?:%b|(?!"))%b' % (_QUOTED_IN_LINE, self._plain)
        return re.compile(rb"(?:%b(?:%b%b){%d}+ *+\n)*+" % (cell, self._gap, cell, width - 1))

    def cells(self, row: bytes) -> list[bytes]:
        """The cells as written, where every quote that can be closed is."""
        return self._cut(row, self._cell)

    def enclosed_cells(self, line: bytes) -> list[bytes]:
        """The same, where quotes count only at both ends of a cell."""
        return self._cut(line, self._enclosed)

    def literal_cells(self, line: bytes) -> list[bytes]:
        """The same, where quotes hide no separator."""
        return self._cut(line, self._unenclosed)

    def _cut(self, row: bytes, cell: re.Pattern[bytes]) -> list[bytes]:
        cells = []
        start = 0
        while found := cell.match(row, start) or self._unenclosed.match(row, start):
            cells.append(found[0])
            if not (gap := self._separator.match(row, found.end())):
                break
            start = gap.end()
        return cells

    def escaped(self, cell: bytes) -> bytes:
        """The cell, written so that a stray quote at its start is text."""
        if self._cell.fullmatch(cell):
            return cell
        return b'"%b"' % cell.strip().replace(b'"', b'""')


@dataclass(frozen=True)
class Mended:
    data: bytes
    outline: bytes  # only the separators between cells and the line ends between rows
    notes: list[str]


def mend_quotes(data: bytes, separator: str, sample: list[str]) -> Mended:
    """Escape the stray quotes of `data`. The lines of `sample` show what a row looks like."""
    kept = b'"\n' + separator.encode()
    outline = data.translate(None, bytes(byte for byte in range(256) if byte not in kept))
    outline = outline.replace(b'""', b"")
    if b'"' in outline:
        return _Mender(data, separator, sample).run()
    return Mended(data, outline + b"\n" * (not data.endswith(b"\n")), [])


def _text(cell: bytes) -> str:
    return cell.decode().strip().strip('"')


def _is_value(cell: bytes) -> bool:
    text = _text(cell)
    return is_number(text) or is_missing(text)


class _Mender:
    def __init__(self, data: bytes, separator: str, sample: list[str]) -> None:
        self.data = data if data.endswith(b"\n") else data + b"\n"
        self.syntax = Syntax(separator)
        self.lines = [self.syntax.enclosed_cells(text.encode()) for text in sample]
        # Either the lines or what the quotes make of them are the rows, so both have a vote.
        votes = Counter(map(len, self.lines))
        with suppress(csv.Error):
            votes.update(map(len, csv.reader(sample, delimiter=separator, skipinitialspace=True)))
        self.width = max(votes, key=lambda width: (width - 1) * votes[width], default=1)
        self.strays: list[int] = []  # positions in the data
        self.doubtful: list[int] = []

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold values."""
        rows = [row for row in self.lines[-30:] if len(row) == self.width]
        columns = [[_text(row[j]) for row in rows] for j in range(self.width)]
        filled = [[text for text in column if not is_missing(text)] for column in columns]
        numbers = [sum(map(is_number, column)) for column in filled]
        return [j for j in range(1, self.width) if numbers[j] > len(filled[j]) / 2]

    @cached_property
    def first_row(self) -> int:
        """Where the titles and the header end."""
        lines = re.finditer(rb".+", self.data)
        return next((line.start() for line in lines if self._is_row(line[0])), 0)

    def run(self) -> Mended:
        data = self.data
        full_lines = self.syntax.full_lines(self.width)
        pieces = []
        outline = []
        start = 0
        while start < len(data):
            run = full_lines.match(data, start)
            if run and run.end() > start:
                end = run.end()
                pieces.append(run[0])
                outline.append(self._outline(self.width) * run[0].count(b"\n"))
            else:
                cells, end = self._next_row(start)
                pieces.append(self.syntax.mark.join(cells) + b"\n")
                outline.append(self._outline(len(cells)))
            start = end
        return Mended(b"".join(pieces), b"".join(outline), self._notes())

    def _outline(self, width: int) -> bytes:
        return self.syntax.mark * (width - 1) + b"\n"

    def _next_row(self, start: int) -> tuple[list[bytes], int]:
        """The cells of the row that begins at `start`, and where the next begins."""
        syntax = self.syntax
        line = self.data[start : self.data.index(b"\n", start)]
        end = start + len(line) + 1
        if b'"' not in line:
            return syntax.literal_cells(line), end
        closed = syntax.row.fullmatch(line)
        if not closed and (row := self._row_of_many_lines(start, line)):
            return syntax.cells(row), start + len(row) + 1
        readings = [syntax.enclosed_cells(line), syntax.literal_cells(line)]
        fitting = [cells for cells in readings if len(cells) == self.width and self._fits(cells)]
        if closed and not fitting:
            return syntax.cells(line), end
        cells = (fitting or readings)[0]
        if not line.startswith((b"#", b'"#')):
            self._record_stray(start, cells)
        return [syntax.escaped(cell) for cell in cells], end

    def _record_stray(self, start: int, cells: list[bytes]) -> None:
        if start > self.first_row and len(cells) < self.width and not any(map(_is_value, cells)):
            raise TorchmixError(
                f"{self._place(start).capitalize()} opens a quote that is not closed. Close or "
                "remove it. Is the file cut short?"
            )
        self.strays.append(start)

    def _row_of_many_lines(self, start: int, line: bytes) -> bytes | None:
        """The row, if the quote that `line` leaves open encloses line breaks and no other row."""
        syntax = self.syntax
        rows = int(self._is_row(line) or self._is_header(start, line))
        end = start + len(line)
        for _ in range(_MOST_LINES):
            if end + 1 == len(self.data):
                return None
            following = self.data[end + 1 : self.data.index(b"\n", end + 1)]
            rows += self._is_row(following) or self._is_header(end + 1, following)
            end += len(following) + 1
            if rows > 1:
                return None
            if syntax.row.fullmatch(b'"' + following):
                break
        else:
            return None
        row = self.data[start:end]
        cells = syntax.cells(row)
        inside = [part for cell in cells if b"\n" in cell for part in cell.split(b"\n")[:-1]]
        hidden = [cell for part in inside for cell in syntax.literal_cells(part)[1:]]
        hides_numbers = any(is_number(cell.decode()) for cell in hidden)
        if not syntax.strict_row.fullmatch(row):  # text follows the closing quote
            widest = max(len(syntax.enclosed_cells(part)) for part in row.split(b"\n")[1:])
            if hides_numbers or widest >= self.width or len(cells) != self.width:
                return None
        if hides_numbers and syntax.mark != b" ":
            self.doubtful.append(start)
        return row

    def _is_header(self, start: int, line: bytes) -> bool:
        return start < self.first_row and len(self.syntax.enclosed_cells(line)) >= self.width

    def _is_row(self, line: bytes) -> bool:
        readings = (self.syntax.enclosed_cells, self.syntax.literal_cells)
        return any(self._fits(cut(line)) for cut in readings)

    def _fits(self, cells: list[bytes]) -> bool:
        """Whether the cells fill a row, with values where the other rows have them."""
        extra = len(cells) - self.width
        return extra >= 0 and any(
            all(_is_value(cells[j + shift]) for j in self.numeric) for shift in {0, extra}
        )

    def _place(self, start: int) -> str:
        line = self.data[start : self.data.index(b"\n", start)]
        return f"the line {line.decode()[:40]!r}"

    def _notes(self) -> list[str]:
        notes = []
        if self.strays:
            notes.append(
                f"{plural(len(self.strays), 'line')} had a stray quote, which was read as text "
                f"(first: {self._place(self.strays[0])})."
            )
        if self.doubtful:
            notes.append(
                f"In {plural(len(self.doubtful), 'row')}, a quoted cell holds numbers and line "
                f"breaks (first: {self._place(self.doubtful[0])}). If the lines are rows of "
                "their own, remove the quotes."
            )
        return notes
