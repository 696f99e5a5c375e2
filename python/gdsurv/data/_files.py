"""Writing files."""

from __future__ import annotations

import errno
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd


def write_csv(table: pd.DataFrame, path: Path | None) -> None:
    """Write a table to a file or to standard output; a spreadsheet will read its text as text."""
    table = table.set_axis(_inert(pd.Series(table.columns, dtype=object)).tolist(), axis="columns")
    for at, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(at, _inert(table.iloc[:, at]).to_numpy())
    if path is None:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
        write_whole(path, lambda target: table.to_csv(target, sep=delimiter, index=False))


def _inert(column: pd.Series[Any]) -> pd.Series[Any]:
    """Put an apostrophe before text that would be taken for a formula."""
    text = column.astype(str)
    is_formula = text.str.match(r"\s*[=+\-@]") & pd.to_numeric(text, errors="coerce").isna()
    return column.mask(is_formula, "'" + text)


def checked_path(path: Any) -> Path:
    """Refuse a place where no file could be written."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, such as 'fit.html', not be {path!r}.")
    target = Path(path)
    folder = target.resolve().parent
    if target.is_dir():
        raise ValueError(f"Cannot write {target}: it is a folder. Name a file in it.")
    if not folder.is_dir():
        raise ValueError(f"Cannot write {target}: its folder does not exist. Create it first.")
    is_device = target.exists() and not target.is_file()
    if not os.access(target if is_device else folder, os.W_OK):
        raise ValueError(f"Cannot write {target}: permission is denied. Choose another folder.")
    return target


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Write a file that appears whole or not at all."""
    if path.exists() and not path.is_file():
        # A pipe or a device must not be replaced.
        write(path)
        return
    if _is_standard_output(path):
        # Replacing the file that /dev/stdout leads to would lose all else that is printed.
        with tempfile.TemporaryDirectory() as folder:
            write(draft := Path(folder, path.name))
            sys.stdout.flush()
            with draft.open("rb") as source, open(1, "wb", closefd=False) as target:
                shutil.copyfileobj(source, target)
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if path.exists() and not os.access(path, os.W_OK):
        # Replacing it would need only the folder's permission.
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        write(draft := Path(folder, path.name))
        with draft.open("r+b") as file:
            # Otherwise a power cut could keep the new name and lose the contents.
            os.fsync(file.fileno())
        if path.exists():
            copy_permissions(path, draft)
        os.replace(draft, path)


def _is_standard_output(path: Path) -> bool:
    with suppress(OSError):
        return os.path.samestat(path.stat(), os.fstat(1))
    return False


def copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the mode of `old`, and its group and owner as far as this user may."""
    status = old.stat()
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)
    # Some file systems have no modes.
    with suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))
