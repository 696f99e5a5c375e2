"""The diffusion model fitted to repeated measurements and event times together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

from numpy.typing import ArrayLike

from gdsurv._typing import Table
from gdsurv.data import _fingerprint
from gdsurv.data._subjects import midlife
from gdsurv.estimators._fitted import threaded
from gdsurv.estimators._joint_forecasts import JointForecasts
from gdsurv.estimators._system._design import unmeasured
from gdsurv.inference._warm import last_solution


class JointDiffusionSurvival(JointForecasts):
    """Survival driven by a health state Y that is measured, with error, at visits.

    Y follows `DiffusionModel`, and ``exp(coef_ @ x)`` multiplies the whole hazard. `X` has one
    row per visit, and `y` repeats the subject's outcome on each, so split them with
    `GroupKFold`. A row's predictions use that subject's measurements up to and including that
    time, and are conditional on being alive then.

    Parameters
    ----------
    subject : str or int
        The column of `X` that holds the subjects' ids; for an array, its position.
    time : str or int
        The column of visit times, on the same scale as the times in `y`.
    markers : str, int or a sequence of them
        The measured columns; by default each is one variable of Y. Any value may be missing.
    covariates : sequence of str or int
        Columns that act on the hazard. A value holds from its row to the subject's next. Text
        and categorical columns are encoded. ``"max(name)"`` is a marker's running maximum;
        likewise ``min``, ``mean``, ``first`` and ``last``.
    origin : "entry" or float
        With "entry", `m0` and `gamma0` describe subjects as they enter. With a time, they
        describe that moment, and selection acts from there to each entry.
    scheme : {"exact", "euler"}
        The closed form, or the 1986 likelihood, which is biased by the order of `step`.
    step : float, optional
        The Euler step. All times must be whole steps after the origin.
    fixed : mapping, optional
        Parameters or covariate effects to hold: ``{"noise_variance": 0}`` for exact
        measurements. A name may pick one entry, as ``"a1[0,1]"`` or ``"a1[bili,albumin]"``, and
        an array may have NaN for entries left free. None frees an entry that a convention would
        hold. With all of them fixed, `fit` only evaluates.
    start : mapping, optional
        A point to search from, beside the built-in ones.
    bounds : mapping of str to (lower, upper), optional
        None stands for no limit.
    n_threads : int, optional
        By default, as many as OpenMP's settings and the CPU limit allow.
    diagonal : bool or sequence of str
        Which of "a1", "b", "mu2" and "gamma0" are diagonal; True for all.
    hidden : int
        How many variables Y has that no marker measures.
    factors : int, optional
        Let the markers measure this many variables through a fitted loading. The first markers
        measure one each, and give them their units.
    loading : array-like of shape (markers, variables), optional
        Or the loading itself, with NaN for entries to fit.
    trends : mapping, optional
        How any of "a0", "a1", "b", "mu0", "mu1" and "mu2" changes with time: "linear",
        ``("constant", breaks)`` for steps, or ``("linear", knots)`` for joined lines.
    baseline : {None, "gompertz"}
        Add ``gompertz_level * exp(gompertz_rate * t)`` to the quadratic.
    age_factor : bool
        Multiply the whole hazard by ``exp(theta * t)``.
    drift_covariates, start_covariates : sequence of str or int
        Columns that add to `a0`, and to `m0`, as `covariates` act on the hazard.
    strata : str or int, optional
        A column whose every value has its own parameters. Covariate effects are shared.
    causes : mapping of str to int, or sequence, optional
        Competing causes of exit, each with its own hazard and effects on it: their codes in `y`
        by name, a list of codes, or a list of names for the codes from 1. Code 0 is censored.
    alpha : float or array-like of shape (covariates,)
        A ridge penalty: the fit maximises the log-likelihood less ``sum(alpha * coef_**2) / 2``.
    warm_start : bool
        Whether the next `fit` starts from the last solution.

    Attributes
    ----------
    params_ : dict
        The model's parameters and ``noise_variance``, in the data's units, at covariates of
        zero: floats for one variable, and otherwise arrays. Names may have a stratum or a cause
        before them and a trend after, as in ``"sex=f:death:mu0_slope"``. ``drift_coef`` and
        ``start_coef`` have shape (covariates, variables).
    coef_ : ndarray of shape (covariates,), or (causes, covariates)
        Effects on the log hazard, in the order of the columns of `X`, then any built from
        markers. A text or categorical column has one for each category after its first.
    model_ : DiffusionModel, or a dict of them by stratum
        Built from `params_`.
    log_likelihood_, aic_, bic_ : float
        Of measurements and outcomes together. The BIC counts subjects.
    converged_ : bool
        False if the search warned.
    unique_times_ : ndarray of shape (times,)
        The distinct durations from entry to exit.

    References
    ----------
    Yashin, Manton and Vaupel (1985), sections III.D and IV; Rajulton and Yashin (1986).
    """

    def __init__(
        self,
        subject: str | int = "id",
        time: str | int = "visit_time",
        markers: str | int | Sequence[str | int] | None = None,
        covariates: str | Sequence[str | int] = (),
        origin: Literal["entry"] | float = "entry",
        scheme: str = "exact",
        step: float | None = None,
        fixed: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        n_threads: int | None = None,
        *,
        diagonal: bool | str | Sequence[str] = False,
        hidden: int = 0,
        factors: int | None = None,
        loading: ArrayLike | None = None,
        trends: Mapping[str, Any] | None = None,
        baseline: Literal["gompertz"] | None = None,
        age_factor: bool = False,
        drift_covariates: str | Sequence[str | int] = (),
        start_covariates: str | Sequence[str | int] = (),
        strata: str | int | None = None,
        causes: Mapping[str, int] | Sequence[int] | Sequence[str] | None = None,
        alpha: ArrayLike = 0.0,
        warm_start: bool = False,
    ) -> None:
        self.subject = subject
        self.time = time
        self.markers = markers
        self.covariates = covariates
        self.origin = origin
        self.scheme = scheme
        self.step = step
        self.fixed = fixed
        self.start = start
        self.bounds = bounds
        self.n_threads = n_threads
        self.diagonal = diagonal
        self.hidden = hidden
        self.factors = factors
        self.loading = loading
        self.trends = trends
        self.baseline = baseline
        self.age_factor = age_factor
        self.drift_covariates = drift_covariates
        self.start_covariates = start_covariates
        self.strata = strata
        self.causes = causes
        self.alpha = alpha
        self.warm_start = warm_start

    @threaded
    def fit(
        self,
        X: Table,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
    ) -> Self:
        """Find the maximum-likelihood parameters.

        Parameters
        ----------
        X : frame or array-like of shape (rows, columns)
            One row per visit, in any order. Columns that are not named are ignored.
        y : structured array of shape (rows,)
            The subject's event, time and optionally ``entry``; see `outcome`.
        sample_weight : array-like of shape (rows,), optional
            The subject's weight on each row. Whole numbers repeat subjects; other weights
            are taken as survey weights.
        entry : array-like of shape (rows,), optional
            If `y` does not hold it. By default a subject enters at their first visit. If entry
            is earlier, those who left before any visit need a row too, with the markers missing.

        Returns
        -------
        self

        Notes
        -----
        `X` may be a Dask frame, which is fitted where it lies. `y` is then a list of its columns,
        as in ``["event", "time"]``, or a Dask frame of them, and the other arguments are names of
        columns or Dask Series. See docs/large-jobs.md.
        """
        table, design, followed = self._learn_visits(X, y, entry, sample_weight)
        result, subjects, structure = self._fit_visits(followed, design, last_solution(self))
        table.introduce(self)
        self._design, self._enters_before_visits = design, followed.any(lambda f: f.waits)
        self._midlife, self._unmeasured = midlife(subjects), unmeasured(structure, subjects)
        names = structure.covariates
        self._fingerprint = _fingerprint.pooled(
            subjects.each(lambda s: _fingerprint.of_subjects(s, names))
        )
        self.unique_times_ = subjects.distinct(lambda s: s.exit - s.entry)
        survey = self._fingerprint.has_survey_weights
        n_subjects = subjects.total(lambda s: len(s) if survey else s.weight.sum())
        self._keep_diffusion(result, structure, float(n_subjects))
        return self
