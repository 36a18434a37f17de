"""The path of the report's search, through criteria that are made up so that nothing is fitted."""

from types import SimpleNamespace

import pytest

from fmab_jax.assessment.ladder import table_and_options
from fmab_jax.assessment.selection import Entry
from fmab_jax.progress import no_tick
from fmab_jax.reporting import search
from tests import family


@pytest.fixture
def walk(monkeypatch):
    """Runs a search in which BIC is `bic(q, k)`; returns what it found and the rungs it fitted."""

    def run(bic, at_best=lambda plan: 5, rule="grid", **options):
        fitted = []

        def entry(rung):
            fitted.append(rung)
            q, k = rung.label["factors"], rung.label["components"]
            fit = SimpleNamespace(factors=q, components=k, converged=True, survey=None)
            fit.membership_on = fit.factors_on = ()
            value = bic(q, k) + 0.1 * (rung.label["covariance"] == "full")
            row = {"bic": value, "log_likelihood": -value, "at_best": at_best(rung.plan)}
            return Entry(rung, fit, rung.label | row)

        def fit_ladder(tables, rungs, rule, tick, before):
            return [[*before[0], *map(entry, rungs)]]

        monkeypatch.setattr(search, "fit_ladder", fit_ladder)
        table, options = table_and_options(family.data("varying"), None, options)
        return search.Search(table, options, "bic", rule).run(no_tick), fitted

    return run


def sizes(rungs):
    return [(rung.label["factors"], rung.label["components"]) for rung in rungs]


def test_the_ladder_has_classes_factors_and_mixtures_with_full_covariances_at_the_best_q(walk):
    found, fitted = walk(lambda q, k: abs(q - 1) + abs(k - 2))
    assert sizes(fitted) == [(q, k) for q in range(3) for k in (1, 2, 3)] + [(1, 2), (1, 3)]
    assert [rung.label["covariance"] for rung in fitted[-4:]] == ["equal"] * 2 + ["full"] * 2
    assert found[1:] == (0, 0, ()) and len(found.selection.table) == 11


def test_it_goes_on_until_the_best_is_surrounded(walk):
    found, fitted = walk(lambda q, k: abs(q - 1) + abs(k - 4), membership_on="age")
    assert sizes(fitted[11:]) == [(1, 4), (1, 5)]
    assert found.selection.best.components == 4 and not found.at_edge
    assert all(rung.plan.structure.membership_on for rung in fitted[11:])


def test_it_stops_at_its_bound_and_says_so(walk):
    found, fitted = walk(lambda q, k: 10 * q - k)
    assert sizes(fitted[11:]) == [(0, 4), (0, 5), (0, 6)] and found.at_edge == ("components",)
    found, fitted = walk(lambda q, k: -min(q, 3) - k)
    assert len(fitted) == 11 + search.FURTHER_MODELS and sizes(fitted[11:13]) == [(3, 1), (3, 3)]


def test_it_keeps_to_what_was_asked(walk):
    found, fitted = walk(lambda q, k: -q - k, factors=[1, 2], components=2)
    assert sizes(fitted) == [(1, 2), (1, 2), (2, 2), (2, 2)] and found.at_edge == ("factors",)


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
    _, fitted = walk(lambda q, k: q + abs(k - 3), **options)
    assert {q for q, _ in sizes(fitted)} == factors


def test_a_best_value_that_one_start_found_gets_more_starts_once(walk):
    def bic(q, k):
        return abs(q - 1) + abs(k - 2)

    found, fitted = walk(bic, at_best=lambda plan: 1)
    assert found.refitted == 1 and len(found.selection.table) == 11
    assert (sizes(fitted[11:]), fitted[-1].plan.starts) == ([(1, 2)], 120)
    assert walk(bic, at_best=lambda plan: 1, starts=10)[0].refitted == 0
