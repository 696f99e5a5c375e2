"""The one-variable model as a careful user would write it in Numba, on one thread."""

import math

import numba
import numpy as np
from scipy import optimize


@numba.njit(fastmath=True)
def simulate_numba(rng, n, step, horizon):
    """Event times of the 1986 model, by Euler steps."""
    times, n_steps = np.empty(n), round(horizon / step)
    keep, push, shock = 1 - 0.1 * step, 0.02 * step, 0.001 * math.sqrt(step)
    for person in range(n):
        y = 0.2 + math.sqrt(0.001) * rng.standard_normal()
        left, taken = rng.standard_exponential() / step - y * y, 0
        while taken < n_steps:
            y = keep * y + (push + shock * rng.standard_normal())
            left, taken = left - y * y, taken + 1
            if left <= 0:
                break
        times[person] = taken * step
    return times


@numba.njit(error_model="numpy")
def hyperbolics(kappa2, t):
    """(cosh(kappa t) - 1) / kappa^2 and (sinh(kappa t) / kappa - t) / kappa^2."""
    z = kappa2 * t * t
    if z < 0.0025:
        even = 1 / 2 + z * (1 / 24 + z * (1 / 720 + z / 40320))
        return t * t * even, t**3 * (1 / 6 + z * (1 / 120 + z * (1 / 5040 + z / 362880)))
    kappa = math.sqrt(kappa2)
    grown = math.exp(kappa * t)
    return (0.5 * (grown + 1 / grown) - 1) / kappa2, (
        0.5 * (grown - 1 / grown) / kappa - t
    ) / kappa2


@numba.njit(error_model="numpy")
def joint_log_likelihood(p, first_row, visit_time, value, end, event):
    """One marker. p = a0, a1, b, noise sd, m0, sqrt(gamma0), then u, v, w of (u + v Y)^2 + w^2."""
    a0, a1, b, noise_sd, m0, sd0, u, v, w = p
    b2, noise, mu0, mu1, mu2 = b * b, noise_sd**2, u * u + w * w, 2 * u * v, v * v
    kappa2 = a1 * a1 + 2 * b2 * mu2
    kappa, total = math.sqrt(kappa2), 0.0
    pull, tilt = a1 * a0 + b2 * mu1, 2 * mu2 * a0 - a1 * mu1
    for person in range(len(end)):
        m, gamma, stop = m0, sd0 * sd0, first_row[person + 1]
        for row in range(first_row[person], stop):
            miss, spread = value[row] - m, gamma + noise
            total -= 0.5 * (math.log(2 * math.pi * spread) + miss * miss / spread)
            m, gamma = m + gamma / spread * miss, gamma * noise / spread
            span = (visit_time[row + 1] if row + 1 < stop else end[person]) - visit_time[row]
            if not kappa * span < 2000:
                return -1e15
            n_pieces = int(kappa * span / 6) + 1
            t = span / n_pieces
            c2, s3 = hyperbolics(kappa2, t)
            c, s = 1 + kappa2 * c2, t + kappa2 * s3
            minus, plus = s * mu1 - c2 * tilt, s * mu1 + c2 * tilt
            steady = t * (a1 + 2 * mu0) + s3 * (mu1 * pull - a0 * tilt)
            for _ in range(n_pieces):
                z = c - a1 * s + 2 * mu2 * s * gamma
                later = (m - minus * gamma + s * a0 - c2 * pull) / z
                total -= 0.5 * (math.log(z) + steady + later * (2 * mu2 * s * m + plus) + minus * m)
                m, gamma = later, ((c + a1 * s) * gamma + b2 * s) / z
        if event[person]:
            total += math.log(mu0 + mu1 * m + mu2 * (m * m + gamma))
    return total if math.isfinite(total) else -1e15


def fit_joint_numba(*data):
    """The maximum log-likelihood by BFGS on finite differences: one start, no standard errors."""
    mean, sd, n = data[2].mean(), data[2].std(), len(data[3])
    start = np.array([0, -0.05, 0.3 * sd, 0.3 * sd, mean, sd, 0.1, 0.1 / sd, 0.1])
    result = optimize.minimize(lambda p: -joint_log_likelihood(p, *data) / n, start, method="BFGS")
    return -n * result.fun
