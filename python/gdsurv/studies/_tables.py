"""Replicates as tidy tables."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from gdsurv.studies._measures import COLUMNS, has_interval, measure
from gdsurv.studies._replicate import PROFILE, WALD, Entry, Experiment, Replicate
from gdsurv.studies._settings import Setting

_FITS = ("replicate", "seed", "converged", "log_likelihood", "failure", "warnings")
_PROBLEMS = ("kind", "parameter", "interval", "count", "reason")
RESERVED = frozenset({"n", "covers", *_FITS, *_PROBLEMS, *Entry._fields, *COLUMNS})
# Messages that differ only in their figures are counted as one.
_FIGURES = re.compile(r"(?<![\w'])-?\d[\d.,e+-]*")


def tabulate(
    experiment: Experiment,
    by_setting: Mapping[Setting, Sequence[Replicate]],
    truths: Mapping[str, Mapping[str, float]],
) -> list[pd.DataFrame]:
    """Return the summary, the estimates, the fits and the problems."""
    entries = (entry for own in by_setting.values() for each in own for entry in each.entries)
    free = dict.fromkeys(entry.parameter for entry in entries if entry.note != "fixed")
    # Where every fit failed, the names still come from the truth.
    free = free or dict.fromkeys(name for truth in truths.values() for name in truth)
    wanted = [
        (name, interval)
        for name in free
        for interval in ((WALD, PROFILE) if name in experiment.profile else (WALD,))
    ]
    parts = []
    for setting, replicates in by_setting.items():
        estimates = _estimates(replicates, wanted, truths[setting.key])
        summary = pd.DataFrame(
            [
                {"parameter": name, "interval": interval} | measure(estimates[at :: len(wanted)])
                for at, (name, interval) in enumerate(wanted)
            ],
            columns=["parameter", "interval", *COLUMNS],
        )
        fits = pd.DataFrame([_fit(each, experiment.seed) for each in replicates], columns=_FITS)
        problems = pd.DataFrame(list(_problems(replicates, estimates)), columns=_PROBLEMS)
        tables = (summary, estimates, fits, problems.astype({"count": int}))
        parts.append([pd.DataFrame(setting.columns, table.index).join(table) for table in tables])
    return [_joined(tables) for tables in zip(*parts, strict=True)]


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def _fit(each: Replicate, seed: int) -> tuple[Any, ...]:
    own_seed, said = each.setting.seed(seed, each.number), "\n".join(each.warnings)
    return each.number, own_seed, not each.failure, each.log_likelihood, each.failure, said


def _estimates(
    replicates: Sequence[Replicate], wanted: Sequence[tuple[str, str]], truth: Mapping[str, float]
) -> pd.DataFrame:
    """Give every replicate a row for all that is `wanted`, whether or not it has figures."""
    rows = []
    for each in replicates:
        own = {(entry.parameter, entry.interval): entry for entry in each.entries}
        for name, interval in wanted:
            absent = Entry(name, interval, note=each.failure or "not in this fit")
            rows.append((each.number, not each.failure, *own.get((name, interval), absent)))
    table = pd.DataFrame(rows, columns=["replicate", "converged", *Entry._fields])
    table = table.astype({"converged": bool})
    true = table["parameter"].map(truth).astype(float)
    covers = ((table["lower"] <= true) & (true <= table["upper"])).astype("boolean")
    table.insert(4, "truth", true)
    table.insert(9, "covers", covers.where(has_interval(table) & true.notna()))
    return table


def _problems(
    replicates: Sequence[Replicate], estimates: pd.DataFrame
) -> Iterator[tuple[str, str, str, int, str]]:
    lacking = estimates[estimates["converged"] & ~has_interval(estimates)]
    said: dict[tuple[str, str, str], list[list[str]]] = {
        ("failed", "", ""): [[each.failure] for each in replicates if each.failure]
    }
    for name, interval, note in lacking[["parameter", "interval", "note"]].to_numpy():
        said.setdefault(("no interval", name, interval), []).append([note])
    said["warning", "", ""] = [list(each.warnings) for each in replicates]
    for about, by_replicate in said.items():
        counts, examples = Counter[str](), dict[str, str]()
        for messages in by_replicate:
            kinds = {_FIGURES.sub("#", message): message for message in messages}
            counts.update(list(kinds))
            examples = kinds | examples
        yield from ((*about, count, examples[kind]) for kind, count in counts.most_common())
