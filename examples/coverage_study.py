"""Measure the coverage of each estimator's 95% intervals, for docs/coverage.md.

    python examples/coverage_study.py [DESIGN ...] [--checkpoints DIR] [--jobs N] [--quick]

With --checkpoints, an interrupted run resumes, and a finished one prints again in seconds.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _model_of_1986 import MODEL as MODEL_OF_1986

import gdsurv as gd

# The fits to pbcseq of log bilirubin, and of that with albumin, rounded. The second has its mu0
# raised, because the fitted hazard is on the boundary, where no Wald interval holds.
BILIRUBIN = gd.DiffusionModel(
    a0=0.105, a1=0.055, b=0.31, mu0=0.003, mu1=0.016, mu2=0.038, m0=0.54, gamma0=0.99
)
TWO_MARKERS = gd.DiffusionModel(
    a0=[0.46, 0.02],
    a1=[[0.037, -0.1], [-0.035, -0.027]],
    b=[[0.31, 0], [-0.052, 0.135]],
    mu0=1.27,
    mu1=[0.28, -0.7],
    mu2=[[0.025, -0.039], [-0.039, 0.1]],
    m0=[0.55, 3.53],
    gamma0=[[0.99, -0.18], [-0.18, 0.12]],
)
FRAILTY = gd.DiffusionModel(a0=0, a1=0.05, b=0, mu2=1, m0=0.1, gamma0=0.005)
WEARABLE = gd.MonitoredDiffusionModel(
    a0=0.1, a1=-0.5, b1=0.6, b2=0.3, A1=1, B=0.4, mu0=0.05, mu1=0.05, mu2=0.1, m0=0.3, gamma0=0.5
)
GOMPERTZ = gd.ParametricModel("gompertz", alpha=-10.5, beta=0.1)
MAKEHAM = gd.ParametricModel("makeham", alpha=-11, beta=0.105, epsilon=0.001)
LAPSE = gd.ParametricModel("weibull", scale=25, shape=0.8)
DEATH = gd.ParametricModel("gompertz", alpha=-4.5, beta=0.1)


def one_covariate(n: int, random: np.random.Generator) -> dict[str, Any]:
    """Give everyone a standard normal covariate, and follow them for 40 years."""
    return {"horizon": 40, "covariates": {"x": random.normal(size=n)}, "coef": {"x": 0.5}}


def late_entrants(n: int, random: np.random.Generator) -> dict[str, Any]:
    """Follow people for 15 years, from ages between 40 and 85."""
    entry, male = random.uniform(40, 85, n), random.integers(2, size=n)
    return {"entry": entry, "censoring": entry + 15, "covariates": {"male": male}, "coef": [0.4]}


def policies(n: int, random: np.random.Generator) -> tuple[Any, Any]:
    """Follow policies for 20 years, until a death or a lapse."""
    X = {"smoker": (random.random(n) < 0.3).astype(float)}
    death, lapse = (
        law.simulate(n, 20, random, covariates=X, coef=[effect]).time
        for law, effect in ((DEATH, 0.7), (LAPSE, 0.2))
    )
    cause = np.select([death < lapse, lapse < death], [1, 2])
    return X, gd.outcome(cause, np.minimum(death, lapse), causes=True)


def period_table(n: int, random: np.random.Generator) -> gd.LifeTable:
    """Count a year's deaths in a stationary population of n people aged 40 to 99."""
    ages = np.arange(40, 101)
    moments = ages[:, None] + (np.arange(200) + 0.5) / 200
    lived = MAKEHAM.survival(moments).mean(axis=1)
    rate = MAKEHAM.density(moments).mean(axis=1) / lived
    exposure = n * lived / lived[:-1].sum()
    return gd.LifeTable(ages, deaths=random.poisson(rate * exposure), exposure=exposure)


def design(model: Any, estimator: Any, sizes: list[int], **more: Any) -> dict[str, Any]:
    """Collect a study's arguments."""
    return {"model": model, "estimator": estimator, "sizes": sizes, **more}


YEARLY = {"horizon": 10, "visits": 1}
DESIGNS = {
    "joint": design(
        BILIRUBIN,
        gd.JointDiffusionSurvival(),
        [300, 3000],
        simulate=YEARLY | {"noise_variance": 0.06},
    ),
    "joint-two": design(
        TWO_MARKERS,
        gd.JointDiffusionSurvival(),
        [1000],
        simulate=YEARLY | {"noise_variance": [0.06, 0.09]},
    ),
    "latent": design(
        FRAILTY,
        gd.LatentDiffusionSurvival(fixed={"a0": 0, "b": 0, "mu0": 0}),
        [1000],
        simulate=one_covariate,
    ),
    "latent-free": design(
        MODEL_OF_1986, gd.LatentDiffusionSurvival(), [1000], simulate=one_covariate
    ),
    "monitored": design(
        WEARABLE,
        gd.MonitoredDiffusionSurvival(fixed={"b2": 0.3}),
        [500],
        simulate={"horizon": 8, "step": 0.25},
    ),
    "gompertz": design(GOMPERTZ, gd.ParametricSurvival(), [200, 2000], simulate=late_entrants),
    "makeham": design(MAKEHAM, gd.ParametricSurvival("makeham"), [5000], simulate=late_entrants),
    "first-exit": design(
        gd.FirstExitModel(), gd.FirstExitSurvival(), [500], simulate={"horizon": 100}
    ),
    "competing": design(
        policies,
        gd.CompetingRisks(
            {"death": gd.ParametricSurvival("gompertz"), "lapse": gd.ParametricSurvival("weibull")},
            causes=["death", "lapse"],
        ),
        [1000],
        truth={f"death:{name}": value for name, value in DEATH.params.items()}
        | {f"lapse:{name}": value for name, value in LAPSE.params.items()}
        | {"death:smoker": 0.7, "lapse:smoker": 0.2},
    ),
    "life-table": design(
        period_table, gd.LifeTableCurve("makeham", "poisson"), [100_000], truth=MAKEHAM.params
    ),
}
# Chosen after the results above, to explain their shortfalls.
FOLLOW_UPS: dict[str, dict[str, Any]] = {
    "joint-profile": DESIGNS["joint"] | {"sizes": [300], "profile": "mu0", "replicates": 300},
    "joint-large": DESIGNS["joint"] | {"sizes": [30_000], "replicates": 400},
    "latent-profile": DESIGNS["latent"] | {"profile": "a1", "replicates": 300},
    "latent-large": DESIGNS["latent"] | {"sizes": [20_000]},
    "makeham-profile": DESIGNS["makeham"] | {"profile": "alpha", "replicates": 300},
}


def by_edge(estimates: pd.DataFrame) -> pd.DataFrame:
    """Split coverage by whether a fit ended on a boundary, or with a latent m0 near 0."""
    is_at_edge = estimates["note"].str.startswith("on a boundary")
    is_at_edge |= (estimates["parameter"] == "m0") & (estimates["estimate"] < 0.03)
    rows = estimates.assign(edge=is_at_edge)
    rows["edge"] = rows.groupby(["n", "replicate"])["edge"].transform("any")
    covers = rows.groupby(["n", "parameter", "interval", "edge"], sort=False)["covers"]
    table = {"fits": covers.size(), "intervals": covers.count(), "coverage %": 100 * covers.mean()}
    sides = pd.DataFrame(table).astype({"coverage %": float}).groupby(level="edge")
    return pd.concat(
        {"at the edge" if edge else "inside": side.droplevel("edge") for edge, side in sides},
        axis="columns",
    )


def main() -> None:
    """Run the designs, and print each one's result."""
    parser = argparse.ArgumentParser(description="Measure the coverage of 95% intervals.")
    studies = DESIGNS | FOLLOW_UPS
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=", ".join(studies))
    parser.add_argument("--checkpoints", type=Path, metavar="DIR")
    parser.add_argument("--jobs", type=int, default=-1, help="default: one on each core")
    parser.add_argument("--quick", action="store_true", help="one replicate, and no follow-ups")
    options = parser.parse_args()
    if unknown := set(options.designs) - set(studies):
        parser.error(f"no design is named {', '.join(sorted(unknown))}")
    if options.checkpoints:
        options.checkpoints.mkdir(parents=True, exist_ok=True)
    for name in options.designs or (DESIGNS if options.quick else studies):
        arguments = studies[name] | {"n_jobs": options.jobs}
        if options.quick:
            arguments |= {"sizes": arguments["sizes"][0], "replicates": 1, "n_jobs": 1}
        checkpoint = options.checkpoints and options.checkpoints / f"{name}.jsonl"
        result = gd.study(**arguments, checkpoint=checkpoint)
        print(f"== {name} ==\n{result}\n", flush=True)
        split = by_edge(result.estimates)
        if "at the edge" in split:
            print(split.to_string(float_format="{:.1f}".format, na_rep=""), "\n")


if __name__ == "__main__":
    main()
