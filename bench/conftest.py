"""Benchmarks are ratios: both sides are timed in turn, in one run, on one thread."""

import importlib.util
import statistics
import sys
import time
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import gdcore

BASELINES = Path(__file__).resolve().parents[2] / "shared" / "bench" / "baselines.py"
_lines = []


@pytest.fixture(scope="session")
def baselines():
    if not BASELINES.is_file():
        pytest.skip(f"the stated baselines are not at {BASELINES}")
    spec = importlib.util.spec_from_file_location("baselines", BASELINES)
    module = sys.modules["baselines"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def report():
    return _lines.append


@pytest.fixture
def speedup(benchmark, report):
    """Time `ours` against `theirs`, and hold the ratio of medians to `target` `on` some builds."""

    def measure(name, ours, theirs, rounds, target=None, on=("avx512",)):
        their_times = []

        def time_theirs():
            start = time.perf_counter()
            theirs()
            their_times.append(time.perf_counter() - start)

        with threadpool_limits(1):
            # Alternating the two cancels slow drifts in the machine's speed.
            benchmark.pedantic(ours, setup=time_theirs, rounds=rounds)
        our_time, their_time = benchmark.stats["median"], statistics.median(their_times)
        ratio = benchmark.extra_info["ratio"] = their_time / our_time
        report(f"{name}: {1e3 * our_time:,.1f} ms against {1e3 * their_time:,.0f} ms, {ratio:.1f}x")
        if target is not None and gdcore.instruction_set in on:
            assert ratio >= target

    return measure


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(f"gdsurv on {gdcore.instruction_set}, one thread")
    for line in _lines:
        terminalreporter.line(line)
