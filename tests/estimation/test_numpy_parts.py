"""The parts of a fit that are written in NumPy to spare a compilation."""

import numpy as np

import fmab_jax as fmab
from fmab_jax.estimation.diagnosis import steepness
from fmab_jax.estimation.starts.spectral import spectral
from fmab_jax.model.normalisation import identified
from fmab_jax.model.rotation import procrustes
from fmab_jax.model.sample import sample_of
from fmab_jax.model.table.parameter_table import Varying
from fmab_jax.specification.nesting import contains, embedded
from fmab_jax.specification.writing import written
from tests.designs import binary_structure, brute_force, random_model, random_params, random_people


def test_steepness_is_the_spread_of_each_predictor():
    params = random_params(0, 7, 2, 3)
    predictors = fmab.simulate(params, 100_000).factors @ params.loadings.T
    np.testing.assert_allclose(steepness(params, "probit"), 1.702 * predictors.std(0), rtol=0.01)


def test_the_spectral_start_is_near_a_probit_truth():
    loadings = np.kron(np.eye(2), np.linspace(0.6, 1.2, 6)[:, None])
    intercepts = np.tile([-1.0, 0.0, 1.0], 4)
    truth = fmab.Params(intercepts, loadings, np.ones(1), np.zeros((1, 2)), np.eye(2)[None])
    data = fmab.read(fmab.simulate(truth, 50_000, link="probit", seed=0).responses)
    start = spectral(sample_of(data), binary_structure(12, 2, 1, link="probit"))
    turned = start.loadings @ procrustes(start.loadings, loadings)
    np.testing.assert_allclose(turned, loadings, atol=0.1)
    np.testing.assert_allclose(start.intercepts, intercepts, atol=0.1)


def test_a_smaller_model_is_a_point_of_a_larger_one_and_reporting_keeps_its_likelihood():
    types = [("ordinal", 3), "binary", "continuous", ("partial_credit", 3), "count", "binary"]
    source = random_model(0, types, 1, 2, effects=["factor_effects"])
    (y, beside), every, rng = random_people(source, 0, 8), tuple(range(6)), np.random.default_rng(0)
    kinds = [(), (0,), every]
    simple = ((True, False),) * 3 + ((False, True),) * 3

    def drawn():
        q, k = int(rng.integers(3)), int(rng.integers(1, 4))
        varying = Varying(kinds[rng.integers(3)], kinds[rng.integers(3)], (2,) * rng.integers(2))
        varying = Varying(every, (), varying[2]) if not q else varying if k > 1 else Varying()
        zero = 0 < q < k and not any(varying)
        return written(
            source.items,
            q,
            k,
            str(rng.choice(["full", "equal", "zero"][: 1 + bool(q) + zero])),
            mask=simple if q == 2 and rng.random() < 0.5 else None,
            varying=varying,
            covariates=2,
            factors_on=(0,) * (q > 0 and rng.random() < 0.3),
            items_on=((1, 1),),
        )

    def logs(params):
        params = params._replace(covariate_means=np.zeros(2))
        return np.log(brute_force(params, y, points=41, **beside))

    models = [
        s
        for s in (drawn() for _ in range(150))
        if s.confirmatory or s.factors < 2 or not (s.factors_on and s.symmetries.scaled.any())
    ]
    pairs = [(large, small) for large in models for small in models if contains(large, small)]
    assert len(pairs) > 500
    for index in rng.choice(len(pairs), 150, replace=False):
        large, small = pairs[index]
        params = small.coordinates.params(
            rng.uniform(0.2, 0.5, small.coordinates.size)
            * rng.choice([-1, 1], small.coordinates.size)
        )
        within = embedded(params, large)
        for model in (within, identified(within, large)):
            np.testing.assert_allclose(
                logs(model), logs(params), atol=1e-5, err_msg=f"{large}\n{small}"
            )
