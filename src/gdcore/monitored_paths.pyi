from gdcore.layout import Floats, Integers, Monitor, Walkers

def walk(
    monitor: Monitor,
    walkers: Walkers,
    cuts: tuple[Integers, Floats, Floats] | None,
    step: float,
    first_step: int,
    last_step: int,
    n_threads: int,
) -> None:
    """Take the steps from `first_step` to before `last_step`; from 0, first draw Y at entry.

    Coefficients that change have an entry for each cut of a step, scaled by its length. `cuts`
    gives the first entry for each of the living, and within that for each step; and for each
    entry the share of its step at which it ends, which for the last is 1, and how many times it is
    taken, each within the series' reach.
    The last step may pass censoring, so the caller discards what comes after it.
    """
