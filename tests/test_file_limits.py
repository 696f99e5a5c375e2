"""Damaged and oversized files, and output that appears whole or not at all."""

import gzip
import io
import os
import random
import subprocess
import sys
import warnings
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gdsurv as gd
from saved_tables import FORMATS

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


@pytest.mark.parametrize("form", FORMATS)
def test_mutated_files_are_read_or_refused(tmp_path, run, form):
    draw, path, clean = random.Random(form), tmp_path / "data", FORMATS[form](TABLE)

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


CAPPED = """
import resource, sys
import openpyxl, pyarrow.parquet
import gdsurv as gd
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
for path in sys.argv[1:]:
    try:
        gd.read_table(path)
    except ValueError as error:
        print(error)
"""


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
    command = [sys.executable, "-c", CAPPED, *paths]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for limit, line in zip(files, lines, strict=True):
        assert f"limit of {limit}" in line


def test_a_replaced_file_keeps_its_permissions(run, tmp_path):
    (path := tmp_path / "out.csv").touch(0o600)
    before = path.stat().st_mode
    assert run("simulate -n 3 --out", path)[0] == 0
    assert path.stat().st_mode == before


def test_a_failed_write_leaves_the_old_file(run, tmp_path, monkeypatch):
    def fill_the_disk(table, path, **settings):
        path.write_text("id,ti")
        raise OSError("No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
    assert run("simulate -n 3 --out", tmp_path / "out.csv")[0] == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "command", ["predict model.json --times 1", "simulate --coef x=1 --people"]
)
def test_an_input_is_never_overwritten(run, tmp_path, command):
    path = tmp_path / "people.csv"
    path.write_text("x\n1\n")
    assert "--out would overwrite" in run(command, path, "--out", path)[2]
