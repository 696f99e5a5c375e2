"""Several decrements, each with an estimator of its own."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Floats, Table
from gdsurv._warnings import about
from gdsurv.data import _fingerprint
from gdsurv.data._columns import as_times
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import Outcomes, read_outcomes
from gdsurv.data._spells import count_people
from gdsurv.estimators._base import Located
from gdsurv.estimators._causes import Cause, CauseForecast, SurvivalOnly, first_exits, read_causes
from gdsurv.estimators._concordance import concordance_of_rows
from gdsurv.estimators._lifetimes import hazard_since, incidence_since, with_ages
from gdsurv.estimators._redraw import SimulatedRows
from gdsurv.estimators._rows import HasBaseline, covariate_table
from gdsurv.inference._fit import Fit
from gdsurv.inference._summary import Estimates


class CompetingRisks(HasBaseline):
    """Causes of exit that act independently, each fitted with the others as censoring.

    Survival is the product of the causes' own (Karup), and the methods shared with other
    estimators speak of an exit by any cause.

    Parameters
    ----------
    estimator : estimator, or mapping of cause to estimator
        Any survival-only estimator of individual records, or a `Pipeline` that ends in one: the
        same for every cause, or one for each, by its code or its name in `causes`. Their
        own `alpha` and `warm_start` apply.
    causes : mapping of str to int, or sequence, optional
        As in `JointDiffusionSurvival`: the codes in `y` by name, a list of codes, or a list of
        names for the codes from 1. By default, the mapping's keys, or the codes that `y` holds.

    Attributes
    ----------
    causes_ : tuple
        Their names or codes, in the order of every axis of causes.
    estimators_ : dict
        Each cause's fitted estimator.
    params_ : dict of str to float
        Each name has its cause before it, as in ``"death:shape"``.
    coef_ : ndarray of shape (causes, covariates)
        Each cause's ``coef_``; a list of them if their shapes differ.
    model_ : dict
        Each cause's ``model_``.
    log_likelihood_, aic_, bic_ : float
        Of all causes together.
    converged_ : bool
        False if any cause's search warned.
    unique_times_ : ndarray of shape (times,)
        The distinct exit times.
    """

    def __init__(
        self,
        estimator: Any,
        *,
        causes: Mapping[str, int] | Sequence[int] | Sequence[str] | None = None,
    ) -> None:
        self.estimator = estimator
        self.causes = causes

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the settings. A mapping's estimators are named as in ``estimator__death__law``.

        Parameters
        ----------
        deep : bool
            Whether to include the estimators' own settings.

        Returns
        -------
        dict
        """
        params: dict[str, Any] = super().get_params(deep)
        if deep and isinstance(self.estimator, Mapping):
            for cause, each in self.estimator.items():
                own = each.get_params() if hasattr(each, "get_params") else {}
                params[f"estimator__{cause}"] = each
                params |= {f"estimator__{cause}__{name}": value for name, value in own.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change settings.

        Parameters
        ----------
        **params
            By their names in `get_params`.

        Returns
        -------
        self
        """
        if not isinstance(params.get("estimator", self.estimator), Mapping):
            super().set_params(**params)
            return self
        nested = sorted(name for name in params if name.startswith("estimator__"))
        super().set_params(**{name: params[name] for name in params if name not in nested})
        keys = {str(cause): cause for cause in self.estimator}
        for name in nested:
            cause, _, setting = name.removeprefix("estimator__").partition("__")
            if cause not in keys:
                raise ValueError(f"{name} names no cause. Choose from {', '.join(keys)}.")
            # The causes may share one estimator, and the mapping is the user's own.
            each = self.estimator[keys[cause]]
            each = clone(each).set_params(**{setting: params[name]}) if setting else params[name]
            self.estimator = {**self.estimator, keys[cause]: each}
        return self

    def fit(
        self,
        X: Table,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        subject: ArrayLike | None = None,
    ) -> Self:
        """Fit each cause's estimator.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns), or None
            Each estimator gets all of it.
        y : structured array of shape (rows,)
            Its event is 0 for censored, and otherwise the cause; see `outcome`.
        sample_weight, entry, subject : array-like of shape (rows,), optional
            As in `ParametricSurvival.fit`.

        Returns
        -------
        self
        """
        causes = read_causes(self.estimator, self.causes, y)
        outcomes = read_outcomes(y, entry, sample_weight, [cause.code for cause in causes])
        table = covariate_table(X, len(outcomes))
        outcomes.check_length(table.n_rows)
        earlier = {cause.name: cause.last._estimates for cause in getattr(self, "_causes", ())}
        for number, cause in enumerate(causes, 1):
            if cause.name in earlier:
                # A clone has forgotten the solution that a warm start needs.
                cause.last._estimates = earlier[cause.name]
            with about(f"Cause {cause.name!r}"):
                cause.fit(X, outcomes.of_cause(number), subject)
        table.introduce(self)
        self._settings = {
            "causes": copy.deepcopy(self.causes),
            "by_cause": isinstance(self.estimator, Mapping),
        }
        self._fingerprint = _fingerprint.of_rows(outcomes, np.empty((len(outcomes), 0)), [])
        self._adopt(causes, count_people(outcomes, subject))
        return self

    @property
    def model_(self) -> dict[Any, Any]:
        """Each cause's fitted model, at covariates of zero."""
        check_is_fitted(self)
        return {cause.name: cause.last.model_ for cause in self._causes}

    def predict_cause_survival(self, X: Table, times: ArrayLike, age: ArrayLike = 0.0) -> Floats:
        """Predict each cause's own survival: what it would be if the others were taken away.

        Parameters
        ----------
        X, times, age
            As in `predict_survival`.

        Returns
        -------
        ndarray of shape (rows, times, causes)
            Their product is `predict_survival`.
        """
        forecast, ages = with_ages(self._checked_forecast(X), age)
        return np.exp(-hazard_since(forecast, ages, as_times(times))).swapaxes(1, 2)

    def predict_cumulative_incidence(
        self, X: Table, times: ArrayLike, age: ArrayLike = 0.0
    ) -> Floats:
        """Predict the probability of having left by each cause, with all of them at work.

        Parameters
        ----------
        X, times, age
            As in `predict_survival`.

        Returns
        -------
        ndarray of shape (rows, times, causes)
            With `predict_survival` at the same `age`, they sum to one.
        """
        forecast, ages = with_ages(self._checked_forecast(X), age)
        return incidence_since(forecast, ages, as_times(times)).swapaxes(1, 2)

    def predict(self, X: Table) -> Floats:
        """Predict risk scores for an exit by any cause; higher is riskier.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns), or None
            As in `fit`.

        Returns
        -------
        ndarray of shape (rows,)
            The log of the hazard integrated from the data's first entry to the middle one of
            ``unique_times_``. For one cause's scores, use ``estimators_[cause].predict``.
        """
        forecast, first = self._checked_forecast(X), self._first_age()
        width = np.median(self.unique_times_) - first or self.unique_times_[-1] - first
        total = forecast.between(np.array([first]), np.array([width])).sum(axis=(1, 2))
        return np.asarray(np.log(np.clip(total, np.finfo(float).tiny, np.finfo(float).max)))

    def score(
        self,
        X: Table,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
    ) -> float:
        """Compute Harrell's concordance of `predict`, with an exit by any cause as the event.

        Parameters
        ----------
        X, y, sample_weight, entry
            As in `fit`.

        Returns
        -------
        float
            From 0 to 1; 0.5 is no better than chance.
        """
        check_is_fitted(self)
        outcomes = self._read_outcomes(y, entry, sample_weight)
        risk = self.predict(X)
        return concordance_of_rows(outcomes, np.repeat(risk, len(outcomes)) if X is None else risk)

    def _adopt(self, causes: list[Cause], n_subjects: float) -> None:
        self._causes, parts = causes, {cause.name: cause.last for cause in causes}
        self.causes_ = tuple(parts)
        self.estimators_ = {cause.name: cause.estimator for cause in causes}
        self.params_ = {
            f"{cause}:{name}": value
            for cause, part in parts.items()
            for name, value in part.params_.items()
        }
        coef = [part.coef_ for part in parts.values()]
        self.coef_ = np.array(coef) if len({each.shape for each in coef}) == 1 else coef
        self.unique_times_ = causes[0].last.unique_times_
        named = {f"{cause}:": part._estimates for cause, part in parts.items()}
        self._covariance = linalg.block_diag(*(part._covariance for part in parts.values()))
        self._keep(Estimates.joined(named, n_subjects), None)

    def _cause_names(self) -> list[str]:
        return list(map(str, self.causes_))

    def _read_outcomes(self, y: Any, entry: Any, sample_weight: Any) -> Outcomes:
        return read_outcomes(y, entry, sample_weight, [cause.code for cause in self._causes])

    def _forecast(self, X: Table) -> CauseForecast:
        return CauseForecast(tuple(c.last._forecast(c.transform(X)) for c in self._causes))

    def _baseline(self) -> CauseForecast:
        return CauseForecast(tuple(cause.last._baseline() for cause in self._causes))

    def _log_likelihood(self, X: Table, outcomes: Outcomes) -> float:
        return sum(
            cause.last._log_likelihood(cause.transform(X), outcomes.of_cause(number))
            for number, cause in enumerate(self._causes, 1)
        )

    def _fit_of(self, names: list[str], X: Table, outcomes: Outcomes | None) -> Located:
        numbers = {self._number_of(name) for name in names}
        if len(numbers) > 1:
            raise ValueError(
                f"{first_few(names)} belong to different causes, whose likelihoods are separate. "
                "Their contour is the sum of their profiles."
            )
        cause = self._causes[(number := numbers.pop()) - 1]
        own = [name.removeprefix(f"{cause.name}:") for name in names]
        if outcomes is None:
            return cause.last._fit_of(own, None, None)
        return cause.last._fit_of(own, cause.transform(X), outcomes.of_cause(number))

    def _number_of(self, name: str) -> int:
        for number, cause in enumerate(self._causes, 1):
            if str(name).startswith(f"{cause.name}:"):
                return number
        raise ValueError(
            f"{name!r} is not in this model. Profile one of {first_few(self._estimates.names, 30)}."
        )

    def _subject_terms(self, X: Table, outcomes: Outcomes) -> Floats:
        terms = [
            cause.last._subject_terms(cause.transform(X), outcomes.of_cause(number))
            for number, cause in enumerate(self._causes, 1)
        ]
        return np.asarray(np.sum(terms, axis=0))

    def _simulator(self, X: Table, outcomes: Outcomes) -> SimulatedRows:
        return SimulatedRows(partial(first_exits, self._causes), X, outcomes)

    def _conventions(self) -> list[str]:
        own = ((cause.name, text) for cause in self._causes for text in cause.last._conventions())
        return [f"Cause {name!r}: {text}" for name, text in own]

    def _fits(self) -> list[Fit]:
        return [fit for cause in self._causes for fit in cause.last._fits()]

    def _template(self) -> Self:
        parts = {c.name: clone(c.ending_in(c.last._template()).estimator) for c in self._causes}
        return type(self)(parts, causes={str(cause.name): cause.code for cause in self._causes})

    def _drop_data(self, unique_times: Floats) -> None:
        parts = [copy.copy(cause.last) for cause in self._causes]
        for part in parts:
            part._drop_data(unique_times)
        self._replace(parts, self._covariance)

    def _shift(self, shift: Floats) -> None:
        self._replace([part._moved(shift[at]) for part, at in self._blocks()], self._covariance)

    def _with_covariance(self, covariance: Floats) -> Self:
        twin = copy.copy(self)
        parts = [part._with_covariance(covariance[at, at]) for part, at in self._blocks()]
        twin._replace(parts, covariance)
        return twin

    def _blocks(self) -> list[tuple[SurvivalOnly, slice]]:
        """Pair each cause's model with its coordinates."""
        ends = np.cumsum([0, *(len(cause.last._covariance) for cause in self._causes)])
        return [(cause.last, slice(*ends[i : i + 2])) for i, cause in enumerate(self._causes)]

    def _replace(self, parts: list[SurvivalOnly], covariance: Floats) -> None:
        causes = [cause.ending_in(part) for cause, part in zip(self._causes, parts, strict=True)]
        self._adopt(causes, self._estimates.n_subjects)
        self._covariance = covariance
