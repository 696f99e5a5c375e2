"""What all pictures share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import importlib.util
from typing import TYPE_CHECKING, Any

import numpy as np

from gdsurv._typing import Floats, Integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GREY = "0.45"
MOST_CURVES = 10
_LONGEST_NAME = 60
# Half as many are finer than a line is wide.
_MOST_STEPS = 1000


def has_matplotlib() -> bool:
    """Say whether it is installed."""
    return importlib.util.find_spec("matplotlib") is not None


def refuse_no_matplotlib() -> None:
    """Raise unless it is installed."""
    if not has_matplotlib():
        raise ImportError(
            "Pictures need matplotlib. Install gdsurv with its 'plot' extra: "
            "pip install 'gdsurv[plot]'."
        )


def panels(n: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """Return a row of axes on a figure that pyplot does not know of, and so needs no screen."""
    refuse_no_matplotlib()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, [_open(figure.add_subplot(1, n, 1 + i)) for i in range(n)]


def canvas(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Label the user's axes, or new ones."""
    if ax is None:
        refuse_no_matplotlib()
        from matplotlib import pyplot

        ax = _open(pyplot.subplots(figsize=(6.0, 4.0), layout="constrained")[1])
    elif not hasattr(ax, "set_xlabel"):
        raise ValueError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _open(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: Any) -> str:
    """Return a user's name as matplotlib will show it: no mathematics, and never left out."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > _LONGEST_NAME:
        text = f"{text[: _LONGEST_NAME // 2]}…{text[1 - _LONGEST_NAME // 2 :]}"
    # A legend skips a label that is empty or begins with an underscore.
    return " " * (text[:1] in ("", "_")) + text.replace("$", r"\$")


def legend(ax: Axes, place: Any = "best", title: str | None = None) -> None:
    """Name whatever has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            edgecolor="none",
            framealpha=0.7,
            fontsize="small",
            loc=place,
            title=title,
            title_fontsize="small",
            alignment="left",
        )


def shade(ax: Axes, x: Floats, band: tuple[Floats, Floats], colour: Any, **style: Any) -> None:
    """Fill a band."""
    ax.fill_between(x, *band, color=colour, alpha=0.16, linewidth=0, **style)


def with_band(name: str, level: float | None) -> str:
    """Say on an axis what its shading means."""
    return name if level is None else f"{name}, with {100 * level:.4g}% band"


def spread_over(n: int, most: int = _MOST_STEPS) -> Integers:
    """Return up to `most` evenly spaced positions among n, with the first and the last."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(np.int64)


def visible_steps(x: Floats, y: Floats) -> Integers:
    """Choose those steps of a monotone curve that a picture can tell apart."""
    if len(x) <= _MOST_STEPS:
        return np.arange(len(x))
    moves = [
        np.diff(np.floor((v - v[0]) / (np.ptp(v) or 1.0) * _MOST_STEPS / 2), prepend=-1.0) != 0
        for v in (x, y)
    ]
    return np.union1d(np.flatnonzero(moves[0] | moves[1]), [len(x) - 1])


def rounded(value: float) -> float:
    """Round down to one significant digit, for a default that is to be read on an axis."""
    unit = 10.0 ** np.floor(np.log10(value))
    return float(f"{np.floor(value / unit + 1e-9) * unit:.1g}")
