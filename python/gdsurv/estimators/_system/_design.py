"""The joint estimator's settings, read against a table: the model's shape and constraints."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv._warnings import warn
from gdsurv.data._columns import Columns, as_array, as_list
from gdsurv.data._covariates import Encoder, Feature
from gdsurv.data._grid import euler_step
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import read_cause_codes
from gdsurv.data._parts import Parts
from gdsurv.data._subjects import Subjects
from gdsurv.data._summaries import Summary, is_summary
from gdsurv.data._visits import VisitFormat, read_markers
from gdsurv.estimators._system._conventions import Holds
from gdsurv.estimators._system._structure import Structure
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._ridge import read_alpha
from gdsurv.models._diffusion import read_origin
from gdsurv.models._dynamics import MOST_VARIABLES
from gdsurv.models._trends import read_trends

_MATRICES = ("a1", "b", "mu2", "gamma0")
_ACTING = {"coef": "covariates", "drift_coef": "drift_covariates", "start_coef": "start_covariates"}


def growth_families(baseline: Any, age_factor: Any) -> set[str]:
    """Read which of the optional terms in time the hazard has."""
    if not (baseline is None or (isinstance(baseline, str) and baseline == "gompertz")):
        raise ValueError(f"baseline must be None or 'gompertz', not {baseline!r}.")
    if not isinstance(age_factor, bool | np.bool_):
        raise ValueError(f"age_factor must be True or False, not {age_factor!r}.")
    return ({"gompertz_level", "gompertz_rate"} if baseline else set()) | (
        {"theta"} if age_factor else set()
    )


def covariate_names(settings: Mapping[str, Any]) -> list[Hashable]:
    """Return those that act in any way, each once."""
    return list(dict.fromkeys(c for name in _ACTING.values() for c in as_list(settings[name])))


class Design:
    """Everything that the settings and the columns decide, before the times are known."""

    def __init__(
        self,
        settings: Mapping[str, Any],
        encoder: Encoder,
        summaries: tuple[Summary, ...],
        strata: Feature | None,
    ) -> None:
        self.settings = settings
        self.form = VisitFormat(
            settings["subject"],
            settings["time"],
            tuple(as_list(settings["markers"])),
            encoder,
            read_origin(settings["origin"]),
            euler_step(settings["scheme"], settings["step"]),
            summaries,
            strata,
        )
        sources = [f.column for f in self.form.covariates.features for _ in f.names]
        self._acting = {
            family: np.flatnonzero([source in as_list(settings[name]) for source in sources])
            for family, name in _ACTING.items()
        }
        self._diagonal = _read_diagonal(settings["diagonal"])
        self.causes = read_cause_codes(settings["causes"])
        self._loading, self._variables = _read_loading(settings, self.form.markers)

    @classmethod
    def learn(cls, settings: Mapping[str, Any], table: Columns, weight: Floats) -> Design:
        """Find the categories and the other facts about the columns in a table."""
        markers = read_markers(settings["markers"], table)
        wanted = {family: as_list(settings[name]) for family, name in _ACTING.items()}
        for names in wanted.values():
            if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
                raise ValueError(
                    f"Covariate {first_few(repeated)} appears twice. Keep one of each."
                )
        used = covariate_names(settings)
        built = [name for name in used if is_summary(name, table.names)]
        if early := [name for name in wanted["start_coef"] if name in built]:
            raise ValueError(
                f"start_covariates names {first_few(early)}, but no measurement precedes the start."
            )
        columns = sorted((name for name in used if name not in built), key=table.position)
        strata = as_list(settings["strata"])
        if len(strata) > 1:
            raise ValueError("strata must name one column. Join several into one first.")
        return cls(
            settings,
            Encoder.learn(table, columns, allow_constant=bool(read_alpha(settings["alpha"]).any())),
            tuple(Summary.learn(str(name), table, markers, weight) for name in built),
            Feature.grouping(table, strata[0]) if strata else None,
        )

    def structure(self, span: tuple[float, float]) -> Structure:
        """Return the model's shape, for data with this first origin and last exit."""
        settings, form = self.settings, self.form
        optional = {"noise_variance"} | growth_families(
            settings["baseline"], settings["age_factor"]
        )
        if settings["loading"] is not None or settings["factors"] is not None:
            optional |= {"loading", "offset"}
        return Structure(
            self._variables,
            tuple(Feature.numeric(marker).label for marker in form.markers),
            tuple(form.covariates.names),
            self._acting,
            frozenset(optional),
            read_trends(settings["trends"], *span),
            tuple(self.causes or ()),
            () if form.strata is None else form.strata.levels or (),
            "" if form.strata is None else form.strata.label,
            span,
        )

    def constraints(self, structure: Structure, absent: Flags) -> Constraints:
        """Return the user's constraints, and the conventions that identify Y."""
        holds = Holds(structure, *(self.settings[name] for name in ("fixed", "bounds", "start")))
        holds.keep_diagonal(self._diagonal)
        holds.measure_by(self._loading, absent)
        return holds.constraints


def unmeasured(structure: Structure, subjects: Parts[Subjects]) -> Flags:
    """Flag the markers that a stratum never measures: (strata, markers)."""
    n_strata = structure.n_strata
    counts = subjects.total(
        lambda s: np.array([np.bincount(s.stratum, n, n_strata) for n in s.n_measured.T])
    )
    return np.asarray(counts.T == 0)


def warn_of_unmeasured(structure: Structure, absent: Flags, consequence: str) -> None:
    """Name each such marker."""
    for marker, strata in zip(structure.markers, absent.T, strict=True):
        if strata.any():
            names = [
                stratum for stratum, lacks in zip(structure.strata, strata, strict=False) if lacks
            ]
            where = "" if strata.all() else f" in stratum {first_few(names)}"
            warn(f"Column {marker!r} is never measured{where} in the fit, so {consequence}.")


def _read_diagonal(diagonal: Any) -> list[str]:
    if isinstance(diagonal, bool | np.bool_):
        return list(_MATRICES) if diagonal else []
    families = as_list(diagonal)
    if unknown := [family for family in families if family not in _MATRICES]:
        raise ValueError(
            f"diagonal names {first_few(unknown)}. Give True, or any of {first_few(_MATRICES)}."
        )
    return list(map(str, families))


def _read_loading(
    settings: Mapping[str, Any], markers: tuple[Hashable, ...]
) -> tuple[Floats, tuple[str, ...]]:
    """Return the loading, NaN where it is to be fitted, and the variables' names."""
    n, given, factors = len(markers), settings["loading"], settings["factors"]
    n_hidden = _count(settings["hidden"], "hidden", 0, MOST_VARIABLES)
    if given is not None and factors is not None:
        raise ValueError(
            "Give factors, to have the loading fitted, or the loading itself; not both."
        )
    if factors is not None:
        k = _count(factors, "factors", 1, n)
        loading = np.vstack([np.eye(k), np.full((n - k, k), np.nan)])
        names = [f"factor{i + 1}" for i in range(k)]
    elif given is not None:
        k = max(np.size(np.array(given, dtype=object)) // n, 1)
        loading = as_array(given, "loading", (n, k), allow_nan=True)
        names = [f"Y{i + 1}" for i in range(k)]
    else:
        loading, names = np.eye(n), [Feature.numeric(marker).label for marker in markers]
    names += [f"hidden{i + 1}" for i in range(n_hidden)]
    if len(names) > MOST_VARIABLES:
        raise ValueError(
            f"The model has {len(names)} variables, more than the limit of {MOST_VARIABLES}."
        )
    if len(set(names)) < len(names):
        raise ValueError(f"The variables {first_few(names, 20)} must have different names.")
    return np.hstack([loading, np.zeros((n, n_hidden))]), tuple(names)


def _count(value: Any, name: str, low: int, high: int) -> int:
    if not (isinstance(value, numbers.Integral) and low <= int(value) <= high):
        raise ValueError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)
