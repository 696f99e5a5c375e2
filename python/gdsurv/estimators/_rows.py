"""What the estimators share whose every column is a covariate on the hazard."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Floats, Table
from gdsurv._warnings import warn
from gdsurv.data import _fingerprint
from gdsurv.data._columns import Columns
from gdsurv.data._covariates import Encoder
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._parts import Parts
from gdsurv.data._records import Records
from gdsurv.data._spells import Spells, read_spells
from gdsurv.estimators._base import OneLikelihood, SurvivalEstimator
from gdsurv.estimators._concordance import concordance_of_rows
from gdsurv.estimators._curves import Curve, Forecast
from gdsurv.estimators._redraw import Exits, SimulatedRows
from gdsurv.inference._ridge import read_alpha


class HasBaseline(SurvivalEstimator):
    """The curves that scikit-survival's Cox model holds."""

    @abstractmethod
    def _baseline(self) -> Forecast:
        """Return the state of one row whose covariates are zero."""

    @property
    def baseline_survival_(self) -> Curve:
        """Survival as a function of time, at covariates of zero and first categories."""
        check_is_fitted(self)
        return Curve(self._baseline(), 0, "survival", self.unique_times_)

    @property
    def cum_baseline_hazard_(self) -> Curve:
        """Minus the logarithm of `baseline_survival_`."""
        check_is_fitted(self)
        return Curve(self._baseline(), 0, "cumulative_hazard", self.unique_times_)


class RowEstimator(OneLikelihood, HasBaseline):
    """Fitted to event times alone, with one outcome for each row of X."""

    _encoder: Encoder
    _settings: dict[str, Any]
    coef_: Floats

    @abstractmethod
    def _centred_log_risk(self, covariates: Floats) -> Floats:
        """Return each row's, up to a constant that spares it from cancelling."""

    @abstractmethod
    def _spell_terms(self, spells: Spells) -> Floats:
        """Return each one's unweighted log-likelihood, less any constant."""

    @abstractmethod
    def _lives(self, X: Table, entry: Floats, end: Floats, random: np.random.Generator) -> Exits:
        """Draw whether and when each row leaves between its entry and its end."""

    def predict(self, X: Table) -> Floats:
        """Predict risk scores; higher is riskier at every time.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns), or None
            As in `fit`.

        Returns
        -------
        ndarray of shape (rows,)
            ``X @ coef_``, the log of the factor on the hazard.
        """
        check_is_fitted(self)
        return weighted_sum(self._covariates(X, 1), self.coef_)

    def score(
        self,
        X: Table,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
    ) -> float:
        """Compute Harrell's concordance, comparing each event with those then at risk.

        An event within an interval is compared with those known to be at risk at its end.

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
        risk = self._centred_log_risk(self._covariates(X, len(outcomes)))
        return concordance_of_rows(outcomes, risk)

    def _baseline(self) -> Forecast:
        zeros = {f.column: f.levels[:1] if f.levels else [0.0] for f in self._encoder.features}
        return self._forecast(pd.DataFrame(zeros, index=[0]))

    def _subject_terms(self, X: Table, outcomes: Outcomes) -> Floats:
        terms = np.zeros(len(outcomes))
        spells = read_spells(outcomes, self._covariates(X, len(outcomes)))
        terms[outcomes.adds] = self._spell_terms(spells)
        return terms

    def _simulator(self, X: Table, outcomes: Outcomes) -> SimulatedRows:
        return SimulatedRows(self._lives, X, outcomes)

    def _remember(self, table: Columns, encoder: Encoder, records: Parts[Records]) -> None:
        """Keep the settings, and what predictions and comparisons need of the fitted data."""
        table.introduce(self)
        self._encoder, self._settings = encoder, self._copied_settings()
        self._fingerprint = _fingerprint.pooled(
            records.each(lambda r: _fingerprint.of_rows(r.outcomes, r.covariates, encoder.names))
        )
        self.unique_times_ = records.distinct(lambda r: r.outcomes.time)

    def _covariates(self, X: Table, rows_if_none: int) -> Floats:
        if X is None and self._encoder.features:
            labels = [feature.label for feature in self._encoder.features]
            raise ValueError(f"X is None, but the model needs the covariates {first_few(labels)}.")
        table = covariate_table(X, rows_if_none)
        table.introduce(self, reset=False)
        return self._encoder.encode(table, by_position=True)


def covariate_table(X: Table, rows_if_none: int) -> Columns:
    """Read X, for which None stands for no columns."""
    return Columns(np.empty((rows_if_none, 0)) if X is None else X)


def learn_covariates(
    X: Table, rows_if_none: int, alpha: Any = 0.0
) -> tuple[Columns, Encoder, Floats]:
    """Return X's columns, an encoder for all of them, and their (rows, covariates) values."""
    table = covariate_table(X, rows_if_none)
    encoder = learn_encoder(table, alpha)
    return table, encoder, encoder.encode(table)


def learn_encoder(table: Columns, alpha: Any) -> Encoder:
    """Return one for all of the columns. Under a penalty, some may be constant."""
    return Encoder.learn(table, table.names, allow_constant=bool(read_alpha(alpha).any()))


def weighted_sum(covariates: Floats, effects: Floats) -> Floats:
    """Return ``covariates @ effects``, without rounding that depends on a row's position."""
    total = np.zeros(len(covariates))
    for column, effect in zip(covariates.T, effects, strict=True):
        total += column * effect
    return total


def warn_of_far_origin(log_risk: float) -> None:
    """Say that the parameters at covariates of zero are out of range, given the average's risk."""
    warn(
        f"With all covariates at zero the hazard is exp({-log_risk:.0f}) times that of the "
        "average subject, too extreme for params_ and model_ to hold. Effects and "
        "predictions are unharmed. Centre the covariates to read the parameters."
    )
