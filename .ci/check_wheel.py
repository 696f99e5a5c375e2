"""Check an installed Linux wheel: its builds, its licences and its own copy of libgomp."""

import os
import platform
from importlib.metadata import files
from pathlib import Path

from sklearn.utils._openmp_helpers import _openmp_effective_n_threads
from threadpoolctl import threadpool_info, threadpool_limits

import gdcore
import gdsurv as gd

installed = {path.name: path for path in files("gdsurv")}
bundled = [path for path in installed.values() if path.parts[0] == "gdsurv.libs"]
assert [path.name.partition("-")[0] for path in bundled] == ["libgomp"], f"unlisted: {bundled}"
notice = installed["NOTICE.txt"].read_text()
for licence in ("LICENSE", "GPL-3.0.txt", "GCC-exception-3.1.txt", "LGPL-2.1.txt"):
    assert licence in notice
    assert installed[licence].read_text()
for path in installed.values():
    if path.parts[:2] == ("gdsurv", "datasets") and path.suffix not in (".py", ".pyc"):
        assert str(path) in notice, f"NOTICE.txt does not credit {path}"

if platform.machine() == "x86_64":
    assert {f"_moments_{name}.abi3.so" for name in ("baseline", "avx2", "avx512")} <= {*installed}

runtimes = {Path(pool["filepath"]).name for pool in threadpool_info()}
assert bundled[0].name in runtimes, f"threadpoolctl sees only {runtimes}"


def threads_started(limit):
    """Count the threads that a simulation adds to the process under a limit."""
    with threadpool_limits(limit, user_api="openmp"):
        assert gdcore.runtime.max_threads() == _openmp_effective_n_threads() == limit
        before = len(os.listdir("/proc/self/task"))
        gd.ParametricModel("gompertz", alpha=-10, beta=0.1).sample(200_000)
        return len(os.listdir("/proc/self/task")) - before


# With this set, neither library caps its threads at the number of cores.
os.environ["OMP_NUM_THREADS"] = "8"
assert [threads_started(limit) for limit in (1, 3)] == [0, 2]
print(f"{bundled[0].name} obeys threadpoolctl, and its licence ships.")
