"""The likelihood against brute force, under JAX's transformations, and its invariances."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import fmab_jax as fmab
from fmab_jax.integration.posterior import posterior
from fmab_jax.integration.quadrature import gauss_hermite, rule_of_size
from fmab_jax.model.mixture import moments
from fmab_jax.model.normalisation import identified, standardized
from fmab_jax.model.sample import Sample
from tests.designs import all_patterns, binary_structure, brute_force, random_params

seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10_000)


def answers(seed, n=20, p=6):
    return np.random.default_rng(seed).choice([0, 1, np.nan], (n, p), p=[0.45, 0.45, 0.1])


@pytest.mark.parametrize("covariance", ["full", "equal", "zero"])
@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("q", [1, 2, 3])
def test_equals_brute_force(q, link, covariance):
    params, y = random_params(q, 6, q, 2, steepness=0.8), answers(q)
    shared = {"equal": params.covariances[[0, 0]], "zero": 0 * params.covariances}
    params = params._replace(covariances=shared.get(covariance, params.covariances))
    expected = np.log(brute_force(params, y, link)).sum()
    # The default rule is fixed, and too coarse for these probit items in three dimensions.
    points = 160 if (q, link) == (3, "probit") else "auto"
    value = fmab.log_likelihood(params, y, link=link, quadrature=points)
    assert value == pytest.approx(expected, abs=1e-5)


@seeded
@given(seeds, st.sampled_from([1, 2]))
def test_pattern_probabilities_sum_to_one(seed, q):
    everyone = Sample(all_patterns(6).astype(np.int8))
    result = posterior(random_params(seed, 6, q, 2, 2.0), everyone, rule_of_size(q, 64), "logit")
    assert np.exp(result.log_probabilities).sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(result.memberships.sum(1), 1)


@seeded
@given(seeds)
def test_counts_equal_repeated_rows(seed):
    params, y = random_params(seed, 6, 2, 2), answers(seed)
    counts = np.random.default_rng(seed).multinomial(20, np.full(20, 0.05))
    repeated = fmab.log_likelihood(params, np.repeat(y, counts, axis=0))
    assert fmab.log_likelihood(params, y, weights=counts) == pytest.approx(repeated, rel=1e-12)


@seeded
@given(seeds, st.booleans())
def test_standardising_leaves_the_likelihood_unchanged(seed, correlated):
    params, y = random_params(seed, 6, 2, 2), answers(seed)
    standard = standardized(params, binary_structure(6, 2, 2, correlated))
    mean, covariance = moments(standard)
    np.testing.assert_allclose([*mean, *np.diag(covariance)], [0, 0, 1, 1], atol=1e-12)
    assert correlated or abs(covariance[0, 1]) < 1e-12
    assert fmab.log_likelihood(standard, y) == pytest.approx(
        fmab.log_likelihood(params, y), rel=1e-11
    )


@seeded
@given(seeds)
def test_the_reported_form_is_unique(seed):
    params = random_params(seed, 6, 3, 3)
    basis = np.random.default_rng(seed).normal(size=(3, 3)) + 3 * np.eye(3)
    inverse = np.linalg.inv(basis)
    disguised = fmab.Params(
        params.intercepts,
        params.loadings @ basis,
        params.weights[::-1],
        params.means[::-1] @ inverse.T,
        inverse @ params.covariances[::-1] @ inverse.T,
    )
    forms = [identified(model, binary_structure(6, 3, 3)) for model in (params, disguised)]
    for ours, theirs in zip(*forms, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)
    assert not np.triu(forms[0].loadings, 1).any()


def test_a_missing_answer_is_summed_over():
    params, y = random_params(0, 6, 1, 2), np.array([[1, 0, 1, 1, 0, a] for a in (np.nan, 0, 1)])
    gap, no, yes = (np.exp(fmab.log_likelihood(params, row)) for row in y)
    assert gap == pytest.approx(no + yes, rel=1e-12)
    assert fmab.log_likelihood(params, np.full(6, np.nan)) == pytest.approx(0, abs=1e-12)


def test_long_tests_do_not_underflow():
    params = random_params(0, 1000, 1, 1, steepness=3)
    assert -1e5 < fmab.log_likelihood(params, np.ones(1000)) < -745


def test_gradients_match_finite_differences():
    params, y, rng = random_params(1, 6, 2, 2), answers(1), np.random.default_rng(1)
    gradient = jax.grad(fmab.log_likelihood)(params, y)
    for name, field in params._asdict().items():
        step = 1e-5 * rng.normal(size=field.shape)
        step = step - step.mean() if name == "weights" else step
        step = step + step.mT if name == "covariances" else step
        up, down = (
            fmab.log_likelihood(params._replace(**{name: field + s}), y) for s in (step, -step)
        )
        assert (np.asarray(getattr(gradient, name)) * step).sum() == pytest.approx(
            (up - down) / 2, rel=1e-4
        )


def test_transformations_compose_and_leave_the_users_precision_alone():
    models, y = [random_params(seed, 6, 1, 2) for seed in (0, 1)], answers(0)
    stacked = fmab.Params(*map(np.array, zip(*models, strict=True)))
    expected = [np.log(brute_force(params, y)).sum() for params in models]
    jitted = jax.jit(fmab.log_likelihood)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        values = jax.vmap(jitted, (0, None))(stacked, y)
        gradients = jax.jit(jax.vmap(jax.grad(jitted), (0, None)))(stacked, y)
        by_row = jax.grad(lambda w: fmab.log_likelihood(models[0], y, weights=w))(np.ones(20))
    np.testing.assert_allclose(values, expected, rtol=3e-7)
    np.testing.assert_allclose(by_row, np.log(brute_force(models[0], y)), rtol=1e-6)
    # Σ weight · ∂logL/∂weight is the number of rows.
    np.testing.assert_allclose((gradients.weights * stacked.weights).sum(1), 20, rtol=1e-6)
    assert values.dtype == np.float32
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("q, size", [(1, 32), (2, 256), (3, 1024), (5, 512), (4, 8192)])
def test_rules_have_the_moments_of_a_normal(q, size):
    nodes, log_weights = rule_of_size(q, size)
    weights = np.exp(log_weights)
    assert nodes.shape == (size, q)
    np.testing.assert_allclose([weights.sum() - 1, *(weights @ nodes)], 0, atol=1e-12)
    np.testing.assert_allclose((nodes.T * weights) @ nodes, np.eye(q), atol=5e-4)


def test_the_papers_rule_is_gauss_hermite():
    roots, weights = np.polynomial.hermite.hermgauss(8)
    rule = gauss_hermite(1, 8)
    np.testing.assert_allclose(rule.nodes[:, 0], np.sqrt(2) * roots)
    np.testing.assert_allclose(np.exp(rule.log_weights), weights / np.sqrt(np.pi))


@pytest.mark.parametrize(
    "change, y, message",
    [
        ({}, [[0, 1, 2, 0, 0, 0]], "holds 2"),
        ({}, [[0, 1]], "6 items"),
        ({"weights": np.array([0.5, 0.6])}, np.zeros(6), "sum to 1"),
        ({"means": np.zeros((3, 1))}, np.zeros(6), "means has shape"),
        ({"covariances": -np.ones((2, 1, 1))}, np.zeros(6), "semi-definite"),
        ({"intercepts": np.full(6, np.nan)}, np.zeros(6), "not finite"),
    ],
)
def test_bad_input_is_named(change, y, message):
    with pytest.raises(fmab.FmabError, match=message):
        fmab.log_likelihood(random_params(0, 6, 1, 2)._replace(**change), y)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_simulated_patterns_follow_the_model(link):
    params, n = random_params(3, 4, 2, 2), 100_000
    people = fmab.simulate(params, n, seed=1, link=link)
    observed = np.bincount(people.responses @ 2 ** np.arange(3, -1, -1), minlength=16)
    expected = n * brute_force(params, all_patterns(4), link)
    assert ((observed - expected) ** 2 / expected).sum() < 37.7  # χ² on 15 df, at 0.1 %
    members = people.factors[people.components == 1]
    np.testing.assert_allclose(np.cov(members.T), params.covariances[1], atol=0.03)
    assert np.array_equal(people.responses, fmab.simulate(params, n, seed=1, link=link).responses)
