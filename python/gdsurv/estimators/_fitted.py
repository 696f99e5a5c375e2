"""What every fit by maximum likelihood offers, whatever was fitted."""

from __future__ import annotations

import copy
import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Self, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Floats
from gdsurv.data._blocks import on_threads
from gdsurv.estimators._intervals import Intervals
from gdsurv.inference._blas import one_blas_thread
from gdsurv.inference._fit import Fit
from gdsurv.inference._profile import Profile
from gdsurv.inference._summary import Estimates

Method = TypeVar("Method", bound=Callable[..., Any])


def threaded(method: Method) -> Method:
    """Give a method's work on blocks of rows the estimator's threads, and BLAS one."""

    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        with on_threads(self.n_threads), one_blas_thread():
            return method(self, *args, **kwargs)

    return cast(Method, wrapper)


def _copied(value: Any) -> Any:
    """Copy deeply, but the usual settings quickly."""
    if type(value) is dict:
        return {key: _copied(each) for key, each in value.items()}
    return value if value is None or isinstance(value, str | float | int) else copy.deepcopy(value)


class LikelihoodEstimator(Intervals):
    """Summaries and criteria, whatever was fitted."""

    _fit: Fit | None
    """With its data; None in a model that was loaded."""

    @classmethod
    @functools.cache
    def _get_param_names(cls) -> tuple[str, ...]:
        """Read the signature once: each reading is a twentieth of a small fit."""
        return tuple(super()._get_param_names())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_estimates")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    @abstractmethod
    def profile(self, name: str, *, level: float = 0.95) -> Profile:
        """Trace the profile likelihood of one parameter."""

    def summary(
        self, level: float = 0.95, interval: Literal["wald", "profile"] = "wald"
    ) -> pd.DataFrame:
        """Tabulate the estimates and their errors, in the data's units.

        Errors come from the observed information, or from the sandwich if any weight is not
        a whole number.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.
        interval : {"wald", "profile"}
            Wald's come from the errors. Those of `profile` take dozens of refits each, but need no
            normality, and every free parameter has one.

        Returns
        -------
        DataFrame of shape (parameters + covariates, 6)
            ``estimate``, ``std_error``, ``lower``, ``upper``, ``p_value`` (effects and slopes)
            and ``note``. A parameter that is fixed, on a boundary or not determined by the
            data has no error or interval, and its note says which. Other errors include the
            doubt about a value on the model's own boundary, but take a bound of yours that is
            reached for a fixed value.
        """
        check_is_fitted(self)
        if interval not in ("wald", "profile"):
            raise ValueError(f"interval must be 'wald' or 'profile', not {interval!r}.")
        table = self._estimates.summary(level)
        if interval == "profile":
            for name in table.index[table["note"] != "fixed"]:
                table.loc[name, ["lower", "upper"]] = self.profile(name, level=level).interval
        return table

    def _keep(self, estimates: Estimates, fit: Fit | None) -> None:
        """Set the fitted attributes, other than `params_` and `coef_`."""
        self._estimates, self._fit = estimates, fit
        self.log_likelihood_, n_free = estimates.log_likelihood, estimates.degrees_of_freedom
        self.aic_ = 2 * n_free - 2 * self.log_likelihood_
        self.bic_ = float(np.log(estimates.n_subjects) * n_free - 2 * self.log_likelihood_)
        self.converged_ = estimates.converged

    def _fits(self) -> list[Fit]:
        """Return the searches behind it, in the coordinates' order; none if it was loaded."""
        return [] if self._fit is None else [self._fit]

    def _copied_settings(self) -> dict[str, Any]:
        """Return what `get_params` does, safe from later changes to the user's objects."""
        return {name: _copied(value) for name, value in self.get_params().items()}

    def _as_fitted(self) -> Self:
        """Return a shallow copy with the fit's settings, whatever `set_params` has done since."""
        twin = copy.copy(self)
        settings = twin._design.settings if hasattr(twin, "_design") else twin._settings
        twin.__dict__.update({name: settings[name] for name in settings if name != "n_threads"})
        return twin

    def _template(self) -> Self:
        """Return an unfitted estimator whose parameters would mean the same on other data."""
        template: Self = clone(self._as_fitted())
        return template

    def _drop_data(self, unique_times: Floats) -> None:
        """Keep only what predictions need."""
        self._fit, self.unique_times_ = None, unique_times

    def _with_covariance(self, covariance: Floats) -> Self:
        """Return a copy whose errors all come from this covariance of the coordinates."""
        twin, fit = copy.copy(self), self._fits()[0].with_covariance(covariance)
        at = [fit.posed.constraints.names.index(name) for name in self._estimates.names]
        twin._keep(replace(self._estimates, std_error=fit.std_error[at]), fit)
        twin._covariance = covariance
        return twin
