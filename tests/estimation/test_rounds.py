"""Further rounds of starts, until unlike starts have repeated the best value."""

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.estimation import rounds
from fmab_jax.estimation.diagnosis import warnings_about
from fmab_jax.estimation.planning import make_plan
from fmab_jax.estimation.solve import solve
from fmab_jax.model.sample import sample_of
from tests.designs import TWO_GROUPS
from tests.fits import quiet_fit

EASY = fmab.read(fmab.simulate(TWO_GROUPS, 600, seed=0).responses)
NOISE = fmab.read(np.random.default_rng(0).integers(2, size=(150, 10)))  # has many optima
HARD = {"factors": 0, "components": 4, "prior": None}


@pytest.fixture(scope="module")
def easy():
    return solve(make_plan(EASY, factors=0, components=2), [sample_of(EASY)])[0]


def test_an_easy_fit_ends_after_one_round(easy):
    assert easy.plan.starts == 48 and easy.unlike >= 2


@pytest.mark.slow
def test_a_hard_fit_goes_on_unless_the_starts_are_given():
    default, given = quiet_fit(NOISE, **HARD), quiet_fit(NOISE, **HARD, starts=48)
    assert given.starts.tried == 48 and default.starts.tried in (96, 144, 192)
    assert default.log_likelihood >= given.log_likelihood
    values = default.starts.log_likelihoods
    assert len(values) == default.starts.tried // 3 and values[0] == max(values)
    assert quiet_fit(NOISE, **HARD).starts == default.starts


def test_a_rough_fit_has_one_round():
    plan = make_plan(NOISE, **HARD)
    assert plan.rounds == 4 and plan._replace(rough=True).rounds == 1


def test_repeats_by_one_kind_of_start_bring_a_warning_at_the_bound(easy):
    last = easy._replace(plan=easy.plan._replace(starts=192))
    assert not warnings_about(last.plan, sample_of(EASY), last, EASY.coding)
    (found,) = warnings_about(last.plan, sample_of(EASY), last._replace(unlike=1), EASY.coding)
    assert "Of 192 starts" in found and "starts=960" in found


def test_rounds_are_pooled_by_their_posterior(easy):
    def ended(values, **changes):
        fields = {"log_likelihood": values[0], "at_best": 1, "unlike": 1, "log_prior": 0.0}
        return easy._replace(finished=np.array(values), **fields | changes)

    first = ended([-10.0, -13.0])
    again = rounds.pooled(first, ended([-10.001, -12.0]))
    assert (again.at_best, again.unlike, again.plan.starts) == (2, 2, 96)
    assert again.finished.tolist() == [-10.0, -10.001, -12.0, -13.0]
    better = rounds.pooled(again, ended([-9.0]))
    assert (better.log_likelihood, better.at_best, better.unlike) == (-9.0, 1, 1)
    for worse in (ended([-9.0], log_prior=-2.0), ended([-9.0], collapsed=True)):
        assert rounds.pooled(worse, first).log_likelihood == -10.0
