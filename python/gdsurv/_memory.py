"""A quick refusal of results that cannot fit in memory."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

FEWER_ROWS = "Predict fewer rows at a time, in chunks, or fewer times."
ON_DASK = "Take fewer rows at a time, or pass a Dask frame: see docs/large-jobs.md."
# Less than this is not worth reading the limits for.
_TRIFLE = 2**25
_PROCESS, _GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def check_fits(n_bytes: float, what: str, remedy: str) -> None:
    """Raise if `n_bytes` is more than this process may still take."""
    if n_bytes > _TRIFLE and n_bytes > (room := _room()):
        raise ValueError(
            f"{what} would need {_in_gigabytes(n_bytes)}, more than the limit of "
            f"{_in_gigabytes(room)} of memory here. {remedy}"
        )


def _room() -> float:
    """Return the least of the machine's, a container's and the process's limits, less its use."""
    if sys.platform == "win32":
        return 2.0**40
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped = private = data = 0
    with suppress(OSError, ValueError):
        mapped, resident, files, _, _, data, _ = map(int, (_PROCESS / "statm").read_text().split())
        private = resident - files
    rooms = [min([page * os.sysconf("SC_PHYS_PAGES"), *_container_limits()]) - page * private]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(limit - page * used)
    return float(max(min(rooms), 0))


def _container_limits() -> Iterator[int]:
    """Yield those of this process's control group and of the groups above it, in either version."""
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = PurePosixPath(path.lstrip("/"))
            for group in (own, *own.parents):
                # A container sees only its own group, at the root; "max" stands for no limit.
                with suppress(OSError, ValueError):
                    yield int((_GROUPS / controllers / group / name).read_text())


def _in_gigabytes(n_bytes: float) -> str:
    size = n_bytes / 1e9
    return f"{size:,.0f} GB" if 100 <= size < 1e12 else f"{size:.3g} GB"
