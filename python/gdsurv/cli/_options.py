"""Options that several commands share, and the small languages of their values."""

import argparse
import re
from typing import Any


def names(text: str) -> list[str]:
    """Parse ``a,b,c``. A comma within square brackets, as in ``a1[0,1]``, separates nothing."""
    return [name.strip() for name in re.split(r",(?![^\[]*\])", text) if name.strip()]


def numbers(text: str) -> list[float]:
    """Parse ``1,5,10``."""
    return [float(item) for item in names(text)]


def visits(text: str) -> float | list[float]:
    """Parse ``5``, an interval, or ``0,5,10``, the times themselves."""
    times = numbers(text)
    return times[0] if len(times) == 1 else times


def assignments(text: str) -> list[tuple[str, float]]:
    """Parse ``a=1,b=2``. A name may itself hold ``=``, as a category's does."""
    try:
        return [
            (name.strip(), float(value)) for name, value in (i.rsplit("=", 1) for i in names(text))
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER,... but got {text!r}") from None


def settings(text: str) -> list[tuple[str, str]]:
    """Parse ``a=1,b=yes``."""
    pairs = [item.rpartition("=")[::2] for item in names(text)]
    if not all(name for name, _ in pairs):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE,... but got {text!r}")
    return [(name.strip(), value.strip()) for name, value in pairs]


def holds(text: str) -> list[tuple[str, float | None]]:
    """Parse ``a=1,b=free``."""
    freed = [item for item in names(text) if item.endswith("=free")]
    held = assignments(",".join(item for item in names(text) if item not in freed))
    return [*held, *((name, None) for name, _ in settings(",".join(freed)))]


def ranges(text: str) -> list[tuple[str, tuple[float | None, float | None]]]:
    """Parse ``a=0:1,b=:5``."""
    parsed = []
    try:
        for item in names(text):
            name, pair = item.rsplit("=", 1)
            low, high = (float(end) if end.strip() else None for end in pair.split(":"))
            parsed.append((name.strip(), (low, high)))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=LOW:HIGH,... but got {text!r}") from None
    return parsed


def trends(text: str) -> list[tuple[str, Any]]:
    """Parse ``a0=linear,mu0=constant:60:70,b=linear:50:90``."""
    parsed: list[tuple[str, Any]] = []
    try:
        for item in names(text):
            name, form = item.split("=")
            kind, *knots = form.split(":")
            parsed.append((name, (kind, list(map(float, knots))) if knots else kind))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=KIND[:TIME...] but got {text!r}") from None
    return parsed


def matrix(text: str) -> list[list[float]]:
    """Parse ``1,0/?,1``: rows between slashes, and a question mark for NaN."""
    try:
        rows = [numbers(row.replace("?", "nan")) for row in text.split("/")]
        if len(set(map(len, rows))) != 1:
            raise ValueError
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected rows such as 1,0/?,1 but got {text!r}"
        ) from None
    return rows


def causes(text: str) -> list[tuple[str, str]]:
    """Parse ``death=2,transplant=1``, or ``2,1`` for causes that go by their values."""
    return [(item.split("=")[0].strip(), item.split("=")[-1].strip()) for item in names(text)]


def origin(text: str) -> str | float:
    """Parse ``entry`` or a time."""
    return text if text == "entry" else float(text)


def add_scheme(parser: argparse.ArgumentParser) -> None:
    """Add the choice of scheme and of threads."""
    parser.add_argument("--scheme", choices=("exact", "euler"), default="exact")
    parser.add_argument("--step", type=float, help="the Euler step")
    add_threads(parser)


def add_threads(parser: argparse.ArgumentParser) -> None:
    """Add the number of threads."""
    parser.add_argument("--threads", type=int, metavar="N", help="default: all that are allowed")
