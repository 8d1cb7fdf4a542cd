"""The files of SPSS, Stata and SAS, with their missing codes and labels."""

from __future__ import annotations

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._core.errors import TorchmixError
from ._decode import allowed_size, check_columns, check_size, is_compressed, read_bytes
from ._source import Options, Source

_TRANSPORT_RECORD = 80  # bytes


def read_statistics_file(path: Path, options: Options, *, reader: str, layout: str) -> Source:
    """`reader` names pyreadstat's function for the format."""
    import pyreadstat

    read: Callable[..., Any] = getattr(pyreadstat, reader)
    data = read_bytes(path) if is_compressed(path) else None
    size = path.stat().st_size if data is None else len(data)
    check_size(path, size)
    if reader == "read_xport" and size % _TRANSPORT_RECORD:
        raise TorchmixError(f"{path.name} is damaged or cut short: its last record is incomplete.")

    def parse(**settings: Any) -> Any:
        content = path if data is None else io.BytesIO(data)
        try:
            return read(content, encoding=options.encoding, **settings)
        except (pyreadstat.ReadstatError, UnicodeError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise TorchmixError(
                    f"Cannot decode the text in {path.name} ({error}). Give encoding=."
                ) from None
            raise

    declared = parse(metadataonly=True)[1]
    check_columns(declared.number_columns)
    row_size = 8 * max(declared.number_columns, 1)
    counted = max(declared.number_rows or 0, 0)
    check_size(path, row_size * counted)
    # Some files do not count their rows. One more than is allowed shows that they are too many.
    limit = 0 if counted else allowed_size(path) // row_size + 1
    frame, about = parse(dates_as_pandas_datetime=True, row_limit=limit)
    check_size(path, row_size * len(frame))
    if len(frame) < counted:
        raise TorchmixError(
            f"{path.name} is cut short: it declares {counted:,} rows and holds {len(frame):,}."
        )
    if not all(isinstance(name, str) for name in frame.columns):
        raise TorchmixError(f"{path.name} is damaged: one of its columns has no name.")
    labels = {name: text for name, text in about.column_names_to_labels.items() if text}
    return Source(
        frame, layout, labels=labels, value_labels=about.variable_value_labels, cases=True
    )
