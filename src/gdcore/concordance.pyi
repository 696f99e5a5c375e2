from gdcore.layout import Floats, Integers

def count_pairs(
    change_rank: Integers,
    change_weight: Floats,
    changes_before: Integers,
    tie_start: Integers,
    tie_stop: Integers,
    event_weight: Floats,
    tree: Floats,
) -> tuple[float, float]:
    """Return the weight of concordant pairs, ties counting half, and of all pairs.

    The risk set changes by `change_weight` at risk rank `change_rank`, in time order. Event i
    meets it after `changes_before[i]` changes, and ties with ranks from `tie_start[i]` up to
    `tie_stop[i]`. `tree` is zeros of shape (ranks + 1,).
    """
