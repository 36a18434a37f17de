"""The files in models/ hold what their README says."""

from pathlib import Path

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.model.mixture import moments
from models import build
from tests.designs import all_patterns, brute_force
from tests.fits import reference_data

MODELS = Path(__file__).parents[1] / "models"


@pytest.mark.parametrize("name", build.models())
def test_the_files_are_what_the_recipe_gives(name):
    params = fmab.load(MODELS / f"{name}.json").params
    for stored, built in zip(params, build.models()[name].params, strict=True):
        np.testing.assert_allclose(stored, built, atol=1e-10)
    mean, covariance = moments(params)
    within = 0.015 if name == "design-q2-k3" else 1e-10  # the paper prints two decimals
    np.testing.assert_allclose([mean, *(covariance - np.eye(len(mean)))], 0, atol=within)


@pytest.mark.slow
def test_the_papers_design_has_its_best_possible_misclassification():
    model, patterns = fmab.load(MODELS / "design-q2-k3.json"), all_patterns(10)
    wrong = 1 - model.predict_proba(patterns).max(1)
    assert brute_force(model.params, patterns) @ wrong == pytest.approx(0.028, abs=5e-4)


def test_the_nlsf_look_alike_has_the_papers_weighted_loadings():
    model = fmab.load(MODELS / "nlsf-simulated.json")
    np.testing.assert_allclose(
        model.weighted_loadings, np.array(list(build.NLSF.values()))[:, 2:], atol=0.015
    )


def test_the_abortion_model_gives_the_papers_allocation_and_its_likelihood():
    model, data = fmab.load(MODELS / "abortion.json"), reference_data("abortion")
    np.testing.assert_array_equal(model.predict(data.patterns), data.patterns.any(1))
    value = fmab.log_likelihood(model.params, data.patterns, weights=data.counts, quadrature=8)
    assert value == pytest.approx(-704.955, abs=1e-3)
