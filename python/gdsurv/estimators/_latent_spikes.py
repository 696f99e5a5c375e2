"""Telling a latent hazard that surges over the last few events from a proper maximum."""

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._parts import Parts
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._chart import A0, A1, GAMMA0, M0, MU0, MU2, B

_DEGENERATE = "The fit is degenerate: the best hazard found has {}. Fix or bound a1."
SURGE = _DEGENERATE.format("a step, or a spike at the last events")
EARLY_SPIKE = _DEGENERATE.format("a spike at the events at time 0")
_MOST_IN_TAIL = 30


def surges_late(working: Floats, subjects: Parts[Subjects], time_unit: float) -> bool:
    """Say whether Y rests at its unstable equilibrium, to leave it for the last few events."""
    a0, a1 = working[A0], working[A1]
    if not a1 > 0:
        return False
    with np.errstate(all="ignore"):
        offset2 = (working[M0] + a0 / a1) ** 2 + working[GAMMA0] + working[B] / (2 * a1)
        level2 = (a0 / a1) ** 2 + working[MU0] / working[MU2]
        before, last = np.sqrt(offset2 / level2) * np.exp(a1 * _tail(subjects) / time_unit)
    return bool(before < 0.25 and last > max(0.5, 4 * before))


def _tail(subjects: Parts[Subjects]) -> Floats:
    """Return when the last tenth of the events (from 3 to 30) begins, and the last exit."""

    def latest(s: Subjects) -> tuple[Floats, Floats, float]:
        events = np.flatnonzero(s.event)
        last = events[np.argsort(s.exit[events])[-_MOST_IN_TAIL:]]
        times = np.append(s.exit[last], [s.exit.min(), s.exit.max()])
        return times, np.append(s.count[last], [0.0, 0.0]), s.count[events].sum()

    exits, counts, totals = zip(*subjects.each(latest), strict=True)
    order = np.argsort(-(times := np.concatenate(exits)))
    later = np.cumsum(np.concatenate(counts)[order])
    start = np.searchsorted(later, np.clip(sum(totals) / 10, 3, _MOST_IN_TAIL))
    return np.asarray(times[order[[min(start, len(order) - 1), 0]]])
