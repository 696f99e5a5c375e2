"""The ``gdsurv`` command."""

import argparse
import functools
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, NoReturn

import gdsurv
from gdsurv.cli import _demo, _fit, _predict, _simulate, _study
from gdsurv.data._messages import rows_of_a_file


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would stop working when a similar flag is added.
        super().__init__(allow_abbrev=False, **settings)
        # argparse before Python 3.14 takes -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def _say(kind: str, message: object) -> None:
    print(f"gdsurv: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


@functools.cache
def _parser() -> _Parser:
    parser = _Parser(prog="gdsurv", description="Survival models driven by a random process.")
    parser.add_argument("--version", action="version", version=f"gdsurv {gdsurv.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (_demo, _fit, _predict, _simulate, _study):
        command.register(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 2, after one line, for bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The locale's encoding may lack the letters of a user's names. Files are UTF-8 anyway.
        encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with warnings.catch_warnings(), rows_of_a_file():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            options = _parser().parse_args(arguments)
            options.run(options)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python must not flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError, ImportError) as error:
        _say("error", error)
        return 2
    except BrokenExecutor:
        _say("error", "A worker process was killed, perhaps for lack of memory. Use fewer --jobs.")
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
