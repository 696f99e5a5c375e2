"""The compiled kernels behind gdsurv. Private: nothing here is a stable interface.

Each vector kernel is built once per instruction set. Importing this package binds the
widest build that the processor can run to ``gdcore.likelihood`` and its siblings.
"""

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING

from gdcore import arrange as arrange
from gdcore import chart as chart
from gdcore import concordance as concordance
from gdcore import frailty as frailty
from gdcore import runtime as runtime

if TYPE_CHECKING:
    from gdcore import density_paths as density_paths
    from gdcore import density_steps as density_steps
    from gdcore import elementary as elementary
    from gdcore import euler_paths as euler_paths
    from gdcore import exact_paths as exact_paths
    from gdcore import exit_density as exit_density
    from gdcore import exit_paths as exit_paths
    from gdcore import exit_rows as exit_rows
    from gdcore import filtering as filtering
    from gdcore import laws as laws
    from gdcore import likelihood as likelihood
    from gdcore import moments as moments
    from gdcore import monitored_filter as monitored_filter
    from gdcore import monitored_paths as monitored_paths
    from gdcore import system_likelihood as system_likelihood
    from gdcore import system_moments as system_moments
    from gdcore import system_paths as system_paths
    from gdcore import visits as visits

_KERNELS = (
    "density_paths",
    "density_steps",
    "elementary",
    "euler_paths",
    "exact_paths",
    "exit_density",
    "exit_paths",
    "exit_rows",
    "filtering",
    "laws",
    "likelihood",
    "moments",
    "monitored_filter",
    "monitored_paths",
    "system_likelihood",
    "system_moments",
    "system_paths",
    "visits",
)

AVAILABLE = tuple(
    name
    for name, supported in runtime.processor_supports().items()
    if supported and importlib.util.find_spec(f"gdcore._moments_{name}")
)
"""The instruction sets that are both built and supported here, narrowest first."""

if not AVAILABLE:
    raise ImportError(
        "gdsurv was built only for instruction sets that this processor lacks; "
        "build it again without the option instruction_sets."
    )

instruction_set: str


def use(name: str) -> None:
    """Bind the kernels built for one instruction set."""
    global instruction_set
    if name not in AVAILABLE:
        raise ValueError(
            f"GDSURV_SIMD={name!r} is not available on this machine; "
            f"unset it or choose one of {', '.join(AVAILABLE)}."
        )
    for kernel in _KERNELS:
        globals()[kernel] = importlib.import_module(f"gdcore._{kernel}_{name}")
    instruction_set = name


use(os.environ.get("GDSURV_SIMD", "").strip().lower() or AVAILABLE[-1])
