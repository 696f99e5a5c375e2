"""Pictures, for which the command line needs matplotlib."""

import importlib.util
from pathlib import Path
from typing import Any

from gdsurv.data._files import write_whole


def has_matplotlib() -> bool:
    """Say whether it is installed."""
    return importlib.util.find_spec("matplotlib") is not None


def refuse_no_matplotlib() -> None:
    """Raise unless it is installed."""
    if not has_matplotlib():
        raise ValueError("This draws a plot. Install gdsurv with its 'cli' extra, or matplotlib.")


def write_figure(figure: Any, path: Path) -> None:
    """Write it in the format that the path's suffix names."""
    kind = path.suffix[1:].lower() or "png"
    write_whole(path, lambda target: figure.savefig(target, format=kind, dpi=130))
