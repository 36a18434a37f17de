"""Regressions, residual covariances, effects by component, restrictions and classes in groups."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm
from sklearn.mixture import GaussianMixture

import fmab_jax as fmab
from fmab_jax.estimation.objective import FIRST
from fmab_jax.estimation.planning import make_plan, table_for
from fmab_jax.model.normalisation import reordered
from fmab_jax.model.sample import sample_of
from fmab_jax.specification.request import Specification
from fmab_jax.uncertainty.alignment import aligned
from tests.datasets import shared
from tests.fits import quiet_fit


def people(n=400):
    """Two clusters of six continuous and four yes/no answers, a covariate and a group."""
    rng = np.random.default_rng(0)
    kind, x, f = rng.random(n) < 0.4, rng.normal(size=n), rng.normal(size=(n, 1))
    y = 10 + 4 * kind[:, None] * [1, -1, 1, 0, 1, -1] + f + rng.normal(size=(n, 6))
    y[:, 0] += np.where(kind, 1.5, -1) * x
    u = rng.logistic(size=(n, 4)) + f > 0
    frame = pd.DataFrame(np.hstack([y, u]), columns=[*"abcde", "z", "u1", "u2", "u3", "u4"])
    return frame.assign(x=x, school=rng.choice(["north", "south"], n))


PEOPLE, U = people(), ["u1", "u2", "u3", "u4"]
MODELS = {
    "paths": {"model": "F =~ a + b + u1\nG =~ d + e + u2\nG ~ F + c + x\nc ~ x\na ~~ e"},
    "higher": {"model": "F =~ a + b\nG =~ c + d\nH =~ e + z\nT =~ F + G + H", "components": 2},
    "slopes": {"model": "F =~ u1 + u2 + u3 + u4\nF ~ c(g, h)*x\nu1 ~ c(i, j)*x", "components": 2},
    "restricted": {"model": "F =~ a + k*b + m*c\na ~~ v*a\nk == 2*m - 1\nv + k == 3"},
    "profiles": {
        "items": [*"abc"],
        **{"factors": 0, "components": 2, "correlated_residuals": True},
        "varying": "residual_variances",
    },
    "shape": {"items": U, "shape": "skewed", "floor": True, "ceiling": True, "factors_on": "x"},
    "two skewed": {"model": "F =~ a + b + u1\nG =~ d + e + u2", "shape": "skewed"},
    "within": {"items": [*"abc"], "components": 2, "within": "school"},
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_gradient_is_that_of_the_log_posterior(name):
    options = dict(MODELS[name])
    reading, specification = {"items": options.pop("items", None)}, Specification(**options)
    data = table_for(
        PEOPLE[:60].mask(np.eye(60, 12, dtype=bool) & (np.arange(12) < 10)), specification, reading
    )
    plan = make_plan(data, specification)
    objective = plan.objective([sample_of(data)], plan.rule(64), lanes=8)
    vector = plan.structure.coordinates.generic()
    steps = 1e-5 * np.random.default_rng(0).normal(size=(3, len(vector)))
    values, gradients = objective(
        vector + np.vstack([0 * steps[:1], steps, -steps]), FIRST.repeat(7)
    )
    assert (values[1:4] - values[4:]) / 2 == pytest.approx(steps @ gradients[0], rel=1e-5)


@pytest.mark.parametrize("kind, varying", [("tied", None), ("full", "residual_variances")])
@pytest.mark.slow
def test_profiles_with_full_covariances_agree_with_scikit_learn(kind, varying):
    y = PEOPLE[[*"bcde"]]
    fit = quiet_fit(
        y, factors=0, components=2, correlated_residuals=True, varying=varying, prior=None
    )
    theirs = GaussianMixture(2, covariance_type=kind, tol=1e-10, reg_covar=0, random_state=0).fit(y)
    assert fit.log_likelihood == pytest.approx(theirs.score(y) * len(y), abs=1e-3)
    assert fit.bic == pytest.approx(theirs.bic(y), abs=2e-3)
    ours = fit.params.residual_covariances + fit.params.residual_variances[..., None] * np.eye(4)
    order = np.argsort(theirs.weights_)[np.argsort(np.argsort(fit.params.weights))]
    np.testing.assert_allclose(
        ours, np.broadcast_to(theirs.covariances_, ours.shape)[order], atol=2e-3
    )
    drawn = fmab.simulate(fit.params, 100_000)
    np.testing.assert_allclose(np.cov(drawn.responses[drawn.components == 1].T), ours[1], atol=0.06)


def test_gaps_leave_the_marginal_normal_law_of_the_other_items():
    y = PEOPLE[[*"bcde"]].to_numpy()[:40]
    params = quiet_fit(y, factors=0, correlated_residuals=True, prior=None).params
    means, covariance = y.mean(0), np.cov(y.T, ddof=0)
    y = np.where(np.eye(40, 4), np.nan, y)
    logs = [
        multivariate_normal.logpdf(row[on], means[on], covariance[np.ix_(on, on)])
        for row, on in zip(y, ~np.isnan(y), strict=True)
    ]
    assert fmab.log_likelihood(params, y) == pytest.approx(sum(logs), abs=1e-3)


def test_a_path_model_is_its_regressions(tmp_path):
    fit = quiet_fit(PEOPLE, model="b ~ first*x\nc ~ second*b + x\nboth := first*second", prior=None)
    total, slopes = 0.0, []
    for outcome, predictors in ("b", ["x"]), ("c", ["b", "x"]):
        design = np.column_stack([PEOPLE[predictors], np.ones(len(PEOPLE))])
        slopes.append(np.linalg.lstsq(design, PEOPLE[outcome])[0])
        residuals = PEOPLE[outcome] - design @ slopes[-1]
        total += norm.logpdf(residuals, scale=residuals.std(ddof=0)).sum()
    assert (fit.log_likelihood, fit.n_parameters) == (pytest.approx(total, abs=1e-3), 7)
    rows = fit.parameter_table().set_index("label").value
    assert [rows["first"], rows["second"]] == pytest.approx([x[0] for x in slopes], abs=1e-3)
    fit.save(tmp_path / "paths.json")
    pd.testing.assert_frame_equal(
        fmab.load(tmp_path / "paths.json").parameter_table(), fit.parameter_table()
    )


def test_each_class_has_its_own_slope():
    fit = quiet_fit(PEOPLE, model="a ~ c(low, high)*x\nb ~ 1\nc ~ 1", components=2)
    assert sorted(fit.params.item_effects[:, 0, 0]) == pytest.approx([-1, 1.5], abs=0.25)
    assert len(fit.to_frame().query("parameter == 'item_effect'")) == 2


def test_a_restriction_is_the_fixed_value_that_it_implies(tmp_path):
    text = "F =~ b + k*c + m*d + e\n"
    fit = quiet_fit(PEOPLE, model=text + "k + m == -1\nk - m == -0.6", prior=None)
    fixed = quiet_fit(PEOPLE, model="F =~ b + -0.8*c + -0.2*d + e", prior=None)
    assert fit.log_likelihood == pytest.approx(fixed.log_likelihood, abs=1e-3)
    assert fit.n_parameters == fixed.n_parameters
    fit.save(tmp_path / "restricted.json")
    assert fmab.load(tmp_path / "restricted.json").n_parameters == fit.n_parameters
    with pytest.raises(fmab.ModelError, match="cannot all hold"):
        fmab.fit(PEOPLE, model=text + "k == 1\n2*k == 3")


@pytest.mark.slow
def test_classes_within_groups_are_those_of_each_group_alone(tmp_path):
    options = {"factors": 0, "components": 2, "prior": None}
    fit = quiet_fit(PEOPLE[[*"bce", "school"]], within="school", **options)
    alone = [quiet_fit(school[[*"bce"]], **options) for _, school in PEOPLE.groupby("school")]
    total = sum(x.log_likelihood + x.n * np.log(x.n / fit.n) for x in alone)
    assert fit.log_likelihood == pytest.approx(total, abs=1e-3)
    assert fit.n_parameters == sum(x.n_parameters for x in alone) + 1
    assert fit.component_labels == ("north: 0", "north: 1", "south: 0", "south: 1")
    fit.save(tmp_path / "within.json")
    chances = np.asarray(
        fmab.load(tmp_path / "within.json").predict_proba(PEOPLE[[*"bce", "school"]])
    )
    assert chances[:, :2].sum(1) == pytest.approx(1.0 * (PEOPLE.school == "north"))


def test_classes_within_countries_agree_with_mplus():
    design = {"weights": "weight", "strata": "stratum", "cluster": "cluster"}
    data = fmab.read(
        shared("mplus/lca_in_groups"), items=["gnd1", "gnd2", "gnd4", "gnd6"], **design
    )
    fit = quiet_fit(data, factors=0, components=2, within="country", prior=None)
    assert (fit.log_likelihood, fit.n_parameters) == (pytest.approx(-10258.285, abs=0.002), 19)
    assert sorted(fit.shares) == pytest.approx([0.057, 0.110, 0.388, 0.445], abs=0.001)


def test_resamples_are_matched_by_their_slopes_and_within_their_groups():
    slopes = quiet_fit(PEOPLE, model="a ~ c(low, high)*x\nb ~ 1\nc ~ 1", components=2)
    alike = slopes.params._replace(weights=np.full(2, 0.5), intercepts=np.zeros((2, 3)))
    within = quiet_fit(PEOPLE[[*"bce", "school"]], factors=0, components=2, within="school")
    for fit, params, order in (slopes, alike, [1, 0]), (within, within.params, [0, 1, 3, 2]):
        back = aligned(reordered(params, np.array(order)), params, fit._structure)
        for name, field in params._asdict().items():
            np.testing.assert_allclose(getattr(back, name), field, atol=1e-9)


@pytest.mark.slow
def test_a_method_factor_is_refused_for_its_correlation_and_the_remedy_works():
    with pytest.raises(fmab.ModelError, match="uncorrelated with 'F ~~ 0\\*M'"):
        fmab.fit(PEOPLE, factors={"F": [*"abcdez"], "M": [*"bce"]})
    fit = quiet_fit(PEOPLE, model="F =~ d + a + b + c + e + z; M =~ b + c + e; F ~~ 0*M")
    assert fit.converged and fit.n_parameters == 6 + 6 + 9
