"""Damaged and oversized files."""

import gzip
import io
import os
import random
import sys
import warnings
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gdsurv as gd
from saved_tables import COHORT, FORMATS

TABLE = pd.DataFrame(
    {"age": range(8), "qx": [0.1, 0.25] * 3 + [0.5, 1], "event": [1, 0] * 4, "town": ["a b"] * 8}
)
SHEET = "xl/worksheets/sheet1.xml"
PIECES = [b'"', b",", b";", b"\n", b" ", b"\0", b"\xff\xff\xff\x7f", b"9" * 400, b"1e999", b"#"]


def with_sheet(change):
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(FORMATS["xlsx"](TABLE))) as source,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            target.writestr(name, change(source.read(name)) if name == SHEET else source.read(name))
    return file.getvalue()


@pytest.mark.parametrize("form", [*FORMATS, "xls", "sas7bdat"])
def test_mutated_files_are_read_or_refused(tmp_path, run, form):
    draw, path = random.Random(form), tmp_path / "data"
    clean = FORMATS[form](TABLE) if form in FORMATS else COHORT.with_suffix(f".{form}").read_bytes()

    def mutated(data):
        at, piece = draw.randrange(len(data)), draw.choice([*PIECES, draw.randbytes(1)])
        return data[:at] + piece + data[draw.choice([at, *[at + len(piece)] * 3, len(data)]) :]

    refused = 0
    for _ in range(15):
        path.write_bytes(with_sheet(mutated) if form == "xlsx" else mutated(clean))
        for read in (gd.read_life_table, gd.read_table):
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                try:
                    read(path)
                except ValueError as error:
                    refusal, content = str(error), path.read_bytes()
                    refused += read is gd.read_table
                    assert refusal.startswith(str(path))
                    if refused == 1 and read is gd.read_table:
                        status, output, errors = run("fit law", path)
                        assert (status, output, errors.count("error:")) == (2, "", 1), content
    assert refused


def test_a_claimed_dimension_is_not_believed(tmp_path):
    (tmp_path / "data").write_bytes(with_sheet(lambda xml: xml.replace(b"A1:D9", b"A1:XFD1048576")))
    assert gd.read_table(tmp_path / "data").shape == (8, 4)


@contextmanager
def memory_capped():
    """Leave this process half a gigabyte more."""
    resource = pytest.importorskip("resource")
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_files_past_the_limits_are_refused_under_a_memory_cap(tmp_path):
    far = b'<row r="2000"><c r="XFD2000"><v>1</v></c></row></sheetData>'
    count = b"\x16\xf2\xc0\x01"  # 12,345 rows, as Parquet's footer writes it.
    parquet = pd.DataFrame({"x": [0] * 12345}).to_parquet()
    start, end = parquet[:-8].rsplit(count, 1)
    footer = int.from_bytes(parquet[-8:-4], "little") + 2
    text = pa.DictionaryArray.from_arrays(pa.array([0] * 100_000), ["x" * 100_000])
    pq.write_table(pa.table({"x": text}), repeated := io.BytesIO(), store_schema=False)
    files = {
        "200 times its size": with_sheet(lambda xml: xml + b" " * 101_000_000),
        "200 times its size. If": gzip.compress(b"1\n" * 500_000) * 110,
        "20,000,000 cells": with_sheet(lambda xml: xml.replace(b"</sheetData>", far)),
        "50,000 columns": b"x," * 60_000 + b"\n1" + b",1" * 60_000,
        "500,000,000 cells": b"".join(b"x%d," % n for n in range(600)) + b"\n1,1" * 1_000_000,
        "100,000,000 rows": start
        + b"\x16\xf2\xc0\x81\x80\x7f"
        + end
        + footer.to_bytes(4, "little")
        + b"PAR1",
        "2 GB. Keep": repeated.getvalue(),
        "2 GB": b"",
    }
    paths = [tmp_path / str(number) for number in range(len(files))]
    for path, content in zip(paths, files.values(), strict=True):
        path.write_bytes(content)
    os.truncate(paths[-1], 3 * 10**9)
    for limit, path in zip(files, paths, strict=True):
        with pytest.raises(ValueError, match=f"limit of {limit}"), memory_capped():
            gd.read_table(path)
