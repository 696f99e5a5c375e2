"""First-exit curves by other routes than gdsurv's."""

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline


def trapezoid_density(c, ell, b, until, n):
    """The equation as it is printed, by the trapezoid rule. Its error goes as step^1.5."""
    t = np.linspace(0, until, n + 1)[1:]
    health, slope = c - (ell * t) ** b, -b * (ell * t) ** b / t
    density = (health - t * slope) / t * stats.norm.pdf(health, scale=np.sqrt(t))
    for i in range(1, n):
        rise, lag = health[i] - health[:i], t[i] - t[:i]
        kernel = (rise / lag - slope[i]) * np.exp(-(rise**2) / lag / 2) / np.sqrt(2 * np.pi * lag)
        density[i] -= t[0] * kernel @ density[:i]
    return np.append(0, density)


def slow_density(c, ell, b, until, n=1200):
    """A spline through it, with two terms of the error taken away."""
    coarse, middle, fine = (trapezoid_density(c, ell, b, until, k * n)[::k] for k in (1, 2, 4))
    first, second = (y + (y - x) / (2**1.5 - 1) for x, y in ((coarse, middle), (middle, fine)))
    return CubicSpline(np.linspace(0, until, n + 1), second + (second - first) / (2**2.5 - 1))


def slow_log_likelihood(c, ell, b, y):
    """For rows that share their parameters."""
    density = slow_density(c, ell, b, y["time"].max(), 600)
    gone = density.antiderivative()
    entry = y["entry"] if "entry" in y.dtype.names else 0.0
    chance = np.where(y["event"], density(y["time"]), 1 - gone(y["time"]))
    return np.log(chance / (1 - gone(entry)))


class Daniels:
    """The curved boundary of Daniels (1969), whose curves the method of images gives."""

    def __init__(self, distance, near, far):
        self.distance, self.near, self.far = distance, near, far

    def _root(self, t):
        with np.errstate(divide="ignore", under="ignore"):
            image = self.far * np.exp(-(self.distance**2) / np.asarray(t, float))
        return image, np.sqrt(self.near**2 / 4 + image)

    def health(self, t):
        return self.distance / 2 - t / self.distance * np.log(self.near / 2 + self._root(t)[1])

    def slope(self, t):
        image, root = self._root(t)
        inner = self.near / 2 + root
        return -np.log(inner) / self.distance - self.distance * image / (2 * t * root * inner)

    def _images(self, t):
        z = (self.health(t) - self.distance * np.arange(3)[:, None]) / np.sqrt(t)
        return np.array([1, -self.near, -self.far]), z

    def survival(self, t):
        weights, z = self._images(t)
        return weights @ stats.norm.cdf(z)

    def density(self, t):
        weights, z = self._images(t)
        return weights @ (z * stats.norm.pdf(z)) / (2 * t)
