"""The moments of a model with several variables, causes or changing coefficients."""

import numpy as np

from gdsurv._typing import Floats
from gdsurv.models._dynamics import Dynamics
from gdsurv.models._moments import Moments
from gdsurv.models._states import plain
from gdsurv.models._system import Output, mean_and_variance, project_system, starters
from gdsurv.models._timetable import shared_timetable


def system_moments(
    dynamics: Dynamics,
    exposure: Floats,
    shift: Floats,
    origin: float,
    entry: float,
    times: Floats,
    step: float | None,
) -> Moments:
    """Follow those alive at `entry`. `exposure` and `shift` are what covariates do."""
    k, n_causes = dynamics.k, len(dynamics.hazards)
    table = shared_timetable(dynamics, origin, float(times.max(initial=entry)), step)
    state = dynamics.start
    state[:k] += shift
    if entry > origin:
        lead = np.array([entry - origin])
        entered = project_system(table, starters(origin, state), exposure, lead, ["states"], 1)
        state = entered["states"][0, 0]
    wanted: list[Output] = ["states", "cumulative"]
    if dynamics.causes:
        wanted.append("integrals")
    result = project_system(table, starters(entry, state), exposure, times - entry, wanted, 1)
    mean, variance = mean_and_variance(result["states"][0], k)

    # From the functions themselves, which settles the side of a jump at one of the times.
    with np.errstate(all="ignore"):
        second = (variance + mean[:, :, None] * mean[:, None, :]).reshape(len(times), k * k)
        powers = np.hstack([np.ones((len(times), 1)), mean, second])
        mu = dynamics.sample(times)[:, k + 2 * k * k :].reshape(len(times), n_causes, 1 + k + k * k)
        terms = np.where(mu == 0, 0.0, mu * powers[:, None, :])
        hazards = np.maximum(terms.sum(axis=2), 0.0) * exposure[:n_causes]
    return Moments(
        times,
        plain(mean),
        plain(variance, 2),
        hazards.sum(axis=1),
        result["cumulative"][0, :, 0],
        hazards if dynamics.causes else None,
        result["integrals"][0, :, :-1] if dynamics.causes else None,
    )
