"""What the estimators share whose rows are one subject's measurements through time."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Floats, Table
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._base import OneLikelihood
from gdsurv.estimators._concordance import concordance
from gdsurv.estimators._curves import Forecast


class HistoryEstimator(OneLikelihood):
    """Its predictions are for durations after each row."""

    @abstractmethod
    def _subjects_of(self, X: Table, outcomes: Outcomes) -> Subjects:
        """Group the rows, for the fitted model."""

    @abstractmethod
    def _forecast_rows(self, subjects: Subjects) -> Forecast:
        """Return the future from just after each of the subjects' rows."""

    def predict(self, X: Table) -> Floats:
        """Predict a risk score at each visit or sample; higher is riskier.

        Parameters
        ----------
        X : frame or array-like of shape (rows, columns)
            As in `fit`. If subjects entered before their first visit there, a column named
            ``entry`` gives the entry times, here and in every other prediction.

        Returns
        -------
        ndarray of shape (rows,)
            The logarithm of the hazard just after the visit, of all causes together.
        """
        return log_hazard(self._checked_forecast(X))

    def score(
        self,
        X: Table,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
    ) -> float:
        """Compute concordance: each event against those then at risk, by their latest scores.

        A visit at the very time of an event is not used for it. An exit by any cause is an event.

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
        subjects = self._subjects_of(X, outcomes)
        risk = log_hazard(self._forecast_rows(subjects))
        event = np.zeros(len(risk), dtype=bool)
        event[subjects.final_row] = subjects.event
        weight = np.repeat(subjects.weight, subjects.n_rows)
        return concordance(subjects.row_time, subjects.row_end, event, risk, weight)

    def _first_age(self) -> float:
        return 0.0


def log_hazard(forecast: Forecast) -> Floats:
    """Return each row's, now."""
    return np.log(np.maximum(forecast.curves("hazard", np.zeros(1))[:, 0], np.finfo(float).tiny))
