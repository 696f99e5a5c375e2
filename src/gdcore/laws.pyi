from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from gdcore.layout import Floats, Program, Regression

def evaluate(
    program: Program,
    values: Floats,
    inputs: Sequence[Floats],
    registers: Floats,
    call: Callable[[int, int], None],
    results: Floats,
) -> None:
    """Fill `results`, (outputs, rows), from at most 8 `inputs` of shape (rows,), rows >= 1.

    `registers`, (threads, n_registers, block), start at a multiple of 64 bytes. `call(number, n)`
    performs a "call" on their first n rows and must not raise; a program with any takes one thread.
    """

def invert(
    program: Program,
    values: Floats,
    inputs: Sequence[Floats],
    registers: Floats,
    call: Callable[[int, int], None],
    amounts: Floats,
    widths: Floats,
) -> None:
    """Fill `widths`, (rows,), with how long the hazard takes to add up to `amounts`, or infinity.

    The inputs are the start and a guess at the width. The outputs are the integrated hazard
    over that width and the log hazard at its end.
    """

def sum_terms(
    program: Program,
    values: Floats,
    inputs: Sequence[Floats],
    registers: Floats,
    call: Callable[[int, int], None],
    regression: Regression,
) -> Floats:
    """Return the weighted sums that `regression` describes, one after another.

    The program has one more input, after `inputs`: the row's log risk.
    """

def draw_exponentials(words: NDArray[np.uint64], variates: Floats) -> None:
    """Fill `variates`, (people,), with one unit exponential from each person's stream."""
