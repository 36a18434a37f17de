"""Choosing q and k."""

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.core.params import identified
from fmab_jax.core.structure import Structure
from fmab_jax.estimation import polish
from fmab_jax.estimation.fitting import make_plan
from fmab_jax.estimation.objective import sample_of
from fmab_jax.estimation.starts import embedded
from tests.designs import PAPER, TWO_GROUPS, all_patterns, brute_force, random_params

TWO = fmab.simulate(TWO_GROUPS, 600, seed=0).responses
NORMAL = TWO_GROUPS._replace(
    weights=np.ones(1), means=np.zeros((1, 1)), covariances=np.ones((1, 1, 1))
)
ONE = fmab.simulate(NORMAL, 600, seed=0).responses
pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")


@pytest.mark.parametrize("y, k", [(ONE, 1), (TWO, 2)])
def test_the_true_k_is_chosen_and_impossible_cells_are_marked(y, k):
    result = fmab.select(y, factors=[1, 7], components=[1, 2], criterion="bic")
    assert (result.best.factors, result.best.components) == (1, k)
    table = result.table.set_index(["factors", "components"])
    assert list(table.status) == ["converged"] * 2 + ["not identified"] * 2
    assert "Ledermann" in table.warnings[7, 1] and "Ledermann" in result.summary()
    assert table.bic[1, k] == pytest.approx(fmab.fit(y, components=k).bic, abs=0.01)


def test_the_forward_rule_stops_at_the_first_q_with_low_residuals():
    y = fmab.simulate(PAPER, 300, seed=0).responses
    result = fmab.select(y, factors=[1, 2, 3], components=[1, 3], rule="forward")
    assert (result.best.factors, result.best.components) == (2, 3)
    worst = result.table.groupby("factors").largest_residual.min()
    assert list(worst.index) == [1, 2] and worst[1] > 4 > worst[2]


def test_maximum_likelihood_never_falls_as_the_model_grows():
    result = fmab.select(ONE, factors=[1, 2], components=[1, 2, 3], prior=None)
    values = result.table.pivot(index="factors", columns="components", values="log_likelihood")
    assert min(np.diff(values, axis=0).min(), np.diff(values, axis=1).min()) >= 0


def test_a_search_that_goes_astray_falls_back_on_the_smaller_model(monkeypatch):
    small = fmab.fit(TWO, prior=None)
    search = polish.shortlist

    def astray(*arguments):
        found = search(*arguments)
        found.climb.vectors[:, :10] += 1
        return found

    monkeypatch.setattr(polish, "shortlist", astray)
    monkeypatch.setattr(polish, "_EVALUATIONS", 0)
    plan = make_plan(small.data, factors=1, components=2, prior=None)
    (alone,), (helped,) = (
        polish.solve(plan, [sample_of(small.data)], [own]) for own in ([], [small])
    )
    assert alone.log_likelihood < small.log_likelihood <= helped.log_likelihood


@pytest.mark.parametrize("covariance", ["full", "zero"])
def test_embedding_keeps_the_likelihood(covariance):
    params = random_params(0, 5, 1, 2)
    params = identified(params._replace(covariances=params.covariances * (covariance == "full")))
    larger = embedded(params, Structure(5, 2, 4, covariance))
    np.testing.assert_allclose(*(brute_force(model, all_patterns(5)) for model in (larger, params)))


def test_a_cell_that_breaks_down_does_not_stop_the_rest(monkeypatch):
    search = polish.shortlist

    def fragile(plan, *arguments):
        if plan.structure.components == 1:
            raise MemoryError
        return search(plan, *arguments)

    monkeypatch.setattr(polish, "shortlist", fragile)
    assert list(fmab.select(TWO, factors=1, components=[1, 2]).table.status) == [
        "failed",
        "converged",
    ]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"criterion": "dic"}, "criterion"),
        ({"components": []}, "at least one"),
        ({"link": "log"}, "link"),
        ({"start": 3}, "'start' is not an option"),
        ({"factors": 7}, "None of the models.*Ledermann"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(fmab.ModelError, match=message):
        fmab.select(TWO, **options)


def test_the_bootstrap_test_tells_one_group_from_two():
    two, one = (fmab.bootstrap_lrt(y, resamples=19) for y in (TWO, ONE))
    gain = fmab.fit(TWO, components=2).log_likelihood - fmab.fit(TWO).log_likelihood
    assert two.statistic == pytest.approx(2 * gain, abs=0.02)
    assert two.converged.all() and two.p_value == 0.05
    assert one.p_value > 0.1


def test_the_bootstrap_test_of_one_latent_class():
    result = fmab.bootstrap_lrt(TWO, covariance="zero", resamples=9)
    shares = TWO.mean(0)
    independent = np.log(np.where(TWO, shares, 1 - shares)).sum()
    classes = fmab.fit(TWO, components=2, covariance="zero").log_likelihood
    assert result.statistic == pytest.approx(2 * (classes - independent), abs=0.02)
    assert result.replicates.max() < 50 < result.statistic
