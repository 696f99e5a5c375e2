"""Benchmarks are ratios: both sides are timed in turn, in one run, and on one thread."""

import statistics
import time

import pytest
from threadpoolctl import threadpool_limits

import gdcore

VECTOR_BUILDS = ("avx2", "avx512")
_rows, _lines = [], []


def duration(seconds):
    milliseconds = 1e3 * seconds
    return f"{milliseconds:,.0f} ms" if milliseconds >= 100 else f"{milliseconds:.3g} ms"


def seconds_for(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


@pytest.fixture
def report():
    return _lines.append


@pytest.fixture
def in_turn():
    """Return the median times of some calls. Alternating them cancels drifts in the machine."""

    def measure(*calls, rounds):
        with threadpool_limits(1):
            times = [[seconds_for(call) for call in calls] for _ in range(rounds)]
        return [statistics.median(column) for column in zip(*times, strict=True)]

    return measure


@pytest.fixture
def speedup(in_turn):
    """Time `ours` against `theirs`, hold the ratio to `target` `on` some builds, return both.

    A core that has idled through a long turn of another process starts slowly, so a short call
    can be timed as the mean of some `in_a_row`.
    """

    def measure(name, ours, theirs, rounds, target=None, on=VECTOR_BUILDS, in_a_row=1):
        their_time, our_time = in_turn(
            theirs, lambda: [ours() for _ in range(in_a_row)], rounds=rounds
        )
        our_time /= in_a_row
        ratio, applies = their_time / our_time, target and gdcore.instruction_set in on
        verdict = f"{target:.3g}x{', MISSED' * (ratio < target)}" if applies else ""
        _rows.append((name, duration(our_time), duration(their_time), f"{ratio:.3g}x", verdict))
        assert not applies or ratio >= target
        return our_time, their_time

    return measure


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(f"gdsurv on {gdcore.instruction_set}")
    rows = [("Work", "gdsurv", "Against", "Ratio", "Target"), *_rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        terminalreporter.line("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]))
    terminalreporter.line("")
    for line in _lines:
        terminalreporter.line(line)
