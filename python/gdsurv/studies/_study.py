"""Simulate, refit and repeat."""

from __future__ import annotations

import itertools
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, nullcontext
from typing import Any

import gdsurv
from gdsurv._jobs import run_jobs, worker_count
from gdsurv._warnings import warn
from gdsurv.data._columns import as_count, as_list, as_number
from gdsurv.inference._summary import normal_quantile
from gdsurv.models._recruits import random_keys
from gdsurv.studies._checkpoint import Checkpoint
from gdsurv.studies._replicate import Experiment, Replicate
from gdsurv.studies._result import StudyResult
from gdsurv.studies._settings import Setting, read_settings
from gdsurv.studies._sources import Source
from gdsurv.studies._tables import RESERVED, tabulate
from gdsurv.studies._trial import try_out


def study(
    model: Any,
    estimator: Any,
    sizes: int | Sequence[int],
    replicates: int = 1000,
    *,
    simulate: Mapping[str, Any] | Callable[..., Mapping[str, Any]] | None = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    truth: Mapping[str, float | None] | Callable[..., Mapping[str, float | None]] | None = None,
    profile: str | Sequence[str] = (),
    level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> StudyResult:
    """Simulate, refit and repeat, to find an estimator's bias, error and coverage.

    Fits that fail, intervals that cannot be given and warnings are all counted in the result.

    Parameters
    ----------
    model : model or function
        What to simulate: any of gdsurv's models. A function ``(n, random_state)`` draws from the
        NumPy generator that it gets, and returns ``(X, y)``, ``(X, y, sample_weight)`` or a
        `LifeTable`.
    estimator : estimator
        A clone is fitted to each replicate. Without `markers` or `signals` it takes all of them.
    sizes : int or sequence of int
        The numbers of people.
    replicates : int
        How many at each size and point of the grid.
    simulate : mapping, or function, optional
        More arguments of the model's ``simulate``, or of the function. To draw covariates or
        entry times afresh, give a function ``(n, random_state)`` that returns the mapping.
    grid : mapping of str to sequence, optional
        Such arguments to vary, as in ``{"visits": [1, 5]}``. Every combination is run.
    truth : mapping of str to float, or function, optional
        True values by their names in the estimator's summary, in the data's units; or a function
        of the grid's arguments that returns them. They replace the model's own, which are used
        only for parameters that mean the same in the fit. None removes one.
    profile : str or sequence of str
        Parameters that get profile-likelihood intervals, beside Wald's.
    level : float
        The intervals' confidence level.
    random_state : int, Generator, SeedSequence or None
        A replicate's seed depends only on this, its setting and its number.
    n_jobs : int, optional
        How many processes share the replicates; -1 for one on each core. It changes no result.
    progress : bool, optional
        Whether to show a bar. By default, in a terminal or a notebook.
    checkpoint : str or path, optional
        A file that keeps each replicate as it ends. The same call resumes from it, and so does
        one with other sizes, replicates, values in the grid or truth.

    Returns
    -------
    StudyResult
        With ``summary()``, and the tables ``estimates``, ``fits`` and ``problems``.

    References
    ----------
    Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods.
    Statistics in Medicine 38, 2074-2102.

    Examples
    --------
    >>> model = ParametricModel("gompertz", alpha=-10, beta=0.1)
    >>> study(model, ParametricSurvival("gompertz"), sizes=[100, 1000]).summary().shape
    (4, 22)
    """
    normal_quantile(level)
    worker_count(n_jobs)
    experiment = Experiment(
        Source(model, {} if simulate is None else simulate, estimator),
        tuple(dict.fromkeys(map(str, as_list(profile)))),
        as_number(level, "level"),
        _read_seed(random_state, checkpoint),
    )
    count = as_count(replicates, "replicates")
    groups = read_settings(sizes, grid, count, RESERVED)
    settings = [setting for group in groups for setting in group]
    total = count * len(settings)
    file = None if checkpoint is None else Checkpoint(checkpoint, experiment, list(grid or ()))
    stored = [] if file is None else file.read()

    early: dict[tuple[str, int], Replicate] = {}

    def run_early(task: tuple[Setting, int]) -> Replicate:
        if (key := (task[0].key, task[1])) not in early:
            early[key] = experiment.run(task)
        return early[key]

    truths: dict[str, dict[str, float]] = {}
    for group in groups:
        truths |= try_out(experiment, group, truth, run_early)
    if file is not None:
        _check_repeats(file, stored, settings, run_early)

    done = {replicate.key: replicate for replicate in stored}
    # Settings take turns, so that the bar's estimate of the time left holds.
    tasks = [(s, i) for i in range(count) for s in settings if (s.key, i) not in done]
    ready = [early[s.key, i] for s, i in tasks if (s.key, i) in early]
    rest = [(s, i) for s, i in tasks if (s.key, i) not in early]
    running = run_jobs(experiment.run, rest, n_jobs, progress, "Study", total - len(rest))
    # Without closing, workers would go on after an interrupt for as long as its traceback is kept.
    with closing(running), file.appending() if file and tasks else nullcontext(_ignore) as keep:
        for replicate in itertools.chain(ready, running):
            keep(replicate)
            done[replicate.key] = replicate

    by_setting = {s: [done[s.key, i] for i in range(count)] for s in settings}
    summary, estimates, fits, problems = tabulate(experiment, by_setting, truths)
    name = type(estimator).__name__
    return StudyResult(summary, estimates, fits, problems, experiment.level, name)


def _ignore(_: Replicate) -> None:
    pass


def _read_seed(random_state: Any, checkpoint: Any) -> int:
    keys = random_keys(random_state)
    if random_state is None and checkpoint is not None:
        raise ValueError("A study cannot resume with random_state=None. Give it an integer.")
    return int(random_state if isinstance(random_state, numbers.Integral) else keys[0, 0])


def _check_repeats(
    file: Checkpoint,
    stored: Sequence[Replicate],
    settings: Sequence[Setting],
    run: Callable[[tuple[Setting, int]], Replicate],
) -> None:
    """Run a stored replicate of each setting again: only that can show a change in a function."""
    firsts: dict[str, Replicate] = {}
    ours = gdsurv.__version__
    for each in sorted(stored, key=lambda r: (r.release != ours, not r.entries, r.number)):
        firsts.setdefault(each.setting.key, each)
    shared = [firsts[setting.key] for setting in settings if setting.key in firsts]
    checked = shared or list(firsts.values())[:1]
    changed = [old for old in checked if not old.agrees_with(run((old.setting, old.number)))]
    if not changed:
        return
    old = max(changed, key=lambda each: each.release == ours)
    fault = f"its replicate {old.number} with {old.setting} now comes out differently"
    if old.release == ours:
        file.refuse(
            f"{fault}, so a function or its data has changed. Give this study another checkpoint "
            "file."
        )
    # A better search or simulator must not lock anyone out of hours of results.
    warn(
        f"Resuming from {file.path}, though {fault}. Another release of gdsurv ({old.release}) ran "
        "it, and what is stored is kept. If you have changed a function or its data, or want all "
        "results from this release, give this study another checkpoint file."
    )
