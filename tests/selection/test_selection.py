"""Choosing among numbers of factors and components, and among members of the family."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.estimation import refinement, solve
from fmab_jax.estimation.bfgs import maximise
from fmab_jax.estimation.planning import make_plan
from fmab_jax.results.fitting import fit_all
from fmab_jax.selection import choosing
from fmab_jax.selection.candidates import ladder
from fmab_jax.selection.model_names import described
from tests import family
from tests.designs import PAPER, TWO_GROUPS

TWO = fmab.simulate(TWO_GROUPS, 600, seed=0).responses
NORMAL = TWO_GROUPS._replace(
    weights=np.ones(1), means=np.zeros((1, 1)), covariances=np.ones((1, 1, 1))
)
ONE = fmab.simulate(NORMAL, 600, seed=0).responses
pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")


@cache
def whole_ladder():
    """Classes, a factor and mixtures, on data with no groups, where richer models gain least."""
    options = {"factors": [0, 1], "components": [1, 2], "varying": [None, "intercepts"]}
    return fmab.select(ONE, **options, criterion="bic", prior=None)


@pytest.mark.parametrize("y, k", [(ONE, 1), (TWO, 2)])
def test_the_true_k_is_chosen_and_impossible_cells_are_marked(y, k):
    result = fmab.select(y, factors=[1, 7], components=[1, 2], criterion="bic")
    assert (result.best.factors, result.best.components) == (1, k)
    table = result.table.set_index(["factors", "components"])
    assert list(table.status) == ["converged"] * 2 + ["not identified"] * 2
    assert "Ledermann" in table.warnings[7, 1] and "Ledermann" in result.summary()
    assert table.bic[1, k] == pytest.approx(fmab.fit(y, components=k).bic, abs=0.01)
    assert not {"covariance", "varying", "effective_parameters", "lmr_p"} & set(table)


def test_the_forward_rule_stops_at_the_first_q_with_low_residuals():
    y = fmab.simulate(PAPER, 300, seed=0).responses
    result = fmab.select(y, factors=[0, 1, 2, 3], components=1, rule="forward")
    worst = result.table.groupby("factors").largest_residual.min()
    assert result.best.factors == 2
    assert list(worst.index) == [0, 1, 2] and worst[1] > 4 > worst[2]


@pytest.mark.slow
def test_members_are_compared_in_one_table_and_every_fit_is_reachable():
    result = whole_ladder()
    table = result.table
    assert list(table.varying) == ["none", "intercepts", "none", "none", "intercepts"]
    assert list(table.parameters) == [10, 21, 20, 23, 32]
    assert [fit.log_likelihood for fit in result.models] == list(table.log_likelihood)
    assert result.best is result.models[2]
    assert result.fits[1, 2] is result.models[table.bic[3:].idxmin()]
    shares = ONE.mean(0)
    independent = np.log(np.where(ONE, shares, 1 - shares)).sum()
    assert result.fits[0, 1].log_likelihood == pytest.approx(independent, abs=1e-3)
    assert re.findall(r"\n  (\S+) \* ", result.summary()) == ["FA"]


def test_every_model_has_its_usual_name():
    result = whole_ladder()
    assert list(result.named) == [
        "LCA k=1",
        "LCA k=2",
        "FA q=1",
        "FMM-2 q=1 k=2 full",
        "FMM-3 q=1 k=2 full",
    ]
    assert tuple(result.named.values()) == result.models
    assert list(result.table.kind) == ["LCA", "LCA", "FA", "FMM-2", "FMM-3"]


def test_combinations_that_cannot_exist_are_left_out():
    table = fmab.read(TWO)
    choices = {"covariance": ["zero", "equal"], "varying": [None, ["intercepts", "loadings"]]}
    asked = ladder(table, factors=[1, 2], components=[1, 2], **choices)
    rungs, (note,) = choosing.possible(asked, table)
    assert {described(rung, table)["name"] for rung in rungs} == {
        "FA q=1",
        "FA q=2",
        "FMM-1 q=1 k=2",  # two points span only one factor
        *(f"FMM-{kind} q={q} k=2 equal" for kind in (2, 4) for q in (1, 2)),
    }
    assert "left out, such as FMM-4 q=1 k=2 zero" in note


def test_maximum_likelihood_never_falls_as_the_model_grows():
    independent, classes, factor, mixture, varying = whole_ladder().table.log_likelihood
    assert independent <= classes <= varying and independent <= factor <= mixture <= varying


def test_a_search_that_goes_astray_falls_back_on_the_smaller_model(monkeypatch):
    small, climb = fmab.fit(TWO, prior=None), solve.climb

    def astray(*arguments):
        found = climb(*arguments)
        found.climb.vectors[:, :10] += 1
        return found

    monkeypatch.setattr(solve, "climb", astray)
    monkeypatch.setattr(
        refinement, "maximise", lambda *a, **k: maximise(*a, **k | {"evaluations": 0})
    )
    plan = make_plan(small.data, factors=1, components=2, prior=None)
    (alone,), (helped,) = (fit_all(plan, [small.data], [own]) for own in ([], [small]))
    assert alone.log_likelihood < small.log_likelihood <= helped.log_likelihood


@pytest.mark.slow
def test_one_class_goes_without_membership_on_but_keeps_the_same_rows():
    frame = family.frame("classes").drop(columns="w")
    frame = frame.assign(age=frame.age.mask(frame.index < 50))
    types = {f"q{j + 1}": kind for j, kind in enumerate(family.truth("classes").item_types)}
    data = fmab.read(frame, items=list(types), item_types=types)
    result = fmab.select(
        data,
        **family.options("classes") | {"components": [1, 2]},
        tests=["lmr", "bootstrap"],
        resamples=1,
    )
    one, two = result.models
    assert one.n == two.n == family.N - 50 and result.best is two
    assert not one.membership_on and "same rows" in result.summary()
    assert result.table.drop(columns=["lmr_p", "bootstrap_p"]).notna().all(axis=None)
    assert result.table.smallest_group[1] == pytest.approx(0.45, abs=0.04)
    assert result.table.lmr_p[1] < 1e-6 and result.table.bootstrap_p[1] == 0.5


def test_a_very_small_group_draws_a_note():
    rare = TWO_GROUPS._replace(weights=np.array([0.97, 0.03]), means=np.array([[-0.5], [3.0]]))
    for params, noted in ((rare, True), (TWO_GROUPS, False)):
        result = fmab.select(fmab.simulate(params, 5000).responses, factors=1, components=2)
        assert any("smallest group holds" in note for note in result.notes) == noted


def test_known_groups_fix_the_number_of_components():
    result = fmab.select(family.data("groups"), **family.options("groups"))
    assert list(result.fits) == [(2, 2)] and result.best.factor_names == ("mood", "sleep")
    assert result.table.bic[0] == pytest.approx(family.fitted("groups").bic, abs=0.01)
    with pytest.raises(fmab.ModelError, match="known_groups"):
        fmab.select(family.data("groups"), **family.options("groups"), tests="lmr")


def test_weights_do_not_invent_a_group():
    weights = np.random.default_rng(1).lognormal(0, 1, len(ONE))
    result = fmab.select(ONE, factors=1, components=[1, 2], weights=weights)
    table = result.table
    assert np.diff(table.log_likelihood) > np.diff(table.parameters)  # the plain AIC would
    assert result.best.components == 1 and "survey weights" in result.summary()
    kish = len(ONE) * (weights**2).sum() / weights.sum() ** 2
    np.testing.assert_allclose(table.scaling_correction, kish, rtol=0.2)
    np.testing.assert_allclose(table.aic, 2 * (table.effective_parameters - table.log_likelihood))


def test_each_bic_of_a_survey_says_which_it_is():
    weights = np.random.default_rng(3).lognormal(0, 1, len(TWO))
    result = fmab.select(TWO, factors=1, components=[1, 2], weights=weights)
    table = result.table
    plain = -2 * table.log_likelihood + np.log(len(TWO)) * table.parameters
    np.testing.assert_allclose(table.conventional_bic, plain)
    assert "conventional BIC" in result.summary() and "not Lumley and Scott's" in result.notes[0]
    text = " ".join(result.models[1].summary().split())
    assert f"BIC {result.models[1].bic:.1f} (both survey-adjusted)" in text
    assert f"and BIC {plain[1]:.1f}, which count 23 parameters" in text
    assert result.best is result.models[1] and table.bic[1] > result.best.bic + 0.1
    assert f"{table.bic[1]:.1f} here" in result.notes[1]
    assert f"gives {result.best.bic:.1f}" in result.notes[1]


def floored_ratings():
    """Two profiles, of which the lower gives the lowest rating most of the time."""
    rng = np.random.default_rng(5)
    means = np.where(rng.random((500, 1)) < 0.4, 3.0, 1.0)
    ratings = np.clip(rng.normal(means, 0.8, (500, 4)).round(), 1, 5)
    return fmab.read(ratings, item_types="continuous")


def test_a_spike_on_tied_values_is_not_chosen():
    options = {"factors": 0, "components": 3, "criterion": "bic", "starts": 1}
    result = fmab.select(floored_ratings(), **options, varying=[None, "residual_variances"])
    shared, spike = result.models
    assert spike.params.residual_variances.min() < 0.01 and spike.bic < shared.bic
    assert result.best is shared is result.fits[0, 3]
    assert list(result.table.collapsed) == [False, True]
    (warning,) = result.warnings
    assert "passed over 1 model with a lower BIC" in warning
    assert list(result.table.fewest_assigned) == [
        np.bincount(fit.predict()).min() for fit in result.models
    ]


@pytest.mark.parametrize("prior", [fmab.Prior(), None])
@pytest.mark.slow
def test_the_true_profiles_win_over_spikes_under_either_prior(prior):
    options = {"components": [2, 3], "varying": [None, "residual_variances"], "prior": prior}
    best = fmab.select(floored_ratings(), factors=0, criterion="bic", **options).best
    assert best.components == 2 and best.params.residual_variances.min() > 0.1


def test_the_tests_of_a_ladder_fit_the_smaller_model_if_it_is_absent():
    result = fmab.select(TWO, factors=1, components=2, tests=["lmr", "bootstrap"], resamples=1)
    alone = fmab.lmr_test(fmab.fit(TWO), result.best)
    assert result.table.lmr_p[0] == pytest.approx(alone.p_value, rel=1e-3) and alone.p_value < 0.01
    assert result.table.bootstrap_p[0] == 0.5 and "LMR p" in result.summary()


def test_a_cell_that_breaks_down_does_not_stop_the_rest(monkeypatch):
    def fragile(plan, *arguments):
        if plan.structure.components == 1:
            raise MemoryError
        return fit_all(plan, *arguments)

    monkeypatch.setattr(choosing, "fit_all", fragile)
    result = fmab.select(TWO, factors=1, components=[1, 2])
    assert list(result.table.status) == ["failed", "converged"] and result.models[0] is None


@pytest.mark.parametrize(
    "options, message",
    [
        ({"criterion": "dic"}, "criterion"),
        ({"components": []}, "at least one"),
        ({"covariance": ["full", "diagonal"]}, "covariance"),
        ({"varying": [None, "slopes"]}, "varying"),
        ({"tests": "wald"}, "tests"),
        ({"link": "log"}, "link"),
        ({"strats": 3}, "'strats' is not an option"),
        ({"factors": 7}, "None of the models.*Ledermann"),
        ({"factors": 0, "equal_loadings": True}, "needs factors"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(fmab.ModelError, match=message):
        fmab.select(TWO, **options)


@pytest.mark.slow
def test_the_bootstrap_test_tells_one_group_from_two():
    two, one = (fmab.bootstrap_lrt(y, resamples=19) for y in (TWO, ONE))
    gain = fmab.fit(TWO, components=2).log_likelihood - fmab.fit(TWO).log_likelihood
    assert two.statistic == pytest.approx(2 * gain, abs=0.02)
    assert two.converged.all() and two.p_value == 0.05 == two.to_frame().p_value[0]
    assert one.p_value > 0.1


@pytest.mark.slow
def test_the_bootstrap_test_of_one_latent_class():
    result = fmab.bootstrap_lrt(ONE, covariance="zero", resamples=9)
    independent, classes = whole_ladder().table.log_likelihood[:2]
    assert 0 < 2 * (classes - independent) - result.statistic < 1  # what the prior costs
    assert result.replicates.max() < 50 < result.statistic


def test_the_bootstrap_test_says_that_it_ignores_the_design():
    frame = pd.DataFrame(TWO).add_prefix("q").assign(psu=np.arange(len(TWO)) % 30)
    result = fmab.bootstrap_lrt(fmab.read(frame, cluster="psu"), resamples=1)
    assert "does not allow for the survey's design (30 clusters)" in result.warnings[0]


def test_the_bootstrap_test_refuses_known_groups():
    with pytest.raises(fmab.ModelError, match=r"known_groups.*`compare`"):
        fmab.bootstrap_lrt(family.data("groups"), **family.options("groups"))
