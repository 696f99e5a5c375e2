"""Who was sampled independently of whom, and how such a sample is drawn again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gdsurv._memory import check_fits
from gdsurv._typing import Flags, Floats, Integers, Table
from gdsurv.data._columns import Columns, as_series
from gdsurv.data._messages import refuse_rows
from gdsurv.data._subjects import Subjects, are_counts


@dataclass(frozen=True, eq=False)
class Sampling:
    """Rows within subjects, within any clusters."""

    subject: Integers
    """(rows,)"""
    weight: Floats
    """(subjects,)"""
    cluster: Integers | None
    """(subjects,)"""

    @classmethod
    def read(cls, subject: Integers, weight: Floats, cluster: Any, X: Table) -> Sampling:
        """Validate `cluster`: a label for each row, or the name of a column of them."""
        first = np.unique(subject, return_index=True)[1]
        if cluster is None:
            return cls(subject, weight[first], None)
        if np.isscalar(cluster):
            cluster = Columns(np.empty((0, 0)) if X is None else X)[cluster]
        codes = pd.factorize(as_series(cluster, "cluster"))[0]
        if len(codes) != len(subject):
            raise ValueError(
                f"cluster has {len(codes):,} values, but there are {len(subject):,} rows."
            )
        refuse_rows(codes < 0, "cluster is missing", "Fill in or remove those rows.")
        refuse_rows(
            codes != codes[first][subject],
            "cluster differs from that of the subject's first row",
            "A subject belongs to one cluster.",
        )
        sampling = cls(subject, weight[first], codes[first])
        if sampling.n_clusters < 2:
            raise ValueError("cluster has one value, and one cluster shows no variation.")
        return sampling

    @property
    def n_clusters(self) -> int:
        """How many have any weight."""
        return int(np.count_nonzero(np.bincount(self._groups, self.weight)))

    @property
    def _groups(self) -> Integers:
        return np.arange(len(self.weight)) if self.cluster is None else self.cluster

    @property
    def _repeats(self) -> bool:
        """Whether a weight stands for that many subjects who were sampled independently."""
        return self.cluster is None and are_counts(self.weight)

    def independent(self, scores: Floats) -> Floats:
        """Turn subjects' scores into terms whose squares add up to the total's variance."""
        scores = np.where(self.weight > 0, scores, 0.0)
        if self._repeats:
            return np.asarray(np.sqrt(self.weight) * scores)
        return np.bincount(self._groups, self.weight * scores).astype(float)

    def redrawn(self, random: np.random.Generator) -> Floats:
        """Return the rows' weights in a sample of the same size, drawn with replacement."""
        if self._repeats:
            total = self.weight.sum()
            return random.multinomial(int(total), self.weight / total)[self.subject].astype(float)
        present = np.bincount(self._groups, self.weight) > 0
        counts = random.multinomial(self.n_clusters, present / self.n_clusters)
        return np.asarray((self.weight * counts[self._groups])[self.subject])


def individuals(weight: Floats, bytes_each: float) -> tuple[Integers, Floats]:
    """Return whom each real person is a copy of, and their weight."""
    if not are_counts(weight):
        return np.flatnonzero(weight), weight[weight > 0]
    total = weight.sum()
    check_fits(bytes_each * total, f"Simulating {total:,.0f} people", "Use method='subject'.")
    return np.repeat(np.arange(len(weight)), weight.astype(np.int64)), np.ones(int(total))


class Censoring:
    """When follow-up would have ended, had nobody died (Davison and Hinkley's conditional scheme).

    The censored keep their time. The others draw one from those followed for longer, by the
    Kaplan-Meier curve of censoring since entry.
    """

    def __init__(self, entry: Floats, exit: Floats, event: Flags) -> None:
        self._entry, self._exit, self._event = entry, exit, event
        duration = exit - entry
        curve = stats.ecdf(stats.CensoredData.right_censored(duration, event)).sf
        # Whoever outlasts all censoring is followed for twice as long as anyone was.
        self._durations = np.append(curve.quantiles, 2 * duration.max())
        self._left, self._own = curve.probabilities, curve.evaluate(duration)

    def draw(self, random: np.random.Generator) -> Floats:
        """Return each person's end."""
        left = self._own * random.random(len(self._own))
        drawn = self._entry + self._durations[np.searchsorted(-self._left, -left)]
        return np.where(self._event, np.maximum(drawn, self._exit), self._exit)


def usual_gap(subjects: Subjects, is_visit: Flags) -> float:
    """Return the median time from a visit to the next; infinity if nobody has two."""
    has_next = is_visit.copy()
    has_next[subjects.first_row[1:] - 1] = False
    gaps = (subjects.row_end - subjects.row_time)[has_next]
    return float(np.quantile(gaps[gaps > 0], 0.5, method="higher")) if gaps.any() else np.inf
