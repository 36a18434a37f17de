"""The path of the report's search, through criteria that are made up so that nothing is fitted."""

from types import SimpleNamespace

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.estimation.nodes import rough_shortfall
from fmab_jax.progress import no_tick
from fmab_jax.selection import report_search
from fmab_jax.selection.candidates import table_and_options
from fmab_jax.selection.choosing import Entry
from fmab_jax.selection.model_names import described
from tests import family

ANSWERS = np.random.default_rng(0).integers(0, 2, (200, 9))
PILED = np.vstack([ANSWERS, np.zeros((20, 9), int)])  # with people at the floor


@pytest.fixture
def walk(monkeypatch):
    """Runs a search in which BIC is `bic(q, k, name)`; returns what it found and the names fitted.

    The full fits that follow rough ones are in `walk.finished` instead.
    """

    def run(bic, data=ANSWERS, smallest=lambda k: 0.1, **options):
        run.plans, run.finished, names = [], [], []
        table, options = table_and_options(data, None, options)

        def entry(rung):
            row = described(rung, table)
            q, k, name = row["factors"], row["components"], row["name"]
            (run.finished if name in names else names).append(name)
            run.plans.append(rung.plan)
            fit = SimpleNamespace(factors=q, components=k, converged=True, survey=None)
            fit.n, fit.shares, fit.known_groups = 1000, np.array([smallest(k)]), None
            fit.membership_on = fit.factors_on = ()
            value = bic(q, k, name) + len(name) / 100
            row |= {"bic": value, "log_likelihood": -value}
            return Entry(rung, fit, row | {"status": "converged"})

        def fit_ladder(tables, rungs, rule, tick, before):
            return [[*before[0], *map(entry, rungs)]]

        monkeypatch.setattr(report_search, "fit_ladder", fit_ladder)
        return report_search.Search(table, options, "bic", "grid").run(no_tick), names

    return run


def best_name(found):
    return next(name for name, fit in found.selection.named.items() if fit is found.selection.best)


def test_one_normal_trait_meets_classes_rivals_and_each_kind_of_mixture(walk):
    found, names = walk(lambda q, k, name: 50 * (abs(q - 1) + k), PILED)
    assert set(names) == {
        *("LCA k=1", "LCA k=2", "FA q=1", "FA q=2", "FA q=1 skewed", "FA q=1 floor"),
        *("FMM-1 q=1 k=3", "FMM-2 q=1 k=2 equal", "FMM-2 q=1 k=3 equal", "FMM-2 q=1 k=2 full"),
        "FMM-3 q=1 k=2 equal",
    }
    assert best_name(found) == "FA q=1" and not found.at_edge
    assert set(walk.finished) == {"FA q=1", "FA q=1 floor", "FA q=1 skewed"}
    assert set(found.selection.table.query("kind == 'FMM-2'").status) == {"rough"}


def test_classes_and_groups_are_added_for_as_long_as_bic_falls(walk):
    found, names = walk(lambda q, k, name: 20 * abs(k - 7) + 1000 * q)
    assert best_name(found) == "LCA k=7" and "LCA k=8" in names and "LCA k=9" not in names
    found, names = walk(lambda q, k, name: 20 * abs(k - 4) + 100 * abs(q - 1) + 30 * ("-1" in name))
    assert found.selection.best.components == 4 and not found.at_edge
    assert walk(lambda q, k, name: 1000 * q - k)[0].at_edge == ("components",)


def test_rivals_that_help_are_combined(walk):
    def bic(q, k, name):
        return 100 * (abs(q - 1) + k) - 20 * ("floor" in name) - 15 * ("skewed" in name)

    assert best_name(walk(bic, PILED)[0]) == "FA q=1 skewed floor"


def test_thresholds_vary_only_where_a_further_factor_can_check_them(walk):
    def bic(q, k, name):
        return 20 * k - 100 * q - 200 * ("FMM-3" in name)

    found, names = walk(bic, ANSWERS[:, :7])  # too few items for three factors
    assert [name for name in names if "FMM-3" in name and "k=2" in name] == ["FMM-3 q=1 k=2 equal"]
    assert "FA q=2" in names and not any("q=3" in name for name in names)
    found, names = walk(bic)
    assert best_name(found) == "FMM-3 q=2 k=2 equal" and "FA q=3 skewed" in names


def test_a_model_with_a_nearly_empty_group_wins_only_for_want_of_another(walk):
    odd = {
        "bic": lambda q, k, name: 100 * (abs(q - 1) - k),
        "smallest": lambda k: 0.1 if k < 3 else 0.004,
    }
    found, _ = walk(**odd)
    assert found.selection.best.components == 2 and not found.selection.warnings
    assert not any("k=3" in name for name in walk.finished)
    assert walk(**odd, components=[3, 4])[0].selection.best.components == 4


def test_a_short_ladder_is_fitted_in_full(walk):
    _, names = walk(lambda q, k, name: 100 * k, factors=1, components=[1, 2])
    assert not any(plan.rough for plan in walk.plans) and not walk.finished
    assert {"FA q=1 skewed", "FMM-3 q=1 k=2 equal"} <= set(names)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")
def test_rough_fits_of_steep_real_items_end_near_the_best_known_values():
    options = {"factors": [1, 2], "components": [1, 2, 3], "covariance": "full", "prior": None}
    search_ = report_search.Search(
        *table_and_options(fmab.gss_abortion(), None, options), "bic", "grid"
    )
    search_._fit(search_.rungs[:4], no_tick)
    known = [-106356.36, -105654.4, -105596.6, -105321.73]
    gaps = known - np.array([entry.fit.log_likelihood for entry in search_.entries])
    assert all(entry.rung.plan.rough for entry in search_.entries)
    assert (gaps > -0.2).all() and (gaps < rough_shortfall(known[0])).all()


def test_it_keeps_to_what_was_asked(walk):
    found, names = walk(lambda q, k, name: -q - k, factors=[1, 2], components=2)
    assert set(names) == {f"FMM-2 q={q} k=2 {own}" for q in (1, 2) for own in ("equal", "full")}
    assert found.at_edge == ("factors",)
    given = {"covariance": "equal", "varying": [None], "shape": "normal", "floor": False}
    _, names = walk(lambda q, k, name: k, PILED, factors=1, components=[1, 2], **given)
    assert names == ["FA q=1", "FMM-2 q=1 k=2 equal"]


@pytest.mark.parametrize(
    ("options", "factors"),
    [
        ({"method": "gem"}, {1, 2}),
        ({"covariance": "equal"}, {1, 2}),
        ({"known_groups": "region"}, {1, 2}),
        ({"factors_on": "age"}, {1, 2}),
        ({"equal_loadings": True}, {1}),
        ({"free_loadings": [[1, 0]] * 4 + [[0, 1]] * 4}, {2}),
        ({"factors": {"f": [f"q{j}" for j in range(1, 9)]}}, {1}),
    ],
)
def test_options_about_factors_leave_latent_classes_out(walk, options, factors):
    walk(lambda q, k, name: q + abs(k - 3), family.data("varying"), **options)
    assert {plan.structure.factors for plan in walk.plans} == factors


def test_every_mixture_keeps_its_covariates(walk):
    walk(lambda q, k, name: abs(q - 1) + abs(k - 4), family.data("varying"), membership_on="age")
    models = [plan.structure for plan in walk.plans]
    assert all(bool(model.membership_on) == (model.components > 1) for model in models)


def test_the_two_models_of_the_verdict_are_finished_with_further_rounds(walk):
    def bic(q, k, name):
        return (
            100 * abs(q - 1)
            + 25 * (k - 1)
            + 50 * ("-3" in name)
            + 3 * ("full" in name)
            + 4 * ("skewed" in name)
        )

    walk(bic)
    rounds = dict(zip(walk.finished, (p.rounds for p in walk.plans if not p.rough), strict=True))
    assert rounds == {"FA q=1": 4, "FA q=1 skewed": 1, "FMM-2 q=1 k=2 equal": 4}
    walk(bic, starts=10)
    assert {(plan.starts, plan.rounds) for plan in walk.plans} == {(10, 1)}


def test_one_rise_of_bic_does_not_end_a_series_of_three_groups_or_more(walk):
    def bic(q, k, name):
        return 1000 * abs(q - 1) + 1000 * ("FMM-2" not in name) + {3: 50, 4: 70, 5: 0}.get(k, 100)

    assert walk(bic)[0].selection.best.components == 5
