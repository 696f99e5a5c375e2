"""Which combinations of parameters the data leave open, in sentences."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from gdsurv._typing import Flags, Floats
from gdsurv.inference._delta import Axes
from gdsurv.inference._summary import Estimates

# In coordinates: an error from which an axis is worth explaining, and the move that shows it.
_LOOSE, _SHOWN = 0.25, 0.1
_SLIGHT = 0.02
# By how the summary's note begins.
TRADES = "not determined: trades"
_FINDINGS = {
    "unbounded": "No finite estimate, because a group has no events",
    "not determined by": "Not determined, since very different values fit about as well",
    TRADES: "Not determined, since they trade off exactly against each other",
    "not determined: cannot": "Cannot be told from 0",
    "on a boundary": "On a boundary",
}


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability:
    """What the data do not determine. Print it to read it.

    Attributes
    ----------
    sentences : tuple of str
        One for each finding.
    undetermined : tuple of str
        The parameters that the summary calls undetermined or unbounded.
    directions : DataFrame of shape (combinations, parameters)
        Each row is a small change, in the parameters' units, that leaves the likelihood about
        as it is. Its label is the parameter to fix if that freedom is to go.
    """

    sentences: tuple[str, ...]
    undetermined: tuple[str, ...]
    directions: pd.DataFrame

    def __repr__(self) -> str:
        lines = (
            textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ")
            for text in self.sentences
        )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(text)}</li>" for text in self.sentences)
        return f"<ul>{items}</ul>"


def account(
    estimates: Estimates, axes: Axes, changes: Floats, conventions: Sequence[str]
) -> Identifiability:
    """Explain the summary's notes. `changes` is (axes, parameters), per error along each axis."""
    names, notes = np.array(estimates.names), estimates.notes
    is_open = np.array([note.startswith(("not determined", "unbounded")) for note in notes], bool)
    is_explained = np.array([note.startswith("not determined by") for note in notes], bool)
    pivots, moves = _combinations(axes, changes, is_explained)
    sentences = [
        _trade(estimates.names, pivot, move) for pivot, move in zip(pivots, moves, strict=True)
    ]
    untold = zip(estimates.names, notes, is_explained & moves.any(axis=0), strict=True)
    left = {name: note for name, note, is_told in untold if not is_told}
    for start, finding in _FINDINGS.items():
        if own := [name for name, note in left.items() if note.startswith(start)]:
            sentences.append(f"{finding}: {', '.join(own)}.")
    if not estimates.converged:
        sentences.append("The search did not converge, so this account may be incomplete.")
    elif set(notes) == {"fixed"}:
        sentences.append("Every parameter is fixed, so nothing was asked of the data.")
    elif not is_open.any():
        others = "other " if sentences else ""
        sentences.append(f"The data determine every {others}free parameter.")
    return Identifiability(
        (*conventions, *sentences),
        tuple(names[is_open].tolist()),
        pd.DataFrame(moves, index=pd.Index(names[pivots], name="fix"), columns=names),
    )


def _combinations(axes: Axes, changes: Floats, is_open: Flags) -> tuple[list[int], Floats]:
    """Choose a parameter for each loose axis, and a move that changes no other chosen one."""
    slopes = changes / axes.errors[:, None]
    reach = np.hypot.reduce(slopes, axis=0, initial=0.0)
    shares = slopes / np.where(reach > 0, reach, 1.0)
    is_loose = axes.errors > _LOOSE
    # How many times its own scale each open parameter's error is, by axis.
    doubt = (shares * axes.errors[:, None] * is_open)[is_loose]
    if not doubt.any():
        return [], np.empty((0, len(reach)))
    triangle, order = linalg.qr(doubt, mode="r", pivoting=True)
    pivots = order[: np.count_nonzero(np.abs(np.diag(triangle)) > _LOOSE)]
    # Of all moves that set those, the ones that lose the least likelihood.
    along = np.linalg.pinv(doubt[:, pivots]) * axes.errors[is_loose]
    along *= _SHOWN / np.linalg.norm(along, axis=1, keepdims=True)
    moves = along @ shares[is_loose]
    moves = np.where(np.abs(moves) > _SLIGHT * _SHOWN, moves, 0.0)
    own = np.arange(len(pivots)), pivots
    moves[own] = (along @ shares[is_loose])[own]
    moves *= reach
    rounded = np.array([float(f"{size:.0e}") for size in moves[own]])
    return pivots.tolist(), moves * (rounded / moves[own])[:, None]


def _trade(names: Sequence[str], pivot: int, move: Floats) -> str:
    others = [
        f"{names[j]} {'rises' if move[j] > 0 else 'falls'} by {abs(move[j]):.2g}"
        for j in np.flatnonzero(move).tolist()
        if j != pivot
    ]
    if not others:
        return f"{names[pivot]} has almost no effect on the fit. Fix it."
    listed = " and ".join(filter(None, [", ".join(others[:-1]), others[-1]]))
    return (
        f"{names[pivot]} can rise by {move[pivot]:.2g}, with almost no loss of fit, if {listed}. "
        f"Fixing {names[pivot]} removes that freedom."
    )
