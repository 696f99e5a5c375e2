import numpy as np
from numpy.typing import NDArray

from gdcore.layout import Floats, Integers

# Each density is a row of `nodes` and `mass`, (densities, points), and of `tracks`, (densities,
# FIELDS). Points are a multiple of 8. `rules` is the struct Rules of density_mesh.pxd.
# `stages`, (4, 5, rows, points), holds the nodes, drift, diffusion and hazard at each quarter of
# a step, for the densities numbered `rows`. `scratch` is (threads, SCRATCH_ROWS * points).

FIELDS: tuple[str, ...]
SCRATCH_ROWS: int

def plan(
    rules: Floats, rows: Integers, tracks: Floats, mass: Floats, stages: Floats, scratch: Floats
) -> None:
    """Given the first stage, choose each step's span, and place the nodes that are not carried."""

def carry(
    rules: Floats,
    rows: Integers,
    tracks: Floats,
    mass: Floats,
    stages: Floats,
    stage: int,
    n_threads: int,
) -> None:
    """Move carried nodes by one Runge-Kutta stage, 0 to 3, whose drift is in that stage's place.

    The first three leave the next trial nodes; the last leaves the nodes at every quarter.
    """

def advance(
    rules: Floats,
    rows: Integers,
    tracks: Floats,
    nodes: Floats,
    mass: Floats,
    stages: Floats,
    scratch: Floats,
) -> None:
    """Take each planned step if it is accurate, choose the next, and renew a mesh that is poor."""

def refit(
    rules: Floats,
    tracks: Floats,
    nodes: Floats,
    log_density: Floats,
    hazard: Floats,
    mass: Floats,
    better: Floats,
    ends: Floats,
    fits: NDArray[np.uint8],
    scratch: Floats,
) -> None:
    """Set `mass` and `tracks` from a log density at the nodes, and flag the meshes that fit it.

    `better`, which may have another number of points, and `ends`, (densities, 2), get the
    meshes to try next.
    """

def interpolate(
    rules: Floats,
    tracks: Floats,
    nodes: Floats,
    mass: Floats,
    at: Floats,
    log_density: Floats,
    scratch: Floats,
) -> None:
    """Fill `log_density` at increasing points `at`, which has one row or one for each density."""

def mean_hazard(hazard: Floats, mass: Floats, means: Floats) -> None:
    """Fill `means`, with NaN where unusable values of `hazard` have mass that matters."""
