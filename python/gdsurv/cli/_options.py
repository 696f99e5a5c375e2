"""Options that several commands share, and the small languages of their values."""

import argparse


def names(text: str) -> list[str]:
    """Parse ``a,b,c``."""
    return [name.strip() for name in text.split(",") if name.strip()]


def numbers(text: str) -> list[float]:
    """Parse ``1,5,10``."""
    return [float(item) for item in names(text)]


def assignments(text: str) -> list[tuple[str, float]]:
    """Parse ``a=1,b=2``. A name may itself hold ``=``, as a category's does."""
    try:
        return [
            (name.strip(), float(value)) for name, value in (i.rsplit("=", 1) for i in names(text))
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER,... but got {text!r}") from None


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


def origin(text: str) -> str | float:
    """Parse ``entry`` or a time."""
    return text if text == "entry" else float(text)


def add_scheme(parser: argparse.ArgumentParser) -> None:
    """Add the choice of scheme and of threads."""
    parser.add_argument("--scheme", choices=("exact", "euler"), default="exact")
    parser.add_argument("--step", type=float, help="the Euler step")
    parser.add_argument("--threads", type=int, metavar="N", help="default: all that are allowed")
