from gdcore.layout import Boundary, Floats

def solve(boundary: Boundary, start: float, until: float, room: int) -> tuple[Floats, float]:
    """Return panels that cover log times up to `until`, and the log time where they lose accuracy.

    Nobody leaves before the log time `start`; with pieces, before the end of the first. There are
    no panels if more than `room` are needed. exit_integrals.pxd defines q and j.
    """

def evaluate(solution: Floats, log_times: Floats, results: Floats) -> None:
    """Fill `results`, (2, times), with q and log j. Outside the panels they are constant."""
