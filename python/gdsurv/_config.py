"""What this installation runs on."""

import platform
from importlib.metadata import version

import gdcore
from gdsurv._threads import thread_count


def show_config() -> None:
    """Print the instruction set, threads and library versions in use.

    Set the environment variable ``GDSURV_SIMD`` to ``baseline``, ``avx2`` or ``avx512``
    before importing gdsurv to override the instruction set.
    """
    facts = {
        "gdsurv": version("gdsurv"),
        "instruction set": gdcore.instruction_set,
        "available": ", ".join(gdcore.AVAILABLE),
        "OpenMP": "yes" if gdcore.runtime.has_openmp() else "no",
        "threads": thread_count(None),
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{name: version(name) for name in ("numpy", "scipy", "scikit-learn", "pandas")},
    }
    for name, value in facts.items():
        print(f"{name + ':':<17}{value}")
