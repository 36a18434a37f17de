"""Alignment undoes every disguise of a model that leaves its likelihood as it is."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from fmab_jax.model.mixture import membership_shares
from fmab_jax.model.normalisation import identified, reordered, shifted, transformed
from fmab_jax.model.table.parameter_table import Varying
from fmab_jax.model.units import Scale, Units
from fmab_jax.specification.writing import written
from fmab_jax.uncertainty.alignment import aligned
from tests.designs import binary_structure, random_model, random_params

TYPES = ["continuous", "binary", ("ordinal", 4), ("nominal", 3), ("partial_credit", 3), "count"]
ALL = tuple(range(len(TYPES)))
FMM3, FMM4 = ("intercepts", "thresholds"), ("intercepts", "thresholds", "loadings")
seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)


def assert_same(found, expected):
    for name, array in expected._asdict().items():
        np.testing.assert_allclose(getattr(found, name), array, 1e-7, 1e-7, err_msg=name)


def member(seed, q, k, varying=(), effects=()):
    params = random_model(seed, TYPES, q, k, varying, effects)
    structure = written(
        params.items,
        q,
        k,
        varying=Varying(*(ALL * (name in varying) for name in ("intercepts", "loadings"))),
        covariates=2 * bool(effects),
        membership_on=(0, 1) * ("membership_effects" in effects),
        factors_on=(0, 1) * ("factor_effects" in effects),
    )
    return identified(params, structure), structure


def basis(rng, *shape):
    return np.linalg.qr(rng.normal(size=(*shape, shape[-1])))[0] * rng.uniform(0.5, 2, shape[-1])


@seeded
@given(st.integers(0, 10_000), st.integers(1, 3), st.integers(1, 6))
def test_labels_and_rotation_of_the_papers_model(seed, q, k):
    structure, rng = binary_structure(8, q, k), np.random.default_rng(seed)
    reference = identified(random_params(seed, 8, q, k), structure)
    disguised = reordered(transformed(reference, basis(rng, q)), rng.permutation(k))
    assert_same(aligned(disguised, reference, structure), reference)


@pytest.mark.parametrize(
    ("varying", "effect"),
    [
        ((), "membership_effects"),
        (FMM3, "membership_effects"),
        (FMM4, "membership_effects"),
        (FMM4, "factor_effects"),
    ],
)
@seeded
@given(st.integers(0, 10_000), st.integers(1, 2), st.integers(2, 4))
def test_every_kind_of_item_and_of_variation(varying, effect, seed, q, k):
    (reference, structure), rng = member(seed, q, k, varying, [effect]), np.random.default_rng(seed)
    turn = basis(rng, k, q) if structure.symmetries.apart.all() else basis(rng, q)
    disguised = transformed(shifted(reference, rng.normal(size=q)), turn)
    found = aligned(reordered(disguised, rng.permutation(k)), reference, structure)
    assert_same(found, reference)


@seeded
@given(st.integers(0, 10_000), st.sampled_from([1e-6, 1e6]), st.integers(0, 1))
def test_a_noisy_replicate_is_matched_in_any_units(seed, spread, q):
    (reference, structure), rng = member(seed, q, 3, FMM3), np.random.default_rng(seed)
    noisy = reference._replace(
        intercepts=reference.intercepts + rng.normal(0, 0.1, reference.intercepts.shape),
        loadings=reference.loadings * np.array([-0.1, 1, 1, 1, 1, 1, 1])[:, None],
    )
    units = Units(Scale(np.zeros(6), np.array([spread, 1, 1, 1, 1, 1])), None, structure.row_items)
    disguised = reordered(noisy, rng.permutation(3))
    found = aligned(units.restored(disguised), units.restored(reference), structure)
    np.testing.assert_allclose(found.weights, reference.weights)
    assert_same(units.standard(found), aligned(disguised, reference, structure))


def test_known_groups_never_switch():
    reference, structure = member(0, 1, 2, FMM3)
    swapped = reordered(reference, [1, 0])
    assert_same(aligned(swapped, reference, replace(structure, known_groups=True)), swapped)


def test_covariates_are_measured_from_the_references_means():
    params, structure = member(0, 1, 3, effects=["membership_effects"])
    found = aligned(
        params, params._replace(covariate_means=params.covariate_means + 0.2), structure
    )
    x = np.random.default_rng(0).normal(size=(5, 2))
    np.testing.assert_allclose(found.covariate_means, params.covariate_means + 0.2)
    np.testing.assert_allclose(membership_shares(found, x), membership_shares(params, x))
