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


class Timetable(NamedTuple):
    """The general model's coefficients: for k variables, piecewise polynomials in time.

    A piece's polynomials are in ``(t - centre) * per_unit``, by rising power, with at most 13
    terms. Individuals may have their own runs of pieces; every run ends at infinity.
    """

    n_variables: int
    pieces: Floats
    """(pieces, 3) The end, centre and per_unit of each."""
    process: Floats
    """(pieces, terms, k + 2 k k) a0, a1 and b b'."""
    hazard: Floats
    """(pieces, causes, terms, 1 + k + k k) mu0, mu1 and mu2."""
    growth: Floats
    """(causes, 3) theta, level and rate: exp(theta t) (quadratic + level exp(rate t))."""
    has_age_factor: bool
    has_gompertz: bool
    step: float
    """The Euler step, or 0 for the exact scheme."""


class System(NamedTuple):
    """All that the general likelihood depends on."""

    timetable: Timetable
    start: Floats
    """(k + k k,) m0 and gamma0."""
    gauges: Floats
    """(markers, k + 2) Each marker's loading, offset and noise variance."""
    effects: Floats
    """(covariates, causes + 2 k) On each cause's log hazard, on a0 and on m0."""

    @property
    def parameters(self) -> tuple[Floats, ...]:
        """The arrays that have a gradient, in its order."""
        table = self.timetable
        return table.process, table.hazard, table.growth, self.start, self.gauges, self.effects


class Panel(NamedTuple):
    """Like `Histories`, for the general model: rows of any number of markers, on a clock."""

    first_row: Integers
    """(groups + 1,)"""
    facts: Floats
    """(groups, 6, GROUP) The origin, the entry, the cause of exit (0 for none), 1 if the Euler
    point at exit counts, the weight, and the first piece in the timetable."""
    until: Floats
    """(rows, GROUP) The time of the next row, or of exit. Padding holds minus infinity."""
    value: Floats
    """(rows, markers, GROUP) The measurements, or NaN."""
    end_covariates: Floats
    """(groups, 2, covariates, GROUP) Before entry, and at exit."""
    row_covariates: Floats | None
    """(rows, covariates, GROUP) From each row on; None if they never change."""
    row_gauges: Floats | None
    """(rows, markers, k + 2, GROUP) If given, they replace the system's."""


class Starters(NamedTuple):
    """Individuals to move through a timetable. Arrays may be broadcast."""

    time: Floats
    """(n,)"""
    first_piece: Floats
    """(n,)"""
    state: Floats
    """(n, k + k k) The mean and variance of Y."""


class Route(NamedTuple):
    """Where simulated people stop to have Y drawn. Everyone has at least one stop."""

    key: NDArray[np.uint64]
    """(2,)"""
    number: Floats
    """(n,) With the key and the count of stops passed, it fixes a span's random stream."""
    stops_passed: Floats
    """(n,) In earlier calls."""
    entry: Floats
    """(n,)"""
    first_stop: Integers
    """(n + 1,)"""
    stop_time: Floats
    """(stops,)"""
    exposure: Floats
    """(stops, causes + k) On the way to each: relative risks, then what is added to a0."""


OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "less", "less_equal", "where"),
    *("exp", "expm1", "log", "log1p", "sqrt", "exp_mean", "log_mean", "mills", "gamma_tail"),
    "call",
)
"""What a `Program` can do, by number. "gamma_tail" fills four registers in a row."""


class Program(NamedTuple):
    """A formula as operations on registers, each of which holds a block of rows.

    The first registers are the inputs. The values of parameters and constants follow, then
    what depends only on those, then the rest.
    """

    instructions: NDArray[np.int32]
    """(steps, 5) The operation, its result and three operands; the last may be an order."""
    n_shared: int
    """How many of the first steps are the same for all rows."""
    outputs: NDArray[np.int32]
    n_inputs: int
    n_uniform: int
    """How many registers after the inputs are the same for all rows."""
    n_registers: int
    block: int
    """A multiple of `GROUP`."""


class Regression(NamedTuple):
    """Rows with covariates, and how to sum a program's outputs over them."""

    weight: Floats
    """(rows,)"""
    covariates: Floats
    """(covariates, rows) They are used as z = (covariates - centre) / scale."""
    centre: Floats
    scale: Floats
    effects: Floats
    """(covariates,) The log risk is ``effects @ z``."""
    n_plain: int
    """How many of the first outputs are summed as they are."""
    n_linear: int
    """How many of the next are summed times each z."""
    has_square: bool
    """Whether the last is summed times the lower triangle of z z', row by row."""


class Boundary(NamedTuple):
    """Mean health, in units in which it starts at 1 and the noise's variance is the time."""

    b: float
    log_zero: float
    """Without pieces, it is ``1 - exp(b (log t - log_zero))``."""
    edges: Floats = np.zeros(1)
    """(pieces + 1,)"""
    powers: Floats = np.zeros((0, 17))
    """(pieces, 17) Each one's polynomial, in a variable from -1 to 1."""


class HealthSteps(NamedTuple):
    """A grid on which everyone's health moves by a drift and a normal shock."""

    start: float
    time: Floats
    """(steps + 1,)"""
    drift: Floats
    """(steps,)"""
    spread: Floats
    """(steps,) The shock's standard deviation."""
    has_bridge: bool
    key: NDArray[np.uint64]
    """(2,)"""


class ExitTable(NamedTuple):
    """First-exit curves for one b, as Chebyshev series in x and in a; see exit_rows.pyx.

    With phi the normal density of z, the two layers are log(t density / phi) and log((1 -
    survival) / phi) where x < 0, and otherwise log(t hazard) and log(survival / phi).
    """

    b: float
    centre: float
    half: float
    """a lies within this of the centre."""
    edges: Floats
    """(panels + 1,) Of x. No panel has 0 inside it."""
    series: Floats
    """(panels, layers, 16, 16)"""


class Monitor(NamedTuple):
    """The coefficients of k hidden variables Y and p signals X; d is k + p.

    A row holds, flat: the drift of (Y, X) as a (d, k + 1) matrix on (Y, 1); their (d, d) variance
    per unit of time; the hazard as a (k + 1, k + 1) form in (Y, 1); and a (p, k) part of X's
    drift that takes Y as it was at the start of a step.
    """

    n_variables: int
    n_signals: int
    coefficients: Floats
    """(entries, width)"""
    entry: Integers | None
    """Which of them holds over each step; None for the first, always."""
    reach: float
    """The longest span that one power series crosses."""
    n_terms: int
    """Of that series."""


class Tracks(NamedTuple):
    """Subjects' samples. Subject i has `n_rows[i]` rows from `first_row[i]` on."""

    first_row: Integers
    n_rows: Integers
    first_time: Integers
    """Where each one's times start, so that they can share them."""
    time: Floats
    value: Floats
    """(rows, p) X, or NaN."""
    exit: Floats
    """(n,) No earlier than the last row; NaN to stop there."""
    event: Floats
    """(n,) 1 for a death at exit."""
    order: Integers
    """(n,) The subjects by falling `n_rows`."""


class Walkers(NamedTuple):
    """People being simulated on a grid of steps from their entry. The kernel updates them."""

    key: NDArray[np.uint64]
    """(2,)"""
    alive: Integers
    """Who to move; an input."""
    n_steps: Integers
    """(n,) How many each needs to reach censoring; an input."""
    start: Floats
    """(k + k k,) m0 and gamma0; an input."""
    state: Floats
    """(n, 3 + d) The bits of the random stream, the hazard left to bear, Y and X."""
    death: Floats
    """(n,) Since entry; infinite until it happens."""
    signals: Floats
    """(n, samples, p) Left untouched after death."""
    paths: Floats | None
    """(n, samples, k)"""
