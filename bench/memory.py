"""The peak memory of one call, measured in a process of its own."""

import subprocess
import sys

import pandas as pd
import pytest

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

MEASURE = r"""
import re, sys
from pathlib import Path
import pandas as pd
import gdsurv as gd
def kilobytes(name):
    return int(re.search(name + r":\s*(\d+)", Path("/proc/self/status").read_text())[1])
X, y = pd.read_pickle(sys.argv[1])
Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
before = kilobytes("VmRSS")
exec(sys.argv[2])
print((kilobytes("VmHWM") - before) * 1024)
"""


def peak_bytes(call, X, y, folder):
    """Return how far resident memory rises during `call`, which is code that uses X and y."""
    pd.to_pickle((X, y), folder / "data")
    return int(subprocess.check_output([sys.executable, "-c", MEASURE, folder / "data", call]))
