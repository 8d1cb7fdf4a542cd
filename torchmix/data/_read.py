"""`torchmix.read`: from a file to Profiles."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.errors import TorchmixError, warn
from .._core.files import PathLike
from ..io._ids import with_id_column
from ..io._long import long_frame
from ..io._maxquant import as_maxquant
from ..io._own_times import visits
from ..io._refusal import Refusal
from ..io._remedies import long_roles
from ..io._request import Request
from ..io._source import Source
from ..io._sources import open_source
from ..io._wide import transposed, wide_matrix
from ._advice import with_working_call
from ._build import long_table, outcomes_table, wide_table
from ._levels import with_levels
from ._profiles import Profiles
from ._suspects import missing_code_notes
from ._table import Table


def read(
    path: PathLike,
    *,
    unit: str | None = None,
    time: Any = None,
    value: str | Sequence[str] | None = None,
    replicate: str | None = None,
    samples: PathLike | pd.DataFrame | None = None,
    columns: str | None = None,
    transpose: bool = False,
    duplicates: str = "error",
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: Any = None,
    names: Any = None,
    time_columns: str | None = None,
    levels: Any = None,
) -> Profiles:
    r"""Read a table. With `value` the file is long; without, wide. See docs/input.md.

    Args:
        path: Delimited text (also compressed), PCL, CDT, GCT, a GEO series matrix or data set,
            a featureCounts, Mfuzz or MaxQuant table, Excel, Parquet, AnnData, or a file of
            SPSS, Stata, SAS or R.
        unit: The column of ids. In a wide file it defaults to the first.
        time: The time column of a long file. For a wide one: a list of times, a column of the
            sample sheet, or False for no time axis; left out, it is read from the headers.
        value: The column of measurements of a long file, or a list of several outcomes.
        replicate: The column (of the sample sheet, if wide) that tells repeated series apart.
        samples: A sample sheet whose first column names the columns of a wide file.
        columns: A regular expression that picks the value columns of a wide file.
        transpose: The wide file has its samples in rows.
        duplicates: For repeated ids in a wide file: "error", "keep" (with a suffix) or "mean".
        sheet: The Excel sheet, or the table of an R workspace, if not the first.
        encoding: The text encoding, if it is not detected correctly.
        separator: The field separator, likewise.
        decimal: The decimal mark, likewise.
        missing: Codes for a missing value, such as [99, -999], in every column but the ids.
        names: The names of the columns, if the file has no header row.
        time_columns: A regular expression that picks the columns of a wide file that hold each
            unit's own times. The data are then long.
        levels: The values in rising order, if they are text. They become 0, 1, 2, ...

    Example:
        >>> import torchmix as tm
        >>> from pathlib import Path
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "genes.csv")
        ...     _ = path.write_text("gene,0h,30min,2h\nFOS,1,9,3\nJUN,2,7,4\n")
        ...     data = tm.read(path)
        >>> list(data.ids)
        ['FOS', 'JUN']
        >>> data.times.tolist()  # in the smallest unit of the headers
        [0.0, 30.0, 120.0]
    """
    given = _not_default(locals())
    try:
        table = _read(path, **given)
    except Refusal as refusal:
        raise with_working_call(refusal, path, given, _read) from None
    for note in table.notes:
        warn(note)
    return Profiles(table)


def _not_default(arguments: dict[str, Any]) -> dict[str, Any]:
    defaults = vars(Request())
    return {name: arguments[name] for name in defaults if arguments[name] is not defaults[name]}


def _read(path: PathLike, **arguments: Any) -> Table:
    request = Request(**arguments)
    source = open_source(path, request.options)
    try:
        if request.value is None:
            source, table = _wide(source, request, Path(path))
        else:
            table = _long(source, request)
    except TorchmixError as error:
        if roles := long_roles(source, request):
            raise _seems_long(error, request, roles) from None
        raise
    found = {
        "layout": source.layout,
        "file": os.path.basename(path),
        "options": request.remembered() | table.source.get("options", {}),
        "labels": source.labels,
    }
    notes = (*source.notes, *table.notes, *missing_code_notes(table))
    return replace(table, source=table.source | found, notes=notes)


def _seems_long(error: TorchmixError, request: Request, roles: dict[str, Any]) -> Refusal:
    if request.value is not None:
        return Refusal(str(error), roles)
    return Refusal(
        f"The ids in {roles.get('unit', request.unit)!r} are repeated, so the file seems to have a "
        "row for each value. Name its columns with unit=, time= and value=.",
        roles,
    )


def _long(source: Source, request: Request) -> Table:
    frame, levels = long_frame(source, request)
    time = None if request.time is False else request.time
    return outcomes_table(frame, str(request.unit), levels, time, request.replicate)


def _wide(source: Source, request: Request, path: Path) -> tuple[Source, Table]:
    source = source if request.transpose else as_maxquant(source)
    source = with_id_column(source, request.unit, repeats=request.duplicates != "error")
    if request.time_columns is not None:
        own = visits(source, request)
        table = long_table(own.frame, own.unit, own.value, own.time, None)
        return source, with_levels(table, own.levels)
    if request.transpose:
        source = transposed(source, request.levels)
    wide = wide_matrix(source, request, path)
    table = wide_table(wide.matrix, wide.timing, wide.units)
    if wide.varying:
        table = replace(table, source={**table.source, "varying": wide.varying})
    return source, with_levels(table, wide.levels)
