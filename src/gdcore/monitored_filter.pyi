from gdcore.layout import Floats, Monitor, Tracks

def follow(
    monitor: Monitor,
    tracks: Tracks,
    state: Floats,
    terms: Floats,
    weight: Floats | None,
    outputs: tuple[Floats, Floats, Floats] | None,
    n_threads: int,
) -> Floats | None:
    """Move each subject's `state` through their rows and on to their exit.

    `state`, (n, 1 + p + d + d d), holds the time, each signal's last reading or NaN, and the mean
    and variance of Y and of the signals' changes since then. `terms`, (n, 1), gets the
    log-likelihood; if it is wider, then also its derivatives by the coefficients, which must be
    constant, and by Y's first mean and variance. `outputs` get each row's mean, variance and
    hazard, flat. Coefficients that change have an entry for the step before each row.

    With `weight`, the costly part of the derivatives by the coefficients is left out of `terms`,
    and its weighted sum is returned.
    """
