"""Integrals of survival over spans of time, for any forecast, by adaptive quadrature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._grid import slack_of
from gdsurv.estimators._curves import Forecast, Passage, Timing
from gdsurv.models._moments import EXTINCT

_DEGREE = 12
_TOLERANCE = 1e-10
_MOST_CELLS = 2_000_000
_NARROWEST = 1e-300
# In one span. A jump in the hazard takes about fifty, but rounding is rough at every scale.
_MOST_HALVINGS = 50_000


def _lobatto() -> tuple[Floats, Floats, Floats, Floats]:
    """Return nodes on [0, 1], weights, the matrix of slopes, and that of the last coefficients."""
    inner = legendre.Legendre.basis(_DEGREE).deriv().roots().real.astype(float)
    nodes = np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]])
    coefficients = np.linalg.inv(legendre.legvander(nodes, _DEGREE))
    slopes = 2 * legendre.legvander(nodes, _DEGREE - 1) @ legendre.legder(coefficients)
    return (nodes + 1) / 2, coefficients[0], slopes, coefficients[-2:]


_NODES, _WEIGHTS, _SLOPES, _LAST = _lobatto()


class _Panels(NamedTuple):
    span: Integers
    low: Floats
    high: Floats
    """Measured from the span's start."""
    is_jump: Flags

    def take(self, at: slice | Flags) -> _Panels:
        return _Panels._make(part[at] for part in self)

    def halved(self) -> _Panels:
        # A hazard that is infinite at the start needs panels that shrink faster.
        middle = np.where(self.low == 0, self.high / 8, (self.low + self.high) / 2)
        low, high = np.append(self.low, middle), np.append(middle, self.high)
        return _Panels(np.tile(self.span, 2), low, high, np.tile(self.is_jump, 2))


def integrate(forecast: Forecast, starts: Floats, widths: Floats) -> Passage:
    """Follow every row through each span. A width may be infinite."""
    return forecast.passage(starts, widths) or _Integration(forecast, starts, widths).run()


def integrate_each(forecast: Forecast, starts: Floats, widths: Floats) -> Passage:
    """Follow each row through one span of its own, which is finite and has no Euler steps."""
    if passage := forecast.passage(starts[:, None], widths[:, None]):
        return passage
    passage = _Integration(_Stretched(forecast, starts, widths), np.zeros(1), np.ones(1)).run()
    return passage._replace(time_lived=passage.time_lived * widths[:, None])


@dataclass(frozen=True, eq=False)
class _Stretched:
    """Each row's own span, as the times from 0 to 1. All integrals start at 0."""

    forecast: Forecast
    starts: Floats
    widths: Floats
    timing = Timing(1.0, 1.0)

    def __len__(self) -> int:
        return len(self.forecast)

    @property
    def n_causes(self) -> int:
        return self.forecast.n_causes

    def between(self, starts: Floats, widths: Floats) -> Floats:
        distinct, at = np.unique(widths, return_inverse=True)
        own = self.widths[:, None] * distinct
        return self.forecast.between(self.starts[:, None], own)[:, :, at]


class _Integration:
    """Panels double in length until nobody is left, and are halved until they are smooth."""

    def __init__(self, forecast: Forecast | _Stretched, starts: Floats, widths: Floats) -> None:
        self.forecast, self.starts, self.widths = forecast, starts, widths
        shape = (len(forecast), len(starts))
        self.lived, self.cumulative = np.zeros(shape), np.zeros(shape)
        self.exits = np.zeros((len(forecast), forecast.n_causes, len(starts)))
        # Survival only falls, so t S(t) at any t is no more than the time lived.
        self.least_lived = np.zeros(shape)
        self.halvings = np.zeros(len(starts), dtype=np.int64)

    def run(self) -> Passage:
        unit, reach, kinks, _ = self.forecast.timing
        ends = np.where(self.widths < np.inf, self.widths, reach)
        edges, active = np.array([0.0, unit]), np.flatnonzero(self.widths > 0)
        while len(active):
            before = self.cumulative[:, active]
            self._refine(self._panels(active, edges, ends))
            reached, now = np.minimum(edges[-1], ends[active]), self.cumulative[:, active]
            left = np.exp(-now)
            is_over = (now > 36) & (left * reached <= 1e-15 * self.least_lived[:, active])
            is_far = edges[0] > max(1e6 * unit, *kinks, 0.0)
            is_level = (now == before) & is_far & (self.widths[active] == np.inf)
            done = (is_over | is_level).all(axis=0) | (reached == ends[active])
            open_ended = done & (self.widths[active] == np.inf)
            self._add_tail(active[open_ended], reached[open_ended], ~is_over[:, open_ended])
            active = active[~done]
            with np.errstate(over="ignore"):
                edges = edges[-1] * 2.0 ** np.arange(min(2 * len(edges) - 1, 65))
        return Passage(self.lived, self.cumulative, self.exits)

    def _add_tail(self, spans: Integers, reached: Floats, has_tail: Flags) -> None:
        """Add what lies beyond reach, taking survival there for a power of the time."""
        if has_tail.any():
            half = self.forecast.between(self.starts[spans], reached / 2).sum(axis=1)
            now = self.cumulative[:, spans]
            with np.errstate(all="ignore"):
                power = (now - half) / np.log(2)
                tail = np.where(
                    power > 1 + 1e-9, np.exp(np.log(reached) - now) / (power - 1), np.inf
                )
            self.lived[:, spans] += np.where(has_tail, tail, 0.0)

    def _panels(self, active: Integers, edges: Floats, ends: Floats) -> _Panels:
        """Cut each span at `edges`, at the hazard's kinks and around an Euler scheme's jumps."""
        _, _, kinks, steps = self.forecast.timing
        parts = []
        for span in active:
            start, own = self.starts[span], np.minimum(edges, ends[span])
            cuts = [own, np.array(kinks) - start]
            for step in steps:
                count = np.arange(np.floor((start + own[0]) / step), (start + own[-1]) / step + 1)
                cuts += [count * step - start, (count - 2 * slack_of(count)) * step - start]
            points = np.unique(np.clip(np.concatenate(cuts), own[0], own[-1]))
            is_jump = np.zeros(len(points) - 1, dtype=bool)
            for step in steps:
                is_jump |= np.diff(points) / step <= 2.01 * slack_of((start + points[1:]) / step)
            parts.append((np.full(len(is_jump), span), points[:-1], points[1:], is_jump))
        return _Panels._make(map(np.concatenate, zip(*parts, strict=True)))

    def _refine(self, panels: _Panels) -> None:
        size = max(_MOST_CELLS // (self.exits[:, :, 0].size * len(_NODES)), 1)
        pending = [panels]
        while pending:
            panels = pending.pop()
            if len(panels.span) > size:
                pending += [panels.take(slice(size, None)), panels.take(slice(size))]
            elif len(panels.span):
                rough = panels.take(~self._add(panels))
                np.add.at(self.halvings, rough.span, 1)
                if self.halvings[rough.span].max(initial=0) > _MOST_HALVINGS:
                    raise ValueError(
                        "Survival is too irregular to integrate, as when parameters are so "
                        "extreme that rounding swamps it. Check them and their units."
                    )
                pending.append(rough.halved())

    def _add(self, panels: _Panels) -> Flags:
        """Add the panels that are smooth for every row, and say which those were."""
        span, width = panels.span, panels.high - panels.low
        points = panels.low[:, None] + width[:, None] * _NODES
        points[:, -1] = panels.high
        by_cause = self.forecast.between(np.repeat(self.starts[span], len(_NODES)), points.ravel())
        by_cause = by_cause.reshape(len(self.forecast), -1, *points.shape)
        total = by_cause.sum(axis=1)
        survival = np.exp(-total)
        np.maximum.at(self.cumulative.T, span, total[:, :, -1].T)
        np.maximum.at(self.least_lived.T, span, (survival * points).max(axis=2).T)

        roughness = np.abs(survival @ _LAST.T).sum(axis=2)
        # Below this, what looks rough is rounding.
        roughness[roughness < 1e-13 * survival[:, :, 0]] = 0.0
        is_smooth = roughness * width <= _TOLERANCE * self.least_lived[:, span]
        fall = survival[:, :, 0] * -np.expm1(np.minimum(total[:, :, 0], EXTINCT) - total[:, :, -1])
        shares: Floats = np.ones((1, 1, 1))
        if by_cause.shape[1] > 1:
            shares, error = _shares(np.minimum(by_cause, EXTINCT), survival, roughness, panels)
            is_smooth &= np.minimum(error, np.abs(fall)) <= _TOLERANCE / 10
        is_narrow = width <= np.maximum(1e-13 * panels.low, _NARROWEST)
        kept = is_smooth.all(axis=0) | panels.is_jump | is_narrow
        mean = np.where(panels.is_jump, survival[:, :, 0], survival @ _WEIGHTS)
        np.add.at(self.lived.T, span[kept], (mean * width).T[kept])
        np.add.at(self.exits.T, span[kept], (np.maximum(fall, 0.0)[:, None] * shares).T[kept])
        return np.asarray(kept)


def _shares(
    by_cause: Floats, survival: Floats, roughness: Floats, panels: _Panels
) -> tuple[Floats, Floats]:
    """Return each cause's share of a panel's exits, and a bound on the error in its incidence."""
    growth = by_cause - by_cause[..., :1]
    rise = growth[..., -1]
    weighted = np.maximum((growth @ _SLOPES.T * survival[:, None]) @ _WEIGHTS, 0.0)
    # Over a jump or a tiny rise, exits go by the integrated hazards alone.
    is_plain = panels.is_jump | (rise.sum(axis=1) < 1e-7) | (weighted.sum(axis=1) == 0)
    weighted = np.where(is_plain[:, None], np.maximum(rise, 0.0), weighted)
    weighted = np.where(weighted.sum(axis=1, keepdims=True) > 0, weighted, 1.0)
    fall = survival[:, :, 0] - survival[:, :, -1]
    error = roughness * rise.sum(axis=1) + fall * np.abs(growth @ _LAST.T).sum(axis=(1, 3))
    return weighted / weighted.sum(axis=1, keepdims=True), error
