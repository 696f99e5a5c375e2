"""Pictures as files."""

from pathlib import Path
from typing import Any

from gdsurv.data._files import write_whole


def write_figure(figure: Any, path: Path) -> None:
    """Write it in the format that the path's suffix names."""
    kind = path.suffix[1:].lower() or "png"
    write_whole(path, lambda target: figure.savefig(target, format=kind, dpi=130))
