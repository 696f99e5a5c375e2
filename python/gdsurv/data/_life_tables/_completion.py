"""Deriving the columns of a life table that were not given.

With n the width: qx = n mx / (1 + (n - ax) mx), dx = lx qx, Lx = n lx - (n - ax) dx, Tx is the sum
of Lx from x on, and ex = Tx / lx. A value that was not given is NaN.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import exp1

from gdsurv._typing import Floats
from gdsurv.data._life_tables._ages import Ages, refuse_ages
from gdsurv.data._life_tables._agreement import check_time_lived, following
from gdsurv.data._life_tables._rounding import last_place

_RADIX = 100_000.0
# A rate may be missing once no more than this share of the table is alive.
FEW_SURVIVORS = 0.05
# How many intervals set the trend of the hazard beyond the last age.
_TREND = 5


def complete(ages: Ages, given: Mapping[str, Floats], radix: float | None) -> dict[str, Floats]:
    """Return qx, mx, ax, lx, dx, Lx, Tx and ex, finite throughout."""
    # The last row is worked out as if closed, as the publisher may have left it, and then opened.
    n = np.append(ages.width[:-1], ages.last_width)
    with np.errstate(all="ignore"):
        observed = _first(given["deaths"] / given["exposure"])
        qx, mx = _probabilities(ages.start, n, given, observed)
        lx = _survivors(qx, given, radix or _RADIX)
        check_time_lived(ages.start, lx, given)
        ax = _time_to_death(n, qx, mx, lx, given)
        mx = _first(mx, qx / (n - (n - ax) * qx), 2 / n)
        last_ex = _last_expectancy(ages.start, n, qx, mx, lx, given, observed[-1])

        qx[-1], ax[-1] = 1.0, last_ex
        mx[-1] = given["mx"][-1] if given["mx"][-1] > 0 else 1 / last_ex
        dx = _first(given["dx"], given["lx"] - following(given["lx"]), lx * qx)
        dx[-1] = lx[-1]
        lived = n * (1 - qx) + ax * qx
        Lx = _first(given["Lx"], given["Tx"] - following(given["Tx"]), lx * lived)
        if not np.isclose(Lx[-1], lx[-1] * last_ex, rtol=1e-12, atol=0):
            Lx[-1] = lx[-1] * last_ex
        Lx[-1:] = _first(given["Tx"][-1:], Lx[-1:])
        Tx = _first(given["Tx"], given["ex"] * lx, _sum_from(Lx))
        # This recursion still holds where lx has reached zero.
        ex = lived.copy()
        for at in reversed(range(len(ex) - 1)):
            ex[at] += (1 - qx[at]) * ex[at + 1]
        ex = _first(given["ex"], np.where(Tx > 0, Tx / lx, np.nan), ex)
    scale = 1.0 if radix is None else radix / lx[0]
    counts = {"lx": lx, "dx": dx, "Lx": Lx, "Tx": Tx}
    return {"qx": qx, "mx": mx, "ax": ax, "ex": ex} | {k: v * scale for k, v in counts.items()}


def _first(*choices: Floats) -> Floats:
    """Take, in each row, the first choice that is finite."""
    result = np.full(len(choices[0]), np.nan)
    for choice in reversed(choices):
        result = np.where(np.isfinite(choice), choice, result)
    return result


def _sum_from(values: Floats) -> Floats:
    return np.cumsum(values[::-1])[::-1]


def _probabilities(
    age: Floats, n: Floats, given: Mapping[str, Floats], observed: Floats
) -> tuple[Floats, Floats]:
    """Return qx, and mx where it is known without ax. The last qx is NaN if nothing gives it."""
    lx, dx, ax = given["lx"], given["dx"], given["ax"]
    if np.isnan(lx).all() and np.isnan(given["qx"]).all() and np.isnan(given["mx"]).all():
        lx = _sum_from(dx)
    counted = _first(dx / lx, 1 - following(lx) / lx).clip(0, 1)
    mx = _first(given["mx"], np.where(np.isnan(_first(given["qx"], counted)), observed, np.nan))
    qx = _first(given["qx"], counted, n * mx / (1 + (n - ax) * mx), -np.expm1(-n * mx)).clip(0, 1)
    qx[-1:] = _first(given["qx"][-1:], counted[-1:])

    unknown = np.isnan(qx[:-1])
    if np.isnan(qx).all() and np.isnan(mx).all() and (len(qx) > 1 or not lx[0] > 0):
        raise ValueError("No age has a death rate. Check that the columns are not empty or zero.")
    alive = np.append(1.0, np.cumprod(1 - np.nan_to_num(qx[:-1])))[:-1]
    refuse_ages(
        unknown & (alive > FEW_SURVIVORS) & (given["exposure"][:-1] != 0),
        age,
        "The death rate is missing",
        "Fill in those values, or end the table before them.",
    )
    hazard = _first(mx, -np.log1p(-qx) / n)
    known = np.flatnonzero(np.isfinite(qx) | np.isfinite(mx))
    for at in np.flatnonzero(unknown):
        # A rate of zero from a handful of people would keep the rest alive to the end.
        earlier = known[(known < at) & (hazard[known] != 0)]
        nearest = earlier[-1] if len(earlier) else known[0]
        qx[at] = np.nan_to_num(-np.expm1(-n[at] * hazard[nearest]), nan=1.0)
    return qx, mx


def _survivors(qx: Floats, given: Mapping[str, Floats], radix: float) -> Floats:
    lx, dx = given["lx"].copy(), given["dx"]
    share = np.append(1.0, np.cumprod(1 - qx[:-1]))
    if np.isnan(lx).all() and qx[-1] == 1 and np.isfinite(dx).all():
        lx = _sum_from(dx)
    if np.isnan(lx[0]):
        dying = np.append((share * qx)[:-1], np.nan) + 0 * dx
        implied = np.array([np.nansum(dx + 0 * dying) / np.nansum(dying), radix])
        lx[0] = next(x for x in np.append(lx / share, implied) if np.isfinite(x))
    if not lx[0] > 0:
        raise ValueError("No one is alive at the first age. Check that lx or dx is not all zero.")
    for at in np.flatnonzero(np.isnan(lx)):
        lx[at] = lx[at - 1] * (1 - qx[at - 1])
    return lx


def _time_to_death(
    n: Floats, qx: Floats, mx: Floats, lx: Floats, given: Mapping[str, Floats]
) -> Floats:
    """Return ax from the columns that fix it despite their rounding, else by a constant hazard."""
    Lx = _first(given["Lx"], given["Tx"] - following(given["Tx"]))
    candidates = [
        (
            (Lx - n * following(lx)) / (lx - following(lx)),
            (last_place(Lx) + n * last_place(lx)) / (lx * qx),
        ),
        (
            1 / given["mx"] - n * (1 - qx) / qx,
            last_place(given["mx"]) / mx**2 + n * last_place(qx) / qx**2,
        ),
    ]
    implied = [
        np.where((error < 0.1 * n) & (ax > 0) & (ax < n), ax, np.nan) for ax, error in candidates
    ]
    z = _first(np.where(np.isnan(given["qx"]), n * mx, np.nan), -np.log1p(-qx))
    constant = n * np.where(z < 1e-4, 0.5 - z / 12, 1 / z - 1 / np.expm1(z))
    return _first(given["ax"], *implied, constant, n / 2)


def _last_expectancy(
    age: Floats,
    n: Floats,
    qx: Floats,
    mx: Floats,
    lx: Floats,
    given: Mapping[str, Floats],
    observed: float,
) -> float:
    """Return the life expectancy in the open interval, from the best evidence that there is."""
    last = {name: values[-1] for name, values in given.items()}
    closed = qx[-1] < 1
    for ex in (
        last["ex"],
        last["Tx"] / lx[-1],
        last["Lx"] / (lx[-1] * qx[-1] if closed else lx[-1]),
        1 / last["mx"],
        1 / observed,
        np.nan if closed else last["ax"],
    ):
        if 0 < ex < np.inf:
            return float(ex)
    # A last qx below 1 is that of a closed interval, and so one more point of the trend.
    mx = np.append(mx[:-1], -np.log1p(-qx[-1]) / n[-1])
    rows = np.flatnonzero((mx > 0) & (qx < 1))[-_TREND:]
    if len(rows) == 0 or (qx[:-1] == 1).any():
        return float(n[-1] / 2)
    # A Gompertz hazard h exp(b t) leaves a life of exp(h / b) E1(h / b) / b.
    slope, level = 0.0, np.log(mx[rows[-1]])
    if len(rows) == _TREND:
        trend = np.polyfit(age[rows] + n[rows] / 2 - age[-1], np.log(mx[rows]), 1)
        slope, level = trend if trend[0] > 0 else (slope, level)
    z = np.exp(level) / slope
    return float(np.exp(z) * exp1(z) / slope if 0 < z < 500 else np.exp(-level))
