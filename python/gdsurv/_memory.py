"""A quick refusal of results that cannot fit in memory."""

import os


def _physical_memory() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return 2.0**40


def check_fits(n_bytes: float, what: str, remedy: str) -> None:
    """Raise if `n_bytes` is more than the machine has."""
    limit = _physical_memory()
    if n_bytes > limit:
        raise ValueError(
            f"{what} would need {n_bytes / 1e9:,.0f} GB, more than the limit of "
            f"{limit / 1e9:,.0f} GB of memory here. {remedy}"
        )
