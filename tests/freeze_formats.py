"""Add to tests/formats a sample of each kind of file that has none: python tests/freeze_formats.py

Samples that are there are never rewritten, since they stand for what users have on their disks.
"""

import functools
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np

import gdsurv as gd
import law_twins
from frozen import CHECKPOINTS, LINE, MODELS, STUDIES, answers, predicted, samples, visits
from gdsurv.cli import main

Joint, Latent, Law = gd.JointDiffusionSurvival, gd.LatentDiffusionSurvival, gd.ParametricSurvival
TWO, CAUSES = ["log_bili", "albumin"], {"transplant": 1, "death": 2}
LINES, STEPS = ("linear", [0, 3, 9]), ("constant", [2])
FRAILTY = {"a0": 0, "b": 0, "m0": 0}


def of_visits(estimator, change=lambda X: X, **more):
    X = change(visits())
    event = X["status"] if getattr(estimator, "causes", None) else X["status"] == 2
    return estimator.fit(X, gd.outcome(event, X["time"]), **more)


def of_people(estimator, columns=("albumin", "sex"), clusters=False, **more):
    people = visits().drop_duplicates("id")
    event = people["status"] if isinstance(estimator, gd.CompetingRisks) else people["status"] == 2
    X, y = people[list(columns)] if columns else None, gd.outcome(event, people["time"])
    fit = estimator.fit(X, y, **more)
    return fit.sandwich(X, y, people["id"] // 3) if clusters else fit


def of_law(law):
    """Fit the law's own lives, so that no parameter is at 0, where any unit would do."""
    X, y = law_twins.cohort(law, 5000)
    X = {"albumin": X[:, 0], "sex": np.where(X[:, 1], "m", "f")}
    # Few distinct times keep the file small.
    grid = np.append(0, np.geomspace(0.1, 200, 60).round(2))
    y["entry"] = grid[np.searchsorted(grid, y["entry"], "right") - 1]
    y["time"] = grid[np.searchsorted(grid, y["time"])]
    return Law(law, **law_twins.settings(law)).fit(X, y)


def of_table(*settings, **named):
    table = gd.datasets.load_us_life_table("male")
    abridged = gd.LifeTable(table.age[:101:5], lx=table.lx[:101:5])
    return gd.LifeTableCurve(*settings, ages=(30, 95), **named).fit(abridged)


def without_mens_albumin(X):
    return X.assign(albumin=X["albumin"].where(X["sex"] == "f"))


FITS = {
    "joint": lambda: of_visits(Joint(markers="log_bili", covariates=["age", "sex"])),
    "joint, Euler": lambda: of_visits(Joint(markers="log_bili", scheme="euler", step=0.5)),
    "joint, changing covariates and a ridge": lambda: of_visits(
        Joint(markers="log_bili", covariates=["edema", "max(log_bili)"], alpha=[2, 1])
    ),
    "joint, two markers and causes": lambda: of_visits(
        Joint(
            markers=TWO, causes=CAUSES, covariates="sex", fixed={"a1": [[np.nan, 0], [0, np.nan]]}
        )
    ),
    "joint, trends in the process": lambda: of_visits(
        Joint(markers=TWO, diagonal=True, trends={"a0": LINES, "a1": "linear", "b": STEPS})
    ),
    "joint, trends in the hazard": lambda: of_visits(
        Joint(
            markers="log_bili", trends=dict.fromkeys(["mu0", "mu1", "mu2"], STEPS), age_factor=True
        )
    ),
    "joint, a baseline and every effect": lambda: of_visits(
        Joint(
            markers="log_bili",
            baseline="gompertz",
            covariates="age",
            drift_covariates="sex",
            start_covariates="age",
        )
    ),
    "joint, hidden": lambda: of_visits(Joint(markers="log_bili", hidden=1)),
    "joint, a factor": lambda: of_visits(Joint(markers=TWO, factors=1)),
    "joint, a loading and an origin": lambda: of_visits(
        Joint(markers=TWO, loading=[[2], [np.nan]], origin=0),
        lambda X: X.assign(visit_time=X["visit_time"] + 1, time=X["time"] + 1),
        entry=0.5,
    ),
    "joint, strata": lambda: of_visits(
        Joint(markers=TWO, diagonal=True, strata="sex"), without_mens_albumin
    ),
    "latent": lambda: of_people(Latent(fixed={"a0": 0, "b": 0, "mu0": 0})),
    "latent, undetermined": lambda: of_people(Latent(), columns=()),
    "latent, Euler": lambda: of_people(Latent("euler", 0.5, FRAILTY)),
    "latent, a trend and an age factor": lambda: of_people(
        Latent(fixed=FRAILTY | {"a1": 0}, trends={"mu0": STEPS}, age_factor=True)
    ),
    **{f"law, {law}": functools.partial(of_law, law) for law in gd.LAWS},
    "law, custom": lambda: of_people(Law(LINE)),
    "law, found breaks and survey weights": lambda: of_people(
        Law("piecewise", bounds={"albumin": (-np.inf, 0)}), sample_weight=np.linspace(1, 2, 312)
    ),
    "first exit": lambda: of_people(gd.FirstExitSurvival(fixed={"b": 1.5})),
    "causes, one law and clusters": lambda: of_people(
        gd.CompetingRisks(Law("weibull"), causes=CAUSES), clusters=True
    ),
    "causes, a model each": lambda: of_people(
        gd.CompetingRisks(
            {2: Latent(fixed=FRAILTY), 1: gd.FirstExitSurvival({"b": 1}, effects="c")}
        )
    ),
    "monitored": lambda: of_visits(gd.MonitoredDiffusionSurvival(signals="log_bili")),
    "monitored, two signals and Euler": lambda: of_visits(
        gd.MonitoredDiffusionSurvival(signals=TWO, hidden=2, scheme="euler", fixed={"b2": 0})
    ),
    **{
        f"table, {curve}": functools.partial(of_table, curve)
        for curve in ("first_exit", "skiadas2007", "skiadas2010", "weibull_density")
    },
    "table, latent": lambda: of_table("latent", fixed={"a0": 0, "b": 0, "mu0": 0}),
    "table, Poisson": lambda: of_table("makeham", "poisson", total=5000),
    "table, multinomial": lambda: of_table("piecewise", "multinomial"),
    "table, custom": lambda: of_table(LINE),
}


def frozen(name, folder):
    path = folder / "model.json"
    if name in FITS:
        fit = FITS[name]()
        gd.save(fit, path)
        known = answers(fit)
    else:
        X = visits().assign(born="1950-01-01")
        for column in ("visit_time", "time"):
            X[column] = np.datetime64("1951-01-01") + (X[column] * 364).to_numpy("timedelta64[D]")
        X.assign(joined="1950-07-01").to_csv(folder / "visits.csv", index=False)
        options = "--markers bili --log bili --event status=2 --birth born --entry joined"
        command = f"fit joint {options} --unit weeks --save".split()
        assert main([*command, str(path), str(folder / "visits.csv")]) == 0
        known = predicted(path)
    return {"name": name, "file": json.loads(path.read_text()), "answers": known}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    MODELS.touch()
    for name in [name for name in [*FITS, "command"] if name not in samples()]:
        with tempfile.TemporaryDirectory() as folder, MODELS.open("a") as file:
            print(json.dumps(frozen(name, Path(folder)), separators=(",", ":")), file=file)
    for name, arguments in STUDIES.items():
        if not (path := CHECKPOINTS / f"{name}-1.jsonl").exists():
            gd.study(**arguments, checkpoint=path)
