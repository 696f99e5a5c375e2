"""The part of a life table that a fit uses."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gdsurv._typing import Flags, Floats, Integers
from gdsurv._warnings import warn
from gdsurv.data._columns import as_number
from gdsurv.data._life_tables._table import LifeTable
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._spells import Spells, read_spells
from gdsurv.models._laws._scales import Scales

LOSSES = ("least_squares", "poisson", "multinomial")
_MOST_PARTS = 25
# A year in seconds, days and months, and an age that is not in years.
_YEARS, _OLDEST = (365.25 * 86400, 365.25, 12.0), 150
# An open interval's parts, over the width of those before it. They reach 25,000 times that.
_OPEN = 1.025 ** np.maximum(np.arange(300) - 40, 0)
# How many deaths stand for the table's, when it is searched as if it were a cohort.
_COHORT_DEATHS = 1000.0


class Parts(NamedTuple):
    """Intervals cut into parts about a year, or else one unit of time, wide."""

    start: Floats
    width: Floats
    first: Integers
    """(intervals,) Where each interval's parts begin."""
    owner: Integers


@dataclass(frozen=True, eq=False)
class Intervals:
    """Spans of age. At most one is open."""

    age: Floats
    width: Floats

    def __len__(self) -> int:
        return len(self.age)

    @property
    def _year(self) -> float:
        """Its length if these are whole years in a finer unit, so that their fit is the same."""
        widths = self.width[(self.width > 0) & (self.width < np.inf)]
        if len(widths) and self.age.max() > _OLDEST:
            for year in _YEARS:
                if np.allclose(widths, year * np.round(widths / year), rtol=0.005):
                    return year
        return 1.0

    @cached_property
    def parts(self) -> Parts:
        """An open interval is followed until nobody can be left, in parts that grow."""
        is_open = np.isinf(self.width)
        counts = np.clip(np.round(self.width / self._year), 1, _MOST_PARTS).astype(np.int64)
        widths = self.width / counts
        counts[is_open], widths[is_open] = len(_OPEN), np.append(1.0, widths[~is_open])[-1]
        first, owner = np.cumsum(counts) - counts, np.repeat(np.arange(len(self)), counts)
        start = self.age[owner] + widths[owner] * (np.arange(len(owner)) - first[owner])
        width = widths[owner]
        if is_open.any():
            (age,), (unit,) = self.age[is_open], widths[is_open]
            width[is_open[owner]] = unit * _OPEN
            start[is_open[owner]] = age + unit * (np.cumsum(_OPEN) - _OPEN)
        return Parts(start, width, first, owner)


@dataclass(frozen=True, eq=False)
class Cells(Intervals):
    """Consecutive intervals. All counts are scaled by any `total`."""

    observed: Floats
    """The deaths that the loss compares with the curve's."""
    exposure: Floats | None
    """Where the loss is of rates."""
    dx: Floats
    ax: Floats
    survivors: float
    """The table's, at the end of the last interval."""

    @property
    def radix(self) -> float:
        """The table's survivors at the first age."""
        return float(self.dx.sum() + self.survivors)

    @cached_property
    def with_survivors(self) -> Intervals:
        """These intervals and an open one after them, which is empty if the last is open."""
        if np.isinf(self.width[-1]):
            return Intervals(np.append(self.age, self.age[-1]), np.append(self.width, 0.0))
        return Intervals(
            np.append(self.age, self.age[-1] + self.width[-1]), np.append(self.width, np.inf)
        )

    def as_cohort(self) -> Outcomes:
        """Return weighted records that die as the table does, from which a search can start."""
        weight = np.append(self.dx, self.survivors) * (_COHORT_DEATHS / self.dx.sum())
        within = np.where(np.isinf(self.width), self.ax, self.width / 2)
        time = np.append(self.age + within, self.age[-1] + 2 * within[-1])
        cause = np.append(np.ones(len(self), dtype=np.int64), 0)
        entry = np.full(len(time), self.age[0])
        return Outcomes(cause, time, entry, weight, "dx", "age")

    def as_spells(self) -> Spells:
        """Return those records as spells."""
        spells = read_spells(self.as_cohort(), np.empty((len(self) + 1, 0)))
        return replace(spells, has_survey_weights=False)


class TableScales(Scales):
    """Deaths in intervals cannot draw a hazard into a spike, so it may be as steep as they show."""

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells.as_spells())
        self._widths = cells.parts.width[cells.parts.first]

    @property
    def steepest(self) -> tuple[float, float]:
        return 30 / float(self._widths[0]), max(3 / float(self._widths[-1]), 10 / self.spread)


def read_cells(table: Any, ages: Any, total: Any, loss: Any, *, has_hazard: bool) -> Cells:
    """Choose the intervals and their counts. A curve without a hazard is one for dx alone."""
    if loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(LOSSES)}; not {loss!r}.")
    if not isinstance(table, LifeTable):
        if not hasattr(table, "columns"):
            raise ValueError(
                f"table must be a LifeTable or a frame, not a {type(table).__name__}. Open a file "
                "with read_life_table, and fit several tables with fit_life_tables."
            )
        table = LifeTable.from_frame(table)
    used = usual_ages(table, has_hazard=has_hazard) if ages is None else _chosen(table.age, ages)
    observed, exposure = table.dx[used], None
    if loss == "poisson" and has_hazard:
        has_counts = table.deaths is not None and table.exposure is not None
        observed, exposure = (
            np.asarray(column)[used]
            for column in ((table.deaths, table.exposure) if has_counts else (table.dx, table.Lx))
        )
        if (is_lost := (exposure == 0) & (observed > 0)).any():
            warn(
                f"Age {first_few(table.age[used][is_lost])} has deaths but no exposure, and so no "
                "rate. The fit leaves them out."
            )
            observed = np.where(is_lost, 0.0, observed)
    if not (observed.sum() > 0 and table.dx[used].sum() > 0):
        raise ValueError("The table has no deaths at the chosen ages. Widen ages.")
    if total is not None and not as_number(total, "total") > 0:
        raise ValueError(f"total must be positive, not {total!r}.")
    if total is None and loss != "least_squares" and exposure is None and table.deaths is not None:
        # dx counts a radix. The real deaths say how much the table knows.
        total = float(table.deaths[used].sum()) or None

    def scaled(counts: Floats, deaths: Floats) -> Floats:
        return counts * (1.0 if total is None else as_number(total, "total") / deaths.sum())

    dx, later = table.dx[used], table.lx[np.flatnonzero(used)[-1] + 1 :][:1]
    return Cells(
        table.age[used],
        table.width[used],
        scaled(observed, observed),
        None if exposure is None else scaled(exposure, observed),
        scaled(dx, dx),
        table.ax[used],
        float(scaled(later, dx).sum()),
    )


def usual_ages(table: LifeTable, *, has_hazard: bool) -> Flags:
    """Flag the closed intervals; for a published curve, without the one from birth."""
    return np.asarray(np.isfinite(table.width) & (has_hazard | (table.age > 0)))


def _chosen(starts: Floats, ages: Any) -> Flags:
    is_listed = isinstance(ages, range) or (np.ndim(ages) == 1 and len(ages) > 2)
    if isinstance(ages, str | numbers.Number) or not (is_listed or np.shape(ages) == (2,)):
        raise ValueError(f"ages must be the first and the last, as in (40, 90), not {ages!r}.")
    given = list(ages) or [np.inf]
    low, high = (
        limit if end is None or end == limit else as_number(end, "ages")
        for end, limit in ((given[0], -np.inf), (given[-1], np.inf))
    )
    used = (low <= starts) & (starts <= high)
    if not used.any():
        raise ValueError(
            f"No interval starts at ages {low:g} to {high:g}. The table's run from {starts[0]:g} "
            f"to {starts[-1]:g}."
        )
    if is_listed and not np.isin(starts[used], given).all():
        raise ValueError("ages must be one range without gaps, as in (40, 90).")
    return used
