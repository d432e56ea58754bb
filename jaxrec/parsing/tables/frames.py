"""DataFrames and Parquet files as rows of text, so that they follow the rules of every other table."""

import io
from typing import Any

from jaxrec.parsing.limits import FIELD_BYTES, check_cells, check_memory
from jaxrec.parsing.source import Source
from jaxrec.parsing.tables.cells import cell_text
from jaxrec.parsing.tables.splitting import Record


def frame_in(source: Source) -> Any:
    """The DataFrame that it is or holds; None for any other table."""
    if source.frame is None and source.data.startswith(b"PAR1") and b"\0" in source.data:
        source.frame = _read_parquet(source)
    return source.frame


def frame_records(frame: Any, index_heading: str | None) -> list[Record]:
    """The header and the rows. An index without a name gets this heading, or with None is left out."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif index_heading is not None:
        frame = frame.set_axis(frame.index.to_flat_index()).reset_index(
            names=[index_heading], allow_duplicates=True
        )
    columns = [
        [cell_text(name), *map(cell_text, column.astype(object).where(column.notna(), None).tolist())]
        for name, column in frame.items()
    ]
    return list(zip(*columns, strict=True)) or [("",)]


def _read_parquet(source: Source) -> Any:
    import pandas as pd

    with source.parsed_by_library("Parquet file"):
        try:
            _check_size(source)
            return pd.read_parquet(io.BytesIO(source.data))
        except ImportError:
            raise source.error("pandas has no engine for Parquet. Install one: pip install pyarrow") from None


def _check_size(source: Source) -> None:
    """A few bytes can hold a column of billions."""
    try:
        from pyarrow.parquet import read_metadata
    except ImportError:
        from fastparquet import ParquetFile

        cells = (file := ParquetFile(io.BytesIO(source.data))).count() * len(file.columns)
    else:
        cells = (file := read_metadata(io.BytesIO(source.data))).num_rows * file.num_columns
    check_cells(cells, source.path)
    check_memory(2 * FIELD_BYTES * cells, source.path)
