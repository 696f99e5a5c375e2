"""The model of Rajulton and Yashin (1986), which several of the scripts here use."""

import gdsurv as gd

TRUTH = {
    "a0": 0.02,
    "a1": -0.1,
    "b": 0.001,
    "mu0": 0,
    "mu1": 0,
    "mu2": 1,
    "m0": 0.2,
    "gamma0": 0.001,
}
MODEL = gd.DiffusionModel(**TRUTH)
