"""Cross-validate gdsurv against a Cox model and a Weibull model, and write docs/comparison.md.

    python examples/compare_with_cox.py --update docs/comparison.md

It needs scikit-survival, whose data sets it reads, and lifelines. With --quick it takes a few
seconds, on one data set, without lifelines and without the first-exit model.
"""

import argparse
import re
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import BaseEstimator, clone
from sklearn.impute import SimpleImputer
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import datasets
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import (
    brier_score,
    concordance_index_censored,
    cumulative_dynamic_auc,
    integrated_brier_score,
)
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.preprocessing import OneHotEncoder

import gdsurv as gd

ALPHA = 1.0
COX, NO_COVARIATES, LANDMARK_COX = "Cox (scikit-survival)", "Kaplan-Meier", "Landmark Cox"
DATA = {
    "whas500": datasets.load_whas500,
    "gbsg2": datasets.load_gbsg2,
    "veterans": datasets.load_veterans_lung_cancer,
    "aids": datasets.load_aids,
    "flchain": datasets.load_flchain,
}
LANDMARKS, HORIZON = (1.0, 3.0, 5.0), 3.0
MARKERS = (["log_bili"], ["log_bili", "albumin", "log_protime"])


class LifelinesWeibull(BaseEstimator):
    """lifelines' accelerated failure time model, behind gdsurv's methods."""

    def fit(self, X, y):
        """Fit with the same ridge, which lifelines puts on the mean log-likelihood."""
        from lifelines import WeibullAFTFitter

        table = pd.DataFrame(X).add_prefix("x").assign(event=y["event"], time=y["time"])
        self.fitter_ = WeibullAFTFitter(penalizer=ALPHA / len(y)).fit(table, "time", "event")
        return self

    def predict(self, X):
        """Return minus the log of the median lifetime."""
        return -np.log(self.fitter_.predict_median(pd.DataFrame(X).add_prefix("x")).to_numpy())

    def predict_survival(self, X, times):
        """Return (rows, times) probabilities."""
        table = pd.DataFrame(X).add_prefix("x")
        return self.fitter_.predict_survival_function(table, times).to_numpy().T


class KaplanMeier(BaseEstimator):
    """What can be had without covariates."""

    def fit(self, X, y):
        """Estimate one curve."""
        self.times_, self.survival_ = kaplan_meier_estimator(y["event"], y["time"])
        return self

    def predict(self, X):
        """Give everyone the same score."""
        return np.zeros(len(X))

    def predict_survival(self, X, times):
        """Return (rows, times) probabilities."""
        return np.tile(step_curve(self.times_, self.survival_, times), (len(X), 1))


def step_curve(steps, survival, times):
    """Evaluate a survival curve that is 1 before its first step."""
    return np.append(1.0, survival)[np.searchsorted(steps, times, side="right")]


def survival_of(model, X, times):
    """Return (rows, times) probabilities from any of the models."""
    if isinstance(model, CoxPHSurvivalAnalysis):
        return np.array(
            [step_curve(fn.x, fn.y, times) for fn in model.predict_survival_function(X)]
        )
    return model.predict_survival(X, times)


def models(quick):
    """Return the contenders by name."""
    contenders = {
        COX: CoxPHSurvivalAnalysis(alpha=ALPHA),
        "Weibull (lifelines)": LifelinesWeibull(),
        "Weibull": gd.ParametricSurvival("weibull", alpha=ALPHA),
        "Gompertz": gd.ParametricSurvival(alpha=ALPHA),
        "Piecewise": gd.ParametricSurvival("piecewise", alpha=ALPHA),
        "Latent diffusion": gd.LatentDiffusionSurvival(alpha=ALPHA),
        "First exit": gd.FirstExitSurvival(alpha=ALPHA),
        NO_COVARIATES: KaplanMeier(),
    }
    left_out = ("Weibull (lifelines)", "First exit") if quick else ()
    return {name: model for name, model in contenders.items() if name not in left_out}


def load(name):
    """Return a data set as numbers, without flchain's cause of death."""
    X, y = DATA[name]()
    event, days = (y[field] for field in y.dtype.names)
    X = OneHotEncoder().fit_transform(X.drop(columns="chapter", errors="ignore"))
    # A Weibull or first-exit hazard allows no death at time 0, and flchain has three.
    return X.to_numpy(dtype=float), gd.outcome(event, np.maximum(days, 0.5))


def timed_fit(model, X, y):
    """Return the fitted model, and its CPU seconds and whether it warned."""
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)
        fitted = clone(model).fit(X, y)
    return fitted, {"seconds": time.process_time() - began, "warned": bool(caught)}


def score_fold(model, X, y, train, test):
    """Fit to one split of a data set, and score it."""
    prepare = make_pipeline(SimpleImputer(strategy="median"), StandardScaler()).fit(X[train])
    X, held_out = prepare.transform(X), y[test]
    fitted, cost = timed_fit(model, X[train], y[train])
    times = np.linspace(*np.quantile(y["time"][y["event"]], [0.2, 0.8]), 30)
    risk, survival = fitted.predict(X[test]), survival_of(fitted, X[test], times)
    return cost | {
        "Concordance": concordance_index_censored(held_out["event"], held_out["time"], risk)[0],
        "Integrated Brier score": integrated_brier_score(y, held_out, survival, times),
    }


def splits(event, n_folds):
    """Return the same folds every time, each with its share of the events."""
    return list(StratifiedKFold(n_folds, shuffle=True, random_state=0).split(event, event))


def compare_on(name, quick, n_jobs):
    """Return a table for one data set."""
    X, y = load(name)
    folds = splits(y["event"], 2 if quick else 5)
    scores = {
        label: pd.DataFrame(
            Parallel(n_jobs)(delayed(score_fold)(model, X, y, *fold) for fold in folds)
        )
        for label, model in models(quick).items()
    }
    rows = [
        {"Model": label}
        | against(own, scores[COX], "Concordance")
        | against(own, scores[COX], "Integrated Brier score")
        | {"Fit, s": f"{own['seconds'].median():.2f}", "Warned": int(own["warned"].sum())}
        for label, own in scores.items()
    ]
    size = f"{len(y):,} people, {y['event'].sum():,} events, {X.shape[1]} columns"
    return f"**{name}**: {size}.\n\n{markdown(rows)}"


def against(own, rival, metric):
    """Format a metric's mean and spread over folds, and those of its gap from the rival's."""
    gap = own[metric] - rival[metric]
    return {
        metric: f"{own[metric].mean():.3f} ± {own[metric].std():.3f}",
        f"{metric} less Cox's": "" if own is rival else f"{gap.mean():+.4f} ± {gap.std():.4f}",
    }


def landmark_cox(visits, is_train, columns, landmark):
    """Score a Cox model of those at risk at the landmark, on their latest values."""
    at_risk = (visits["visit_time"] <= landmark) & (visits["years"] > landmark)
    train, test = (visits[at_risk & part].groupby("id").last() for part in (is_train, ~is_train))
    # Later deaths are censored at the horizon, so that the effects are fitted for this window.
    left = train["years"] - landmark
    y = gd.outcome(train["died"] & (left <= HORIZON), left.clip(upper=HORIZON))
    cox = CoxPHSurvivalAnalysis().fit(train[columns], y)
    survival = survival_of(cox, test[columns], [HORIZON])
    y = gd.outcome(test["died"], test["years"] - landmark)
    return {
        "AUC": cumulative_dynamic_auc(y, y, 1 - survival, [HORIZON])[1],
        "Brier score": brier_score(y, y, survival, [HORIZON])[1][0],
    }


def compare_at_landmarks(markers, quick):
    """Return a table for the joint model of these markers and age, on pbcseq."""
    visits = gd.datasets.load_pbcseq()
    visits = visits.assign(
        visit_time=visits["day"] / 365.25,
        years=visits["futime"] / 365.25,
        died=visits["status"] == 2,
        log_bili=np.log(visits["bili"]),
        log_protime=np.log(visits["protime"]),
    )
    y, people = gd.outcome(visits["died"], visits["years"]), visits.groupby("id").first()
    records, n_warned = [], 0
    for train, _ in splits(people["died"], 2 if quick else 5):
        is_train = visits["id"].isin(people.index[train]).to_numpy()
        model = gd.JointDiffusionSurvival(markers=markers, covariates=["age"])
        joint, cost = timed_fit(model, visits[is_train], y[is_train])
        n_warned += cost["warned"]
        for landmark in LANDMARKS:
            scored = (joint, visits[~is_train], y[~is_train], landmark, HORIZON)
            ours = {
                "AUC": gd.metrics.landmark_auc(*scored)[0],
                "Brier score": gd.metrics.landmark_brier_score(*scored)[0],
            }
            cox = landmark_cox(visits, is_train, [*markers, "age"], landmark)
            records.append((landmark, cox, ours))
    rows = []
    for landmark in LANDMARKS:
        cox, ours = (
            pd.DataFrame([record[side] for record in records if record[0] == landmark])
            for side in (1, 2)
        )
        rows += [
            {"Landmark, years": f"{landmark:g}", "Model": label}
            | against(own, cox, "AUC")
            | against(own, cox, "Brier score")
            for label, own in ((LANDMARK_COX, cox), ("Joint diffusion", ours))
        ]
    return f"**{', '.join(markers)}** and age; {n_warned} joint fits warned.\n\n{markdown(rows)}"


def markdown(rows):
    """Format dicts with the same keys as a table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def main():
    """Print the tables, and put them between their marks in a page if asked."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="two folds of one data set")
    parser.add_argument("--jobs", type=int, help="how many processes fit the folds")
    parser.add_argument("--update", type=Path, metavar="PAGE", help="replace this page's tables")
    options = parser.parse_args()
    quick, sections = options.quick, {"landmarks": [], "records": []}
    for markers in MARKERS[:1] if quick else MARKERS:
        sections["landmarks"].append(compare_at_landmarks(markers, quick))
        print(sections["landmarks"][-1], end="\n\n", flush=True)
    for name in ["veterans"] if quick else DATA:
        sections["records"].append(compare_on(name, quick, options.jobs))
        print(sections["records"][-1], end="\n\n", flush=True)
    if options.update:
        page = options.update.read_text(encoding="utf-8")
        for mark, tables in sections.items():
            pattern, text = f"(?s)(?<=<!-- {mark} -->).*?(?=<!-- end -->)", "\n\n".join(tables)
            page = re.sub(pattern, f"\n\n{text}\n\n", page)
        options.update.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
