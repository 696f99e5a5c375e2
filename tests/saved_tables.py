"""One table as the bytes of each format."""

import gzip
import io
import tempfile
from pathlib import Path

import openpyxl
import pyreadstat

# Twelve simulated lives: as .csv by pandas, as .xls by xlwt, and as .sas7bdat by libreadstat.
COHORT = Path(__file__).parent / "cohorts" / "cohort.csv"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    return book


def saved(book):
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def cells(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def written(write):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, "file"))
        return Path(folder, "file").read_bytes()


def csv(table, **settings):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | settings)


FORMATS = {
    "csv": lambda table: csv(table).encode(),
    "european": lambda table: csv(table, sep=";", decimal=",").encode("cp1252"),
    "gzip": lambda table: gzip.compress(csv(table).encode(), mtime=0),
    "xlsx": lambda table: saved(workbook(data=cells(table))),
    "parquet": lambda table: table.to_parquet(),
    "stata 10": lambda table: written(lambda path: table.to_stata(path, write_index=False)),
    "stata 14": lambda table: written(
        lambda path: table.to_stata(path, write_index=False, version=118)
    ),
    "sas": lambda table: written(lambda path: pyreadstat.write_xport(table, str(path))),
    "spss": lambda table: written(lambda path: pyreadstat.write_sav(table, str(path))),
}
