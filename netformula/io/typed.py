"""Read Stata and Parquet files, whose columns come with names and types."""

from __future__ import annotations

import io

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from netformula.io.columns import integers
from netformula.io.layout import check_unique


def read_stata(data: bytes) -> pd.DataFrame:
    """Read a Stata file's numeric codes, with its missing values as NaN."""
    # Stata's one-byte integers would overflow in the first sum, so they are widened.
    frame = pd.read_stata(
        io.BytesIO(data), convert_categoricals=False, convert_dates=False, preserve_dtypes=False
    )
    check_unique(frame.columns)
    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = frame[name].mask(frame[name] == "")
    return frame


def read_parquet(data: bytes) -> pd.DataFrame:
    """Read a Parquet file. A named pandas index becomes the first columns."""
    table = pyarrow.parquet.ParquetFile(pa.BufferReader(data)).read()
    check_unique(table.column_names)
    frame = table.to_pandas()
    frame.columns = [str(name) for name in frame.columns]
    if levels := [x for x in frame.index.names if x is not None and x not in frame.columns]:
        frame = frame.reset_index(levels)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name not in frame.columns or not column.null_count:
            continue
        if pa.types.is_integer(column.type):
            frame[name] = integers(column).array
        elif pa.types.is_boolean(column.type):
            frame[name] = frame[name].astype("boolean")
    return frame
