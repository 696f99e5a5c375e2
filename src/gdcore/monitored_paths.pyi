from gdcore.layout import Monitor, Walkers

def walk(
    monitor: Monitor, walkers: Walkers, step: float, first_step: int, last_step: int, n_threads: int
) -> None:
    """Take the steps from `first_step` to before `last_step`; from 0, first draw Y at entry.

    Coefficients that change have an entry for each of the living, and within that for each step.
    The last step may pass censoring, so the caller discards what comes after it.
    """
