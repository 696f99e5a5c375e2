"""What a study found, and how it reads in a terminal and in a notebook."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gdsurv.data._messages import first_few
from gdsurv.studies._replicate import PROFILE

_WIDTH = 100
_MOST_PROBLEMS = 20
_LEGEND = (
    "Bias, RMSE and the empirical SE are over the fits that converged, and the model SE over those "
    "with an error. Coverage is among the intervals counted; 'of all' takes a replicate without "
    "one for a miss. Monte Carlo errors are in brackets; the summary table has them all."
)


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """The result of `study`. Each table opens with the setting: ``n``, then the grid's names.

    Attributes
    ----------
    estimates : DataFrame
        A row for each replicate, free parameter and kind of interval, failed fits included:
        ``replicate``, ``converged``, ``parameter``, ``interval`` ("wald" or "profile"), ``truth``,
        ``estimate``, ``std_error``, ``lower``, ``upper``, ``covers`` and ``note``.
    fits : DataFrame
        A row for each replicate: ``replicate``, ``seed``, ``converged``, ``log_likelihood``,
        ``failure`` and ``warnings``.
    problems : DataFrame
        How many replicates had each: ``kind`` ("failed", "no interval" or "warning"),
        ``parameter``, ``interval``, ``count`` and ``reason``.
    level : float
        The intervals' confidence level.
    """

    _summary: pd.DataFrame
    estimates: pd.DataFrame
    fits: pd.DataFrame
    problems: pd.DataFrame
    level: float
    _estimator: str

    def summary(self) -> pd.DataFrame:
        """Tabulate the estimator's performance, in the parameters' units.

        Returns
        -------
        DataFrame
            A row for each setting, ``parameter`` and ``interval``, with its ``truth``; the counts
            ``replicates``, ``failed``, ``n_estimates``, ``n_std_errors`` and ``n_intervals``;
            the ``mean`` estimate; and these, each with a Monte Carlo error such as ``bias_mcse``:

            - ``bias``, ``rmse`` and ``empirical_se``, over ``n_estimates``;
            - ``model_se``, the root of the mean reported variance, over ``n_std_errors``;
            - ``coverage`` over ``n_intervals``, and ``coverage_all`` over ``replicates``.
        """
        return self._summary.copy()

    def __repr__(self) -> str:
        parts = [self._title()]
        for heading, table, problems in self._sections():
            lines = [heading, *([table.to_string()] if len(table) else [])]
            lines += [_wrapped(problem, "  - ") for problem in problems]
            parts.append("\n".join(lines))
        return "\n\n".join([*parts, *map(_wrapped, self._footnotes())])

    def _repr_html_(self) -> str:
        def tagged(tag: str, text: str) -> str:
            # Notebooks would typeset what stands between two dollar signs.
            return f'<{tag} class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</{tag}>'

        parts = [tagged("h4", self._title())]
        for heading, table, problems in self._sections():
            parts += [tagged("h5", heading), table.to_html(border=0) if len(table) else ""]
            if problems:
                parts.append(f"<ul>{''.join(tagged('li', each) for each in problems)}</ul>")
        return "\n".join(["<div>", *parts, *(tagged("p", n) for n in self._footnotes()), "</div>"])

    def _title(self) -> str:
        return f"Simulation study of {self._estimator}, with {100 * self.level:g}% intervals"

    def _footnotes(self) -> list[str]:
        unknown = self._summary.loc[self._summary["truth"].isna(), "parameter"].unique().tolist()
        lack = (
            f"No true value is known for {first_few(unknown)}. For bias and coverage, give truth."
        )
        return [_LEGEND, lack] if unknown else [_LEGEND]

    def _sections(self) -> Iterator[tuple[str, pd.DataFrame, list[str]]]:
        names = list(self.fits.loc[:, :"replicate"])[:-1]
        for values, fits in self.fits.groupby(names, sort=False):
            setting = dict(zip(names, values, strict=True))
            rows, problems = (
                table[(table[names] == pd.Series(setting, dtype=object)).all(axis=1)]
                for table in (self._summary, self.problems)
            )
            where = ", ".join(f"{name} = {_shortest(value)}" for name, value in setting.items())
            counts = f"{(~fits['converged']).sum():,} of {len(fits):,} fits failed"
            shown = _shown(rows) if fits["converged"].any() else pd.DataFrame()
            yield f"{where}: {counts}", shown, _listed(problems)


def _shortest(value: Any) -> str:
    return value if isinstance(value, str) else str(value).removesuffix(".0")


def _shown(rows: pd.DataFrame) -> pd.DataFrame:
    shown = {}
    for row in rows.to_dict("records"):
        cells = {
            "truth": _figure(row["truth"], "{:.4g}"),
            "mean": _figure(row["mean"], "{:.4g}") if math.isnan(row["truth"]) else "",
            "bias": _figure(row["bias"]) + _figure(row["bias_mcse"], " ({:.2g})"),
            "RMSE": _figure(row["rmse"]),
            "emp. SE": _figure(row["empirical_se"]),
            "model SE": _figure(row["model_se"]),
        }
        is_profile = row["interval"] == PROFILE
        shown[_label(row)] = (dict.fromkeys(cells, "") if is_profile else cells) | {
            "intervals": f"{row['n_intervals']:,}",
            "coverage %": _figure(100 * row["coverage"], "{:.1f}")
            + _figure(100 * row["coverage_mcse"], " ({:.1f})"),
            "of all": _figure(100 * row["coverage_all"], "{:.1f}"),
        }
    table = pd.DataFrame.from_dict(shown, orient="index")
    return table.loc[:, (table != "").any()]


def _label(row: Any) -> str:
    return f"{row['parameter']}{' (profile)' * (row['interval'] == PROFILE)}"


def _figure(value: float, form: str = "{:.3g}") -> str:
    return "" if math.isnan(value) else form.format(value)


def _listed(problems: pd.DataFrame) -> list[str]:
    openings = {"failed": "failed", "warning": "warned"}
    lines = [
        f"{row['count']:,} {openings.get(row['kind']) or f'without an interval for {_label(row)}'}"
        f": {row['reason']}"
        for row in problems.to_dict("records")
    ]
    if len(lines) > _MOST_PROBLEMS:
        lines[_MOST_PROBLEMS:] = [f"and {len(lines) - _MOST_PROBLEMS:,} more kinds, in problems"]
    return lines


def _wrapped(text: str, bullet: str = "") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=bullet, subsequent_indent=" " * len(bullet))
