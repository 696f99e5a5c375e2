"""scikit-learn's own checks of estimators, with its numeric `y` turned into outcomes."""

import warnings
from functools import partial
from unittest import SkipTest

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import estimator_checks

import gdsurv as gd


class NumericY:
    """Each number becomes a time and an event. What is no column of numbers is passed on."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self.adapted(X, y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self.adapted(X, y), sample_weight)

    def adapted(self, X, y):
        if y is None:
            return y
        y = np.real(np.asarray(y)).astype(float)
        return gd.outcome(np.ones(len(y)), 1 + np.abs(y))

    def __sklearn_tags__(self):
        # Or the checks would round X to whole numbers, and one in scikit-learn 1.6 would crash.
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = False
        return tags


class Law(NumericY, gd.ParametricSurvival):
    pass


class Latent(NumericY, gd.LatentDiffusionSurvival):
    pass


class FirstExit(NumericY, gd.FirstExitSurvival):
    pass


class Competing(NumericY, gd.CompetingRisks):
    def adapted(self, X, y):
        if (y := super().adapted(X, y)) is None:
            return y
        return gd.outcome(1 + (y["time"] > y["time"].min(initial=np.inf)), y["time"], causes=True)


class Visits(NumericY):
    """The first column is both the id and the visit's time, so the exit must follow from it."""

    def adapted(self, X, y):
        X = X.toarray() if sparse.issparse(X) else np.asarray(X)
        if y is None or X.ndim != 2 or X.size == 0:
            return super().adapted(X, y)
        visit = np.nan_to_num(np.real(X[:, 0]).astype(float), posinf=0.0)
        return super().adapted(X, visit + np.cos(9 * visit) ** 2)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


class Joint(Visits, gd.JointDiffusionSurvival):
    pass


class Monitored(Visits, gd.MonitoredDiffusionSurvival):
    pass


# The checks' data have collinear columns and few rows. Fixed shapes keep the fits quick.
PROCESS = {"a0": 0, "a1": 0, "b": 0, "gamma0": 0.1, "m0": 0.5}
MEASURED = {"mu1": 0, "mu2": 0.1, "noise_variance": 1}
WATCHED = {"a0": 0, "a1": 0, "b1": 0, "b2": 0, "B": 1, "mu1": 0, "mu2": 0.1, "m0": 0, "gamma0": 1}
ESTIMATORS = [
    Law(alpha=1),
    Latent(fixed=PROCESS | {"mu0": 0.1}, alpha=1),
    FirstExit(fixed={"c": 2, "b": 1}, effects="ell", alpha=1),
    Competing(gd.ParametricSurvival("exponential", alpha=1)),
    Joint(0, 0, markers=0, covariates=[0], fixed=PROCESS | MEASURED, alpha=1),
    Monitored(0, 0, signals=0, fixed=WATCHED),
]
CANNOT_APPLY = {
    "check_estimators_empty_data_messages": "X without columns is a model without covariates",
}
CANNOT_APPLY_TO_VISITS = {
    "check_estimators_empty_data_messages": "the refusal names the column that is missing",
    "check_dataframe_column_names_consistency": "columns are found by name, and others ignored",
    "check_positive_only_tag_during_fit": "only the visits' times must not be negative",
    "check_sample_weights_not_overwritten": "it gives one subject's rows different weights",
    "check_sample_weight_equivalence_on_dense_data": "a weight repeats a subject, not a visit",
    "check_sample_weight_equivalence_on_sparse_data": "likewise",
}
# A life table is no matrix of features, so it fails every check that fits one.
WITHOUT_FITTING = {
    "check_estimator_cloneable",
    "check_estimator_tags_renamed",
    "check_valid_tag_types",
    "check_estimator_repr",
    "check_no_attributes_set_in_init",
    "check_estimators_unfitted",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_mixin_order",
    "check_parameters_default_constructible",
    "check_get_params_invariance",
    "check_set_params",
    "check_fit1d",
}


def failures(estimator):
    """Run every check, and return their names, and the errors of those that fail."""
    checks = [check for _, check in estimator_checks.estimator_checks_generator(estimator)]
    checks.append(partial(estimator_checks.check_dataframe_column_names_consistency, "estimator"))
    names, errors = set(), {}
    for check in checks:
        name = getattr(check, "func", check).__name__
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There are (more free parameters|exact duplicates)")
            try:
                check(clone(estimator))
            except SkipTest:
                continue
            except Exception as error:
                errors[name] = error
        names.add(name)
    return names, errors


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda each: type(each).__name__)
def test_exactly_the_listed_checks_fail(estimator):
    excused = CANNOT_APPLY_TO_VISITS if isinstance(estimator, Visits) else CANNOT_APPLY
    names, errors = failures(estimator)
    assert len(names) > 40
    assert {name: error for name, error in errors.items() if name not in excused} == {}
    assert errors.keys() == excused.keys()


def test_a_life_table_curve_passes_the_checks_that_need_no_fit():
    names, errors = failures(gd.LifeTableCurve())
    assert names - errors.keys() == WITHOUT_FITTING
