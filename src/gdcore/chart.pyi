from gdcore.layout import Floats

def complete(table: Floats) -> None:
    """Fill in a table of shape (1 + parameters, 9), given its first row and first four columns.

    The first row is chart.pyx's `Settings` and each other an `Entry`. Only an effect needs its
    factor and lever given.
    """

def working(table: Floats, x: Floats, parameters: Floats) -> None:
    """Fill `parameters`, (points, parameters), from the coordinates `x`, (points, free).

    Both may be complex arrays viewed as real ones of twice the width.
    """

def working_at(table: Floats, x: Floats, parameters: Floats) -> None:
    """Do the same for one real point."""

def pull_back(table: Floats, x: Floats, step: float, gradient: Floats, slopes: Floats) -> float:
    """Turn a `gradient` by the parameters into `slopes` by `x`, and return their sum of squares."""

def coordinates(table: Floats, points: Floats, scratch: Floats) -> None:
    """Replace working `points`, (points, parameters), by the allowed coordinates that best match.

    Those of fixed parameters mean nothing. `scratch` has room for one point.
    """
