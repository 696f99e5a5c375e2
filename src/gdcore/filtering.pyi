from gdcore.layout import Floats, Histories

def filter_states(
    parameters: Floats, layout: Histories, mean: Floats, variance: Floats, n_threads: int
) -> None:
    """Fill `mean` and `variance`, shaped like `layout.value`, just after each measurement."""
