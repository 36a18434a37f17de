"""`fmab.gem`, and GEM alone in `fit`."""

import jax
import numpy as np
import pytest

import fmab_jax as fmab
from tests import family
from tests.designs import PAPER, TWO_GROUPS, brute_force
from tests.fits import quiet_fit, reference_fit

Y = fmab.simulate(TWO_GROUPS, 600, seed=3).responses


def starts(count):
    rng = np.random.default_rng(0)
    stacked = TWO_GROUPS._map(lambda field: np.repeat(field[None], count, 0))
    return stacked._replace(
        intercepts=np.zeros((count, 10)),
        loadings=rng.uniform(0.5, 1.5, (count, 10, 1)),
        means=np.array([[-0.5], [0.5]]) + rng.normal(0, 0.1, (count, 2, 1)),
    )


@pytest.fixture(scope="module")
def many():
    return jax.jit(jax.vmap(lambda start, weights: fmab.gem(start, Y, weights)))


@pytest.mark.slow
def test_vmapped_starts_converge_on_the_fit(many):
    found, best = many(starts(3), np.ones((3, len(Y)))), quiet_fit(Y, components=2)
    assert found.converged.all() and found.iterations.max() < 300
    np.testing.assert_allclose(found.log_likelihood, best.log_likelihood, atol=0.01)
    for name, value in best.params._asdict().items():
        np.testing.assert_allclose(getattr(found.params, name)[0], value, atol=0.01)
    first = found.params._map(lambda field: np.asarray(field[0], float))
    assert np.log(brute_force(first, Y)).sum() == pytest.approx(
        float(found.log_likelihood[0]), abs=0.01
    )


def test_vmapped_weights_are_resamples(many):
    weights = np.random.default_rng(1).multinomial(len(Y), np.full(len(Y), 1 / len(Y)), 3)
    found = many(starts(3), weights.astype(float))
    again = quiet_fit(np.repeat(Y, weights[2], 0), components=2)
    assert float(found.log_likelihood[2]) == pytest.approx(again.log_likelihood, abs=0.01)


@pytest.mark.slow
def test_it_never_goes_downhill_and_says_when_it_stops_short():
    y = fmab.simulate(PAPER, 200, seed=1).responses
    found = [fmab.gem(PAPER, y, iterations=count, quadrature=16) for count in (*range(1, 16), 2000)]
    assert np.diff([result.log_posterior for result in found]).min() > -1e-9
    assert [bool(result.converged) for result in found] == [False] * 15 + [True]
    last = found[-1]
    assert last.log_likelihood == pytest.approx(fmab.log_likelihood(last.params, y, quadrature=16))
    assert np.abs(last.params.means - PAPER.means).max() < 0.3  # the start's labels and rotation


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(platform):
    start, y = family.truth("ordinal"), family.data("ordinal").patterns
    text = jax.jit(fmab.gem).trace(start, y).lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.while" in text and "callback" not in text


@pytest.mark.parametrize(
    ("member", "part"),
    [("varying", "vary"), ("groups", "vary"), ("regression", "covariates")],
)
def test_what_it_cannot_fit_is_refused_by_name(member, part):
    with pytest.raises(fmab.ModelError, match=part):
        fmab.gem(family.truth(member), family.data(member).patterns)


def test_gem_alone_converges_with_two_factors():
    fit = reference_fit("ability", 2, method="gem")
    assert fit.converged and not fit.warnings
    assert fit.log_likelihood == pytest.approx(-12453.27, abs=0.01)
