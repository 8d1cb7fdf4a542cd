"""Reading files: decoding, formats, cells, columns, and the times in headers."""
