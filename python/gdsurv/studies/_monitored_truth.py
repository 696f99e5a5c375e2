"""Of the many monitored models that give the same data, the one that a fit reports.

The changes that leave the likelihood as it is are those of docs/monitored.md.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv.data._columns import as_list
from gdsurv.data._signals import default_names
from gdsurv.estimators._monitored._parameters import Parameters
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._monitored._coefficients import AXES, Coefficients
from gdsurv.models._validity import hazard_matrix
from gdsurv.studies._factors import lower_triangular

Arrays = dict[str, Floats]
_OFF_THE_RIDGE = ("A0", "A1", "B", "mu1", "mu2", "m0")
_ROUNDING = 1e-9


def monitored_values(model: Any, estimator: Any, held: Mapping[str, float]) -> dict[str, float]:
    """Return the values that the fit's conventions and what it `held` make unambiguous."""
    own = Coefficients.read({name: getattr(model, name) for name in AXES})
    simulated = list(default_names(own.p))
    signals = list(map(str, as_list(estimator.signals))) or simulated
    if own.varying or estimator.hidden != own.k or sorted(signals) != sorted(simulated):
        return {}
    parameters = Parameters(own.k, own.p)
    true = {name: np.real(value[0]) for name, value in own.constants.items()}
    true = _with_signals(true, [simulated.index(signal) for signal in signals])
    fixed = np.array([held.get(name, np.nan) for name in parameters.names])
    values, known = _as_reported(true, parameters, fixed)
    flat = parameters.flat({name: np.asarray(value)[None] for name, value in values.items()})[0]
    return {parameters.names[i]: float(flat[i]) + 0.0 for i in np.flatnonzero(known)}


def _as_reported(true: Arrays, parameters: Parameters, fixed: Floats) -> tuple[Arrays, Flags]:
    """Return the equivalent model, and flag its known entries. `fixed` is NaN where free."""
    held = {name: np.real(value[0]) for name, value in parameters.arrays(fixed[None]).items()}
    convention = parameters.constraints(None, None, None)
    pins, usual = fixed[convention.fixed], convention.lower[convention.fixed]
    # With more variables than signals some pins are in a0 and a1, which the ridge moves.
    has_few_signals = parameters.k > parameters.p
    is_open = (pins != usual).any() if has_few_signals else np.isnan(pins).any()
    if is_open or (pinned := _pinned(true, held)) is None:
        return true, parameters.members("B")
    everything = np.ones(len(fixed), dtype=bool)
    if _agree(pinned["gamma0"], held["gamma0"]):
        return pinned, everything
    if has_few_signals:
        return pinned, parameters.members("B")
    if _agree(pinned["b2"], held["b2"]):
        return pinned, everything
    shifts = {
        "gamma0": held["gamma0"] - pinned["gamma0"],
        "b2": (pinned["b2"] - held["b2"]) @ pinned["B"].T @ np.linalg.pinv(pinned["A1"].T),
    }
    for name, shift in shifts.items():
        slid = None if np.isnan(shift).any() else _slid(pinned, (shift + shift.T) / 2)
        if slid is not None and _agree(slid[name] - pinned[name], held[name] - pinned[name]):
            return slid, everything
    return pinned, parameters.members(*_OFF_THE_RIDGE)


def _agree(one: Floats, other: Floats) -> bool:
    return bool(np.abs(one - other).max() <= _ROUNDING * np.abs(one).max())


def _with_signals(values: Arrays, order: list[int]) -> Arrays:
    """Reorder the signals, and turn W2 so that B is lower triangular."""
    noise = values["B"][order]
    factor = lower_triangular(noise)
    return values | {
        "A0": values["A0"][order],
        "A1": values["A1"][order],
        "B": factor,
        "b2": values["b2"] @ np.linalg.solve(factor, noise).T,
    }


def _drifts(values: Arrays) -> tuple[Floats, Floats]:
    """Return the convention's variables as ``slope @ Y + level``."""
    slope, level, k = list(values["A1"]), list(values["A0"]), len(values["a0"])
    for i in range(k - len(slope)):
        level.append(slope[i] @ values["a0"])
        slope.append(slope[i] @ values["a1"])
    return np.array(slope[:k]), np.array(level[:k])


def _pinned(values: Arrays, held: Arrays) -> Arrays | None:
    """Return the model in the Y that the held drifts define, if they do define one."""
    slope, level = _drifts(values)
    held_slope, held_level = _drifts({name: np.nan_to_num(v) for name, v in held.items()})
    try:
        turn = np.linalg.solve(held_slope, slope)
        back = np.linalg.inv(turn)
    except np.linalg.LinAlgError:
        return None
    # The new Y is turn @ Y + shift.
    shift = np.linalg.solve(held_slope, level - held_level)
    a1, watch = turn @ values["a1"] @ back, values["A1"] @ back
    mu1, mu2 = values["mu1"] @ back, back.T @ values["mu2"] @ back
    return values | {
        "a0": turn @ values["a0"] - a1 @ shift,
        "a1": a1,
        "b1": lower_triangular(turn @ values["b1"]),
        "b2": turn @ values["b2"],
        "A0": values["A0"] - watch @ shift,
        "A1": watch,
        "mu0": np.maximum(values["mu0"] - mu1 @ shift + shift @ mu2 @ shift, 0.0),
        "mu1": mu1 - 2 * mu2 @ shift,
        "mu2": mu2,
        "m0": turn @ values["m0"] + shift,
        "gamma0": turn @ values["gamma0"] @ turn.T,
    }


def _slid(values: Arrays, shift: Floats) -> Arrays | None:
    """Add to the filter's variance, and return the model that predicts alike, if it is valid."""
    a1, b1, b2, mu2 = (values[name] for name in ("a1", "b1", "b2", "mu2"))
    shared = b2 - np.linalg.solve(values["B"], values["A1"] @ shift).T
    noise = b1 @ b1.T + b2 @ b2.T - (a1 @ shift + shift @ a1.T + 2 * shift @ mu2 @ shift)
    variances, axes = np.linalg.eigh(noise - shared @ shared.T)
    slid = values | {
        "a0": values["a0"] + shift @ values["mu1"],
        "a1": a1 + 2 * shift @ mu2,
        "b1": lower_triangular(axes * np.sqrt(np.abs(variances))),
        "b2": shared,
        "mu0": values["mu0"] - np.trace(mu2 @ shift),
        "gamma0": values["gamma0"] + shift,
    }
    squares = (slid["gamma0"], hazard_matrix(*(slid[name] for name in HAZARD)))
    spectra = (variances, *map(np.linalg.eigvalsh, squares))
    return slid if all(each[0] >= -_ROUNDING * each[-1] for each in spectra) else None
