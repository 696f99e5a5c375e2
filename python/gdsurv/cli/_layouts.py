"""From the files of a cohort, in any layout, to one row per visit."""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from gdsurv._warnings import warn
from gdsurv.cli import _options
from gdsurv.cli._files import read_file
from gdsurv.cli._tables import with_codes
from gdsurv.data._cohorts._intervals import from_stpm
from gdsurv.data._cohorts._long import from_long, from_tables
from gdsurv.data._cohorts._wide import from_wide, has_waves
from gdsurv.data._messages import first_few, name_subjects
from gdsurv.data._sheets._request import folded

_LAYOUT_OF = {"waves": "wide", "wave_times": "wide", "carried": "start-stop", "constant": "long"}
LAYOUT_OPTIONS = ("layout", "outcomes", "outcomes_sheet", *_LAYOUT_OF)
_ROWS = re.compile(r"in data rows? (\d+(?:, \d+)*)( and [\d,]+ more)?")


def add_layout_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `read_visits` follows."""
    add = parser.add_argument_group("the layout of visits").add_argument
    add(
        "--layout",
        choices=("long", "wide", "start-stop", "stpm"),
        help="a row per visit (default), per subject or per interval, or either of stpm's",
    )
    add("--outcomes", type=Path, metavar="FILE", help="a row per subject, joined on the id")
    add("--outcomes-sheet", metavar="NAME", help="its sheet")
    add("--wave-times", type=_options.numbers, metavar="TIME,...", help="wide: in the file's unit")
    for flag, parse, metavar, text in (
        ("--waves", _options.settings, "NAME=PATTERN,...", "wide: as in bmi=r*bmi"),
        ("--constant", _options.names, "COLUMN,...", "long: on only some of a subject's rows"),
        ("--carried", _options.names, "COLUMN,...", "start-stop: markers carried forward"),
    ):
        add(flag, type=parse, action="extend", default=[], metavar=metavar, help=text)


def read_visits(
    options: argparse.Namespace,
    subject: str,
    measured: Sequence[str],
    others: Sequence[str],
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read the files. Start-stop rows are left as they are, as their dates must be read first.

    `measured` is the visit time and then the markers; `others` are all other columns in use.
    """
    layout = options.layout or "long"
    for name, own in _LAYOUT_OF.items():
        if getattr(options, name) and layout != own:
            raise ValueError(f"--{name.replace('_', '-')} only goes with --layout {own}.")
    named, text = [subject, *measured, *others, *options.constant], [subject, *text]
    patterns = dict(options.waves)

    def is_wave(column: str, names: Sequence[str]) -> bool:
        sources = (patterns.get(name, name) for name in names)
        return layout == "wide" and any(has_waves([column], source) for source in sources)

    table, codes = read_file(
        options.file,
        options,
        [subject] if layout == "stpm" else named,
        required=[] if layout in ("wide", "stpm") else measured,
        text=text,
        sheet=options.sheet,
        also_uses=lambda column: layout == "stpm" or is_wave(column, named),
    )
    waves = [column for column in codes.columns if is_wave(column, measured)]
    table = with_codes(table, codes, options, [*measured, *waves])
    if layout == "stpm":
        table = _from_stpm(table, subject, measured[0], named)
    table = _with_plain_ids(table, subject)
    if layout == "wide":
        table = _from_wide(table, options, subject, measured, others)
    elif options.constant:
        table = from_long(table, options.constant, subject=subject)
    if options.outcomes is None and options.outcomes_sheet is None:
        return table
    outcomes, codes = read_file(
        options.outcomes or options.file,
        options,
        named,
        required=[subject, *[name for name in others if name not in table][:1]],
        text=text,
        sheet=options.outcomes_sheet,
    )
    outcomes = _with_plain_ids(with_codes(outcomes, codes, options, ()), subject)
    joined = from_tables(table, outcomes, subject=subject)
    # A name that both files use means the visits' for what is measured at them.
    sources = {f"{name}_visit": name for name in measured if name not in joined}
    return joined.rename(columns=sources)


def _with_plain_ids(table: pd.DataFrame, subject: str) -> pd.DataFrame:
    """Read 7.0 as 7, and point out ids that differ only in case: either would split a subject."""
    if subject not in table or pd.api.types.infer_dtype(table[subject]) != "string":
        return table
    ids = pd.Series(table[subject].dropna().unique())
    if alike := ids[ids.str.lower().duplicated(keep=False)].tolist():
        warn(f"The ids {first_few(alike)} differ only in case, and count as different subjects.")
    # Three zeros may be a thousand.
    if not ids.str.isdigit().all() and ids.str.fullmatch(r"\d+(?:[.,]00?)?").all():
        table[subject] = table[subject].str.replace(r"[.,]00?$", "", regex=True)
    return table


@contextmanager
def naming_subjects(
    options: argparse.Namespace, table: pd.DataFrame, subject: str
) -> Iterator[None]:
    """Make refusals name subjects in place of rows, if those are no longer one file's."""
    is_reshaped = options.layout in ("wide", "stpm") or options.outcomes or options.outcomes_sheet

    def subjects(rows: re.Match[str]) -> str:
        ids = table[subject].iloc[[int(row) - 1 for row in rows[1].split(", ")]]
        more = " and perhaps others" if rows[2] else ""
        return f"for {name_subjects(np.asarray(ids.unique()))}{more}"

    try:
        yield
    except ValueError as error:
        if not is_reshaped:
            raise
        raise ValueError(_ROWS.sub(subjects, str(error))) from error


def has_own_times(options: argparse.Namespace, time: str) -> bool:
    """Tell whether the visit times come from the file's cells, and so may be dates."""
    return options.layout != "wide" or (options.wave_times is None and time != "wave")


def _from_stpm(table: pd.DataFrame, subject: str, time: str, named: Sequence[str]) -> pd.DataFrame:
    visits = from_stpm(table).rename(columns={"id": subject, "visit_time": time})
    spelling = {folded(name): name for name in named if name not in visits}
    return visits.rename(columns=lambda name: spelling.get(folded(name), name))


def _from_wide(
    table: pd.DataFrame,
    options: argparse.Namespace,
    subject: str,
    measured: Sequence[str],
    others: Sequence[str],
) -> pd.DataFrame:
    time, *markers = measured
    is_timed = not has_own_times(options, time)
    varying = [name for name in others if name not in table and has_waves(list(table), name)]
    repeated = {name: name for name in [*[time] * (not is_timed), *markers, *varying]}
    repeated |= dict(options.waves)
    if not (is_timed or has_waves(list(table), repeated[time])):
        raise ValueError(
            f"No columns such as {time}_1 give the waves' times. Name theirs with --visit-time, "
            "or give --wave-times; '--visit-time wave' takes the waves' numbers."
        )
    visits = from_wide(table, repeated, subject=subject, times=options.wave_times)
    if options.wave_times is not None:
        visits[time] = visits.pop("visit_time")
    return visits
