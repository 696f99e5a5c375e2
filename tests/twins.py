"""Plain, slow versions of the mathematics, which share no code with the package."""

import numpy as np
from scipy import integrate, stats

PAPER = {
    "a0": 0.02,
    "a1": -0.1,
    "b": 0.001,
    "mu0": 0.0,
    "mu1": 0.0,
    "mu2": 1.0,
    "m0": 0.2,
    "gamma0": 0.001,
}
ALL_TERMS = {
    "a0": 0.05,
    "a1": -0.3,
    "b": 0.4,
    "mu0": 0.02,
    "mu1": -0.1,
    "mu2": 0.3,
    "m0": 0.5,
    "gamma0": 0.2,
}


def without(mapping, *names):
    return {name: value for name, value in mapping.items() if name not in names}


def rates(p, risk, m, gamma):
    """dm/dt, dgamma/dt and the observed hazard."""
    return (
        p["a0"] + p["a1"] * m - risk * gamma * (p["mu1"] + 2 * p["mu2"] * m),
        2 * p["a1"] * gamma + p["b"] ** 2 - 2 * risk * p["mu2"] * gamma**2,
        risk * (p["mu0"] + p["mu1"] * m + p["mu2"] * (m**2 + gamma)),
    )


def advance(p, risk, m, gamma, span, step=None):
    """Mean, variance and cumulative hazard after `span`; Euler leaves out the last point."""
    if step is not None:
        total = 0.0
        for _ in range(round(span / step)):
            dm, dgamma, hazard = rates(p, risk, m, gamma)
            m, gamma, total = m + step * dm, max(0.0, gamma + step * dgamma), total + step * hazard
        return m, gamma, total
    if span == 0:
        return m, gamma, 0.0
    solution = integrate.solve_ivp(
        lambda t, state: rates(p, risk, state[0], state[1]),
        (0, span),
        [m, gamma, 0.0],
        method="DOP853",
        rtol=1e-12,
        atol=1e-30,
        first_step=span * 1e-6,
    )
    return tuple(solution.y[:, -1])


def subject(p, risk, origin, entry, visits, exit_time, died, step=None):
    """One subject's log-likelihood, and their state after each (time, value) in `visits`."""
    m, gamma, _ = advance(p, risk, p["m0"], p["gamma0"], entry - origin, step)
    total, now, states = 0.0, entry, []
    for time, value in visits:
        m, gamma, hazard = advance(p, risk, m, gamma, time - now, step)
        total, now = total - hazard, time
        if not np.isnan(value):
            spread = gamma + p["noise_variance"]
            total += stats.norm.logpdf(value, m, np.sqrt(spread))
            m, gamma = m + gamma / spread * (value - m), gamma - gamma**2 / spread
        states.append((m, gamma))
    m, gamma, hazard = advance(p, risk, m, gamma, exit_time - now, step)
    at_exit = rates(p, risk, m, gamma)[2]
    if step is not None and (died or exit_time > entry):
        hazard += step * at_exit
    return total - hazard + (np.log(at_exit) if died else 0.0), states


def latent_log_likelihood(p, risk, y, weight=1.0, step=None):
    entry = y["entry"] if "entry" in y.dtype.names else np.zeros(len(y))
    rows = zip(np.broadcast_to(risk, len(y)), entry, y["time"], y["event"], strict=True)
    terms = [subject(p, r, 0.0, start, [], end, died, step)[0] for r, start, end, died in rows]
    return float(np.sum(weight * np.array(terms)))


def concordance(start, stop, event, risk, weight):
    concordant = comparable = 0.0
    for i in np.flatnonzero(event):
        others = (start < stop[i]) & ((stop > stop[i]) | ((stop == stop[i]) & ~event))
        agreement = (np.sign(risk[i] - risk[others]) + 1) / 2
        concordant += weight[i] * weight[others] @ agreement
        comparable += weight[i] * weight[others].sum()
    return concordant / comparable
