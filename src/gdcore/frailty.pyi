from gdcore.layout import Floats

def follow(
    m: float, gamma: float, moves: Floats, amounts: Floats, is_observed: bool, frailty: Floats
) -> None:
    """Fill `frailty`, (steps + 1,), with m^2 + gamma at the edges of the steps.

    `moves`, (3, steps), holds half a step's factor on Y, and the mean and variance that it adds.
    `amounts`, (steps,), integrates the observed hazard or the standard individual's.
    """
