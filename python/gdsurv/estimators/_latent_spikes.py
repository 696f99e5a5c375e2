"""Telling a latent hazard that surges over the last few events from a proper maximum."""

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._chart import A0, A1, GAMMA0, M0, MU0, MU2, B

_DEGENERATE = "The fit is degenerate: the best hazard found has {}. Fix or bound a1."
SURGE = _DEGENERATE.format("a step, or a spike at the last events")
EARLY_SPIKE = _DEGENERATE.format("a spike at the events at time 0")


def surges_late(working: Floats, subjects: Subjects, time_unit: float) -> bool:
    """Say whether Y rests at its unstable equilibrium, to leave it for the last few events."""
    a0, a1 = working[A0], working[A1]
    if not a1 > 0:
        return False
    with np.errstate(all="ignore"):
        offset2 = (working[M0] + a0 / a1) ** 2 + working[GAMMA0] + working[B] / (2 * a1)
        level2 = (a0 / a1) ** 2 + working[MU0] / working[MU2]
        before, last = np.sqrt(offset2 / level2) * np.exp(a1 * _tail(subjects) / time_unit)
    return bool(before < 0.25 and last > max(0.5, 4 * before))


def _tail(subjects: Subjects) -> Floats:
    """Return when the last tenth of the events (from 3 to 30) begins, and the last exit."""
    order = np.argsort(-subjects.exit)
    later = np.cumsum((subjects.count * subjects.event)[order])
    start = min(np.searchsorted(later, np.clip(later[-1] / 10, 3, 30)), len(order) - 1)
    return np.asarray(subjects.exit[order[[start, 0]]])
