"""The general model by plain ODE integration and dense algebra; it shares no code with gdsurv.

A model here is a dict of arrays, or of functions of time, with a list of hazards.
"""

import numpy as np
from scipy import integrate, stats

TWO = {
    "a0": [0.1, -0.05],
    "a1": [[-0.4, 0.1], [-0.2, -0.3]],
    "b": [[0.4, 0.0], [0.1, 0.3]],
    "mu0": 0.05,
    "mu1": [0.04, -0.02],
    "mu2": [[0.08, 0.02], [0.02, 0.1]],
    "m0": [0.5, -0.2],
    "gamma0": [[0.3, 0.1], [0.1, 0.2]],
}
HAZARD = ("mu0", "mu1", "mu2")


def random_hazard(rng, k):
    root = rng.normal(size=(k + 1, k + 1)) * 0.3 / (k + 1)
    matrix = root @ root.T
    return {"mu0": matrix[k, k], "mu1": 2 * matrix[k, :k], "mu2": matrix[:k, :k]}


def random_model(rng, k):
    root = rng.normal(size=(k, k)) / np.sqrt(k)
    b = np.tril(rng.normal(size=(k, k)), -1) * 0.3 / np.sqrt(k) + np.diag(rng.uniform(0.2, 0.6, k))
    return {
        "a0": rng.normal(size=k) * 0.2,
        "a1": rng.normal(size=(k, k)) * 0.4 / np.sqrt(k) - 0.3 * np.eye(k),
        "b": b,
        "m0": rng.normal(size=k),
        "gamma0": root @ root.T + 0.1 * np.eye(k),
    } | random_hazard(rng, k)


def value(coefficient, t, shape):
    result = np.asarray(coefficient(t) if callable(coefficient) else coefficient, dtype=float)
    return np.zeros(shape) if result.size == 1 and not result.any() else result.reshape(shape)


def rates(p, t, m, gamma, risk=1.0, drift=0.0):
    """dm/dt, dgamma/dt and each cause's observed hazard."""
    k = len(m)
    causes = list((p.get("causes") or {None: p}).values())
    mu0, mu1, mu2 = (
        np.array(
            [
                r * value(c.get(name, 0), t, shape)
                for c, r in zip(causes, np.broadcast_to(risk, len(causes)), strict=True)
            ]
        )
        for name, shape in zip(HAZARD, [(), (k,), (k, k)], strict=True)
    )
    a1, b = value(p["a1"], t, (k, k)), value(p["b"], t, (k, k))
    return (
        value(p["a0"], t, k) + drift + a1 @ m - gamma @ (mu1.sum(0) + 2 * mu2.sum(0) @ m),
        a1 @ gamma + gamma @ a1.T + b @ b.T - 2 * gamma @ mu2.sum(0) @ gamma,
        mu0 + mu1 @ m + mu2 @ m @ m + np.trace(mu2 @ gamma, axis1=1, axis2=2),
    )


def advance(p, start, stop, m, gamma, risk=1.0, drift=0.0, step=None, breaks=()):
    """Mean, variance, cumulative hazard, then each cause's incidence and the time lived."""
    k, n_causes = len(m), len(p.get("causes") or [None])
    if step is not None:
        total = 0.0
        for i in range(round((stop - start) / step)):
            dm, dgamma, hazards = rates(p, start + i * step, m, gamma, risk, drift)
            m, gamma, total = m + step * dm, gamma + step * dgamma, total + step * hazards.sum()
        return m, gamma, total, None

    def derivative(t, state, low, high):
        t = np.clip(t, np.nextafter(low, high), np.nextafter(high, low))
        dm, dgamma, hazards = rates(
            p, t, state[:k], state[k : k + k * k].reshape(k, k), risk, drift
        )
        alive = np.exp(-state[k + k * k])
        return np.concatenate([dm, dgamma.ravel(), [hazards.sum()], alive * hazards, [alive]])

    state = np.concatenate([m, gamma.ravel(), np.zeros(n_causes + 2)])
    edges = np.unique([start, stop, *(t for t in breaks if start < t < stop)])
    for span in zip(edges[:-1], edges[1:], strict=True):  # noqa: RUF007
        state = integrate.solve_ivp(
            derivative, span, state, "DOP853", args=span, rtol=1e-12, atol=1e-14
        ).y[:, -1]
    return state[:k], state[k : k + k * k].reshape(k, k), state[k + k * k], state[k + k * k + 1 :]


def start_of(p):
    m = np.atleast_1d(np.array(p["m0"], dtype=float))
    return m, value(p["gamma0"], 0, (len(m), len(m)))


def condition(m, gamma, z, loading, offset, noise):
    seen = ~np.isnan(z)
    if not seen.any():
        return m, gamma, 0.0
    rows, error = loading[seen], (z - offset - loading @ m)[seen]
    spread = rows @ gamma @ rows.T + np.diag(noise[seen])
    gain = gamma @ rows.T @ np.linalg.inv(spread)
    return (
        m + gain @ error,
        gamma - gain @ rows @ gamma,
        stats.multivariate_normal.logpdf(error, cov=spread),
    )


def subject(model_after, gauges_after, origin, entry, times, values, exit_time, cause, **settings):
    """One subject's log-likelihood and filtered states.

    `model_after(n)` gives the model, risks and added drift once n visits are past, and
    `gauges_after(n)` the loading, offset and noise of the next.
    """
    p, risk, drift = model_after(0)
    m, gamma = start_of(p)
    m, gamma = advance(p, origin, entry, m, gamma, risk, drift, **settings)[:2]
    total, now, states = 0.0, entry, []
    for n, (time, z) in enumerate(zip(times, values, strict=True)):
        m, gamma, hazard, _ = advance(p, now, time, m, gamma, risk, drift, **settings)
        m, gamma, density = condition(m, gamma, z, *gauges_after(n))
        total, now = total - hazard + density, time
        states.append((m, gamma))
        if time < exit_time or time == entry:
            p, risk, drift = model_after(n + 1)
    m, gamma, hazard, _ = advance(p, now, exit_time, m, gamma, risk, drift, **settings)
    at_exit = rates(p, exit_time, m, gamma, risk, drift)[2]
    if settings.get("step") and (cause or exit_time > entry):
        hazard += settings["step"] * at_exit.sum()
    return total - hazard + (np.log(at_exit[cause - 1]) if cause else 0.0), states
