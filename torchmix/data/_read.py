"""`torchmix.read`: from a file to Profiles."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from .._core.errors import TorchmixError, flag, one_of, warn
from .._core.files import PathLike
from ..io._ids import with_id_column
from ..io._long import long_frame
from ..io._sources import Options, Source, open_source, read_sheet
from ..io._wide import transposed, wide_matrix
from ._build import long_table, wide_table
from ._profiles import Profiles
from ._table import Table


def read(
    path: PathLike,
    *,
    unit: str | None = None,
    time: Any = None,
    value: str | None = None,
    replicate: str | None = None,
    samples: PathLike | pd.DataFrame | None = None,
    columns: str | None = None,
    transpose: bool = False,
    duplicates: str = "error",
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Profiles:
    r"""Read a table. With `value` the file is long; without, wide. See docs/input.md.

    Args:
        path: Delimited text (also compressed), PCL, CDT, GCT, a GEO series matrix, a
            featureCounts or Mfuzz table, Excel, Parquet or AnnData.
        unit: The column of ids. In a wide file it defaults to the first.
        time: The time column of a long file. For a wide one: a list of times, a column of the
            sample sheet, or False for no time axis; left out, it is read from the headers.
        value: The column of measurements of a long file.
        replicate: The column (of the sample sheet, if wide) that tells repeated series apart.
        samples: A sample sheet whose first column names the columns of a wide file.
        columns: A regular expression that picks the value columns of a wide file.
        transpose: The wide file has its samples in rows.
        duplicates: For repeated ids in a wide file: "error", "keep" (with a suffix) or "mean".
        sheet: The Excel sheet, if not the first.
        encoding: The text encoding, if it is not detected correctly.
        separator: The field separator, likewise.
        decimal: The decimal mark, likewise.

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
    transpose = flag("transpose", transpose)
    one_of("duplicates", duplicates, ["error", "keep", "mean"])
    ids = [name for name in (unit, replicate if value else None) if name is not None]
    source = open_source(path, Options(sheet, encoding, separator, decimal, ids))
    # What a prediction needs to read a file of the same kind.
    options: dict[str, Any] = {
        "unit": unit,
        "value": value,
        "columns": columns,
        "transpose": transpose,
        "duplicates": duplicates,
        "sheet": sheet,
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
    }
    roles = {"time": time, "replicate": replicate}
    if value is not None:
        if samples is not None or columns or transpose or duplicates != "error":
            raise TorchmixError(
                "samples, columns, transpose and duplicates apply to wide files, and value= "
                "says that this one is long."
            )
        table = _long(source, unit, value, None if time is False else time, replicate)
        options.update(roles)
    else:
        if isinstance(samples, (str, os.PathLike)):
            samples = read_sheet(samples)
        source = with_id_column(source, unit, repeats=duplicates != "error")
        if transpose:
            source = transposed(source)
        matrix, timing, units = wide_matrix(
            source,
            guess_ids=unit is None,
            time=time,
            replicate=replicate,
            samples=samples,
            pattern=columns,
            duplicates=duplicates,
        )
        table = wide_table(matrix, timing, units)
        options["described"] = samples is not None or time is not None
        options["roles"] = {role: name for role, name in roles.items() if isinstance(name, str)}
    found = {"layout": source.layout, "file": os.path.basename(path), "options": options}
    table = replace(table, source=table.source | found, notes=(*source.notes, *table.notes))
    for note in table.notes:
        warn(note)
    return Profiles(table)


def _long(source: Source, unit: Any, value: str, time: Any, replicate: str | None) -> Table:
    frame = long_frame(source, unit, value, time, replicate)
    return long_table(frame, unit, value, time, replicate)
