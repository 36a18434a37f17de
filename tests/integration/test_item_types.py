"""The likelihood and people's posteriors, for every item type and model, against a dense grid."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import fmab_jax as fmab
from fmab_jax.integration.posterior import posterior
from fmab_jax.integration.quadrature import rule_of_size
from fmab_jax.model.inputs import usable_sample
from fmab_jax.model.params import EFFECTS, MAY_VARY
from tests.designs import brute_force, random_model, random_params, random_people
from tests.grid import on_grid

BINARY, ORDINAL = ["binary"] * 5, [("ordinal", 5), ("ordinal", 3), ("ordinal", 5), "binary"]
MIXED = [("nominal", 3), "count", "continuous", *ORDINAL[1:], ("partial_credit", 3), "continuous"]
FMM_3, FMM_4 = ("intercepts", "thresholds"), MAY_VARY
CASES = {  # item types, q, link, the fields that vary, the effects, whether groups are known
    "ordinal": (ORDINAL, 2, "logit", (), (), False),
    "ordinal, probit": (ORDINAL, 1, "probit", (), (), False),
    "partial credit": ([("partial_credit", n) for n in (2, 4, 4)], 1, "logit", (), (), False),
    "nominal": ([("nominal", n) for n in (4, 2, 4)], 2, "logit", (), (), False),
    "continuous": (["continuous"] * 5, 2, "logit", (), (), False),
    "count": (["count"] * 4, 1, "logit", (), (), False),
    "mixed": (MIXED, 2, "logit", (), (), False),
    "mixed, probit": (MIXED[1:6], 1, "probit", (), (), False),
    "FMM-3, binary": (BINARY, 1, "logit", FMM_3, (), False),
    "FMM-4, binary": (BINARY, 2, "probit", FMM_4, (), False),
    "FMM-3, ordinal": (ORDINAL[:2], 1, "probit", FMM_3, (), False),
    "FMM-4, ordinal": (ORDINAL, 1, "logit", FMM_4, (), False),
    "classes": (MIXED, 0, "logit", FMM_4, EFFECTS[::2], False),
    "groups, membership effects": (BINARY, 1, "logit", (), EFFECTS[:1], True),
    "factor effects": (ORDINAL, 2, "logit", (), EFFECTS[1:2], False),
    "item effects": (ORDINAL, 1, "logit", (), EFFECTS[2:], False),
    "everything": (MIXED, 1, "logit", FMM_4, EFFECTS, True),
}


def case(name, seed=0):
    types, q, link, varying, effects, known = CASES[name]
    params = random_model(seed, types, q, 2, varying, effects)
    y, beside = random_people(params, seed, 12, link, known)
    return params, y, beside | {"link": link}


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10_000))
def test_the_likelihood_is_the_grids(name, seed):
    params, y, options = case(name, seed)
    expected = np.log(brute_force(params, y, points=101, **options)).sum()
    assert fmab.log_likelihood(params, y, **options) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "name, spread, moving",
    [
        ("continuous", 1, True),
        ("classes", 1, True),
        ("factor effects", 1, False),
        ("factor effects", 1, True),
        ("everything", 1, True),
        ("everything", 0, True),
    ],
)
def test_memberships_and_scores_are_the_grids(name, spread, moving):
    params, y, options = case(name)
    params = params._replace(covariances=spread * params.covariances)
    if spread and not moving:  # shared nodes serve moderate shifts alone; a fit checks that
        params = params._replace(factor_effects=params.factor_effects / 3)
    joint, first, second = on_grid(params, y, points=101, **options)
    total, link, q = joint.sum(1, keepdims=True), options.pop("link"), first.shape[1]
    people = usable_sample(params, y, None, **options)
    rule = rule_of_size(q, 1 if name == "continuous" else {0: 1, 1: 128, 2: 2048}[q * spread])
    found = posterior(params, people, rule, link, moments=True, moving=moving)
    variances = np.maximum(second / total - (first / total) ** 2, 0)
    expected = np.log(total[:, 0]), joint / total, first / total, np.sqrt(variances)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize(
    "kind, link", [("ordinal", "logit"), ("ordinal", "probit"), ("partial_credit", "logit")]
)
def test_a_rating_of_two_categories_is_a_binary_item(kind, link):
    binary = random_params(0, 5, 1, 2)
    rated = fmab.Params(
        np.zeros(5), *binary[1:], thresholds=-binary.intercepts[:, None], item_types=kind
    )
    y, _ = random_people(binary, 0, 12)
    assert rated.item_types == (kind,) * 5
    assert fmab.log_likelihood(rated, y, link=link) == pytest.approx(
        fmab.log_likelihood(binary, y, link=link), rel=1e-12
    )


def test_minus_one_is_an_answer_to_a_continuous_item_and_a_gap_elsewhere():
    params, y, _ = case("mixed")
    coded, gaps = np.full_like(y, -1), np.full_like(y, np.nan)
    gaps[:, [2, 7]] = -1
    assert fmab.log_likelihood(params, coded) == fmab.log_likelihood(params, gaps) < -10


@pytest.mark.slow
def test_transformations_reach_every_field():
    (params, y, options), other = case("everything"), case("everything", 1)[0]
    stacked = jax.tree.map(lambda *fields: np.array(fields), params, other)

    def traced(params, y, covariates, groups):
        return fmab.log_likelihood(params, y, covariates=covariates, groups=groups)

    both = jax.jit(jax.vmap(jax.value_and_grad(traced), (0, None, None, None)))
    values, gradients = both(stacked, y, options["covariates"], options["groups"])

    def on_a_grid(params):
        return np.log(brute_force(params, y, points=101, **options)).sum()

    np.testing.assert_allclose(values, [on_a_grid(params), on_a_grid(other)], rtol=1e-6)
    rng = np.random.default_rng(0)
    for name, field in params._asdict().items():
        step = 1e-5 * rng.normal(size=field.shape)
        step = step - step.mean() if name == "weights" else step
        up, down = (on_a_grid(params._replace(**{name: field + s})) for s in (step, -step))
        slope = (np.asarray(getattr(gradients, name)[0]) * step).sum()
        assert slope == pytest.approx((up - down) / 2, rel=1e-4), name


@pytest.mark.parametrize(
    "change, message",
    [
        ({"covariates": None}, "covariates must be given"),
        ({"covariates": np.zeros((12, 3))}, "covariates has shape"),
        ({"covariates": np.full((12, 2), np.nan)}, "must be finite"),
        ({"covariates": np.full((12, 2), "old")}, "array of numbers"),
        ({"groups": np.full(12, 2)}, "groups must hold 0 to 1"),
        ({"groups": np.full(12, "north")}, "groups must hold 0 to 1"),
        ({"groups": np.zeros(3)}, "groups has shape"),
        ({"link": "probit"}, "does not apply to nominal or partial_credit"),
        ({"y": np.full((12, 8), 3)}, "0, 1, 2, and NaN"),
        ({"y": np.eye(12, 8, 1)[[0] * 12] / 2}, "count answers"),
    ],
)
def test_bad_arrays_are_named(change, message):
    params, y, options = case("everything")
    with pytest.raises(fmab.FmabError, match=message):
        fmab.log_likelihood(params, **{"y": y} | options | change)
