"""Each law's textbook cumulative hazard in 60 digits, and a plain likelihood built on SciPy."""

import mpmath as mp
import numpy as np
from scipy import stats

import gdsurv as gd

BREAKS = [40.0, 60.0, 80.0]
# Lifetimes of some decades, so that one cohort suits them all.
TYPICAL = {
    "gompertz": {"alpha": -9.0, "beta": 0.09},
    "makeham": {"alpha": -9.0, "beta": 0.09, "epsilon": 0.004},
    "perks": {"alpha": -9.0, "beta": 0.1},
    "beard": {"alpha": -9.0, "beta": 0.11, "rho": 5.0},
    "makeham_perks": {"alpha": -9.0, "beta": 0.1, "epsilon": 0.004},
    "makeham_beard": {"alpha": -10.0, "beta": 0.13, "epsilon": 0.004, "rho": 6.0},
    "gamma_gompertz": {"alpha": -9.0, "beta": 0.11, "variance": 0.5},
    "siler": {"a1": 0.08, "b1": 0.7, "a2": 0.003, "a3": 1e-4, "b3": 0.09},
    "exponential": {"rate": 0.02},
    "weibull": {"scale": 70.0, "shape": 3.0},
    "pareto": {"rate": 0.05, "decay": 0.03},
    "logistic": {"mu": 60.0, "sigma": 14.0},
    "log_logistic": {"scale": 60.0, "shape": 3.0},
    "normal": {"mu": 60.0, "sigma": 25.0},
    "lognormal": {"mu": 4.0, "sigma": 0.5},
    "inverse_gaussian": {"mean": 60.0, "shape": 200.0},
    "gamma": {"rate": 0.06, "shape": 3.5},
    "generalised_gamma": {"mu": 4.1, "sigma": 0.4, "q": 0.6},
    "piecewise_constant": {"rate0": 0.005, "rate1": 0.02, "rate2": 0.01, "rate3": 0.1},
}


def settings(law):
    return {"breaks": BREAKS} if law == "piecewise_constant" else {}


def model(law, **changes):
    return gd.ParametricModel(law, **settings(law), **TYPICAL[law] | changes)


def _grown(rate, t):
    return mp.expm1(rate * t) / rate if rate else t


def _makeham_beard(t, alpha, beta, epsilon=0, rho=0):
    g0, g = mp.exp(alpha), mp.exp(alpha + beta * t)
    hazard = (epsilon + g) / (1 + rho * g)
    if rho == 0 or beta == 0:
        return (epsilon * t + g0 * _grown(beta, t) if rho == 0 else hazard * t), hazard
    log_ratio = mp.log1p(rho * g0 * mp.expm1(beta * t) / (1 + rho * g0))
    return epsilon * t + (1 / rho - epsilon) * log_ratio / beta, hazard


def _gamma_gompertz(t, alpha, beta, variance):
    plain, hazard = _makeham_beard(t, alpha, beta)
    cumulative = mp.log1p(variance * plain) / variance if variance else plain
    return cumulative, hazard / (1 + variance * plain)


def _from_tails(lower, upper, density):
    return (-mp.log1p(-lower) if lower < 0.5 else -mp.log(upper)), density / upper


def _normal(z):
    return _from_tails(mp.ncdf(z), mp.ncdf(-z), mp.npdf(z))


def _logistic(z):
    return mp.log1p(mp.exp(z)), 1 / (1 + mp.exp(-z))


def _on_the_line(standard):
    def law(t, mu, sigma):
        cumulative, hazard = standard((t - mu) / sigma)
        return cumulative - standard(-mu / sigma)[0], hazard / sigma

    return law


def _of_log_time(standard, t, mu, sigma):
    cumulative, hazard = standard((mp.log(t) - mu) / sigma)
    return cumulative, hazard / (sigma * t)


def _gamma_tails(k, x):
    """Return the lower tail, the upper, and the density of log x."""
    density = mp.exp(k * mp.log(x) - x - mp.loggamma(k))
    if x < k + 1:
        lower = density / k * mp.hyp1f1(1, k + 1, x, maxterms=10**7)
        return lower, 1 - lower, density
    unit = 1 / (x - k + mp.sqrt(x))
    ratio = mp.quad(lambda u: mp.exp(k * u * unit - x * mp.expm1(u * unit)), [0, 4, 16, 200])
    upper = density * unit * ratio
    return 1 - upper, upper, density


def _generalised_gamma(t, mu, sigma, q):
    def standard(w):
        lower, upper, density = _gamma_tails(q**-2, mp.exp(q * w) / q**2)
        return _from_tails(*((lower, upper) if q > 0 else (upper, lower)), abs(q) * density)

    return _of_log_time(standard if q else _normal, t, mu, sigma)


def _gamma(t, rate, shape):
    lower, upper, density = _gamma_tails(shape, rate * t)
    return _from_tails(lower, upper, density / t)


def _inverse_gaussian(t, mean, shape):
    z, root = mp.sqrt(shape / t) * (t / mean - 1), mp.sqrt(shape / t)
    mirror = mp.exp(2 * shape / mean) * mp.ncdf(-z - 2 * root)
    return _from_tails(mp.ncdf(z) + mirror, mp.ncdf(-z) - mirror, root / t * mp.npdf(z))


def _piecewise(t, **rates):
    pieces = list(zip([0, *BREAKS], [*BREAKS, mp.inf], rates.values(), strict=True))
    cumulative = sum(rate * max(min(t, b) - a, 0) for a, b, rate in pieces)
    return cumulative, next(rate for _, b, rate in pieces if t <= b)


_LAWS = {
    **dict.fromkeys(("gompertz", "makeham", "beard", "makeham_beard"), _makeham_beard),
    **dict.fromkeys(("perks", "makeham_perks"), lambda t, **p: _makeham_beard(t, rho=1, **p)),
    "gamma_gompertz": _gamma_gompertz,
    "siler": lambda t, a1, b1, a2, a3, b3: (
        a1 * _grown(-b1, t) + a2 * t + a3 * _grown(b3, t),
        a1 * mp.exp(-b1 * t) + a2 + a3 * mp.exp(b3 * t),
    ),
    "exponential": lambda t, rate: (rate * t, rate),
    "weibull": lambda t, scale, shape: ((t / scale) ** shape, shape / t * (t / scale) ** shape),
    "pareto": lambda t, rate, decay: (
        rate * (mp.log1p(decay * t) / decay if decay else t),
        rate / (1 + decay * t),
    ),
    "logistic": _on_the_line(_logistic),
    "log_logistic": lambda t, scale, shape: _of_log_time(_logistic, t, mp.log(scale), 1 / shape),
    "normal": _on_the_line(_normal),
    "lognormal": lambda t, mu, sigma: _of_log_time(_normal, t, mu, sigma),
    "inverse_gaussian": _inverse_gaussian,
    "gamma": _gamma,
    "generalised_gamma": _generalised_gamma,
    "piecewise_constant": _piecewise,
}


def precise(law, params, times):
    """Return the cumulative hazard and the hazard at positive times."""
    with mp.workdps(60):
        exact = {name: mp.mpf(value) for name, value in params.items()}
        return np.array([[float(x) for x in _LAWS[law](mp.mpf(t), **exact)] for t in times]).T


def _scipy_law(law, p):
    if law == "generalised_gamma":
        k, power = p["q"] ** -2, p["q"] / p["sigma"]
        return stats.gengamma(k, power, scale=np.exp(p["mu"]) / k ** (1 / power))
    return {
        "exponential": lambda rate: stats.expon(scale=1 / rate),
        "weibull": lambda scale, shape: stats.weibull_min(shape, scale=scale),
        "pareto": lambda rate, decay: stats.lomax(rate / decay, scale=1 / decay),
        "logistic": lambda mu, sigma: stats.logistic(mu, sigma),
        "log_logistic": lambda scale, shape: stats.fisk(shape, scale=scale),
        "normal": lambda mu, sigma: stats.norm(mu, sigma),
        "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
        "inverse_gaussian": lambda mean, shape: stats.invgauss(mean / shape, scale=shape),
        "gamma": lambda rate, shape: stats.gamma(shape, scale=1 / rate),
    }[law](**p)


def plain_curves(law, p):
    """Return the cumulative hazard, up to a constant, and the hazard, as functions on arrays."""
    if law == "piecewise_constant":
        rates, edges = np.array(list(p.values())), np.array([0, *BREAKS, np.inf])
        return (
            lambda t: np.clip(t[:, None] - edges[:-1], 0, np.diff(edges)) @ rates,
            lambda t: rates[np.searchsorted(BREAKS, t)],
        )
    if law == "siler":
        terms = ((p["a1"], -p["b1"]), (p["a3"], p["b3"]))
        return (
            lambda t: p["a2"] * t + sum(a * np.expm1(b * t) / b for a, b in terms),
            lambda t: p["a2"] + sum(a * np.exp(b * t) for a, b in terms),
        )
    if "alpha" not in p:
        frozen = _scipy_law(law, p)
        return lambda t: -frozen.logsf(t), lambda t: frozen.pdf(t) / frozen.sf(t)
    beta, epsilon, v = p["beta"], p.get("epsilon", 0), p.get("variance")
    rho, g0 = p.get("rho", 1 if "perks" in law else 0), np.exp(p["alpha"])

    def g(t):
        return g0 * np.exp(beta * t)

    if v:
        return (
            lambda t: np.log1p(v * (g(t) - g0) / beta) / v,
            lambda t: g(t) / (1 + v * (g(t) - g0) / beta),
        )
    return (
        lambda t: (
            epsilon * t + ((1 / rho - epsilon) * np.log1p(rho * g(t)) if rho else g(t)) / beta
        ),
        lambda t: (epsilon + g(t)) / (1 + rho * g(t)),
    )


def row_terms(law, values, X, y):
    """Return each row's log-likelihood. `values` are the law's parameters, then the effects."""
    names = list(TYPICAL[law])
    cumulative, hazard = plain_curves(law, dict(zip(names, values, strict=False)))
    risk = np.exp(np.asarray(X, float) @ values[len(names) :])
    entry = y["entry"] if "entry" in y.dtype.names else np.zeros(len(y))
    lower = y["lower"] if "lower" in y.dtype.names else y["time"]
    chance = -np.expm1(-risk * (cumulative(y["time"]) - cumulative(lower)))
    at_event = np.where(lower < y["time"], chance, risk * hazard(y["time"]))
    return np.log(np.where(y["event"], at_event, 1)) - risk * (
        cumulative(lower) - cumulative(entry)
    )


def cohort(law, n, seed=0):
    """Return X and y with two covariates, censoring, and delayed entry for half of the people."""
    random = np.random.default_rng(seed)
    X = np.column_stack([random.normal(size=n), random.random(n) < 0.4])
    entry = np.where(random.random(n) < 0.5, 0, random.uniform(0, 60, n))
    end = entry + random.uniform(20, 130, n)
    people = model(law).simulate(n, end, seed, covariates=X, coef=[0.3, -0.5], entry=entry)
    return X, people.y


def in_intervals(y, width=7.0):
    """Leave every third event exact, and tell the others only to within visits."""
    lower = y["entry"] + (y["time"] - y["entry"]) // width * width
    vague = y["event"] & (np.arange(len(y)) % 3 > 0)
    upper = np.where(vague, lower + width, np.where(y["event"], y["time"], np.inf))
    return gd.interval_outcome(np.where(vague, lower, y["time"]), upper, y["entry"])
