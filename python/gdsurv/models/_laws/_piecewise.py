"""A hazard that is constant between given times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv._warnings import warn
from gdsurv.data._columns import as_times
from gdsurv.data._messages import first_few
from gdsurv.data._parts import Parts
from gdsurv.data._spells import Spells
from gdsurv.models._formulas._terms import Term, log, maximum, minimum, term, where
from gdsurv.models._laws._law import NON_NEGATIVE, Axis, Law, Span, Values
from gdsurv.models._laws._scales import Scales

_MOST_BREAKS = 200
_DEFAULT_PIECES, _EVENTS_A_PIECE = 5, 10


@dataclass(frozen=True)
class PiecewiseConstant(Law):
    """The hazard is `rate0` up to and including the first break, then `rate1`, and so on."""

    kinks: tuple[float, ...]
    name = "piecewise_constant"

    def __post_init__(self) -> None:
        names = [f"rate{j}" for j in range(len(self.kinks) + 1)]
        object.__setattr__(self, "parameters", dict.fromkeys(names, NON_NEGATIVE))
        object.__setattr__(self, "special_cases", {"exponential": dict.fromkeys(names[1:])})

    @classmethod
    def read(cls, breaks: Any) -> PiecewiseConstant:
        """Validate a user's breaks."""
        times = as_times(breaks, "breaks")
        if (np.diff(times, prepend=0.0) <= 0).any() or len(times) > _MOST_BREAKS:
            raise ValueError(
                f"breaks must be at most {_MOST_BREAKS} positive times in increasing order, not "
                f"{first_few(times)}. The first piece starts at 0 and the last never ends."
            )
        return cls(tuple(times.tolist()))

    @classmethod
    def for_data(cls, spells: Parts[Spells]) -> PiecewiseConstant:
        """Choose a few pieces that share the events equally."""
        n_events = spells.total(lambda s: s.n_events)
        n_pieces = int(np.clip(n_events // _EVENTS_A_PIECE, 1, _DEFAULT_PIECES))
        shares = np.arange(1, n_pieces) / n_pieces - 1e-9
        breaks = spells.reaching(lambda s: (s.midpoint[s.event], s.weight[s.event]), shares)
        first = spells.extremes(lambda s: s.entry)[0]
        last = spells.extremes(lambda s: s.midpoint[s.event])[1]
        return cls(tuple(np.unique(breaks[(breaks > first) & (breaks < last)]).tolist()))

    def check_exposure(self, spells: Parts[Spells], free: list[str]) -> None:
        """Warn of `free` rates for pieces in which nobody is at risk."""
        breaks = np.array(self.kinks)
        exposure = spells.total(lambda s: s.tallies(breaks, until=s.latest)[1])
        empty = [name for name, time in zip(self.parameters, exposure, strict=True) if time == 0]
        if empty := [name for name in empty if name in free]:
            warn(
                f"Nobody is at risk in the piece of {first_few(empty)}, so the data say nothing "
                "of the hazard there. Remove a break; those at the ends of the data are not needed."
            )

    def _pieces(self, p: Values) -> list[tuple[float, float, Term]]:
        rates = (getattr(p, name) for name in self.parameters)
        return list(zip((-np.inf, *self.kinks), (*self.kinks, np.inf), rates, strict=True))

    def log_hazard(self, t: Term, p: Values) -> Term:
        terms = (where((t > a) & (t <= b), log(rate), 0.0) for a, b, rate in self._pieces(p))
        return sum(terms, term(0.0))

    def integral(self, span: Span, p: Values) -> Term:
        terms = (
            rate * maximum(minimum(span.width, b - span.start) - maximum(a - span.start, 0.0), 0.0)
            for a, b, rate in self._pieces(p)
        )
        return sum(terms, term(0.0))

    def scaled(self, p: Values, log_factor: Any) -> dict[str, Any]:
        return {name: getattr(p, name) * np.exp(log_factor) for name in self.parameters}

    def _guesses(self, s: Scales) -> dict[str, float]:
        rates: Floats = s.rates_between(np.array(self.kinks))
        return dict(zip(self.parameters, rates.tolist(), strict=True))

    def axes(self, s: Scales) -> dict[str, Axis]:
        return {name: Axis(size=rate) for name, rate in self._guesses(s).items()}

    def starts(self, s: Scales) -> list[dict[str, float]]:
        return [self._guesses(s)]
