"""Errors that do not lean on the likelihood's curvature alone: the sandwich and the bootstrap."""

from __future__ import annotations

import copy
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Floats, Integers, Table
from gdsurv._warnings import collected, warn
from gdsurv.data._outcomes import Outcomes, read_outcomes, with_entry
from gdsurv.data._sampling import Sampling
from gdsurv.data._subjects import count_of
from gdsurv.estimators._fitted import LikelihoodEstimator
from gdsurv.estimators._redraw import Draw, Refitter, Reweighted
from gdsurv.inference._delta import Axes, sandwich
from gdsurv.inference._resamples import Bootstrap, is_parametric, resample

# With fewer, the sandwich is noisy and too small on average.
_ENOUGH_CLUSTERS = 20


class Resampling(LikelihoodEstimator):
    """For any likelihood that is a sum over subjects."""

    @abstractmethod
    def _log_likelihood(self, X: Table, outcomes: Outcomes) -> float:
        """Evaluate the fitted model on any data."""

    @abstractmethod
    def _subject_terms(self, X: Table, outcomes: Outcomes) -> Floats:
        """Return each subject's unweighted log-likelihood, less any constant."""

    @abstractmethod
    def _simulator(self, X: Table, outcomes: Outcomes) -> Draw:
        """Return what draws the same study again from the fitted model."""

    def _read_outcomes(self, y: Any, entry: Any, sample_weight: Any) -> Outcomes:
        """Validate outcomes for the fitted model."""
        return read_outcomes(y, entry, sample_weight)

    def _subject_of_rows(self, X: Table, outcomes: Outcomes) -> Integers:
        """Return each row's subject, as `_subject_terms` orders them."""
        return np.arange(len(outcomes))

    def sandwich(
        self,
        X: Table,
        y: Any,
        cluster: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
    ) -> Self:
        """Return a copy whose errors hold even if the model is wrong, or subjects are clustered.

        The copy's summary, bands, profiles and contours all use them. There is no correction for
        few clusters.

        Parameters
        ----------
        X, y, sample_weight, entry
            The data that was fitted.
        cluster : array-like of shape (rows,), or the name of a column of `X`, optional
            Labels, such as families or clinics, within which subjects may be correlated.

        Returns
        -------
        estimator
            With the same estimates.
        """
        outcomes, sampling = self._own_data(X, y, sample_weight, entry, cluster)
        self._warn_of_spells(sampling)
        # A file does not keep the curvature apart from any sandwich.
        fitted = self if self._fits() else self._refitted(X, y, outcomes)
        fits = fitted._fits()
        axes = Axes.of(linalg.block_diag(*(fit.bread for fit in fits)))
        if cluster is not None and sampling.n_clusters < max(_ENOUGH_CLUSTERS, len(axes.errors)):
            warn(
                f"There are only {sampling.n_clusters} clusters for {len(axes.errors)} free "
                "parameters, so the sandwich's errors are likely to be too small."
            )
        changes = axes.changes(lambda shift: fitted._moved(shift)._subject_terms(X, outcomes))
        scores = np.array([sampling.independent(change) for change in changes], ndmin=2)
        filling = (scores @ scores.T)[: len(axes.errors), : len(axes.errors)]
        # A penalty counts as a normal prior, as it does without the sandwich.
        prior = np.concatenate([fit.problem.ridge.curvature for fit in fits])
        filling += fits[0].problem.mean_weight * (axes.root * prior) @ axes.root.T
        filling /= fits[0].problem.mean_weight ** 2
        return fitted._with_covariance(sandwich(axes, filling))

    def bootstrap(
        self,
        X: Table,
        y: Any,
        n_resamples: int = 200,
        method: Literal["subject", "parametric"] = "subject",
        *,
        cluster: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit to resampled data, for errors and intervals that assume no normality.

        Parameters
        ----------
        X, y, sample_weight, entry
            The data that was fitted.
        n_resamples : int
            200 serve for standard errors, and 1,000 or more for the ends of intervals.
        method : {"subject", "parametric"}
            Draw subjects with replacement, each with all their rows; or keep their covariates,
            entries, visits and censoring, and simulate the rest from the fitted model.
        cluster : array-like of shape (rows,), or the name of a column of `X`, optional
            Draw these groups whole. Give it the ids if rows are spells of the same people.
        random_state : int, numpy.random.Generator, SeedSequence, RandomState or None
            An integer gives the same resamples for any `n_jobs`.
        n_jobs : int, optional
            How many refits joblib runs at once; -1 for one on each core.
        progress : bool, optional
            Whether to show a bar; by default, in a terminal or a notebook.

        Returns
        -------
        Bootstrap
            With ``estimates``, ``summary()``, and ``interval()`` for any prediction.
        """
        outcomes, sampling = self._own_data(X, y, sample_weight, entry, cluster)
        draw: Draw
        if not is_parametric(method):
            self._warn_of_spells(sampling)
            draw = Reweighted(X, with_entry(y, outcomes), sampling)
        elif cluster is None:
            light = copy.copy(self)
            light._drop_data(np.empty(0))
            draw = light._simulator(X, outcomes)
        else:
            raise ValueError("The model has no clusters to simulate. Use method='subject'.")
        refit = Refitter(self._template(), draw)
        return resample(self, refit, n_resamples, random_state, n_jobs, progress)

    def _own_data(
        self, X: Table, y: Any, sample_weight: Any, entry: Any, cluster: Any
    ) -> tuple[Outcomes, Sampling]:
        check_is_fitted(self)
        outcomes = self._read_outcomes(y, entry, sample_weight)
        found = self._log_likelihood(X, outcomes)
        if not self._is_own_height(found):
            raise ValueError(
                f"These are not the data that were fitted: their log-likelihood is {found:.4f}, "
                f"not {self.log_likelihood_:.4f}. Pass the same X, y, sample_weight and entry."
            )
        with collected():
            subject = self._subject_of_rows(X, outcomes)
        return outcomes, Sampling.read(subject, outcomes.weight, cluster, X)

    def _is_own_height(self, log_likelihood: float) -> bool:
        return bool(np.isclose(log_likelihood, self.log_likelihood_, rtol=1e-6, atol=1e-4))

    def _warn_of_spells(self, sampling: Sampling) -> None:
        if sampling.cluster is None and self._estimates.n_subjects < count_of(sampling.weight):
            warn(
                "The fit was told that several rows are one subject's, but here each row counts "
                "as a subject. Pass the ids again, as cluster."
            )

    def _refitted(self, X: Table, y: Any, outcomes: Outcomes) -> Self:
        fitted: Self = self._template().fit(X, with_entry(y, outcomes), outcomes.weight)
        if not self._is_own_height(fitted.log_likelihood_):
            raise ValueError(
                "A loaded model must be refitted for its sandwich, but that reaches a "
                f"log-likelihood of {fitted.log_likelihood_:.4f}, not {self.log_likelihood_:.4f}. "
                "Fit it again yourself, with its estimates as start."
            )
        fitted._keep(replace(fitted._estimates, n_subjects=self._estimates.n_subjects), fitted._fit)
        return fitted
