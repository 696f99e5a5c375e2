"""Simulating the one-variable model: first everyone's exit, then a replay for what to keep."""

from typing import Any

import numpy as np

import gdcore
from gdcore.layout import PARAMETERS, People, Plan, Records
from gdsurv._memory import check_fits
from gdsurv._typing import Flags, Floats
from gdsurv.models._cohort import Cohort, Measurements
from gdsurv.models._moments import project
from gdsurv.models._recruits import random_keys
from gdsurv.models._schedule import plan_stops
from gdsurv.models._study import IN_CHUNKS, Study

_BYTES_PER_VISIT = 48


def simulate(
    parameters: Floats, study: Study, step: float | None, random_state: Any, n_threads: int
) -> Cohort:
    """Run the study by the Euler scheme of the given step, or exactly if that is None."""
    n = study.n
    life_key, error_key = random_keys(random_state)
    entry, end, origin, path_clock, path_times = study.clock(step)
    if path_times is not None:
        check_fits(8.0 * n * len(path_times), "The paths", IN_CHUNKS)
    if step is not None:
        _refuse_overflow(parameters, step, float(end.max()))
    covariates, risk = np.empty((n, 0)), np.broadcast_to(1.0, n)
    if study.covariates.columns:
        covariates = study.covariates.at(np.arange(n), np.zeros(n, dtype=np.int64), entry, None)
        risk = study.covariates.exposure(covariates, 1)[0][:, 0]

    lead = np.zeros(1) if origin is None else entry - origin
    mean, variance = _state_at_entry(parameters, risk, lead, step, n_threads)
    columns = (np.broadcast_to(values, n) for values in (mean, variance, risk, entry, end))
    people = People(life_key, *columns)
    plan = plan_stops(study.visits, path_clock, people.entry, people.end, step)

    time, died = np.empty(n), np.empty(n, dtype=np.uint8)
    if step is None:
        horizon = None if study.covariates.columns else study.shared_horizon
        gdcore.exact_paths.draw_exits(parameters, people, plan, horizon, time, died, n_threads)
    else:
        start = np.inf if origin is None else origin
        ends = np.broadcast_to(study.end, n)
        gdcore.euler_paths.draw_exits(
            parameters, step, start, people, ends, float(end.max()), time, died, n_threads
        )
    event = died.view(bool)
    records = None
    if study.visits is not None or path_times is not None:
        records = _replay(parameters, people, plan, time, event, step, n_threads)

    measurements = None
    if records is not None and study.visits is not None:
        measurements = _measure(records, study, time, step, error_key, n_threads)
    kept = None if path_times is None else records
    return Cohort(
        time,
        event,
        np.broadcast_to(study.entry, n).copy() if study.report_entry else None,
        path_times,
        None if kept is None else kept.paths,
        None if kept is None else kept.exit_state,
        None,
        measurements,
        dict(zip(study.covariates.columns, covariates.T, strict=True)),
    )


def _refuse_overflow(parameters: Floats, step: float, n_steps: float) -> None:
    """Refuse a Y that outgrows the doubles; where the hazard depends on it, death comes first."""
    a1, mu2 = parameters[PARAMETERS.index("a1")], parameters[PARAMETERS.index("mu2")]
    if mu2 == 0 and n_steps * np.log(max(abs(1 + a1 * step), 1.0)) > 600:
        raise ValueError(f"With a1={a1:g} and step={step:g}, Y overflows. Shorten step or horizon.")


def _state_at_entry(
    parameters: Floats, risk: Floats, lead: Floats, step: float | None, n_threads: int
) -> tuple[Floats, Floats]:
    """Return the mean and variance of Y among those alive `lead` after the origin."""
    m0, gamma0 = (parameters[[PARAMETERS.index(name)]] for name in ("m0", "gamma0"))
    if not lead.any():
        return m0, gamma0
    risk, lead = np.broadcast_arrays(risk[:1] if risk.strides == (0,) else risk, lead)
    if step is None:
        wanted = project(
            parameters, m0, gamma0, risk, lead[:, None], None, ("mean", "variance"), n_threads
        )
        mean, variance = wanted[0][:, 0], wanted[1][:, 0]
    else:
        mean, variance = np.empty(len(lead)), np.empty(len(lead))
        gdcore.euler_paths.survivors(parameters, step, risk, lead, mean, variance, n_threads)
    if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
        raise ValueError("Y overflows between the origin and entry. Check a1 and the time unit.")
    return mean, variance


def _replay(
    parameters: Floats,
    people: People,
    plan: Plan,
    time: Floats,
    event: Flags,
    step: float | None,
    n_threads: int,
) -> Records:
    n = len(time)
    if step is not None:
        time = np.round(time / step)
    first_row = np.zeros(n + 1, dtype=np.int64)
    gdcore.visits.count_attended(plan, time, first_row[1:], n_threads)
    np.cumsum(first_row, out=first_row)
    check_fits(float(_BYTES_PER_VISIT * first_row[-1]), "The visits", IN_CHUNKS)
    paths = np.full((n, len(plan.path_times)), np.nan)
    records = Records(
        first_row, np.empty(first_row[-1]), np.empty(first_row[-1]), paths, np.empty(n)
    )
    if step is None:
        died = event.astype(float)
        gdcore.exact_paths.replay(parameters, people, plan, time, died, records, n_threads)
    else:
        gdcore.euler_paths.replay(parameters, step, people, plan, time, records, n_threads)
    if not np.isfinite(records.exit_state).all():
        raise ValueError("Y overflows before the horizon. Check a1 and the time unit.")
    return records


def _measure(
    records: Records, study: Study, time: Floats, step: float | None, key: Any, n_threads: int
) -> Measurements:
    counts = np.diff(records.first_row)
    person = np.repeat(np.arange(study.n), counts)
    visit_time = records.visit_time
    if step is not None:
        entry = np.broadcast_to(study.entry, study.n)
        # Rounding must not put a visit before entry or after exit.
        visit_time = np.clip(visit_time * step, entry[person], time[person])
    value = records.visit_state
    noise_variance = study.gauges.at(np.zeros(1))[0, 0, -1]
    if noise_variance > 0:
        visit = np.arange(len(person), dtype=float) - records.first_row[person]
        errors = np.empty(len(person))
        gdcore.visits.draw_errors(key, person.astype(float), visit, errors, n_threads)
        value = value + np.sqrt(noise_variance) * errors
    return Measurements(counts, visit_time, {study.markers[0]: value}, {})
