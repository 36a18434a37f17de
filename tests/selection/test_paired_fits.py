"""Which pairs of models are nested, and which data are the same. Nothing is fitted here."""

from dataclasses import replace

import numpy as np
import pytest

import fmab_jax as fmab
from fmab_jax.results.record import fields_of
from fmab_jax.selection.candidates import table_and_options
from fmab_jax.selection.paired_fits import check_nested, shared_tables
from fmab_jax.specification.model_options import structure_for
from fmab_jax.specification.request import Specification
from tests import family

FRAME = family.frame("varying")
Q = [f"q{j}" for j in range(1, 9)]
TWO = {"a": Q[:4], "b": Q[4:]}
CROSSED = {"b": Q[3:], "a": Q[:4]}
K2 = {"components": 2}
pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")


def unfitted(options, frame=FRAME, **reading):
    """A record of the model, with arbitrary parameters."""
    data = fmab.read(frame, **{"items": Q, "weight_type": "none"} | reading)
    table, options = table_and_options(data, None, options)
    model = structure_for(table.coding, Specification(**options))
    return fmab.Fit(
        params=model.coordinates.params(np.ones(model.coordinates.size)),
        coding=table.coding,
        **fields_of(model, table.coding),
        log_likelihood=-1.0,
        n=table.n,
        weight_type=table.weight_type,
        data=table,
    )


@pytest.mark.parametrize(
    "small, large",
    [
        ({"equal_loadings": True}, {}),
        ({"factors": TWO}, {"factors": CROSSED}),
        ({"factors": TWO}, {"factors": 2}),
        ({}, {"factors": TWO}),
        ({"equal_loadings": True}, {"factors": TWO, "equal_loadings": True}),
        ({"factors": 0}, {}),
        ({}, {"factors_on": "age"}),
        ({"factors_on": "sex"}, {"factors_on": ["age", "sex"], "items_on": {"q1": "age"}}),
        ({"factors_on": "sex"}, {"items_on": dict.fromkeys(Q, "sex")}),
        (K2, K2 | {"membership_on": "sex"}),
        (K2 | {"covariance": "equal"}, K2),
        (K2 | {"varying": {"intercepts": "q1"}}, K2 | {"varying": "intercepts"}),
        (K2, K2 | {"varying": ["intercepts", "loadings"], "covariance": "equal"}),
        ({"factors": 0}, K2 | {"covariance": "zero"}),
    ],
)
def test_nested_pairs_are_accepted_in_one_order(small, large):
    small, large = unfitted(small), unfitted(large, items=Q[::-1])
    check_nested(small, large)
    assert shared_tables(small, large, None) == (small.data, large.data)
    with pytest.raises(fmab.ModelError, match="smaller one first"):
        check_nested(large, small)


@pytest.mark.parametrize(
    "small, large, reason",
    [
        ({}, {}, "same model"),
        ({"link": "probit"}, {"factors": 2}, "links"),
        ({"factors": TWO}, {"factors": {"a": Q[::2], "b": Q[1:]}}, "loadings"),
        (
            {"factors": TWO, "equal_loadings": True},
            {"factors": CROSSED, "equal_loadings": True},
            "loadings",
        ),
        ({}, {"factors": TWO, "equal_loadings": True}, "loadings"),
        ({"factors_on": "age"}, {"factors": 2, "factors_on": "sex"}, "factors_on"),
        ({"items_on": {"q1": "age"}}, {"items_on": {"q2": ["age", "sex"]}}, "items_on"),
        (K2, K2 | {"covariance": "equal", "varying": "intercepts"}, "covariances"),
        (K2 | {"varying": "loadings"}, K2 | {"varying": "intercepts"}, "loadings that vary"),
        (K2 | {"membership_on": "age"}, K2 | {"varying": "intercepts"}, "membership_on"),
    ],
)
def test_other_pairs_are_refused_with_the_reason(small, large, reason):
    with pytest.raises(fmab.ModelError, match=reason):
        check_nested(unfitted(small), unfitted(large))


def test_the_same_people_are_known_in_any_order_and_without_the_rows_left_out():
    frame = FRAME.assign(age=FRAME.age.mask(FRAME.index < 9))
    small, large = unfitted({}, frame[9:][::-1]), unfitted({"factors_on": "age"}, frame)
    assert [table.n for table in shared_tables(small, large, None)] == [family.N - 9] * 2
    with pytest.raises(fmab.DataError, match="lack a covariate"):
        fmab.compare(unfitted({}, frame), large)


@pytest.mark.parametrize(
    "frame, reading",
    [
        (FRAME.assign(q1=FRAME.q1.mask(FRAME.index == 0, 1 - FRAME.q1)), {}),
        (FRAME.assign(age=FRAME.age.to_numpy()[::-1]), {}),
        (FRAME, {"items": Q[1:]}),
        (FRAME, {"weights": "w", "weight_type": "survey"}),
    ],
)
def test_different_data_are_refused(frame, reading):
    small = unfitted({"factors_on": "age"}, frame, **reading)
    with pytest.raises(fmab.DataError, match="different data"):
        fmab.compare(small, unfitted({"factors_on": ["age", "sex"]}))


def test_each_test_points_to_the_other():
    one, two, known = unfitted({}), unfitted(K2), unfitted({"known_groups": "region"})
    for call, pair, message in [
        (fmab.compare, (one, two), "`lmr_test` or `bootstrap_lrt`"),
        (fmab.compare, (one, known), "same known_groups"),
        (fmab.compare, (one, replace(one, log_likelihood=np.nan)), "given parameters"),
        (fmab.compare, (one, "fit"), "Expected a Fit"),
        (fmab.lmr_test, (two, two), "`compare`"),
        (fmab.lmr_test, (one, known), "known_groups"),
    ]:
        with pytest.raises(fmab.ModelError, match=message):
            call(*pair)
