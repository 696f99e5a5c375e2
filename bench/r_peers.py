"""R as a server, so that its start and its reading of the data are not timed."""

import contextlib
import os
import shutil
import subprocess

import numpy as np
import pytest

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
SERVER = """
suppressMessages(library({package}))
d <- as.data.frame(matrix(readBin("{data}", "double", {size}), ncol = {width}, byrow = TRUE))
names(d) <- strsplit("{names}", ",")[[1]]
{setup}
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {{
  cat(format({work}, digits = 17), "\\n")
  flush(stdout())
}}
"""


@contextlib.contextmanager
def r_function(package, table, setup, work, folder):
    """Yield a call that returns the numbers which R's `work` makes of the data frame `d`."""
    rscript = shutil.which("Rscript")
    check = [rscript, "-e", f"library({package})"]
    if not rscript or subprocess.run(check, capture_output=True).returncode:
        pytest.skip(f"R's {package} is not installed")
    table.to_numpy(dtype=float).tofile(folder / "data")
    shape = {"size": table.size, "width": table.shape[1], "names": ",".join(table)}
    data = (folder / "data").as_posix()
    script = folder / "server.R"
    script.write_text(SERVER.format(package=package, data=data, setup=setup, work=work, **shape))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([rscript, script], env=os.environ | ONE_THREAD, **pipes) as r:

        def call():
            print(file=r.stdin, flush=True)
            numbers = np.array(r.stdout.readline().split(), dtype=float)
            assert len(numbers)
            assert np.isfinite(numbers).all()
            return numbers

        call()
        yield call
