"""`parameter_table` and `model=`: what a table says, and what it may not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import fmab_jax as fmab
from fmab_jax.estimation.planning import make_plan
from fmab_jax.model.prior import log_prior, log_prior_and_gradient, penalty_of
from fmab_jax.model.table.directions import count_parameters
from fmab_jax.results.record import structure_of
from fmab_jax.specification.request import Specification
from tests import family
from tests.fits import quiet_fit
from tests.grid import on_grid
from tests.specification.editing import edited, fixed


@pytest.mark.parametrize("name", family.MEMBERS)
@pytest.mark.slow
def test_a_fits_table_gives_the_same_fit(name):
    fit = family.fitted(name)
    again = quiet_fit(family.data(name), model=fit.parameter_table())
    assert structure_of(again) == structure_of(fit)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.005)
    assert again.known_groups == fit.known_groups and again.factor_names == fit.factor_names
    pd.testing.assert_frame_equal(again.parameter_table(), fit.parameter_table(), atol=0.01)


OPTIONS = [
    {"link": "probit", "components": 3, "covariance": "equal"},
    {"factors": 2},
    {"factors": 2, "components": 2, "varying": ["intercepts", "loadings"]},
    {"components": 2, "covariance": "equal", "varying": "loadings"},
    {"components": 3, "covariance": "zero", "factors": 2},
    {"components": 2, "equal_loadings": True, "varying": {"intercepts": ["q2"]}},
    {"factors": 0},
    {
        "factors": {
            "g": [f"q{j}" for j in range(1, 9)],
            "s": ["q1", "q2", "q3"],
            "t": ["q4", "q5", "q6"],
        }
    },
    {"components": 2, "varying": "intercepts", "factors_on": "age", "membership_on": "sex"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_every_option_is_read_back_from_its_rows(options):
    from fmab_jax.estimation.planning import table_for
    from fmab_jax.model.normalisation import identified
    from fmab_jax.specification.to_rows import rows_of

    data = table_for(family.data("varying"), Specification(**options))
    structure, words = Specification(**options).table(data.coding)
    params = identified(structure.coordinates.params(structure.coordinates.generic()), structure)
    if structure.covariates:
        params = params._replace(covariate_means=np.array([40.0, 0.5]))
    read, _ = Specification(model=rows_of(structure, params, words)).table(data.coding)
    assert read == structure and not read.constrained


def constrained_at_random(table, rng):
    """Some rows fixed at their values, some tied to others, and some set free."""
    table, plain = table.copy(), np.flatnonzero(table.op.isin(["=~", "~1", "~~"]))
    table.loc[rng.choice(len(table), rng.integers(5)), "free"] = False
    for op in rng.choice(["=~", "~1", "|"], 2):
        if len(places := np.flatnonzero((table.op == op) & table.free & (table.rhs != "t2"))) > 1:
            chosen = rng.choice(places, 2)
            if op != "|" or table.rhs[chosen].nunique() == 1:
                labels = set(table.label[chosen]) - {""}
                table.loc[table.label.isin(labels) | table.index.isin(chosen), "label"] = f"tie{op}"
    table.loc[rng.choice(plain, rng.integers(3)), "free"] = True
    for label, rows in table[table.label != ""].groupby("label"):
        table.loc[table.label == label, "value"] = rows.value.iloc[0]
    return table


def rank_on_a_grid(structure, vector, sample):
    """How many directions of the vector change the probability of some answers."""
    y = (
        np.where(sample.patterns < 0, np.nan, sample.patterns)
        if sample.patterns.dtype.kind == "i"
        else sample.patterns
    )
    points = {0: 1, 1: 61, 2: 81}[structure.factors]

    def logs(vector):
        params = structure.coordinates.params(vector)
        joint = on_grid(
            params, y, points=points, covariates=sample.covariates, groups=sample.groups
        )
        return np.log(joint[0].sum(1))

    steps = 1e-5 * np.eye(structure.coordinates.size)
    sizes = np.linalg.svd([logs(vector + h) - logs(vector - h) for h in steps], compute_uv=False)
    return int((sizes > 1e-7 * sizes[0]).sum())


@pytest.mark.parametrize("name", family.MEMBERS)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
@pytest.mark.slow
def test_the_count_is_the_rank_of_a_jacobian(name, seed):
    from fmab_jax.model.sample import sample_of

    fit = family.fitted(name)
    table = constrained_at_random(fit.parameter_table(), np.random.default_rng(seed))
    try:
        plan = make_plan(fit.data, Specification(model=table))
    except fmab.ModelError as error:
        assert "cannot identify" in str(error) or "cannot all hold" in str(error)
        return
    (sample,) = plan.units.standard_samples([sample_of(fit.data)])
    sample = sample.at(np.random.default_rng(0).choice(len(sample.counts), 90, replace=False))
    if sample.covariates is not None:  # few distinct values, which the grid takes one at a time
        sample = sample._replace(covariates=sample.covariates.round())
    structure, penalty = plan.structure, penalty_of(fmab.Prior())
    (vector,), _ = plan.lanes([fit.params])
    # A class that lies far from everyone hides some directions, so classes get a second point.
    points = [vector] if structure.factors else [vector, structure.coordinates.generic()]
    assert count_parameters(structure) == max(rank_on_a_grid(structure, x, sample) for x in points)

    vector = structure.coordinates.generic()
    _, gradient = log_prior_and_gradient(
        structure.coordinates.unpack(vector[None]), penalty, structure
    )
    steps = 1e-6 * np.eye(structure.coordinates.size)
    up, down = (
        log_prior(structure.coordinates.unpack(vector + h), penalty, structure)
        for h in (steps, -steps)
    )
    slopes = structure.coordinates.pull_back(vector[None], gradient)[0]
    assert slopes == pytest.approx((up - down) / 2e-6, rel=1e-3, abs=1e-4)


REFUSED = [
    (
        "ordinal",
        "lhs == 'q1' and rhs in ('t1', 't3')",
        {"free": False, "value": 1.0},
        "'q1 . t2'.*must rise",
    ),
    ("ordinal", "op == '%'", {"free": False, "value": 0.7}, "must sum to 1"),
    ("ordinal", "op == '%' or op == '=~'", {"label": "a"}, "ties a share"),
    ("ordinal", "op == '~~'", {"free": False, "value": -1.0}, "must not be negative"),
    ("ordinal", "op == '~~'", {"free": False, "label": "a"}, "label 'a'.*Clear their labels"),
    ("ordinal", "lhs == 'F1' and op != '=~'", {"free": False, "value": 1.0}, "same parameters"),
    ("ordinal", "rhs == 'q3'", {"rhs": "q33"}, "'F1 =~ q33'.*nearest is 'F1 =~ q3'"),
    ("ordinal", "lhs == 'q6'", {"op": "guessing"}, "read as a binary item"),
    ("ordinal", "rhs == 'q3'", {"rhs": "q4"}, "two rows for 'F1 =~ q4'"),
    ("ordinal", "rhs == 'q3'", {"free": False, "value": np.nan}, "needs a value"),
    ("ordinal", "op == '=~'", {"free": False, "value": 0.0}, "cannot identify.*'F1 ~~ F1'"),
    ("varying", "lhs == 'F1' and op == '~1'", {"free": True}, "cannot identify.*'q1 ~1'"),
    ("groups", "component == 'north'", {"component": "east"}, "'north', 'south'"),
    ("classes", "op == '~'", {"component": 0}, "compare with the first component"),
    ("classes", "op == '~~'", {"free": False, "value": 0.0}, "'q5 ~~ q5'.*above 0"),
    ("regression", "op != ''", {"free": False}, "nothing to estimate"),
]


@pytest.mark.parametrize("name, query, changes, message", REFUSED)
def test_a_faulty_table_is_refused_with_its_rows(name, query, changes, message):
    table = edited(family.fitted(name).parameter_table(), query, **changes)
    with pytest.raises(fmab.ModelError, match=message):
        fmab.fit(family.data(name), model=table)


def test_options_may_repeat_a_table_but_not_contradict_it():
    data, table = family.data("ordinal"), family.fitted("ordinal").parameter_table()
    assert make_plan(data, Specification(model=table, components=2)).structure.components == 2
    with pytest.raises(fmab.ModelError, match="covariance='equal' disagrees with the table"):
        fmab.fit(data, model=table, covariance="equal")
    with pytest.raises(fmab.ModelError, match=r"lacks the column.*'free'"):
        fmab.fit(data, model=table.drop(columns="free"))
    with pytest.raises(fmab.ModelError, match=r"no row for the item.*'q6'"):
        fmab.fit(data, model=table.query("lhs != 'q6' and rhs != 'q6'"))
    with pytest.raises(fmab.ModelError, match=r"method='gem'.*fixes or ties"):
        fmab.fit(data, model=fixed(table, "rhs == 'q1'", 1), method="gem")


def test_an_earlier_fit_is_a_start():
    earlier, data = family.fitted("varying"), family.data("varying")
    again = quiet_fit(data, **family.options("varying"), start=earlier, starts=1, seed=5)
    assert again.starts.tried == 1
    np.testing.assert_allclose(again.params.intercepts, earlier.params.intercepts, atol=1e-3)
    fewer = fmab.read(
        family.frame("varying"), items=["q8", "q1", "q2", "q5", "q6"], weight_type="none"
    )
    plan = make_plan(fewer, Specification(components=3, varying="intercepts"), start=earlier)
    assert plan.start[0].loadings[:2, 0] * np.sqrt(
        plan.start[0].covariances[0, 0, 0]
    ) == pytest.approx(
        earlier.params.loadings[[7, 0], 0] * np.sqrt(earlier.params.covariances[0, 0, 0])
    )
    other = family.frame("varying").filter(like="q").add_prefix("other_")
    with pytest.raises(fmab.ModelError, match="start has no parameter"):
        fmab.fit(other, start=earlier)


def test_a_tables_values_are_starts_in_the_users_units():
    fit = family.fitted("classes")
    table = edited(fit.parameter_table(), "lhs == 'q5' and op == '~1'", value=[40.0, 70.0])
    plan = make_plan(fit.data, Specification(model=table))
    start = plan.units.restored(plan.start[0])
    assert start.intercepts[:, 5] == pytest.approx([40, 70])
    assert start.weights == pytest.approx(fit.params.weights)
