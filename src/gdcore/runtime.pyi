def processor_supports() -> dict[str, bool]:
    """Say which instruction sets can run here, narrowest first."""

def has_openmp() -> bool:
    """Say whether the kernels were built with OpenMP."""

def max_threads() -> int:
    """Return OpenMP's current thread limit; 1 without OpenMP."""
