from gdcore.layout import Floats

def project(
    parameters: Floats,
    start_mean: Floats,
    start_variance: Floats,
    risk: Floats,
    durations: Floats,
    step: float,
    n_threads: int,
    mean: Floats | None = None,
    variance: Floats | None = None,
    hazard: Floats | None = None,
    cumulative_hazard: Floats | None = None,
) -> None:
    """Fill the outputs given, (n, times), from starts and risks of shape (n,).

    `step` is 0 for the exact scheme. Otherwise `durations`, (n, times), count steps and must
    not fall along a row. Inputs may be broadcast. A hazard that overflows is infinite.
    """
