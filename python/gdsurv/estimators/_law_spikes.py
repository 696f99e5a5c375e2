"""Telling a law's hazard that surges at a few events from a proper maximum."""

import numpy as np

from gdsurv.models._laws._baseline import Baseline
from gdsurv.models._laws._scales import Scales

# By how many times the hazard at one end of a window of a few events may exceed its mean there.
_SURGE, _POINT_MASS = 5.0, 100.0
_REMEDY = "Fix or bound a parameter, or choose a simpler law."


def spike(baseline: Baseline, scales: Scales) -> str | None:
    """Explain why a hazard is no proper maximum, if it is not."""

    def surge(window: tuple[float, float], at: float) -> float:
        start, stop = map(np.array, window)
        with np.errstate(all="ignore"):
            mean = baseline.integral_until(start, stop) / (stop - start)
            return float(np.exp(baseline.log_hazard(np.array(at))) / mean)

    # A point mass that is sharper than rounding overflows or vanishes, and its surge is NaN.
    is_tied = scales.are_tied and scales.first < scales.centre
    if is_tied and not surge((scales.first, scales.centre), scales.centre) <= _POINT_MASS:
        return f"The fit is degenerate: all events are at one time, and so is the hazard. {_REMEDY}"
    if not baseline.law.can_spike:
        return None
    early, late = scales.windows
    if surge(late, late[1]) > _SURGE:
        return f"The fit is degenerate: the hazard has a spike at the last events. {_REMEDY}"
    if scales.has_event_at_first and surge(early, early[0]) > _SURGE:
        return f"The fit is degenerate: the hazard has a spike at time {early[0]:g}. {_REMEDY}"
    return None
