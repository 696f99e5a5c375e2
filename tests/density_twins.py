"""Models for the Fokker-Planck solver, and plain NumPy particles to check it against."""

import numpy as np
from scipy import stats

import gdsurv as gd

NONLINEAR = gd.FokkerPlanckModel(
    drift=lambda t, y: 0.3 * np.cos(t) + np.sin(y) - 0.8 * y,
    diffusion=lambda t, y: 0.6 + 0.2 * np.tanh(y),
    hazard=lambda t, y: 0.2 * np.exp(0.8 * y),
    initial=stats.norm(0.5, 0.7),
)


def general(params, **watched):
    """A DiffusionModel's parameters as a FokkerPlanckModel."""

    def at(name, t):
        value = params.get(name, 0)
        return value(t) if callable(value) else value

    def normal(y):
        return np.exp(-((y - params["m0"]) ** 2) / (2 * params["gamma0"]))

    return gd.FokkerPlanckModel(
        lambda t, y: at("a0", t) + at("a1", t) * y,
        lambda t, y: at("b", t),
        lambda t, y: at("mu0", t) + at("mu1", t) * y + at("mu2", t) * y**2,
        normal if params["gamma0"] else params["m0"],
        **watched,
    )


def push(model, y, weight, start, stop, n_steps, rng, *x):
    """Euler steps, with each particle weighted by its chance of surviving them."""
    h = (stop - start) / n_steps
    for t in start + h * np.arange(n_steps):
        noise = model.diffusion(t, y, *x) * np.sqrt(h) * rng.standard_normal(len(y))
        later = y + model.drift(t, y, *x) * h + noise
        weight = weight * np.exp(-h / 2 * (model.hazard(t, y, *x) + model.hazard(t + h, later, *x)))
        y = later
    return y, weight


def weighted_moments(y, weight):
    mean = np.average(y, weights=weight)
    return mean, np.average((y - mean) ** 2, weights=weight)
