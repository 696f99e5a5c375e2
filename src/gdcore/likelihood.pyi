from gdcore.layout import Floats, Histories

def log_likelihood(
    parameters: Floats, layout: Histories, total: Floats, each: Floats | None, n_threads: int
) -> None:
    """Fill `total`, (1 + parameters,), with the weighted log-likelihood and its gradient.

    `each`, (1 + parameters, groups * GROUP), gets every subject's own, unweighted.
    """
