"""S-X2's tables against enumeration, and what the test finds. mirt's values are with the family."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import false_discovery_control

import fmab_jax as fmab
from fmab_jax.diagnostics.margins import covariate_anchors
from fmab_jax.diagnostics.margins.crosstab import crosstab_of
from fmab_jax.diagnostics.total_scores import cell_scores, score_tables
from tests.designs import brute_force, random_model, random_params, random_people
from tests.diagnostics.known_models import EFFECTS, MIXED, MODELS, RATINGS, beside

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.errors.FmabWarning")

TRUTH = random_params(1, 5, 1, 2)._replace(loadings=np.full((5, 1), 2.0))


@pytest.mark.parametrize("name", MODELS)
def test_tables_against_enumeration(name):
    params, known = MODELS[name]
    y, rest = random_people(params, 0, 60, known=known)
    crosstab = crosstab_of(*beside(params, y, **rest))
    scores, tops, part = cell_scores(crosstab), crosstab.sizes - 1, crosstab.parts[0]
    wanted = np.zeros((2, tops.sum() + 1, 3))
    for i in np.flatnonzero(
        ~np.isnan(y[:, 0]) & (rest["groups"] == part.components.start if known else True)
    ):
        asked = ~np.isnan(y[i])
        choices = [range(top + 1) if a else [np.nan] for top, a in zip(tops, asked, strict=True)]
        patterns = np.array([y[i], *product(*choices)])
        like_person = {key: x if x is None else x[[i] * len(patterns)] for key, x in rest.items()}
        total, *totals = sum(scores[j][patterns[:, j].astype(int)] for j in np.flatnonzero(asked))
        if 0 < total < asked @ tops:
            chances = brute_force(params, patterns, points=61, **like_person)[1:] * (
                totals == total
            )
            place = round(total * tops.sum() / (asked @ tops))
            wanted[0, place, int(y[i, 0])] += 1
            wanted[1, place] += np.bincount(patterns[1:, 0].astype(int), chances / chances.sum())
    np.testing.assert_allclose(score_tables(crosstab, part, scores)[0], wanted, atol=1e-6)


def test_items_that_run_against_most_are_reversed():
    params = TRUTH._replace(loadings=np.array([[-1.0], [2], [-1], [-1], [3]]))
    result = fmab.item_fit(fmab.Fit.from_params(params), fmab.simulate(params, 500).responses)
    assert "The total counts 'item2', 'item5' in reverse." in result.notes


def test_a_faulty_item_stands_out():
    answers = np.array(fmab.simulate(TRUTH, 3000).responses)
    answers[:1500, 2] = np.random.default_rng(0).permutation(answers[:1500, 2])
    result = fmab.item_fit(fmab.Fit.from_params(TRUTH), answers)
    assert result.rmsea.argmax() == 2
    assert result.adjusted_p_value[2] < 0.001


def test_the_result_prints_and_holds_the_curves():
    model = fmab.Fit.from_params(TRUTH, item_names=[f"<b>{j}" for j in range(5)])
    answers = fmab.simulate(TRUTH, 600).responses
    result = fmab.item_fit(model, answers)
    assert "<b>" in str(result)
    assert "<b>" not in result._repr_html_()
    assert result.to_frame().index.tolist() == list(model.item_names)
    point = result.curves.set_index(["item", "total", "category"]).loc["<b>1", 2, "yes"]
    alike = answers[answers.sum(1) == 2]
    assert (point["people"], point["observed"]) == (len(alike), pytest.approx(alike[:, 1].mean()))
    np.testing.assert_allclose(result.curves.groupby(["item", "total"])["expected"].sum(), 1)


def test_too_few_people_are_said():
    with pytest.warns(fmab.FmabWarning, match="no degrees of freedom"):
        result = fmab.item_fit(fmab.Fit.from_params(TRUTH), [[1, 0, 0, 1, 0], [1, 1, 1, 1, 1]])
    assert np.isnan(result.p_value).all()
    assert "n/a" in str(result)


def test_refuses_what_cannot_be_checked():
    with pytest.raises(fmab.ModelError, match="Expected a Fit"):
        fmab.item_fit(TRUTH)
    with pytest.raises(fmab.ModelError, match="at least two"):
        fmab.item_fit(fmab.Fit.from_params(random_params(0, 1, 1, 1)), [[0], [1]])


def test_the_adjustment_is_benjamini_and_hochbergs():
    result = fmab.item_fit(fmab.Fit.from_params(TRUTH), fmab.simulate(TRUTH, 600).responses)
    np.testing.assert_allclose(result.adjusted_p_value, false_discovery_control(result.p_value))


def _with_spread(params, variance):
    return params._replace(covariances=variance * np.ones_like(params.covariances))


_SHIFTED = random_model(4, RATINGS, 1, 2, effects=EFFECTS[:2], steepness=1.2)
# The model, whether its groups are known, and the error allowed in an expected count of people.
DECIMAL = {
    "factor and membership": (_SHIFTED, False, 1e-8),
    "known groups": (_SHIFTED, True, 1e-8),
    "narrow components": (_with_spread(_SHIFTED, 0.01), False, 1e-8),
    "two factors": (random_model(4, RATINGS, 2, 1, effects=EFFECTS[1:2]), False, 1e-4),
    "direct": (random_model(4, RATINGS, 1, 1, effects=EFFECTS[1:], steepness=1.2), False, 0.01),
    "points": (_with_spread(_SHIFTED, 0), False, 0.01),
    "classes": (random_model(2, MIXED, 0, 2, ("intercepts",), EFFECTS[:1]), False, 1e-8),
}


@pytest.mark.parametrize("name", DECIMAL)
@pytest.mark.slow
def test_a_few_anchors_serve_decimal_covariates(name, monkeypatch):
    params, known, error = DECIMAL[name]
    rng = np.random.default_rng(0)
    x = np.c_[rng.gamma(4, 1, 300), rng.integers(2, size=300)]
    people = fmab.simulate(params, 300, covariates=x)
    y = np.where(rng.random(people.responses.shape) < 0.1, np.nan, people.responses)
    crosstab = crosstab_of(*beside(params, y, x, people.components if known else None))
    part, scores = crosstab.parts[-1], cell_scores(crosstab)
    assert len(covariate_anchors.anchors_of(crosstab, part.rows)[0]) < (40 if error < 0.01 else 250)
    found = score_tables(crosstab, part, scores)
    monkeypatch.setattr(covariate_anchors, "_FEW", 300)  # everyone on nodes of their own
    np.testing.assert_allclose(
        np.dstack(found), np.dstack(score_tables(crosstab, part, scores)), rtol=0, atol=error
    )
