"""The life table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gdsurv._typing import Floats, Table
from gdsurv.data._columns import as_number, as_numbers
from gdsurv.data._life_tables._ages import read_ages
from gdsurv.data._life_tables._agreement import check_agreement
from gdsurv.data._life_tables._building import table_arguments
from gdsurv.data._life_tables._choosing import choose_one, with_rates
from gdsurv.data._life_tables._completion import complete
from gdsurv.data._life_tables._finding import find_drafts
from gdsurv.data._life_tables._labels import as_sex, as_year
from gdsurv.data._sheets._frames import frame_as_sheet

_COLUMNS = ("age", "width", "mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex", "deaths", "exposure")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class LifeTable:
    """A complete or abridged life table whose last interval is open. It cannot be changed.

    Give at least one of `qx`, `mx`, `lx`, `dx`, or `deaths` with `exposure`. Given columns are kept
    as they are and the rest are derived, with a constant hazard in each interval unless `ax` or
    `Lx` says otherwise. Columns that contradict each other beyond their rounding are refused.

    Parameters
    ----------
    age : array-like of shape (ages,)
        Where the intervals start, as numbers or as labels such as "<1", "1-4" and "100+". The rows
        are put in order of age.
    qx : array-like of shape (ages,), optional
        The probability of dying in the interval, for those alive at its start.
    mx : array-like of shape (ages,), optional
        Deaths per unit of time lived in the interval.
    lx, dx : array-like of shape (ages,), optional
        The table's survivors at the start of the interval and its deaths in it, on any radix.
    deaths, exposure : array-like of shape (ages,), optional
        A real population's deaths and the time that it lived, in the units of `age`.
    ax : float or array-like of shape (ages,), optional
        The mean time lived in the interval by those who die in it.
    Lx, Tx, ex : array-like of shape (ages,), optional
        Time lived in the interval and from its start on, and life expectancy at its start.
    radix : float, optional
        `lx` at the first age. By default that of the given `lx` or `dx`, or else 100,000.
    year : int or str, optional
        A year, or a period such as "2022-2024".
    sex : str, optional
        "female", "male" or "total", in any usual spelling.

    Attributes
    ----------
    age, width : ndarray of shape (ages,)
        The intervals' starts and widths. The last width is infinite.
    qx, mx, ax, lx, dx, Lx, Tx, ex : ndarray of shape (ages,)
        All finite. In the last row `qx` is 1, `dx` is `lx`, `Lx` is `Tx` and `ax` is `ex`.
    deaths, exposure : ndarray of shape (ages,) or None
        The real counts, if given. Where either was missing both are 0.
    year : int, str or None
    sex : {"female", "male", "total"} or None

    Notes
    -----
    An age with no exposure takes the nearest earlier positive rate. So does one whose rate is
    missing, if at most 5% of the table is still alive; earlier gaps are refused. Where all die in
    a closed interval, they do so halfway through it.

    Life expectancy in the open interval comes from the last `ex`, `Tx`, `Lx` or `mx`, the counts,
    or the last `ax`, in that order. Failing those, the hazard continues the exponential trend of
    the last five intervals that have a `qx` below 1.

    Examples
    --------
    >>> LifeTable(["0", "1-4", "5+"], lx=[1000, 990, 985]).dx
    array([ 10.,   5., 985.])
    """

    age: Floats
    width: Floats
    qx: Floats
    mx: Floats
    ax: Floats
    lx: Floats
    dx: Floats
    Lx: Floats
    Tx: Floats
    ex: Floats
    deaths: Floats | None
    exposure: Floats | None
    year: int | str | None
    sex: str | None

    def __init__(
        self,
        age: ArrayLike,
        *,
        qx: ArrayLike | None = None,
        mx: ArrayLike | None = None,
        lx: ArrayLike | None = None,
        dx: ArrayLike | None = None,
        deaths: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        ax: ArrayLike | None = None,
        Lx: ArrayLike | None = None,
        Tx: ArrayLike | None = None,
        ex: ArrayLike | None = None,
        radix: float | None = None,
        year: int | str | None = None,
        sex: str | None = None,
    ) -> None:
        if (deaths is None) != (exposure is None):
            raise ValueError(
                "deaths and exposure go together. Give both, or give a life table's deaths as dx."
            )
        if all(column is None for column in (qx, mx, lx, dx, deaths)):
            raise ValueError("A life table needs qx, mx, lx, dx, or deaths with exposure.")
        if radix is not None and not (radix := as_number(radix, "radix")) > 0:
            raise ValueError(f"radix must be positive, not {radix:g}.")
        ages = read_ages(age)
        size = len(ages.start)
        columns = {"qx": qx, "mx": mx, "ax": ax, "lx": lx, "dx": dx, "Lx": Lx, "Tx": Tx, "ex": ex}
        columns |= {"deaths": deaths, "exposure": exposure}
        if np.isscalar(ax):
            columns["ax"] = np.where(np.arange(size) == ages.order[-1], np.nan, as_number(ax, "ax"))
        given = {name: _column(values, name, size)[ages.order] for name, values in columns.items()}
        check_agreement(ages.start, given)
        counted = np.isfinite(given["deaths"] + given["exposure"])
        self.__setstate__(
            {"age": ages.start, "width": ages.width}
            | complete(ages, given, radix)
            | {
                name: None if deaths is None else np.where(counted, given[name], 0.0)
                for name in ("deaths", "exposure")
            }
            | {"year": None if year is None else as_year(year)}
            | {"sex": None if sex is None else as_sex(sex)}
        )

    @classmethod
    def from_frame(
        cls, frame: Table, year: int | str | None = None, sex: str | None = None
    ) -> LifeTable:
        """Build a table from a frame, whose columns are recognised as `read_life_table` does.

        Parameters
        ----------
        frame : pandas or polars DataFrame of shape (rows, columns)
            Ages, in a column or a named index, and any of the life table's columns.
        year : int or str, optional
        sex : str, optional
            Which table to take if the frame holds several. If it states none, they label it.

        Returns
        -------
        LifeTable
        """
        drafts = with_rates(find_drafts(frame_as_sheet(frame)))
        return cls(**table_arguments(choose_one(drafts, year, sex)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays come back writeable from a pickle or a deep copy.
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)

    def __len__(self) -> int:
        return len(self.age)

    def __repr__(self) -> str:
        first, last = self.age[0], self.age[-1]
        parts = [str(label) for label in (self.sex, self.year) if label is not None]
        parts.append(f"ages {first:g} to {last:g}+ in {len(self)} rows")
        return f"<LifeTable: {', '.join(parts)}, e({first:g}) = {self.ex[0]:.2f}>"

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the columns.

        Returns
        -------
        DataFrame of shape (ages, columns)
            ``age``, ``width``, ``mx``, ``qx``, ``ax``, ``lx``, ``dx``, ``Lx``, ``Tx`` and ``ex``,
            then ``deaths`` and ``exposure`` if the table has them.
        """
        columns = {name: getattr(self, name) for name in _COLUMNS}
        return pd.DataFrame({k: v for k, v in columns.items() if v is not None}, copy=True)


def _column(values: ArrayLike | None, name: str, size: int) -> Floats:
    """Read a column, with NaN for whatever is not given."""
    if values is None:
        return np.full(size, np.nan)
    if isinstance(values, list | tuple):
        values = np.array([None if isinstance(x, str) and x == "." else x for x in values], object)
    column = as_numbers(values, name, allow_missing=True)
    if len(column) != size:
        raise ValueError(f"{name} has {len(column):,} values, but there are {size:,} ages.")
    return column
