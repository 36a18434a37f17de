"""Scoring new people, with their covariates and groups, against a dense grid."""

import numpy as np
import pytest

import fmab_jax as fmab
from tests import family
from tests.grid import on_grid


def expected(fit, frame):
    x = np.column_stack([frame.age, frame.sex == "male"]) if fit.covariate_names else None
    groups = frame.region.map({"north": 0, "south": 1}).fillna(-1).to_numpy()
    y = frame[list(fit.item_names)]
    joint, sums, _ = on_grid(fit.params, y, "logit", 201, x, groups if fit.known_groups else None)
    return np.hstack([joint, sums]) / joint.sum(1, keepdims=True)


def found(fit, frame):
    return np.hstack([fit.predict_proba(frame), fit.scores(frame)])


@pytest.mark.parametrize("name", family.MEMBERS)
def test_new_people_are_scored_by_bayes_rule(name):
    fit, frame = family.fitted(name), family.frame(name, 40, seed=1)
    frame = frame.assign(age=frame.age.where(frame.index > 0, 250))  # far from anyone fitted
    np.testing.assert_allclose(found(fit, frame.iloc[:, ::-1]), expected(fit, frame), atol=1e-4)
    one = frame[frame.sex == "male"][:1]  # who shows neither all levels nor all categories
    np.testing.assert_allclose(found(fit, one), expected(fit, one), atol=1e-4)


@pytest.mark.parametrize("name", ["classes", "regression"])
def test_a_row_that_lacks_a_covariate_gets_no_score_and_keeps_its_place(name):
    fit, frame = family.fitted(name), family.frame(name, 40, seed=1)
    gapped = frame.assign(age=frame.age.drop(3), sex=frame.sex.drop(7))
    whole = found(fit, frame)
    whole[[3, 7]] = np.nan
    with pytest.warns(fmab.FmabWarning, match="2 rows"):
        scores, components = found(fit, gapped), fit.predict(gapped)
    np.testing.assert_allclose(scores, whole, atol=1e-12)
    assert np.flatnonzero(components == -1).tolist() == [3, 7]
    with pytest.raises(fmab.DataError, match="age"):
        fit.predict(frame.drop(columns="age"))
    with pytest.raises(fmab.DataError, match="other"):
        fit.predict(frame.assign(sex="other"))


def test_rows_that_lack_a_covariate_are_left_out_of_a_fit_and_counted():
    frame, options = family.frame("regression").drop(columns="w"), family.options("regression")
    items = list(frame)[:6]
    gapped = fmab.fit(fmab.read(frame.assign(age=frame.age[25:]), items=items), **options)
    fewer = fmab.fit(fmab.read(frame[25:], items=items), **options)
    assert any("25 rows" in note for note in gapped.notes)
    assert gapped.n == fewer.n == len(frame) - 25
    assert gapped.log_likelihood == pytest.approx(fewer.log_likelihood, abs=1e-6)
    scores = np.asarray(gapped.scores())
    assert np.isnan(scores[:25]).all()
    np.testing.assert_allclose(scores[25:], fewer.scores(), atol=1e-6)


def test_known_groups_come_back_as_labels_and_blanks_are_predicted():
    fit, frame = family.fitted("groups"), family.frame("groups", 40, seed=1)
    known = frame.region.notna()
    assert list(np.asarray(fit.predict(frame))[known]) == list(frame.region[known])
    unlabelled = frame.drop(columns="region")
    np.testing.assert_allclose(
        found(fit, unlabelled), expected(fit, frame.assign(region=None)), atol=1e-4
    )
