"""The large jobs, as code in X, y and threads, with their data at about a number of rows."""

import gdsurv as gd
from cohorts import MODEL_1986, TWO_MARKERS, cohort, weibull_records

SYSTEM = (
    "gd.DiffusionModel(a0=[0.02, 0], a1=[[-0.1, 0.02], [0, -0.05]], b=[[0.01, 0], [0, 0.02]], "
    "mu2=[[1, 0], [0, 0.5]], m0=[0.2, 0], gamma0=[[0.001, 0], [0, 0.001]])"
)


def people(rows):
    return rows, None


def visits(rows):
    return cohort(round(rows / 1945))


def lives(rows):
    x = weibull_records(rows)[0][["x0"]]
    return x, MODEL_1986.simulate(rows, covariates=x, coef=[0.5]).y


def joint(markers):
    return f"gd.JointDiffusionSurvival(markers={markers!r}, n_threads=threads).fit(X, y)"


LATENT = "fixed={'a0': 0.02, 'a1': -0.1, 'b': 0.001, 'mu0': 0, 'mu2': 1}"
JOBS = {
    "Euler simulation": (
        people,
        f"gd.{MODEL_1986!r}.simulate(X, 150, 'euler', 1.0, n_threads=threads)",
    ),
    "Exact simulation": (people, f"gd.{MODEL_1986!r}.simulate(X, 150, n_threads=threads)"),
    "Exact simulation, two variables": (people, f"{SYSTEM}.simulate(X, 150, n_threads=threads)"),
    "First-exit simulation": (people, "gd.FirstExitModel().simulate(X, step=1, n_threads=threads)"),
    "One-marker fit": (visits, joint("log_bili")),
    "Two-marker fit": (visits, joint(TWO_MARKERS)),
    "Latent fit": (lives, f"gd.LatentDiffusionSurvival({LATENT}, n_threads=threads).fit(X, y)"),
    "Weibull regression": (
        weibull_records,
        "gd.ParametricSurvival('weibull', n_threads=threads).fit(X, y)",
    ),
}


def runner(job, rows):
    """Return a function of the number of threads that runs a job and returns what it found."""
    data, code = JOBS[job]
    X, y = data(rows)

    def run(threads):
        result = eval(code, {"gd": gd, "X": X, "y": y, "threads": threads})
        return result.time[-1000:].tolist() if y is None else result.log_likelihood_

    return run
