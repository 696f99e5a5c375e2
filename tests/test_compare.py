"""Ranking fits, testing nested ones, and refusing those that are not comparable."""

import numpy as np
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import gdsurv as gd
from law_twins import cohort, in_intervals

X, Y = cohort("makeham_beard", 400)


def law(name="gompertz", X=X, y=Y, weight=None, **settings):
    return gd.ParametricSurvival(name, **settings).fit(X, y, weight)


def tested(smaller, larger):
    return gd.compare({"smaller": smaller, "larger": larger}).loc["larger"]


tested.__test__ = False


def expected_p(row, *, on_boundary):
    tails = [stats.chi2.sf(row["statistic"], df) if df else 0 for df in (row["df"], row["df"] - 1)]
    return pytest.approx(np.mean(tails) if on_boundary else tails[0], rel=1e-9, abs=0)


def test_laws_and_a_diffusion_model_are_ranked(lung):
    fits = [law(name, *lung) for name in ("exponential", "weibull")]
    fits.append(gd.LatentDiffusionSurvival().fit(*lung))
    table = gd.compare(*fits)
    assert table.index.tolist() == ["weibull", "latent", "exponential"]
    assert gd.compare(fits, by="log_likelihood").index[0] == "latent"
    assert gd.compare(fits, by="bic").index[-1] == "latent"
    assert table["aic"].tolist() == pytest.approx([fits[i].aic_ for i in (1, 2, 0)])
    assert table["bic"].tolist() == pytest.approx([fits[i].bic_ for i in (1, 2, 0)])
    assert table["against"].tolist() == ["exponential", "", ""]
    assert table["statistic"]["weibull"] == 2 * (fits[1].log_likelihood_ - fits[0].log_likelihood_)


@pytest.mark.parametrize(
    ("smaller", "larger", "df", "note"),
    [
        ({"name": "exponential"}, {}, 1, ""),
        ({"X": X[:, 1:]}, {}, 1, ""),
        ({"X": None}, {}, 2, ""),
        ({"fixed": {"beta": 0.07}}, {}, 1, ""),
        ({"fixed": {"x0": 0}}, {"bounds": {"x0": (0, None)}}, 1, "on a boundary"),
        ({}, {"name": "beard"}, 1, "on a boundary"),
        ({"X": X[:, :1]}, {"name": "gamma_gompertz"}, 2, "on a boundary"),
        ({"name": "beard", "fixed": {"rho": 0}}, {"name": "beard"}, 1, "on a boundary"),
        ({"name": "perks"}, {"name": "beard"}, 1, ""),
        ({}, {"name": "makeham_beard"}, 2, "on several boundaries: p_value is an upper bound"),
        ({"name": "gamma"}, {"name": "gengamma"}, 1, ""),
        ({"name": "exponential"}, {"name": "gengamma"}, 2, ""),
        ({"name": "exponential"}, {"name": "piecewise", "breaks": [50, 70]}, 2, ""),
        ({"name": "piecewise", "breaks": [70]}, {"name": "piecewise", "breaks": [50, 70]}, 1, ""),
    ],
)
def test_nested_laws(smaller, larger, df, note):
    row = tested(law(**smaller), law(**larger))
    assert row[["against", "df", "note"]].tolist() == ["smaller", df, note]
    assert row["p_value"] == expected_p(row, on_boundary=bool(note))


@pytest.mark.parametrize(
    ("smaller", "larger"),
    [
        ({"name": "weibull"}, {"name": "makeham"}),
        ({}, {"name": "makeham_perks"}),
        ({"X": X[::-1, :1]}, {}),
        ({"X": None}, {"fixed": {"x0": 0.2}}),
        ({"X": None}, {"name": "beard", "fixed": {"rho": 2}}),
        ({"name": "piecewise", "breaks": [60]}, {"name": "piecewise", "breaks": [50, 70]}),
    ],
)
def test_laws_that_are_not_nested(smaller, larger):
    row = tested(law(**smaller), law(**larger))
    assert row["against"] == ""
    assert np.isnan(row["p_value"])


@pytest.mark.parametrize(("smaller", "larger"), [("exponential", "beard"), ("makeham", "siler")])
def test_no_p_value_where_parameters_vanish_under_the_smaller_model(smaller, larger):
    data = cohort("siler", 400)
    row = tested(law(smaller, *data), law(larger, *data))
    assert "leaves parameters undetermined" in row["note"]
    assert np.isnan(row["p_value"])


def test_the_boundary_test_has_its_size():
    lives = np.minimum(np.random.default_rng(0).exponential(size=(1200, 2000)), 1)
    died = lives < 1
    # Thirty that are spread evenly by the score for a falling hazard stand for them all.
    score = died.sum(1) / lives.sum(1) * (lives**2).sum(1) / 2 - (died * lives).sum(1)
    cohorts = (gd.outcome(died[i], lives[i]) for i in np.argsort(score)[20::40])
    p = np.array(
        [tested(*(law(n, None, y) for n in ("exponential", "pareto")))["p_value"] for y in cohorts]
    )
    # Half of the fits end on the boundary. A plain chi-square would reject only 15% at this level.
    assert (p == 1).mean() == pytest.approx(0.5, abs=0.1)
    assert (p < 0.3).mean() == pytest.approx(0.3, abs=0.08)


def test_nested_joint_models_and_a_refusal_of_the_rest(pbc):
    visits, y = pbc

    def joint(markers="log_bili", **settings):
        return gd.JointDiffusionSurvival(markers=markers, **settings).fit(visits, y)

    plain = joint()
    for smaller, larger, df, on_boundary in [
        (plain, joint(covariates=["age", "sex"]), 2, False),
        (plain, joint(trends={"a0": ("constant", [2, 5])}, age_factor=True), 3, False),
        (joint(fixed={"noise_variance": 0}), plain, 1, True),
    ]:
        row = tested(smaller, larger)
        assert row["df"] == df
        assert row["p_value"] == expected_p(row, on_boundary=on_boundary)
    assert tested(joint(covariates="edema"), joint(covariates=["age", "sex"]))["against"] == ""
    first = (visits["day"] == 0).to_numpy()
    with pytest.raises(ValueError, match="includes the markers' density"):
        gd.compare(plain, law("weibull", None, y[first]))
    with pytest.raises(ValueError, match="their measurements differ"):
        gd.compare(plain, joint("albumin"))


def test_competing_risks_are_compared_cause_by_cause():
    y = gd.outcome(Y["event"] * (1 + np.arange(400) % 2), Y["time"], Y["entry"])
    fits = [
        gd.CompetingRisks(gd.ParametricSurvival(n)).fit(X, y) for n in ("exponential", "gompertz")
    ]
    row = gd.compare(fits).loc["gompertz + gompertz"]
    assert row[["against", "df"]].tolist() == ["exponential + exponential", 2]
    with pytest.raises(ValueError, match="tell apart 2 and 1 causes"):
        gd.compare(fits[0], law())


def test_the_same_data_may_be_reordered_weighted_or_split():
    middle = (Y["entry"] + Y["time"]) / 2
    halves = (
        gd.outcome(0 * Y["event"], middle, Y["entry"]),
        gd.outcome(Y["event"], Y["time"], middle),
    )
    split = law(X=np.tile(X, (4, 1))[::-1], y=np.concatenate(2 * halves)[::-1])
    table = gd.compare(law(weight=np.full(400, 2)), split, law(X=X[:, :1], weight=np.full(400, 2)))
    assert table["bic"]["gompertz #1"] == pytest.approx(table["bic"]["gompertz #2"])
    assert table["against"]["gompertz #2"] == "gompertz #3"


@pytest.mark.parametrize(
    "other",
    [
        {"X": X[1:], "y": Y[1:]},
        {"y": gd.outcome(Y["event"], Y["time"])},
        {"y": gd.outcome(Y["event"][::-1], Y["time"], Y["entry"])},
        {"y": gd.outcome(Y["event"], 12 * Y["time"], 12 * Y["entry"])},
        {"y": in_intervals(Y)},
        {"weight": np.arange(400) % 2 + 1},
    ],
)
def test_other_data_are_refused(other):
    with pytest.raises(ValueError, match="'gompertz #1' and 'gompertz #2' are not comparable"):
        gd.compare(law(), law(**other))


def test_the_euler_likelihood_and_other_objects_are_refused(table1):
    fixed = {"a0": 0.02, "a1": -0.1, "b": 0.001, "mu0": 0, "m0": 0.2, "gamma0": 0.001}
    euler = gd.LatentDiffusionSurvival("euler", 1.0, fixed).fit(None, table1)
    with pytest.raises(ValueError, match="scheme='exact'"):
        gd.compare(euler, law("weibull", None, table1))
    with pytest.raises(ValueError, match="not fitted"):
        gd.compare(law(), gd.ParametricSurvival())
    with pytest.raises(ValueError, match="fitted estimators, not 'weibull'"):
        gd.compare("weibull")


def test_survey_weights_and_failed_fits_get_no_test():
    weight = np.linspace(1, 2, 400)
    with pytest.warns(UserWarning, match="survey weights"):
        row = tested(law("exponential", weight=weight), law(weight=weight))
    assert np.isnan(row["p_value"])
    y = gd.outcome([1, 1, 1, 0], [5, 5, 5, 2])
    with pytest.warns(ConvergenceWarning):
        failed = law("weibull", None, y)
    table = gd.compare(failed, law("exponential", None, y))
    assert table["note"].to_dict() == {"exponential": "", "weibull": "did not converge"}
    assert table.index[0] == "exponential"


def test_centred_covariates_are_recognised_without_censoring():
    rng = np.random.default_rng(0)
    values, y = rng.normal(size=(400, 2)), gd.outcome(np.ones(400), rng.weibull(2, 400))
    values -= values.mean(axis=0)
    table = gd.compare({"one": law(X=values[:, :1], y=y), "two": law(X=values, y=y)})
    assert table.loc["two", ["against", "df"]].tolist() == ["one", 1]


def test_a_penalised_fit_is_ranked_but_not_tested(lung):
    X, y = lung
    table = gd.compare(
        gd.ParametricSurvival(alpha=50).fit(X, y), gd.ParametricSurvival().fit(None, y)
    )
    assert table["p_value"].isna().all()
    assert 3 < table["n_parameters"].max() < 4
