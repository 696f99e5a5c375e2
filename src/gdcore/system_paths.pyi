from gdcore.layout import Floats, Route, Starters, Timetable

def walk(
    timetable: Timetable,
    starters: Starters,
    route: Route,
    stop_state: Floats,
    exits: Floats,
    n_threads: int,
) -> None:
    """Draw each person's life as far as their last stop.

    `stop_state`, (stops, k), gets Y at each stop that is reached. `exits`, (n, 2 + k), gets the
    time, the cause (0 for alive at the last stop) and Y; the time is NaN after an overflow.
    """
