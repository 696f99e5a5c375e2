"""The starting density: finding where it lives, and putting it on a mesh."""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any

import numpy as np

from gdsurv._typing import Floats, Integers
from gdsurv.data._columns import as_number
from gdsurv.models._fokker_planck._densities import Densities, Resolution, on_nodes
from gdsurv.models._fokker_planck._process import STATE_THE_DOMAIN, Term, accepts, call

_FARTHEST = 1e15
_PROBES_AT_ONCE = 12_000
_SKETCH_POINTS = 2048
_SKETCH_DEPTH = 100.0
_NEGLIGIBLE = 25.0
"""In the log of the density, below its peak."""


@cache
def _everywhere() -> Floats:
    """Return numbers of every size and sign: closely spaced ones, and those with three digits."""
    rounded = np.arange(100, 1000) * 10.0 ** np.arange(-12, 10)[:, None]
    sizes = np.union1d(np.geomspace(1 / _FARTHEST, _FARTHEST, 70_000), rounded)
    return np.concatenate([-sizes[::-1], [0.0], sizes])


class Start:
    """A known state, a SciPy distribution, or a function that is proportional to a density."""

    def __init__(self, initial: Any, domain: tuple[float, float]) -> None:
        self._initial, self._domain, self.point = initial, domain, None
        if hasattr(initial, "logpdf"):
            if getattr(initial, "numargs", 0):
                raise ValueError("initial must be a frozen distribution, such as gamma(2).")
            if np.size(initial.logpdf(0.0)) != 1:
                raise ValueError("initial must be one distribution, but its parameters are arrays.")
        elif not callable(initial):
            if hasattr(initial, "pmf"):
                raise ValueError("initial must have a density, but this distribution is discrete.")
            self.point = as_number(initial, "initial, if it is no density,")
            if not domain[0] <= self.point <= domain[1]:
                raise ValueError(f"initial={self.point:g} is outside domain={domain}.")
        elif not accepts(initial, 1):
            raise ValueError("initial must be a number, a distribution or a function of (y).")

    def on_mesh(self, hazard: Term | None, time: float, resolution: Resolution) -> Densities:
        """Return one row, on a mesh that also suits the hazard."""
        low, high = resolution.walls
        if self.point is not None:
            if not low <= self.point <= high:
                raise ValueError(f"initial={self.point:g} is outside y_range. Widen it.")
            result = Densities.at_points(np.array([self.point]), resolution.points)
        else:
            guess = self._sketch
            inside = (low < guess.nodes) & (guess.nodes < high)
            if inside.sum() < 16:
                raise ValueError("The initial density is outside y_range. Widen it.")
            if not inside.all():
                ends = max(low, guess.track["low"][0]), min(high, guess.track["high"][0])
                guess = _bare(guess.nodes[inside], ends)
            result = self._fit(guess, hazard, time, resolution)
            lost = self._sketch.mass[~inside].sum()
            side = "low_contact" if self._sketch.nodes[0, 0] <= low else "high_contact"
            result.track[side] = np.maximum(result.track[side], lost)
        result.track["time"], result.track["log_mass"] = time, 0.0
        return result

    def nodes_at(self, levels: Floats) -> Floats:
        """Return rough quantiles, each of which is a state that has mass."""
        if self.point is not None:
            return np.full(len(levels), self.point)
        below = np.cumsum(self._sketch.mass[0])
        return np.asarray(self._sketch.nodes[0, np.searchsorted(below, levels * below[-1])])

    def _fit(
        self, guess: Densities, hazard: Term | None, time: float, resolution: Resolution
    ) -> Densities:
        def hazards(_: Integers, y: Floats) -> Floats:
            return np.zeros_like(y) if hazard is None else on_nodes(hazard, np.array([time]), y)

        result = guess.refitted(lambda _, y: self._usable_logs(y[0])[None], hazards, resolution)
        if not np.isfinite(result.track["log_mass"][0]):
            raise ValueError("initial is too narrow to resolve. Give a known start as one number.")
        return result

    @cached_property
    def _sketch(self) -> Densities:
        y, logs = self._outline(self._probes())
        if not (logs > -np.inf).any():
            y, logs = self._search_closely(y, logs)
        for _ in range(4):
            # A narrow mode may show only its far tail at first.
            inner = logs[1:-1]
            sharp = (inner >= logs[:-2]) & (inner >= logs[2:])
            peaks = np.flatnonzero(sharp & (inner > np.fmin(logs[:-2], logs[2:]) + 0.1))[:1000]
            near = np.linspace(y[peaks], y[peaks + 2], 200).ravel()
            if not len(near):
                break
            y, first = np.unique(np.append(y, near), return_index=True)
            logs = np.append(logs, self._logs(near))[first]
        logs = self._usable_logs(y, logs)
        alive = np.flatnonzero(logs > -np.inf)
        low, high = self._domain
        weight = logs + np.log(np.abs(y))
        for end, wall in ((0, low), (-1, high)):
            if np.isinf(wall) and abs(y[end]) >= _FARTHEST and weight[end] > weight.max() - 10:
                raise ValueError(
                    f"initial does not fall to zero by y = {y[end]:g}, so it is no density. "
                    + STATE_THE_DOMAIN
                )
        y = y[max(alive[0] - 16, 0) : alive[-1] + 17]
        gaps = y[1] - y[0], y[-1] - y[-2]
        guess = _bare(y, (max(low, y[0] - gaps[0]), min(high, y[-1] + gaps[1])))
        resolution = Resolution(_SKETCH_POINTS, _SKETCH_DEPTH, self._domain)
        result = self._fit(guess, None, 0.0, resolution)
        if hasattr(self._initial, "cdf") and result.track["log_mass"][0] < -0.01:
            raise ValueError(f"initial has mass outside domain={self._domain}. Truncate it.")
        return result

    def _probes(self) -> Floats:
        low, high = self._domain
        parts = [_everywhere()]
        sizes = parts[0][len(parts[0]) // 2 + 1 :]
        if quantile := getattr(self._initial, "ppf", getattr(self._initial, "icdf", None)):
            marks = quantile(np.linspace(0.001, 0.999, 21))
            near = sizes[::50] * (marks[-1] - marks[0])
            parts = [np.linspace(marks[0], marks[-1], 1000), marks[0] - near, marks[-1] + near]
        if np.isfinite(high - low):
            parts.append(np.linspace(low, high, 20_000))
        ends = [end + way * sizes[::10] for end, way in ((low, 1), (high, -1)) if np.isfinite(end)]
        y = np.unique(np.concatenate(parts + ends)) if len(parts + ends) > 1 else parts[0]
        return y[np.searchsorted(y, low, side="right") : np.searchsorted(y, high)]

    def _search_closely(self, y: Floats, logs: Floats) -> tuple[Floats, Floats]:
        """Look for a density that is narrow and far from zero, a power of ten at a time."""
        decade = np.geomspace(1, 10, 500_000)
        for power in sorted(range(-9, 10), key=abs):
            for fine in (decade * 10.0**power, -decade[::-1] * 10.0**power):
                fine = fine[(self._domain[0] < fine) & (fine < self._domain[1])]
                if len(fine) and ((found := self._outline(fine))[1] > -np.inf).any():
                    return found
        self._usable_logs(y, logs)
        raise ValueError(
            "initial is zero wherever it was tried. If it is very narrow, give a frozen "
            "scipy.stats distribution, or one number for a known start."
        )

    def _outline(self, probes: Floats) -> tuple[Floats, Floats]:
        """Return the probes that matter and their logs, by blocks that stay in the cache."""
        blocks = np.array_split(probes, -(-len(probes) // _PROBES_AT_ONCE))
        y, logs = zip(*(_thinned(block, self._logs(block)) for block in blocks), strict=True)
        return np.concatenate(y), np.concatenate(logs)

    def _logs(self, y: Floats) -> Floats:
        """Return the log density, taking NaN for a negative density and none at an exact pole."""
        function = getattr(self._initial, "logpdf", self._initial)
        logs = np.full(len(y), call(function, "initial", len(y), y.copy()), dtype=float)
        if function is self._initial:
            # Most blocks find nothing, and the log of zero is slow.
            logs = np.log(logs) if logs.any() else logs - np.inf
        if np.inf in logs:
            infinite = np.pad(logs == np.inf, 1)
            logs[infinite[1:-1] & ~infinite[:-2] & ~infinite[2:]] = -np.inf
        return logs

    def _usable_logs(self, y: Floats, logs: Floats | None = None) -> Floats:
        """Refuse NaN, unless it only borders on places where the density has died away."""
        logs = self._logs(y) if logs is None else logs
        bad = ~(logs < np.inf)
        if not bad.any():
            return logs
        logs = np.where(bad, -np.inf, logs)
        beside = np.maximum(np.append(logs[1:], -np.inf), np.append(-np.inf, logs[:-1]))
        at = np.argmax(np.where(bad, np.maximum(beside, -1e300), -np.inf))
        if beside[at] >= logs.max() - _NEGLIGIBLE:
            value = np.ravel(getattr(self._initial, "pdf", self._initial)(y[[at]]))[0]
            raise ValueError(
                f"initial is {'NaN' if np.isnan(value) else f'{value:g}'} at state y = {y[at]:g}, "
                f"but a density is a number of zero or more. {STATE_THE_DOMAIN}"
            )
        return logs


def _thinned(y: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """Drop most of the probes where the density is all but level."""
    if logs.max() == -np.inf:
        return np.append(y[:-1:16], y[-1]), np.append(logs[:-1:16], logs[-1])
    steep = (np.abs(np.diff(logs)) > 0.01) | np.diff(np.isfinite(logs)) | np.diff(np.isnan(logs))
    keep = np.append(steep, True)
    keep[1:] |= steep
    keep[::16] = True
    return y[keep], logs[keep]


def _bare(y: Floats, ends: tuple[float, float]) -> Densities:
    """Return a mesh with no density yet, dropping a few nodes to fill whole vectors."""
    spare = len(y) % 8
    nodes = np.delete(y, 1 + 2 * np.arange(spare))[None]
    result = Densities(nodes, np.empty_like(nodes), Densities.at_points(y[:1], 1).tracks)
    result.track["low"], result.track["high"] = ends
    return result
