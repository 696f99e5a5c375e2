"""Files that store a type for each column: Parquet, Stata, SAS and SPSS."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gdsurv.data._sheets._frames import widened, with_named_index
from gdsurv.data._sheets._libraries import library, refusing_damage
from gdsurv.data._sheets._limits import check_bytes, check_shape

_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
# Before Stata 13: the version, the order of bytes, and two that never change.
_OLD_STATA = re.compile(rb"[\x66-\x73][\x01\x02]\x01\x00")


@dataclass(frozen=True)
class Stored:
    """A table, and by column the labels of any coded values."""

    frame: pd.DataFrame
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)


def read_stored(data: bytes, encoding: str | None) -> Stored | None:
    """Read a file of these kinds, known by its first bytes; for any other, return None."""
    read: Callable[[], Stored]
    if data.startswith(b"PAR1") and b"\0" in data:
        kind, read = "Parquet", partial(_parquet, library("pyarrow.parquet", "Parquet file"), data)
    elif data.startswith(b"<stata_dta>") or _OLD_STATA.match(data):
        kind, read = "Stata", partial(_stata, data)
    elif data.startswith((_SAS, b"HEADER RECORD*******LIB")):
        reader = "read_sas7bdat" if data.startswith(_SAS) else "read_xport"
        kind, read = "SAS", partial(_readstat, _pyreadstat(reader), data, encoding)
    elif data.startswith((b"$FL2", b"$FL3")):
        kind, read = "SPSS", partial(_readstat, _pyreadstat("read_sav"), data, encoding)
    else:
        return None
    with refusing_damage(f"It is a damaged {kind} file, or of a kind that is not read"):
        stored = read()
        check_shape(*stored.frame.shape)
        if stored.frame.columns.has_duplicates:
            raise ValueError("two columns have one name")
        for at, (_, column) in enumerate(stored.frame.items()):
            stored.frame.isetitem(at, _plain(column).array)
    return stored


def _pyreadstat(reader: str) -> Any:
    # pandas reads SAS too, but takes a transport file's 0 for 5e-79, and can lose its last rows.
    return getattr(library("pyreadstat", "SAS or SPSS file"), reader)


def _parquet(parquet: Any, data: bytes) -> Stored:
    file = parquet.ParquetFile(io.BytesIO(data))
    groups = list(map(file.metadata.row_group, range(file.metadata.num_row_groups)))
    n_rows = max(file.metadata.num_rows, sum(group.num_rows for group in groups))
    check_shape(n_rows, file.metadata.num_columns)
    check_bytes(sum(group.total_byte_size for group in groups))
    # Text is stored once however often it repeats, so it is measured before it is spelt out.
    schema = file.schema_arrow
    texts = [it.name for it in schema if re.fullmatch("(large_)?(string|binary)", str(it.type))]
    table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read(use_threads=False)
    table.validate(full=True)
    compute = library("pyarrow.compute", "Parquet file")
    chunks = (chunk for name in texts for chunk in table[name].chunks)
    lengths = (compute.binary_length(chunk.dictionary).take(chunk.indices) for chunk in chunks)
    check_bytes(sum(compute.sum(each).as_py() or 0 for each in lengths))
    table = table.cast(schema)
    if table.num_rows != file.metadata.num_rows:
        raise ValueError("rows are missing")
    frame = table.to_pandas(date_as_object=False, integer_object_nulls=True, use_threads=False)
    return Stored(with_named_index(frame))


def _stata(data: bytes) -> Stored:
    # Stata's missing values, .a to .z too, become NaN.
    reader: Any = pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False)
    with reader:
        frame, sets = reader.read(), reader.value_labels()
    # pandas has no public way to say which set of labels goes with which column.
    pairs = zip(frame.columns, reader._lbllist, strict=True)
    return Stored(frame, {column: sets[name] for column, name in pairs if name in sets})


def _readstat(read: Any, data: bytes, encoding: str | None) -> Stored:
    # A transport file does not count its rows, but is made of lines of 80 bytes.
    if data.startswith(b"HEADER") and len(data) % 80:
        raise ValueError("it is cut short")
    _, about = read(io.BytesIO(data), metadataonly=True, encoding=encoding)
    check_shape(about.number_rows or 0, about.number_columns)
    frame, about = read(io.BytesIO(data), encoding=encoding)
    return Stored(frame, about.variable_value_labels)


def _plain(column: pd.Series[Any]) -> pd.Series[Any]:
    """Give numbers and dates the types that they would have from any other file."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        return column.astype(np.int64)
    if column.dtype != object:
        return widened(column)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("date", "datetime"):
        return column.astype("datetime64[us]")
    if kind == "integer":
        return pd.Series(pd.array(column.to_numpy()))
    if kind == "decimal" and not (column.dropna().abs() >= 2**53).any():
        return column.astype(float)
    return column
