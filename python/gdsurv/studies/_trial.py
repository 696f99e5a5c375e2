"""A few fits before the study, which tell a mistake in the call from a fit that fails."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gdsurv._warnings import about
from gdsurv.data._columns import as_number
from gdsurv.data._messages import first_few
from gdsurv.studies._replicate import IN_SIMULATION, Entry, Experiment, Replicate
from gdsurv.studies._settings import Setting
from gdsurv.studies._sources import check_call
from gdsurv.studies._truth import Simulated, true_values

_TRIES = 10
_AMPLE_SIZE = 2000


def try_out(
    experiment: Experiment,
    settings: Sequence[Setting],
    truth: Any,
    run: Callable[[tuple[Setting, int]], Replicate],
) -> dict[str, dict[str, float]]:
    """Check settings that differ only in size, and return each one's true values by its key."""
    for setting in settings:
        _check_simulation(experiment, setting)
    if callable(truth):
        check_call(truth, "truth", "the names in grid", **settings[0].varied)
        truth = truth(**settings[0].varied)
    given = _read_truth(truth)
    # Small cohorts may all fail, or lack a category, where the call is sound.
    ample = Setting(max(settings[-1].n, _AMPLE_SIZE), settings[0].varied)
    tasks = [(settings[0], 0), (ample, 0), *((settings[-1], i) for i in range(1, _TRIES - 1))]
    entries = _entries(map(run, tasks), {*given, *experiment.profile})
    held = {name: entry.estimate for name, entry in entries.items() if entry.note == "fixed"}
    free = [name for name in entries if name not in held]
    for argument, names, known in (
        ("truth", given, list(entries)),
        ("profile", experiment.profile, free),
    ):
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"{argument} names {first_few(unknown)}, which the fit does not estimate. Choose "
                f"from {first_few(free, 40)}."
            )
    if not free:
        raise ValueError("Every parameter of the estimator is fixed. Free those to be studied.")
    return {s.key: _model_truth(experiment, s, entries, held) | given for s in settings}


def _check_simulation(experiment: Experiment, setting: Setting) -> None:
    source, seed = experiment.source, setting.seed(experiment.seed, 0)
    with warnings.catch_warnings():
        # The replicate itself will count them.
        warnings.simplefilter("ignore")
        source.check_names(source.arguments(setting, np.random.default_rng(seed)))
        with about(f"Simulating with {setting}"):
            source.draw(setting, seed)


def _read_truth(truth: Any) -> dict[str, float]:
    if truth is not None and not hasattr(truth, "items"):
        raise ValueError(f"truth must map the names in a fit's summary to numbers, not {truth!r}.")
    return {
        name: np.nan if value is None else as_number(value, f"truth[{name!r}]")
        for name, value in ({} if truth is None else truth).items()
    }


def _entries(replicates: Iterable[Replicate], wanted: set[str]) -> dict[str, Entry]:
    """Take replicates until one has a summary, or two if the first lacks a name that is wanted."""
    entries: dict[str, Entry] = {}
    tried = []
    for replicate in replicates:
        tried.append(replicate)
        entries |= {entry.parameter: entry for entry in replicate.entries}
        if entries and (wanted <= set(entries) or len(tried) > 1):
            return entries
    # The largest cohort is the least likely to have failed for being small.
    fitted = [each for each in tried if not each.failure.startswith(IN_SIMULATION)]
    reason = max(fitted or tried, key=lambda each: each.setting.n).failure.removeprefix(
        "ValueError: "
    )
    raise ValueError(f"All {len(tried)} trial fits failed, so the study was not started. {reason}")


def _model_truth(
    experiment: Experiment, setting: Setting, names: Collection[str], held: Mapping[str, float]
) -> dict[str, float]:
    source, truths = experiment.source, []
    for number in range(2):
        random = np.random.default_rng(setting.seed(experiment.seed, number))
        simulated = Simulated(source.model, setting.n, source.arguments(setting, random))
        truths.append(true_values(simulated, source.estimator, names, held))
    if drawn := [name for name in truths[0] if truths[0][name] != truths[1].get(name)]:
        raise ValueError(
            f"simulate draws a new true value of {first_few(drawn)} for each replicate. Keep it "
            "the same, or vary it by grid."
        )
    return truths[0]
