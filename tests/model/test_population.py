"""A skewed trait and classes at the floor and the ceiling, against their definitions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

import fmab_jax as fmab
from tests.datasets import shared
from tests.fits import quiet_fit
from tests.grid import log_chances

PHQ = [f"DPQ0{j}0" for j in range(1, 10)]
X = np.linspace(-8, 8, 321)


def model(q, types=("ordinal",) * 5, **parts):
    rng, p = np.random.default_rng(q), len(types)
    ordinal, continuous = (np.array(types) == kind for kind in ("ordinal", "continuous"))
    return fmab.Params(
        rng.normal(size=p) * ~ordinal,
        rng.uniform(0.5, 1.5, (p, q)),
        np.ones(1),
        np.full((1, q), 0.3),
        (0.3 + 0.9 * np.eye(q))[None],
        thresholds=np.where(ordinal[:, None], [-1, 0.5], np.nan),
        residual_variances=np.where(continuous, 0.8, np.nan) if continuous.any() else None,
        item_types=list(types),
        **parts,
    )


def on_grid(params, y):
    """P(row), and E z for those who have factors, from the definitions."""
    q = params.means.shape[1]
    x = np.stack(np.meshgrid(*[X] * q), -1).reshape(-1, q)
    mass, root = softmax(-0.5 * (x**2).sum(1)), np.linalg.cholesky(params.covariances[0])
    if params.skewness is not None:
        direction = np.linalg.solve(root, params.skewness)
        s, along = np.linalg.norm(direction), x @ direction / np.linalg.norm(direction)
        t = along + s * np.sqrt(1 + along**2)
        t = (t - mass @ t) / np.sqrt(mass @ t**2 - (mass @ t) ** 2)
        x = x + np.outer(t - along, direction / s)
    z = params.means + x @ root.T
    predictors = params.intercepts[:, None] + params.loadings @ z.T
    joint = np.exp(log_chances(params, 0, y, predictors, "logit")) * mass
    floor, ceiling = params.floor or 0, params.ceiling or 0
    gaps, top = np.isnan(y), [item.categories - 1 for item in params.items]
    total = (1 - floor - ceiling) * joint.sum(1)
    total += floor * (gaps | (y == 0)).all(1) + ceiling * (gaps | (y == top)).all(1)
    return total, joint @ z / joint.sum(1, keepdims=True)


MODELS = {
    "skewed": model(1, skewness=np.array([-0.8])),
    "two factors": model(2, skewness=np.array([0.2, 0.7]), floor=np.array(0.2)),
    "both ends": model(1, ("ordinal", "binary") * 2, floor=np.array(0.2), ceiling=np.array(0.1)),
    "continuous": model(1, ("ordinal", "continuous", "count"), skewness=np.array([0.5])),
}


def test_skewness_is_at_most_one_standard_deviation_long_unless_a_saved_model_fixed_it(tmp_path):
    fit = fmab.Fit.from_params(model(2, skewness=np.full(2, 0.75**0.5)))  # variance 1.5 along it
    longer = fit.params._replace(skewness=1.2 * fit.params.skewness)
    with pytest.raises(fmab.ModelError, match=r"at most 1.* by 1\.2 "):
        fmab.simulate(longer, 1)
    replace(fit, params=longer).save(tmp_path / "m.json")
    assert fmab.load(tmp_path / "m.json").params.skewness == pytest.approx(longer.skewness)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_likelihood_and_scores_agree_with_a_dense_grid(name):
    params = MODELS[name]
    y = fmab.simulate(params, 60).responses.astype(float)
    y[::4, 1] = np.nan
    chances, means = on_grid(params, y)
    assert fmab.log_likelihood(params, y) == pytest.approx(np.log(chances).sum(), abs=2e-3)
    scores = np.asarray(fmab.Fit.from_params(params).scores(y))
    np.testing.assert_allclose(scores, means, atol=2e-3)


@pytest.mark.parametrize("name", ["two factors", "both ends"])
def test_simulated_patterns_have_their_chances(name):
    params, n = MODELS[name], 200_000
    people = fmab.simulate(params, n)
    patterns, counts = np.unique(people.responses, axis=0, return_counts=True)
    common = np.argsort(-counts)[:25]
    expected = n * on_grid(params, patterns[common].astype(float))[0]
    assert (abs(counts[common] - expected) < 4 * np.sqrt(expected)).all()
    factors = people.factors[people.components == 0]
    np.testing.assert_allclose(factors.mean(0), params.means[0], atol=0.01)
    np.testing.assert_allclose(np.cov(factors.T).reshape(-1), params.covariances.ravel(), atol=0.02)


@pytest.mark.parametrize(
    "name, option, log_likelihood, value",
    [
        ("phq9", {"shape": "skewed"}, -27281.478, -0.265),
        ("phq9", {"floor": True}, -27273.241, 0.152),
        ("GSS", {"shape": "skewed"}, -106353.74, -0.072),
        ("GSS", {"floor": True}, -106010.21, 0.065),
        ("fraction", {"shape": "skewed"}, -4625.255, -0.671),
        ("fraction", {"floor": True}, -4640.141, 0),
    ],
)
@pytest.mark.slow
def test_the_best_known_values_on_real_data(name, option, log_likelihood, value):
    reading = {"items": PHQ, "missing": [7, 9], "weight_type": "none"} if name == "phq9" else {}
    data = fmab.gss_abortion() if name == "GSS" else fmab.read(shared(name), **reading)
    fit = quiet_fit(data, prior=None, **option)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.02)
    found = fit.params.floor if fit.floor else fit.params.skewness[0]
    assert found == pytest.approx(value, abs=0.002)
    assert fit.n_parameters == quiet_fit(data, starts=1).n_parameters + 1


@pytest.mark.slow
def test_a_truth_with_a_covariate_is_recovered_and_saved(tmp_path):
    truth = model(1, ("ordinal",) * 8, skewness=np.array([0.6]), floor=np.array(0.15))
    truth = truth._replace(
        means=np.zeros((1, 1)), covariances=np.ones((1, 1, 1)), factor_effects=np.array([[0.5]])
    )
    x = np.tile([-0.5, 0.5], 1500)
    columns = dict(
        zip("ijklmopr", fmab.simulate(truth, 3000, covariates=x).responses.T, strict=True)
    )
    fit = quiet_fit(columns | {"x": x}, shape="skewed", floor=True, factors_on="x")
    errors = fmab.standard_errors(fit)
    for name in "skewness", "floor", "factor_effects":
        gap = getattr(fit.params, name) - getattr(truth, name)
        assert abs(gap) < 3 * getattr(errors, name) < 0.4
    assert "Share at the floor" in fit.summary(errors)
    fit.save(tmp_path / "model.json")
    loaded = fmab.load(tmp_path / "model.json")
    assert (loaded.shape, loaded.floor, loaded.ceiling) == ("skewed", True, False)
    np.testing.assert_array_equal(loaded.scores(fit.data), fit.scores())


@pytest.mark.slow
def test_select_puts_the_rivals_beside_mixtures():
    y = fmab.simulate(MODELS["skewed"]._replace(floor=np.array(0.3)), 800).responses
    found = fmab.select(
        y,
        factors=1,
        components=[1, 2],
        shape=["normal", "skewed"],
        floor=[False, True],
        criterion="bic",
    )
    rows = found.to_frame()[["components", "shape", "floor"]].to_numpy().tolist()
    assert sorted(rows) == sorted(
        [k, shape, floor]
        for k, shape in [(1, "normal"), (1, "skewed"), (2, "normal")]
        for floor in (False, True)
    )
    assert found.best.floor and found.best.components == 1


@pytest.mark.parametrize(
    "options, message",
    [
        ({"shape": "skewed", "components": 2}, "one population"),
        ({"shape": "skewed", "factors": 0}, "one population"),
        ({"shape": "bent"}, "shape must be"),
        ({"floor": "yes"}, "True or False"),
        ({"floor": True}, "continuous items"),
    ],
)
def test_refusals_name_the_cause(options, message):
    y = np.random.default_rng(0).normal(size=(50, 4))
    with pytest.raises(fmab.ModelError, match=message):
        fmab.fit(y, **options)
