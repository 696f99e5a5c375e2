"""Other people's readers: finding them, and putting their failures into plain words."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gdsurv.data._sheets._limits import TooLargeError


def library(name: str, kind: str) -> Any:
    """Import what reads a `kind` of file."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Reading this {kind} needs {name.partition('.')[0]}. "
            "Install it, or gdsurv's 'cli' extra."
        ) from error


@contextmanager
def refusing_damage(fault: str, remedy: str = "Save it again, or as CSV.") -> Iterator[None]:
    """Turn whatever a reader raises into a refusal."""
    try:
        with warnings.catch_warnings():
            # They warn of styles and the like, which are not read.
            warnings.simplefilter("ignore")
            yield
    except (TooLargeError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as almost any exception.
        detail = "".join(filter(str.isprintable, str(error)[:200])) or type(error).__name__
        raise ValueError(f"{fault} ({detail}). {remedy}") from error
