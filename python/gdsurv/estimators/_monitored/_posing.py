"""Whether data can support a fit, and the problem that they then pose."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from gdsurv._typing import Flags
from gdsurv._warnings import warn
from gdsurv.data._estimability import check_enough, refuse_no_events
from gdsurv.data._messages import first_few
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._monitored._parameters import Parameters
from gdsurv.estimators._monitored._problem import MonitoredProblem
from gdsurv.estimators._monitored._scales import Scales, Texture, texture_of
from gdsurv.inference._constraints import Constraints
from gdsurv.models._dynamics import HAZARD


def pose(
    subjects: Subjects,
    signals: Sequence[Hashable],
    event_name: str,
    parameters: Parameters,
    constraints: Constraints,
    is_held: bool,
    n_threads: int,
) -> MonitoredProblem:
    """Check that the data can support a fit, and return the problem."""
    parameters.refuse_impossible(constraints)
    is_free = ~constraints.fixed
    in_hazard = int((is_free & parameters.members(*HAZARD)).sum())
    if in_hazard or len(subjects) == 0:
        refuse_no_events(subjects.event, event_name)
    check_enough(subjects, int(is_free.sum()), in_hazard)
    textures = [texture_of(subjects, j) for j in range(parameters.p)]
    _check_signals(subjects, signals, textures, is_free[np.diag(parameters.index["B"])])
    scales = Scales(subjects, textures, parameters, constraints)
    return MonitoredProblem(subjects, parameters, scales, constraints, is_held, n_threads)


def _check_signals(
    subjects: Subjects, signals: Sequence[Hashable], textures: list[Texture], is_free: Flags
) -> None:
    """Refuse signals whose noise, if it `is_free`, would go to zero; warn of unread ones."""
    for at in np.flatnonzero(is_free).tolist():
        if textures[at].spread == 0:
            raise ValueError(
                f"Signal {signals[at]!r} is constant or changes at a constant rate, so it has no "
                "noise and tells nothing of Y. Leave it out."
            )
        if np.isnan(textures[at].spread):
            warn(
                f"Signal {signals[at]!r} is never read twice for one subject. Only its changes "
                "tell of Y, so its parameters are not determined. Leave it out."
            )
    changes = np.delete(np.diff(subjects.value, axis=0), subjects.first_row[1:-1] - 1, axis=0)
    changes = changes[~np.isnan(changes).any(axis=1)]
    if is_free.all() and len(changes) > len(signals) > 1 and changes.any(axis=0).all():
        changes /= np.linalg.norm(changes, axis=0)
        sizes, directions = np.linalg.eigh(changes.T @ changes)
        is_involved = (np.abs(directions[:, sizes < 1e-12]) > 1e-6).any(axis=1)
        if involved := [name for name, flag in zip(signals, is_involved, strict=True) if flag]:
            raise ValueError(
                f"Signals {first_few(involved, 20)} are collinear: one is "
                "a linear combination of the others. Remove one of them."
            )
