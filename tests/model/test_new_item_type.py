"""An item type that the package has never heard of reaches every result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import fmab_jax as fmab
from fmab_jax.data.coding.item_types import READINGS, Reading
from fmab_jax.model.items import ANCILLARY_FIELDS, TYPES, Categorical, Parameter
from fmab_jax.runtime.matrices import namespace
from tests.fits import quiet_fit

SLIPS = np.array([0.15, 0.25, *[np.nan] * 4])
NAMES = [f"q{j + 1}" for j in range(6)]


@pytest.fixture(scope="module")
def truth():
    @dataclass(frozen=True)
    class Careless(Categorical):
        """P(yes) = (1 − slip) · F(predictor). The ancillary parameter is the slip's logit."""

        steps: tuple[int, ...] = (0, 1)

        name = "careless"
        parameter = Parameter(name="slip", field="slips", title="Slips", bounds=(0, 1))
        log_concave = False

        def log_chances(self, predictor, ancillary, link):
            xp = namespace(predictor)
            log_yes = -xp.logaddexp(ancillary, 0) - xp.logaddexp(-predictor, 0)
            return xp.concatenate([xp.log(-xp.expm1(log_yes)), log_yes])

        def independent(self, means, link):
            return np.log(means / (1 - means)), np.full_like(means, -2)

        def reported(self, intercepts, ancillary):
            return intercepts, 1 / (1 + namespace(ancillary).exp(-ancillary))

        def unconstrained(self, intercepts, values):
            return intercepts, namespace(values).log(values / (1 - values))

        def ancillary_log_density(self, ancillary, prior):
            return -2 * (ancillary + 2) ** 2

        def from_prior(self, locations, prior, rng):
            return locations, rng.normal(-2, 0.5, locations.shape)

    READINGS["careless"] = Reading.TWO
    mixture = np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))
    yield fmab.Params(np.linspace(1.5, -1.5, 6), np.full((6, 1), 2.5), *mixture, slips=SLIPS)
    del READINGS["careless"], TYPES["careless"], ANCILLARY_FIELDS["slips"]


@pytest.fixture(scope="module")
def data(truth):
    rng = np.random.default_rng(0)
    knows = expit(truth.intercepts + rng.normal(size=(3000, 1)) @ truth.loadings.T)
    answers = rng.random(knows.shape) < knows * (1 - np.nan_to_num(SLIPS))
    types = dict(zip(NAMES, truth.item_types, strict=True))
    return fmab.read(pd.DataFrame(answers.astype(int), columns=NAMES), item_types=types)


@pytest.fixture(scope="module")
def fit(data):
    return quiet_fit(data)


def test_it_is_estimated_with_errors_and_intervals(fit):
    errors = fmab.standard_errors(fit)
    assert fit.n_parameters == 14
    assert (np.abs(fit.params.slips - SLIPS) < 3 * errors.slips)[:2].all()
    rows = fit.to_frame(errors).query("parameter == 'slip'")
    assert rows["item"].tolist() == NAMES[:2]
    assert (rows["estimate"] - rows["low"] < rows["high"] - rows["estimate"]).all()  # a logit's
    assert "slip" in str(fit.summary())
    assert "Slips" in str(fit.summary(errors))
    np.testing.assert_allclose(fmab.item_parameters(fit)["slip"], fit.params.slips)


def test_it_is_saved(fit, tmp_path):
    fit.save(tmp_path / "model.json")
    loaded = fmab.load(tmp_path / "model.json")
    assert loaded.item_types == fit.item_types
    np.testing.assert_array_equal(loaded.params.slips, fit.params.slips)


@pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")
@pytest.mark.slow
def test_it_is_sampled(data):
    pytest.importorskip("numpyro")
    result = fmab.sample(data, chains=1, warmup=100, draws=100)
    slips = result.posterior["slips"].sel(item=NAMES[:2]).mean(("chain", "draw"))
    np.testing.assert_allclose(slips, SLIPS[:2], atol=0.05)
    assert np.median(result.prior["slips"][..., :2]) == pytest.approx(expit(-2), abs=0.02)
    assert len(fmab.predictive_check(result, draws=5).table)
