"""Models for the monitored tests, and slow versions that share no code with the kernels."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, stats

import gdsurv as gd

ONE = gd.MonitoredDiffusionModel(
    a0=0.1, a1=-0.5, b1=0.6, b2=0.3, A1=1.0, B=0.4, mu0=0.05, mu1=0.05, mu2=0.1, m0=0.3, gamma0=0.5
)
SEVERAL = gd.MonitoredDiffusionModel(
    a0=[0.1, 0.0, -0.2],
    a1=[[-0.5, 0.3, 0.0], [-0.2, -1.0, 0.1], [0.0, 0.4, -0.3]],
    b1=[[0.6, 0.0, 0.1], [0.2, 0.8, 0.0], [0.0, -0.1, 0.3]],
    b2=[[0.3, -0.1], [0.0, 0.4], [-0.2, 0.1]],
    A0=[0.2, -0.1],
    A1=[[1.0, 0.5, 0.0], [0.0, -0.7, 0.6]],
    B=[[0.5, 0.2], [-0.1, 0.6]],
    mu0=0.1,
    mu1=[0.1, 0.0, -0.05],
    mu2=[[0.3, 0.05, 0.0], [0.05, 0.1, 0.0], [0.0, 0.0, 0.2]],
    m0=[0.3, 0.0, 0.5],
    gamma0=[[0.5, 0.1, 0.0], [0.1, 0.4, 0.0], [0.0, 0.0, 0.3]],
)
IMMORTAL = {"mu0": 0, "mu1": 0, "mu2": 0}


def arrays(model):
    k, p = np.size(model.m0), np.size(model.A0)
    shapes = {"b2": (k, p), "A0": p, "A1": (p, k), "B": (p, p), "mu0": ()}
    shapes |= dict.fromkeys(("a0", "mu1", "m0"), k)
    shapes |= dict.fromkeys(("a1", "b1", "mu2", "gamma0"), (k, k))
    values = {name: np.reshape(getattr(model, name), shape) for name, shape in shapes.items()}
    return SimpleNamespace(k=k, p=p, **values)


def as_one_process(model):
    """Y and X as the variables of a DiffusionModel, with X starting at 0."""
    c = arrays(model)
    return gd.DiffusionModel(
        a0=np.append(c.a0, c.A0),
        a1=np.pad(np.vstack([c.a1, c.A1]), [(0, 0), (0, c.p)]),
        b=np.block([[c.b1, c.b2], [np.zeros((c.p, c.k)), c.B]]),
        mu0=c.mu0,
        mu1=np.pad(c.mu1, (0, c.p)),
        mu2=np.pad(c.mu2, (0, c.p)),
        m0=np.pad(c.m0, (0, c.p)),
        gamma0=np.pad(c.gamma0, (0, c.p)),
    )


def discrete_kalman(model, times, X):
    """Without mortality, by Van Loan's exponential. X starts at 0 and may have gaps."""
    whole, k = as_one_process(model), np.size(model.m0)
    d = len(whole.m0)
    drift = np.pad(np.column_stack([whole.a1, whole.a0]), [(0, 1), (0, 0)])
    noise = np.pad(whole.b @ whole.b.T, (0, 1))
    generator = np.block([[-drift, noise], [0 * drift, drift.T]])
    m, gamma, total = np.append(whole.m0, 1), np.pad(whole.gamma0, (0, 1)), 0.0
    means, variances = [m[:k]], [gamma[:k, :k]]
    for h, x in zip(np.diff(times), np.reshape(X, (len(times), -1))[1:], strict=True):
        blocks = linalg.expm(h * generator)
        F = blocks[d + 1 :, d + 1 :].T
        m, gamma = F @ m, F @ gamma @ F.T + F @ blocks[: d + 1, d + 1 :]
        if len(seen := k + np.flatnonzero(~np.isnan(x))):
            S, miss = gamma[np.ix_(seen, seen)], x[seen - k] - m[seen]
            total -= (np.linalg.slogdet(2 * np.pi * S)[1] + miss @ np.linalg.solve(S, miss)) / 2
            gain = np.linalg.solve(S, gamma[seen]).T
            m, gamma = m + gain @ miss, gamma - gain @ gamma[seen]
        means.append(m[:k])
        variances.append(gamma[:k, :k])
    return np.squeeze(means), np.squeeze(variances), total


def particles(model, step, X, n):
    """Y's mean, variance and hazard at the end, and the log-likelihood, by weighted Euler paths."""
    c, rng = arrays(model), np.random.default_rng(1)
    Y, log_weight = rng.multivariate_normal(c.m0, c.gamma0, n), np.zeros(n)
    inverse = np.linalg.inv(c.B)

    def hazard():
        return c.mu0 + Y @ c.mu1 + np.einsum("ni,ni->n", Y @ c.mu2, Y)

    changes = np.diff(np.reshape(X, (len(X), -1)), axis=0)
    for change in changes:
        dW2 = (change - (c.A0 + Y @ c.A1.T) * step) @ inverse.T
        log_weight -= np.einsum("ni,ni->n", dW2, dW2) / (2 * step) + hazard() * step
        dW1 = rng.standard_normal(Y.shape) * np.sqrt(step)
        Y = Y + (c.a0 + Y @ c.a1.T) * step + dW1 @ c.b1.T + dW2 @ c.b2.T
    weight = np.exp(log_weight - log_weight.max())
    peak = stats.multivariate_normal(cov=c.B @ c.B.T * step).logpdf(np.zeros(c.p))
    return SimpleNamespace(
        mean=np.average(Y, axis=0, weights=weight),
        variance=np.cov(Y.T, aweights=weight),
        hazard=np.average(hazard(), weights=weight),
        log_likelihood=np.log(weight.mean()) + log_weight.max() + len(changes) * peak,
        n_effective=weight.sum() ** 2 / (weight**2).sum(),
    )
