"""Curves fitted to life tables: the reference values, other packages and known truths."""

import itertools
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from sklearn.base import clone
from statsmodels.tools.numdiff import approx_hess3

import gdsurv as gd
from exit_twins import slow_density
from law_twins import model as law_model
from law_twins import settings

LOSSES = ("least_squares", "poisson", "multinomial")
US = gd.datasets.load_us_life_table("female")
AGES = np.arange(111.0)


@pytest.fixture(scope="module")
def greece(shared):
    return gd.read_life_tables(shared / "data/life-tables/greece_1992_2000_lifetables_derived.csv")


def skiadas(t, k, ell, c, b, year=2010):
    intercept = np.abs(c + (b - 1) * (ell * t) ** b) if year == 2010 else 1
    return k * intercept * (ell * t) ** -1.5 * np.exp(-((c - (ell * t) ** b) ** 2) / (2 * t))


def table_of(survival, ages=AGES):
    """With the time lived in each closed interval, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(ages)[:, None] / 2
    lived = (survival(ages[:-1, None] + half * (1 + nodes)) * half) @ weights
    lx = survival(ages)
    return gd.LifeTable(ages, lx=1e5 * lx, Lx=1e5 * np.append(lived, lx[-1]))


@pytest.mark.parametrize(
    ("sex", "fixed", "expected", "squares"),
    [
        ("female", {"b": 5}, {"k": 1.12765, "ell": 0.020397, "c": 14.1888}, 25.880),
        ("female", None, {"b": 4.7657}, 20.290),
        ("female", {"k": 1.077, "ell": 0.02, "c": 13.35, "b": 5}, {}, 240.1),
        ("male", {"b": 4.6}, {"k": 1.23618, "ell": 0.022041, "c": 12.7249}, 36.569),
    ],
)
def test_us_reference_values(shared, sex, fixed, expected, squares):
    table = gd.read_life_table(shared / f"data/life-tables/us2000_nchs_{sex}.csv")
    fit = gd.LifeTableCurve("skiadas2010", ages=(1, 99), total=1000, fixed=fixed).fit(table)
    assert {name: fit.params_[name] for name in expected} == pytest.approx(expected, rel=5e-5)
    assert fit.sum_of_squares_ == pytest.approx(squares, rel=2e-4 if not expected else 2e-5)


@pytest.mark.parametrize(
    ("sex", "expected", "figures"),
    [
        ("male", {"k": 10.9203, "ell": 0.025450, "c": 20.4141, "b": 4}, (1.1014, 83.52, 1.8717)),
        ("female", {"k": 11.4449, "ell": 0.021411, "c": 22.1340, "b": 5}, (0.5212, 86.77, 0.7970)),
    ],
)
def test_greek_reference_values(greece, sex, expected, figures):
    (table,) = (each for each in greece if (each.year, each.sex) == (2000, sex))
    scale = {"ages": (1, 99), "total": table.dx[1:100].sum() / 1000}
    fit = gd.LifeTableCurve("skiadas2007", fixed={"b": expected["b"]}, **scale).fit(table)
    weibull = gd.LifeTableCurve("weibull_density", **scale).fit(table)
    assert fit.params_ == pytest.approx(expected, rel=5e-5)
    found = (fit.sum_of_squares_, fit.zero_health_age_, weibull.sum_of_squares_)
    assert found == pytest.approx(figures, rel=1e-4)


def test_first_exit_beats_weibull_in_all_greek_tables(greece):
    by_sex = {"male": {"b": 4}, "female": {"b": 5}}
    curves = ["skiadas2007", "weibull_density"]
    rows = gd.fit_life_tables(greece, curves, ages=(1, 99), total=100, fixed=by_sex)
    own, weibull = (rows[rows["curve"] == name].set_index(["sex", "year"]) for name in curves)
    assert len(own) == 18
    assert rows["converged"].all()
    assert (own["sum_of_squares"] < weibull["sum_of_squares"]).all()
    assert own.loc[("male", 2000), "zero_health_age"] == pytest.approx(83.52, abs=0.005)
    assert_allclose(own["zero_health_age"], own["c"] ** (1 / own["b"]) / own["ell"])
    assert own.loc["female", "b"].eq(5).all()


def test_gompertz_by_poisson_is_a_glm_in_true_age(shared):
    table = gd.read_life_table(shared / "data/publishers/hmd_GRC.Deaths_1x1.txt", 2000, "female")
    fit = gd.LifeTableCurve("gompertz", "poisson", ages=(40, 90)).fit(table)
    assert fit.params_ == pytest.approx({"alpha": -12.71109, "beta": 0.122318}, rel=4e-6)
    design = sm.add_constant(table.age[40:91] + 0.5)
    glm = sm.GLM(table.deaths[40:91], design, sm.families.Poisson(), exposure=table.exposure[40:91])
    peer = glm.fit()
    assert_allclose(fit.summary()["std_error"], peer.bse, rtol=1e-4)
    assert fit.log_likelihood_ == pytest.approx(peer.llf)
    assert_allclose(fit.fitted_["expected"], peer.fittedvalues, rtol=1e-6)
    assert_allclose(fit.profile("beta").interval, peer.conf_int()[1], rtol=1e-4)


def test_least_squares_matches_curve_fit():
    fit = gd.LifeTableCurve("skiadas2010", ages=(1, 99), total=1000).fit(US)
    deaths = 1000 * US.dx[1:100] / US.dx[1:100].sum()
    values, covariance = optimize.curve_fit(
        skiadas, AGES[1:100], deaths, [1, 0.02, 14, 5], ftol=1e-14
    )
    assert_allclose(fit.summary()["estimate"], values, rtol=1e-5)
    assert_allclose(fit.summary()["std_error"], np.sqrt(np.diag(covariance)), rtol=1e-4)
    residuals = deaths - skiadas(AGES[1:100], *values)
    height = stats.norm.logpdf(residuals, scale=np.sqrt(np.mean(residuals**2))).sum()
    assert (fit.log_likelihood_, fit.log_likelihood(US)) == pytest.approx((height, height))
    assert_allclose(fit.predict(AGES[1:100]), skiadas(AGES[1:100], *values), atol=1e-4)


def test_multinomial_matches_a_plain_likelihood():
    counts = np.round(np.append(US.dx[30:96], US.lx[96]))
    table = gd.LifeTable(AGES[30:97], dx=counts)

    def height(values):
        epsilon, alpha, beta = values[2] / 1e3, values[0], values[1] / 100
        t = AGES[30:97]
        alive = np.exp(-epsilon * t - np.exp(alpha + beta * t) / beta)
        shares = -np.diff(alive, append=0) / alive[0]
        return stats.multinomial.logpmf(counts, counts.sum(), shares)

    fit = gd.LifeTableCurve("makeham", "multinomial").fit(table)
    summary = fit.summary().loc[["alpha", "beta", "epsilon"]]
    values, units = summary["estimate"].to_numpy(), np.array([1, 100, 1e3])
    assert fit.log_likelihood_ == pytest.approx(height(values * units))
    assert -optimize.minimize(lambda v: -height(v), values * units).fun < fit.log_likelihood_ + 1e-6
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess3(values * units, height)))) / units
    assert_allclose(summary["std_error"], errors, rtol=2e-3)


def test_a_published_curve_by_likelihood():
    table = gd.LifeTable(AGES[40:101], dx=np.round(US.dx[40:101]))
    poisson, multinomial = (
        gd.LifeTableCurve("skiadas2007", loss).fit(table) for loss in LOSSES[1:]
    )
    counts, expected = table.dx[:-1], skiadas(AGES[40:100], **poisson.params_, year=2007)
    assert poisson.log_likelihood_ == pytest.approx(stats.poisson.logpmf(counts, expected).sum())
    assert multinomial.params_ == pytest.approx(poisson.params_, rel=1e-6)
    height = stats.multinomial.logpmf(counts, counts.sum(), expected / expected.sum())
    assert multinomial.aic_ == pytest.approx(2 * 3 - 2 * height)


@pytest.mark.parametrize(
    ("loss", "width"), [("least_squares", 1), ("poisson", 1), ("poisson", 5), ("multinomial", 5)]
)
def test_first_exit_is_recovered(loss, width):
    ages = np.union1d([1], AGES[::width])
    gone = slow_density(13.35, 0.02, 5, until=120).antiderivative()
    table = table_of(lambda t: 1 - np.where(t > 3, gone(t), 0), ages)
    fit = gd.LifeTableCurve("first_exit", loss, ages=(10, 100)).fit(table)
    # A rate is taken for level within each year.
    tolerance = 2e-3 if loss == "poisson" else 1e-5
    assert fit.model_.params == pytest.approx(
        {"c": 13.35, "ell": 0.02, "b": 5, "sigma": 1}, rel=tolerance
    )
    assert fit.life_expectancy() == pytest.approx(79.11, abs=0.02)
    assert_allclose(fit.predict(ages[:-1], np.diff(ages)), table.dx[:-1], atol=tolerance * 4e4)


@pytest.mark.parametrize(("law", "loss"), list(zip(gd.LAWS, itertools.cycle(LOSSES[::2]))))
def test_every_law_is_recovered(law, loss):
    truth = law_model(law)
    ages = np.linspace(*truth.quantile([0.02, 0.97]), 41)
    table = gd.LifeTable(ages, lx=1e6 * truth.survival(ages))
    fit = gd.LifeTableCurve(law, loss, **settings(law)).fit(table)
    assert fit.converged_
    assert_allclose(fit.fitted_["expected"], table.dx[:-1], rtol=1e-4)
    found = fit.predict_survival(None, ages, age=ages[0])[0]
    assert_allclose(found, table.lx / table.lx[0], rtol=2e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_latent_hazard_is_recovered(loss):
    values = {"a0": 0.002, "a1": 0.03, "b": 0.001, "mu0": 3e-4, "mu1": 0, "mu2": 1, "m0": 0.004}
    truth = gd.DiffusionModel(**values, gamma0=0)
    table = table_of(lambda t: truth.moments(t.ravel()).survival.reshape(t.shape), AGES[:61])
    fit = gd.LifeTableCurve("latent", loss, fixed={"gamma0": 0, "m0": 0.004}).fit(table)
    assert fit.converged_
    for found in (fit.predict_hazard(None, AGES[5:55])[0], fit.model_.moments(AGES[5:55]).hazard):
        assert_allclose(found, truth.moments(AGES[5:55]).hazard, rtol=0.01)


def test_the_latent_model_beats_gompertz_on_a_real_table():
    fits = [gd.LifeTableCurve(name, "poisson", (30, 99)).fit(US) for name in ("gompertz", "latent")]
    ranking = gd.compare(fits)
    assert ranking.index.tolist() == ["latent", "gompertz"]
    assert ranking["n_parameters"].tolist() == [5, 2]


def test_wide_and_open_intervals():
    truth = gd.ParametricModel("gompertz", alpha=-10, beta=0.1)
    ages = np.arange(40.0, 96, 5)
    lived = [
        integrate.quad(truth.survival, a, b)[0] for a, b in zip(ages, [*ages[1:], 150], strict=True)
    ]
    table = gd.LifeTable(ages, lx=1e5 * truth.survival(ages), Lx=1e5 * np.array(lived))
    for loss in LOSSES:
        fit = gd.LifeTableCurve("gompertz", loss, ages=(None, None)).fit(table)
        assert fit.fitted_["width"].iloc[-1] == np.inf
        assert_allclose(fit.fitted_["expected"], table.dx, rtol=0.01 if loss == "poisson" else 1e-6)
    yearly = skiadas(AGES[1:101], 120, 0.02, 14, 5)
    abridged = gd.LifeTable(AGES[1:102:5], dx=[*yearly.reshape(-1, 5).sum(axis=1), 5])
    fit = gd.LifeTableCurve("skiadas2010").fit(abridged)
    assert fit.params_ == pytest.approx({"k": 120, "ell": 0.02, "c": 14, "b": 5}, rel=1e-6)


def test_zero_deaths_and_zero_exposure():
    exposure = np.round(3000 * np.exp(-AGES[:40] / 5))
    deaths = np.random.default_rng(0).poisson(exposure * np.exp(-6 + 0.15 * AGES[:40])) * 1.0
    exposure[[30, 36]], deaths[[30, 36]] = 0, 0
    assert (deaths[exposure > 0] == 0).any()
    estimator = gd.LifeTableCurve("gompertz", "poisson", ages=(61, 98))
    fit = clone(estimator).fit(gd.LifeTable(AGES[60:100], deaths=deaths, exposure=exposure))
    used = (exposure > 0) & (AGES[:40] > 0) & (AGES[:40] < 39)
    design = sm.add_constant(AGES[60:100][used] + 0.5)
    peer = sm.GLM(deaths[used], design, sm.families.Poisson(), exposure=exposure[used]).fit()
    assert_allclose(list(fit.params_.values()), peer.params, rtol=1e-6)
    deaths[36] = 1
    with pytest.warns(UserWarning, match="Age 96.* has deaths but no exposure"):
        estimator.fit(gd.LifeTable(AGES[60:100], deaths=deaths, exposure=exposure))
    assert estimator.params_ == pytest.approx(fit.params_)


def test_total_scales_errors_by_likelihood_alone():
    for loss, ratio in zip(LOSSES, (1, 10, 10), strict=True):
        small, large = (
            gd.LifeTableCurve("gompertz", loss, range(50, 90), total).fit(US)
            for total in (1e3, 1e5)
        )
        assert small.fitted_["observed"].sum() == pytest.approx(1e3)
        a, b = small.summary().loc["beta"], large.summary().loc["beta"]
        assert (a["estimate"], a["std_error"]) == pytest.approx(
            (b["estimate"], ratio * b["std_error"]), rel=1e-4
        )


def test_constraints_and_nesting():
    free, held, bounded, scaled = (
        gd.LifeTableCurve(ages=(20, 99), **given).fit(US)
        for given in ({}, {"fixed": {"b": 4}}, {"bounds": {"b": (3, 4)}}, {"fixed": {"k": 9e4}})
    )
    assert bounded.params_ == pytest.approx(held.params_, rel=1e-5)
    assert bounded.summary().loc["b", "note"] == "on a boundary"
    assert scaled.params_["k"] == 9e4
    row = gd.compare({"free": free, "held": held}).loc["free"]
    ratio = 80 * np.log(held.sum_of_squares_ / free.sum_of_squares_)
    assert (row["against"], row["df"], row["statistic"]) == ("held", 1, pytest.approx(ratio))
    laws = [gd.LifeTableCurve(law, "poisson", (30, 90)).fit(US) for law in ("gompertz", "makeham")]
    assert gd.compare(laws).loc["makeham", "note"] == "on a boundary"


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"loss": "poisson"}, "losses differ"),
        ({"ages": (41, 90)}, "ages differ"),
        ({"total": 10}, "deaths differ"),
    ],
)
def test_other_data_is_not_compared(other, message):
    first = gd.LifeTableCurve("gompertz", ages=(40, 90))
    with pytest.raises(ValueError, match=message):
        gd.compare(clone(first).fit(US), first.set_params(**other).fit(US))


LINE = gd.CustomLaw(
    lambda t, k: k * t, {"k": 1e-3}, cumulative_hazard=lambda t, k: k * t**2 / 2, positive="k"
)


@pytest.mark.parametrize("curve", ["first_exit", "skiadas2007", "latent", "piecewise", LINE])
def test_a_loaded_curve_is_the_same(curve, tmp_path):
    fit = gd.LifeTableCurve(curve, ages=range(30, 99)).fit(US.to_frame())
    gd.save(fit, tmp_path / "curve.json")
    copies = [gd.load(tmp_path / "curve.json", law=LINE)]
    copies += [] if curve is LINE else [pickle.loads(pickle.dumps(fit))]
    for copy in copies:
        assert copy.summary().equals(fit.summary())
        assert copy.fitted_.equals(fit.fitted_)
        assert_array_equal(copy.predict(AGES), fit.predict(AGES))
        assert copy.log_likelihood(US) == pytest.approx(fit.log_likelihood_)
        assert gd.compare(copy, fit)["delta_aic"].tolist() == [0, 0]
    with pytest.raises(ValueError, match="Give profile or contour the table"):
        copies[0].profile("k")


def test_a_failed_fit_keeps_its_row():
    short = gd.LifeTable([0, 50, 60], lx=[100, 90, 70], year=1900)
    with pytest.warns(
        UserWarning, match="1 of 2 fits failed or warned; the first is gompertz 1900"
    ):
        rows = gd.fit_life_tables([short, US], "gompertz", n_jobs=2)
    assert rows["converged"].tolist() == [False, True]
    assert "too few" in rows["note"][0]
    assert rows["beta"][1] == pytest.approx(gd.LifeTableCurve("gompertz").fit(US).params_["beta"])
    with pytest.raises(ValueError, match="none of the curves has"):
        gd.fit_life_tables([US], ["gompertz", "weibull"], fixed={"b": 4})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"curve": "heligman"}, "curve must be .* first_exit, skiadas2007"),
        ({"loss": "huber"}, "loss must be one of"),
        ({"ages": 40}, "the first and the last"),
        ({"ages": (90, 40)}, "No interval starts"),
        ({"ages": [40, 41, 50]}, "without gaps"),
        ({"ages": (40, 42)}, "too few"),
        ({"total": 0}, "total must be positive"),
        ({"fixed": {"alpha": 1}}, "does not have"),
        ({"fixed": {"k": 0}}, "must be positive"),
        ({"fixed": {"b": 1e3}}, "b must lie between"),
        ({"breaks": [50]}, "breaks belong to"),
        ({"curve": "skiadas2007", "loss": "poisson", "ages": (0, 99)}, "no deaths at age 0"),
        ({"curve": "skiadas2007", "loss": "multinomial", "fixed": {"k": 1}}, "Leave it free"),
    ],
)
def test_bad_settings(given, message):
    with pytest.raises(ValueError, match=message):
        gd.LifeTableCurve(**given).fit(US)


def test_bad_requests():
    with pytest.raises(ValueError, match="read_life_table"):
        gd.LifeTableCurve().fit("table.csv")
    with pytest.raises(ValueError, match="no survival"):
        gd.LifeTableCurve("skiadas2007").fit(US).life_expectancy()
    with pytest.raises(ValueError, match="no covariates"):
        gd.LifeTableCurve("gompertz").fit(US).predict_survival([[1.0]], [50])


@pytest.mark.parametrize(("last", "unit"), [(85, 1), (85, 365.25), (30, 1)])
def test_the_open_interval_is_followed_to_its_end(last, unit):
    truth, ages = gd.ParametricModel("gompertz", alpha=-10, beta=0.1), AGES[: last + 1]
    ends = [*ages[1:], 150]
    lived = [integrate.quad(truth.survival, a, b)[0] for a, b in zip(ages, ends, strict=True)]
    deaths = -1e6 * np.diff(truth.survival(ages), append=0)
    table = gd.LifeTable(ages * unit, deaths=deaths, exposure=1e6 * unit * np.array(lived))
    fit = gd.LifeTableCurve("gompertz", "poisson", (0, None)).fit(table)
    assert fit.params_["beta"] * unit == pytest.approx(0.1, abs=1e-4)
    for curve in ("first_exit", "latent") if unit > 1 else ():
        assert gd.LifeTableCurve(curve, "poisson", (20 * unit, None)).fit(table).converged_


def test_multinomial_errors_count_the_real_deaths():
    table = gd.LifeTable(US.age, deaths=US.dx / 100, exposure=US.Lx / 100)
    poisson, multinomial = (
        gd.LifeTableCurve("gompertz", loss, (40, 90)).fit(table) for loss in LOSSES[1:]
    )
    assert_allclose(multinomial.summary()["std_error"], poisson.summary()["std_error"], rtol=0.01)


def test_curves_side_by_side_share_their_ages_but_not_their_b():
    rows = gd.fit_life_tables([US], ["first_exit", "skiadas2010", "latent"])
    alone = gd.LifeTableCurve(ages=(1, US.age[-2])).fit(US)
    assert rows["sum_of_squares"][0] == pytest.approx(alone.sum_of_squares_)
    assert rows[["b", "latent_b"]].isna().to_numpy().tolist() == [[0, 1], [0, 1], [1, 0]]
    with pytest.raises(ValueError, match="Fit them separately"):
        gd.fit_life_tables([US], ["skiadas2007", "latent"], fixed={"b": 5})


def test_a_range_before_the_peak_finds_its_best_optimum():
    usual, steered = (
        gd.LifeTableCurve("skiadas2010", "poisson", (20, 60), start=start).fit(US)
        for start in (None, {"c": 0.33, "ell": 0.0214, "b": 6.16})
    )
    assert usual.log_likelihood_ == pytest.approx(steered.log_likelihood_, abs=1e-3)


def test_a_users_parameter_gets_no_p_value_for_its_name():
    law = gd.CustomLaw(
        lambda t, beta: beta * t,
        {"beta": 1e-3},
        cumulative_hazard=lambda t, beta: beta * t**2 / 2,
        positive="beta",
    )
    own, built_in = (gd.LifeTableCurve(each, "poisson").fit(US) for each in (law, "gompertz"))
    assert own.summary()["p_value"].isna().all()
    assert built_in.summary()["p_value"].notna().tolist() == [False, True]


def test_many_fits_print_whole():
    rows = gd.fit_life_tables([US], ["gompertz", "weibull"], ages=(40, 90))
    assert set(rows.dropna(axis="columns", how="all")) - {"note"} <= set(repr(rows).split())
    assert "..." not in repr(rows)
