from gdcore.layout import Floats, Panel, System

def evaluate(
    system: System,
    panel: Panel,
    most_steps: float,
    n_threads: int,
    n_terms: int,
    standardised: bool = False,
    each: Floats | None = None,
    filtered: Floats | None = None,
    smoothed: Floats | None = None,
) -> Floats:
    """Return the weighted log-likelihood, then its gradient unless `n_terms` is 1.

    The gradient is by the entries of ``system.parameters``, in order. With `each`,
    (n_terms, groups * GROUP), every subject's own unweighted terms go there instead.
    `filtered` and `smoothed`, (rows, k + k * k, GROUP), get the state after each row's
    measurements; `smoothed` needs both of the others. A subject with a span of more than
    `most_steps` steps gets NaN. `standardised` promises that Y and the spans are of order 1,
    which the gradient needs, and which allows a faster method for constant coefficients.
    """
