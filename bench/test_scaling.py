"""Each large job on two threads, and at ten times the size."""

from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest

from jobs import JOBS, people, runner
from memory import linux_only, peak_bytes

MILLION = 1_000_000
# Ten times the data leaves the processor's cache, and timings wander by a tenth.
MOST_GROWTH = 11
SLOW = ("Two-marker fit", "Exact simulation, two variables", "First-exit simulation")


def rounds_for(job):
    return 3 if job in SLOW else 5


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs two cores")
@pytest.mark.parametrize("job", JOBS)
def test_two_threads(speedup, job):
    # A run of under a second can end before the system has moved its threads apart.
    millions = 2 if job in SLOW else 20 if JOBS[job][0] is people else 4
    run, results = runner(job, millions * MILLION), []
    one, two = (lambda n=n: results.append(run(n)) for n in (1, 2))
    speedup(
        f"{job}, {millions} million rows, two threads against one", two, one, rounds_for(job), 1.7
    )
    assert results[0] == results[1]


@pytest.mark.parametrize("job", ["Euler simulation", "First-exit simulation"])
def test_what_the_second_core_is_worth(in_turn, report, job):
    """Virtual cores may share a real one. Two runs that share nothing show what can be gained."""
    run = runner(job, (2 if job in SLOW else 10) * MILLION)
    with ThreadPoolExecutor(2) as pool:
        calls = lambda: run(1), lambda: run(2), lambda: list(pool.map(run, [1, 1]))
        one, two, pair = in_turn(*calls, rounds=9)
    report(f"{job}: two threads gain {one / two:.2f}x, and two separate runs {2 * one / pair:.2f}x")
    assert one / two >= 0.85 * 2 * one / pair


@linux_only
@pytest.mark.parametrize("job", JOBS)
def test_ten_times_the_size(in_turn, report, tmp_path, job):
    data, code = JOBS[job]
    small, large = (runner(job, rows) for rows in (MILLION, 10 * MILLION))
    times = in_turn(lambda: small(1), lambda: large(1), rounds=rounds_for(job))
    sizes = [
        peak_bytes(f"threads = 1; {code}", *data(rows), tmp_path) / 1e6
        for rows in (MILLION, 10 * MILLION)
    ]
    slower, larger = times[1] / times[0], sizes[1] / sizes[0]
    report(
        f"{job}, from 1 to 10 million rows: {times[0]:.3g} s to {times[1]:.3g} s ({slower:.1f}x); "
        f"{sizes[0]:,.0f} MB to {sizes[1]:,.0f} MB ({larger:.1f}x)"
    )
    assert max(slower, larger) <= MOST_GROWTH
