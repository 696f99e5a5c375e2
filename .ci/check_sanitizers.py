"""Misuse a kernel on purpose, to prove that this build would report a fault."""

import subprocess
import sys

IMPORTS = """
from numpy import empty, frombuffer, ones
from numpy.lib.stride_tricks import as_strided
from gdcore import elementary
"""
MISUSES = {
    "IndexError: Out of bounds": "log_and_exp(ones(64), empty(8), empty(64))",
    "heap-buffer-overflow": "log_and_exp(ones(64), as_strided(empty(8), (64,)), empty(64))",
    "misaligned address": "fill_words(frombuffer(bytes(17), 'u8', offset=1), empty((8, 1)))",
}

for report, call in MISUSES.items():
    command = [sys.executable, "-c", f"{IMPORTS}elementary.{call}"]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode == 0 or report not in result.stderr:
        sys.exit(f"{call} did not stop with {report!r}.\n{result.stderr}")
    print(f"Caught on purpose: {report}")
