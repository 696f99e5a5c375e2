"""One small cohort, and a way to fit it with each estimator of individual records."""

import functools

import numpy as np
import pandas as pd
from sklearn.base import clone

import gdsurv as gd

_HELD = {"a0": 0, "b": 0, "noise_variance": 0.1}
ESTIMATORS = {
    "latent": gd.LatentDiffusionSurvival(fixed={"a0": 0, "b": 0, "gamma0": 0, "mu0": 0}),
    "law": gd.ParametricSurvival(),
    "first exit": gd.FirstExitSurvival(fixed={"b": 1}, effects="ell"),
    "causes": gd.CompetingRisks(gd.ParametricSurvival()),
    "joint": gd.JointDiffusionSurvival(markers="y1", fixed=_HELD),
    "two markers": gd.JointDiffusionSurvival(
        markers=["y1", "y2"], diagonal=True, fixed=_HELD | {"mu1": 0}
    ),
    "monitored": gd.MonitoredDiffusionSurvival(
        signals="y1", fixed={"a0": 0, "b1": 0, "b2": 0, "mu1": 0}
    ),
}
OF_VISITS = ["joint", "two markers", "monitored"]
WITH_COVARIATES = [kind for kind in ESTIMATORS if kind != "monitored"]
_VISITS = 3


@functools.cache
def _people():
    rng, n = np.random.default_rng(0), 200
    x, sex, state = rng.integers(-3, 4, n), rng.integers(0, 2, n), rng.normal(1, 0.7, (2, n))
    risk = np.exp(0.2 * x + 0.3 * sex) * (0.5 + (state**2).sum(axis=0))
    death = 9 * np.sqrt(rng.exponential(size=n) / risk)
    people = {"id": np.arange(n), "event": death < 8, "time": np.minimum(death, 8), "gap": 1.0}
    people |= {"cause": rng.integers(1, 3, n), "x": x, "sex": sex}
    for visit in range(_VISITS):
        noise = rng.normal(0, 0.3, (2, n))
        people |= {f"y{i + 1}_{visit}": state[i] * (1 + visit / 2) + noise[i] for i in range(2)}
    return pd.DataFrame(people)


def people():
    """Return a row for each person, with their visits side by side and `gap` apart."""
    return _people().copy()


class Fitter:
    """Lays out `people` as one estimator takes them. Their first rows keep their numbers."""

    def __init__(self, kind):
        self.kind, self.has_visits = kind, kind in OF_VISITS

    def rows(self, people, covariates=("x",)):
        """Return X, y and each row's position among the people."""
        X, who = people[list(covariates)], np.arange(len(people))
        if self.has_visits:
            visits = [
                people[["id", *covariates]].assign(
                    visit_time=visit * people["gap"],
                    y1=people[f"y1_{visit}"],
                    y2=people[f"y2_{visit}"],
                )
                for visit in range(_VISITS)
            ]
            X, who = pd.concat(visits, ignore_index=True), np.tile(who, _VISITS)
            is_made = X["visit_time"].to_numpy() <= np.fmax(people["time"].to_numpy()[who], 0)
            X, who = X[is_made].reset_index(drop=True), who[is_made]
        event = people["event"].to_numpy()
        if self.kind == "causes" and event.dtype == bool:
            event = event * people["cause"].to_numpy()
        columns = [event[who], people["time"].to_numpy()[who]]
        return X, np.rec.fromarrays(columns, names=["dead", "exit"]), who

    def estimator(self, covariates=("x",), **settings):
        estimator = clone(ESTIMATORS[self.kind])
        if hasattr(estimator, "covariates"):
            estimator.set_params(covariates=list(covariates))
        getattr(estimator, "estimator", estimator).set_params(**settings)
        return estimator

    def __call__(self, people, weight=None, entry=None, covariates=("x",), **settings):
        X, y, who = self.rows(people, covariates)
        weight, entry = (None if v is None else np.asarray(v)[who] for v in (weight, entry))
        return self.estimator(covariates, **settings).fit(X, y, weight, entry=entry)

    @property
    def plain(self):
        """The fit to the unchanged people."""
        return _plain(self.kind)


@functools.cache
def _plain(kind):
    return Fitter(kind)(people())
