"""The bundles of arrays that kernels read. Kernels trust them: callers validate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

GROUP = 8
"""Subjects stored side by side: the widest vector of any build."""

PARAMETERS = ("a0", "a1", "b", "mu0", "mu1", "mu2", "m0", "gamma0", "noise_variance")
"""The order of a parameter array, which holds b squared. Covariate effects follow."""


class Histories(NamedTuple):
    """Subjects in groups of `GROUP`, each a series of rows: measure, then cross a span.

    Short histories are padded with rows that measure nothing and span nothing, and the
    last group with subjects of no weight. Under the Euler scheme, lengths count steps.
    """

    first_row: Integers
    """(groups + 1,) Where each group's rows start."""
    lead: Floats
    """(groups, GROUP) From the origin to entry."""
    value: Floats
    """(rows, GROUP) The measurement, or NaN."""
    span: Floats
    """(rows, GROUP) To the next row, or to exit."""
    covariates: Floats
    """(groups, covariates, GROUP)"""
    outcomes: Floats
    """(3, groups, GROUP) 1 for a death; 1 if the Euler point at exit counts; the weight."""
    step: float
    """The Euler step, or 0 for the exact scheme."""
    most_rows: int
    """In any group."""
    most_steps: int
    """In any lead or span; 0 for the exact scheme."""


class People(NamedTuple):
    """Who to simulate. Arrays have shape (n,), n >= 1, and may be broadcast."""

    key: NDArray[np.uint64]
    """(2,) With a person's number, it fixes their random stream."""
    first_number: int
    mean: Floats
    """Of Y at entry."""
    variance: Floats
    risk: Floats
    entry: Floats
    end: Floats
    """The time of censoring."""


class Plan(NamedTuple):
    """Where each person's state is wanted. Per-person arrays may be broadcast."""

    visit_times: Floats
    """Person i's are ``visit_shift[i] + visit_times[first_visit[i]:visit_stop[i]]``, sorted."""
    first_visit: Floats
    visit_stop: Floats
    visit_shift: Floats
    path_times: Floats
    """Person i's are ``path_times[first_point[i]:]``, sorted."""
    first_point: Floats


class Records(NamedTuple):
    """What a replay writes."""

    first_row: Integers
    """(n + 1,) Where each person's visits start; an input."""
    visit_time: Floats
    visit_state: Floats
    paths: Floats
    """(n, path times) Left untouched before entry and after exit."""
    exit_state: Floats
    """(n,)"""
