"""How the joint estimator reads tables of visits, fits them and forecasts from them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Flags, Floats, Integers, Table
from gdsurv._warnings import warn
from gdsurv.cluster._learning import specimen, with_defaults
from gdsurv.cluster._partitions import Partitions, Piece, open_partitions
from gdsurv.data._columns import Columns, as_list, is_dask
from gdsurv.data._estimability import check_events, refuse_no_events
from gdsurv.data._outcomes import Outcomes, read_cause_codes, read_entry, read_outcomes
from gdsurv.data._parts import Parts
from gdsurv.data._records import Followed, check_repeats, subjects_of
from gdsurv.data._subjects import Subjects, span
from gdsurv.data._visits import Visits, in_standard_order, visit_table
from gdsurv.estimators._curves import Forecast
from gdsurv.estimators._diffusion import DiffusionEstimator
from gdsurv.estimators._histories import HistoryEstimator
from gdsurv.estimators._joint_problem import joint_problem
from gdsurv.estimators._on_cluster import OnCluster
from gdsurv.estimators._system._conventions import held_values
from gdsurv.estimators._system._design import (
    Design,
    covariate_names,
    unmeasured,
    warn_of_unmeasured,
)
from gdsurv.estimators._system._redraw import SimulatedVisits
from gdsurv.estimators._system._starts import system_problem
from gdsurv.estimators._system._structure import Structure
from gdsurv.inference._fit import Fit
from gdsurv.inference._summary import Estimates


class JointEstimator(DiffusionEstimator, HistoryEstimator, OnCluster):
    """The private half of `JointDiffusionSurvival`."""

    _design: Design
    _enters_before_visits: bool
    _unmeasured: Flags
    """(strata, markers) Those of which the fit knows nothing."""

    def _learn_visits(
        self, X: Table, y: Any, entry: Any, sample_weight: Any
    ) -> tuple[Columns, Design, Parts[Followed]]:
        """Return X's columns, the design and the data, wherever they are."""
        settings = self._copied_settings()
        causes = read_cause_codes(settings["causes"])
        if not is_dask(X, y):
            outcomes, table = outcomes_by_cause(y, entry, sample_weight, causes), visit_table(X)
            outcomes.check_length(table.n_rows)
            design = Design.learn(settings, table, outcomes.weight)
            return table, design, Followed.of(Visits(table, design.form, outcomes.entry), outcomes)
        partitions = _open_visits(settings, X, y, entry, sample_weight)
        table = specimen(partitions, covariate_names(settings), as_list(settings["strata"]))
        first = Design.learn(settings, table, np.ones(table.n_rows)).form
        summaries = with_defaults(partitions, first.summaries, first.markers)
        design = Design(settings, first.encoder, summaries, first.strata)

        def read(piece: Piece) -> Followed:
            own = outcomes_by_cause(piece.y, piece.entry, piece.sample_weight, causes)
            return Followed.of(Visits(Columns(piece.X), design.form, own.entry), own)

        return table, design, partitions.by_subject(first.subject).read(read)

    def _open(self, X: Table, y: Any, entry: Any, sample_weight: Any) -> Partitions:
        partitions = _open_visits(self._design.settings, X, y, entry, sample_weight)
        return partitions.by_subject(self._design.form.subject)

    def _fit_visits(
        self, followed: Parts[Followed], design: Design, earlier: Estimates | None = None
    ) -> tuple[Fit, Parts[Subjects], Structure]:
        form, n_threads = design.form, followed.threads(self.n_threads)
        subjects, event_name = subjects_of(followed), followed.each(lambda f: f.event_name)[0]
        strata = () if form.strata is None else form.strata.levels or ()
        refuse_no_events(subjects.any(len), event_name)
        structure = design.structure(span(subjects))
        absent = unmeasured(structure, subjects)
        warn_of_unmeasured(structure, absent, "nothing sets its origin or scale")
        if is_plain := self._is_plain(structure, subjects):
            constraints = self._plain_constraints(structure)
        else:
            constraints = self._penalised(design.constraints(structure, absent), structure)
        if not constraints.fixed.all():
            check_events(subjects, event_name, list(design.causes or ()), strata)
        if is_plain:
            check_repeats(followed, [constraints.value_of("noise_variance") == 0])
            plain = joint_problem(subjects, constraints, form.step, n_threads)
            result = self._solve(plain, subjects, structure, form.covariates, earlier)
            return result, subjects, structure
        noise = held_values(constraints, structure.index["noise_variance"][:, 0, 0])
        check_repeats(followed, (noise == 0).all(axis=0).tolist())
        problem = system_problem(subjects, structure, constraints, form.step, n_threads)
        result = self._solve(problem, subjects, structure, form.covariates, earlier)
        return result, subjects, structure

    def _is_plain(self, structure: Structure, subjects: Parts[Subjects]) -> bool:
        """Say whether the one-variable kernels, and their names for parameters, will do."""
        requests = [m for m in (self.fixed, self.bounds, self.start) if isinstance(m, Mapping)]
        by_entry = any(
            (mapping is not self.bounds and _leaves_free(value))
            or (str(name).endswith("]") and name not in structure.names)
            for mapping in requests
            for name, value in mapping.items()
        )
        return (
            structure.k == 1
            and structure.optional == {"noise_variance"}
            and not (structure.trends or structure.causes or structure.strata or by_entry)
            and not (structure.is_reported("drift_coef") or structure.is_reported("start_coef"))
            and not subjects.any(lambda s: s.row_covariates is not None)
        )

    def _read_outcomes(self, y: Any, entry: Any, sample_weight: Any) -> Outcomes:
        return outcomes_by_cause(y, entry, sample_weight, self._design.causes)

    def _subjects_of(self, X: Table, outcomes: Outcomes) -> Subjects:
        return self._visits_with(X, outcomes).with_outcomes(outcomes)

    def _refit(self, X: Table, outcomes: Outcomes) -> Fit:
        return self._fit_visits(self._followed(X, outcomes), self._design)[0]

    def _refit_partitions(self, partitions: Partitions) -> Fit:
        model = self._for_workers()
        followed = partitions.read(lambda p: model._followed(p.X, model._outcomes(p)))
        return self._fit_visits(followed, self._design)[0]

    def _followed(self, X: Table, outcomes: Outcomes) -> Followed:
        return Followed.of(self._visits_with(X, outcomes), outcomes)

    def _log_likelihood(self, X: Table, outcomes: Outcomes) -> float:
        return self._evaluate(in_standard_order(self._subjects_of(X, outcomes)))

    def _subject_terms(self, X: Table, outcomes: Outcomes) -> Floats:
        return self._system.terms(self._subjects_of(X, outcomes), self.n_threads)

    def _subject_of_rows(self, X: Table, outcomes: Outcomes) -> Integers:
        return self._visits_with(X, outcomes).subject_of_rows()

    def _simulator(self, X: Table, outcomes: Outcomes) -> SimulatedVisits:
        visits = self._visits_with(X, outcomes)
        subjects, table = visits.with_outcomes(outcomes), visit_table(X)
        return SimulatedVisits(self._system, self._estimate, self._design, table, visits, subjects)

    def _conventions(self) -> list[str]:
        if not self._design.settings["hidden"]:
            return []
        return [
            "No data can show a hidden variable's origin, scale or sign. Entries that the summary "
            "calls fixed hold them."
        ]

    def _forecast(self, X: Table) -> Forecast:
        visits = self._visits_alone(X)
        return self._forecast_rows(visits.without_outcomes()).rows(visits.latest_rows())

    def _forecast_rows(self, subjects: Subjects) -> Forecast:
        if self._working is None or subjects.row_covariates is not None:
            return self._system.after_rows(subjects, self.n_threads)
        mean, variance = self._plain_likelihood(subjects).filtered(self._working)
        return self._plain_forecast(self._working, mean, variance, subjects.covariates_by_row())

    def _visits_alone(self, X: Table) -> Visits:
        table, entry = visit_table(X), None
        if self._enters_before_visits:
            if "entry" in table.names:
                entry = read_entry(table["entry"], "entry", table.n_rows)
            else:
                warn(
                    "In the fit, subjects entered before their first visit. Give X a column named "
                    "'entry' too; without one, each subject is taken to enter at their first row."
                )
        return self._visits(table, entry)

    def _visits_with(self, X: Table, outcomes: Outcomes) -> Visits:
        table = visit_table(X)
        outcomes.check_length(table.n_rows)
        return self._visits(table, outcomes.entry)

    def _visits(self, table: Columns, entry: Floats | None) -> Visits:
        if table.names == list(range(len(table.names))) and not hasattr(self, "feature_names_in_"):
            # Columns that are known by position must not shift.
            table.introduce(self, reset=False)
        visits = Visits(table, self._design.form, entry)
        ignored = visits.ignore(self._unmeasured)
        warn_of_unmeasured(self._structure, ignored, "its values here are ignored")
        noise = self._estimate[self._structure.index["noise_variance"][:, 0, 0]]
        visits.check_repeats(noiseless=(noise == 0).all(axis=0).tolist(), warn_of_duplicates=False)
        return visits


def _open_visits(
    settings: Mapping[str, Any], X: Table, y: Any, entry: Any, sample_weight: Any
) -> Partitions:
    """Open only the columns that the settings name."""
    if X is None:
        visit_table(X)
    needed = [settings["subject"], settings["time"], *as_list(settings["markers"])]
    wanted = [*needed, *covariate_names(settings), *as_list(settings["strata"])]
    partitions = open_partitions(X, y, {"entry": entry, "sample_weight": sample_weight}, wanted)
    for name in needed:
        partitions.header.position(name)
    return partitions


def outcomes_by_cause(
    y: Any, entry: Any, sample_weight: Any, causes: Mapping[str, int] | None
) -> Outcomes:
    """Validate outcomes, given any causes' names and codes."""
    return read_outcomes(y, entry, sample_weight, None if causes is None else list(causes.values()))


def _leaves_free(value: Any) -> bool:
    return value is None or (
        not np.isscalar(value) and bool(pd.isna(np.array([value], dtype=object)).any())
    )
