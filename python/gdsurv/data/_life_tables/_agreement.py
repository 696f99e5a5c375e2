"""Checking the given columns of a life table against each other.

A value that was not given is NaN, and so is whatever is computed from it. NaN fails every
comparison, so each check applies only where it has its inputs.
"""

from collections.abc import Mapping

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv._warnings import about
from gdsurv.data._life_tables._ages import refuse_ages
from gdsurv.data._life_tables._rounding import last_place

# Publishers compute from digits that they do not print.
_SLACK = 1e-3
# Some graduate qx but not mx, and most take qx at age 0 from births.
_RATE_SLACK, _INFANT_SLACK = 0.05, 0.3


def following(values: Floats) -> Floats:
    """Return the next row's values; the last row has none."""
    return np.append(values[1:], np.nan)


def check_agreement(age: Floats, given: Mapping[str, Floats]) -> None:
    """Refuse values that are impossible, or that contradict each other beyond rounding."""
    n = following(age) - age
    qx, mx, ax, lx, dx, Lx, Tx, ex = (
        given[k] for k in ["qx", "mx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
    )
    unit = {name: last_place(values) for name, values in given.items()}
    # Counts that were rescaled keep the rounding of a radix of 100,000 but no longer show it.
    floor = 1e-5 * np.nanmax(np.concatenate([lx, dx, [0.0]]))
    u_l, u_d, u_L, u_T = (np.maximum(unit[k], floor) for k in ("lx", "dx", "Lx", "Tx"))
    u_q, u_m, u_e = unit["qx"] / 2, unit["mx"] / 2, unit["ex"]

    for name, values in given.items():
        refuse_ages(values < 0, age, f"{name} is negative", "Correct those values.")
    refuse_ages(qx > 1, age, "qx is above 1", "If it is per 1,000 or per 100,000, divide it.")
    refuse_ages(ax > n, age, "ax is longer than the interval", "Give it in the units of age.")
    refuse_ages(following(lx) > lx, age, "lx rises after the row", "Survivors can only fall.")

    def refuse(faulty: Flags, first: str, second: str) -> None:
        fault = f"{first} contradicts {second} by more than rounding"
        refuse_ages(faulty, age, fault, "Correct them, or give only the column that you trust.")

    def differ(left: Floats, right: Floats, rounding: Floats) -> Flags:
        return np.abs(left - right) > rounding + _SLACK * np.abs(right)

    fall = lx - following(lx)
    refuse(differ(dx, fall, u_d + u_l) | (dx > lx + u_d + u_l), "dx", "lx")
    refuse(differ(fall, qx * lx, 1.5 * u_l + 2 * u_q * lx), "qx", "lx")
    # d(x + n) / q(x + n) = (1 - q(x)) d(x) / q(x), cleared of fractions.
    d_next, q_next = following(dx), following(qx)
    q_next[-2:] = np.where(q_next[-2:] == 1, 1.0, np.nan)
    rounding = u_d * (qx + q_next) + 2 * np.maximum(u_q, following(u_q)) * (dx + d_next)
    refuse(differ(d_next * qx, dx * (1 - qx) * q_next, rounding) & np.isnan(lx), "qx", "dx")

    # Deaths at the very start or end of an interval give the least and most qx for one mx.
    if np.isnan(lx).all():
        lx, u_l = np.cumsum(dx[::-1])[::-1], u_d * len(dx)
        if not np.isnan(qx).all() or not np.isnan(mx).all():
            # The last dx may not be everyone who is left.
            lx = np.full_like(lx, np.nan)
    source = "lx" if np.isnan(qx).all() else "qx"
    with np.errstate(all="ignore"):
        if source == "lx":
            qx, u_q = fall / lx, u_l / lx
        slack = np.where(age == 0, _INFANT_SLACK, _RATE_SLACK)
        low, high = n * (mx - u_m).clip(0) * (1 - slack), n * (mx + u_m) * (1 + slack)
        refuse((qx + u_q < low / (1 + low)) | (qx - u_q > high), "mx", source)

    most = n * (lx + u_l) * (1 + _SLACK)
    least = n * (following(lx) - u_l) * (1 - _SLACK)
    refuse((Lx - u_L > most) | (Lx + u_L < least), "Lx", "lx")
    refuse(differ(Tx, ex * lx, u_T + u_e * lx + u_l * ex), "ex", "Tx / lx")
    lived, rounding = Tx - following(Tx), 2 * u_T + np.nan_to_num(u_e * lx + u_l * ex + 0 * ex)
    refuse(differ(lived, Lx, rounding + u_L + 0.01 * Lx), "Tx", "Lx")
    refuse((lived - rounding > most) | (lived + rounding < least), "Tx", "lx")
    # e(x) = time lived in the interval + (1 - q) e(x + n).
    lived = ex - (1 - qx) * following(ex)
    rounding = 2 * u_e + 2 * u_q * (ex + n) + _SLACK * ex
    refuse((lived - rounding > n) | (lived + rounding < n * (1 - qx)), "ex", source)

    # Rates may be graduated, so only the total is held against the counts.
    with np.errstate(divide="ignore"):
        rate = np.where(np.isnan(mx), -np.log1p(-np.where(qx < 1, qx, np.nan)) / n, mx)
    expected = rate * given["exposure"] + 0 * given["deaths"]
    total, observed = np.nansum(expected), given["deaths"][np.isfinite(expected)].sum()
    if abs(total - observed) > 0.2 * total + 5 * np.sqrt(total) + np.nansum(u_m + 0 * expected):
        raise ValueError(
            f"deaths and exposure contradict the rates, which imply {total:,.0f} deaths and not "
            f"{observed:,.0f}. Give the counts or the rates alone."
        )


def check_time_lived(age: Floats, lx: Floats, given: Mapping[str, Floats]) -> None:
    """Hold Lx and Tx against survivors that were derived, and so may be on another radix."""
    if np.isnan(given["lx"]).all() and not np.isnan(np.fmax(given["Lx"], given["Tx"])).all():
        nothing = dict.fromkeys(given, np.full_like(lx, np.nan))
        with about(f"With lx derived on a radix of {lx[0]:,.0f}"):
            check_agreement(age, nothing | {"lx": lx, "Lx": given["Lx"], "Tx": given["Tx"]})
