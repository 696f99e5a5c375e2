"""A study's file of finished replicates: one line of JSON each, after one that names the study."""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
import json
import numbers
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from gdsurv.saving._values import from_array, to_array
from gdsurv.studies._replicate import Entry, Experiment, Replicate
from gdsurv.studies._settings import Setting

_FORMAT, _VERSION = "gdsurv study", 1
_LONGEST_LISTED = 100
_ANOTHER = "Give this study another checkpoint file."


class Checkpoint:
    """Reading changes nothing; only `appending` does."""

    def __init__(self, path: Any, experiment: Experiment, varied: list[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path = Path(path)
        if not self.path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: its folder does not exist. Create it first.")
        if self.path.exists() and not self.path.is_file():
            self.refuse(f"it is not a file. {_ANOTHER}")
        source = experiment.source
        self._study = _described(
            {
                "model": source.model,
                "estimator": source.estimator,
                "simulate": source.simulate,
                "grid": sorted(varied),
                "profile": sorted(experiment.profile),
                "level": experiment.level,
                "random_state": str(experiment.seed),
            }
        )
        self._header = _line({"format": _FORMAT, "version": _VERSION, "study": self._study})
        self._length = 0

    def refuse(self, fault: str) -> NoReturn:
        """Raise, and leave the file as it is."""
        raise ValueError(f"Cannot resume from {self.path}: {fault}")

    def read(self) -> list[Replicate]:
        """Return the finished replicates. A last line that was cut short is not one."""
        if not self.path.exists():
            return []
        with self.path.open("rb") as file:
            first = file.readline(len(self._header) + 2**20)
            if first != self._header and self._header.startswith(first):
                return []
            self._check_header(first)
            lines = [line for line in file if line.endswith(b"\n")]
        self._length = len(first) + sum(map(len, lines))
        # Two runs at once, or two files joined, repeat the first line.
        skipped = (b"", self._header.strip())
        numbered = enumerate(lines, 2)
        return [self._parse(line, at) for at, line in numbered if line.strip() not in skipped]

    @contextmanager
    def appending(self) -> Iterator[Callable[[Replicate], None]]:
        """Drop what `read` did not take, and yield a function that adds a replicate."""
        with self.path.open("ab", buffering=0) as file:

            def write(line: bytes) -> None:
                size = os.fstat(file.fileno()).st_size
                try:
                    while line:
                        line = line[file.write(line) :]
                except OSError:
                    # As on a full disk: leave only whole lines.
                    file.truncate(size)
                    raise

            length = min(file.tell(), self._length)
            file.truncate(length)
            if length == 0:
                write(self._header)
            yield lambda replicate: write(_line(_as_json(replicate)))

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("format") != _FORMAT or line[-1:] != b"\n":
            self.refuse(f"it is not a gdsurv study's checkpoint. {_ANOTHER}")
        if header.get("version") != _VERSION:
            self.refuse(
                f"its format is version {header.get('version')!r}, and this gdsurv reads version "
                f"{_VERSION}. Upgrade gdsurv."
            )
        stored = header["study"] if isinstance(header.get("study"), dict) else {}
        if changed := [name for name, value in self._study.items() if stored.get(name) != value]:
            self.refuse(f"it holds a study that differs in {' and '.join(changed)}. {_ANOTHER}")

    def _parse(self, line: bytes, number: int) -> Replicate:
        try:
            return _from_json(json.loads(line))
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError):
            self.refuse(f"line {number} is damaged. Delete that line to run its replicate again.")


def _line(value: Any) -> bytes:
    return json.dumps(value, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def _checksum(stored: dict[str, Any]) -> int:
    return zlib.crc32(_line({name: value for name, value in stored.items() if name != "crc32"}))


def _as_json(replicate: Replicate) -> dict[str, Any]:
    stored = {
        "n": replicate.setting.n,
        "grid": replicate.setting.varied,
        "replicate": replicate.number,
        "failure": replicate.failure,
        "log_likelihood": from_array(np.array(replicate.log_likelihood))[0],
        "estimates": [_row(entry) for entry in replicate.entries],
        "warnings": replicate.warnings,
        "release": replicate.release,
    }
    return stored | {"crc32": _checksum(stored)}


def _row(entry: Entry) -> list[Any]:
    figures = np.array([entry.estimate, entry.std_error, entry.lower, entry.upper])
    return [entry.parameter, entry.interval, *from_array(figures), entry.note]


def _from_json(stored: Any) -> Replicate:
    def typed(value: Any, kind: type) -> Any:
        if type(value) is not kind:
            raise TypeError
        return value

    def entry(parameter: Any, interval: Any, *rest: Any) -> Entry:
        estimate, spread, lower, upper = to_array(list(rest[:-1]), (4,), "", finite=False).tolist()
        texts = (typed(parameter, str), typed(interval, str))
        return Entry(*texts, estimate, spread, lower, upper, typed(rest[-1], str))

    if "crc32" in typed(stored, dict) and stored["crc32"] != _checksum(stored):
        raise ValueError
    return Replicate(
        Setting(typed(stored["n"], int), typed(stored["grid"], dict)),
        typed(stored["replicate"], int),
        typed(stored["failure"], str),
        to_array([stored["log_likelihood"]], (), "", finite=False).item(),
        tuple(entry(*row) for row in typed(stored["estimates"], list)),
        tuple(typed(message, str) for message in typed(stored["warnings"], list)),
        typed(stored.get("release", "unknown"), str),
    )


def _described(value: Any) -> Any:
    """Return JSON that is equal for equal arguments, in any process. Functions all look alike."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return from_array(np.array(float(value)))[0]
    if isinstance(value, Mapping):
        # The number of threads changes no result.
        return {str(key): _described(item) for key, item in value.items() if key != "n_threads"}
    if hasattr(value, "columns"):
        return {str(name): _described(np.asarray(value[name])) for name in value.columns}
    if hasattr(value, "__array__"):
        return _described(np.asarray(value).tolist())
    if isinstance(value, list | tuple | range):
        items = [_described(item) for item in value]
        return items if len(items) <= _LONGEST_LISTED else hashlib.sha256(_line(items)).hexdigest()
    if hasattr(value, "get_params") or hasattr(value, "simulate"):
        return {"class": type(value).__name__} | _described(_arguments_of(value))
    # The name of its class may be private, to us or to another package, and change.
    return "function" if callable(value) else "object"


def _arguments_of(value: Any) -> dict[str, Any]:
    """Leave out the defaults, so that a file outlives the addition of an option."""
    if hasattr(value, "get_params"):
        given = value.get_params(deep=False)
    elif dataclasses.is_dataclass(value):
        given = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
    else:
        given = {name: getattr(value, name) for name in ("law", "breaks") if hasattr(value, name)}
        given |= getattr(value, "params", {})
    defaults = {name: p.default for name, p in inspect.signature(type(value)).parameters.items()}
    return {
        name: item
        for name, item in given.items()
        if defaults.get(name, inspect.Parameter.empty) is inspect.Parameter.empty
        or _described(item) != _described(defaults[name])
    }
