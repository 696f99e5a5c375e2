from gdcore.layout import Floats, HealthSteps

def draw_exits(steps: HealthSteps, time: Floats, n_threads: int) -> None:
    """Fill `time`, (n,), with NaN for those who outlive the steps, which number a multiple of 8."""

def replay(steps: HealthSteps, time: Floats, paths: Floats, n_threads: int) -> None:
    """Step the same lives again, and fill `paths`, (n, points), with NaN after each `time`."""
