from gdcore.layout import Floats, Starters, Timetable

def project(
    timetable: Timetable,
    starters: Starters,
    exposure: Floats,
    durations: Floats,
    enough: float,
    n_threads: int,
    states: Floats | None = None,
    hazards: Floats | None = None,
    cumulative: Floats | None = None,
    integrals: Floats | None = None,
) -> None:
    """Fill the outputs, each (n, times, width), at `durations`, (n, times), sorted in each row.

    `exposure`, (n, causes + k), is each cause's relative risk, then what is added to a0.
    The widths are k + k * k for `states`, causes for `hazards`, 1 for the `cumulative` hazard,
    and causes + 1 for `integrals`: each cumulative incidence, then the time lived.

    An individual is not followed past a cumulative hazard of `enough`, nor where the numbers
    overflow or the steps are too many. The state is then NaN, and the hazards are infinite if
    nobody is left, and otherwise NaN.
    """
