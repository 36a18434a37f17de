"""Models whose tables fix and tie parameters work in every analysis."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.cli.commands import main
from tests import family
from tests.fits import quiet_fit
from tests.grid import on_grid
from tests.specification.editing import edited, fixed

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")


def anchored(table):
    """An anchor item and one more fixed threshold, at covariates of 0."""
    table = fixed(fixed(table, "rhs == 'q1'", 1.6), "lhs == 'q1'", [-3.2, -1.7, -0.3])
    table = fixed(table, "lhs == 'q3' and rhs == 't2'", -0.9)
    return edited(table, "lhs == 'F1' and op in ('~1', '~~')", free=True)


def reference_group(table):
    """Marker items, a reference group, and ties between items of different units."""
    table = fixed(table, "rhs in ('q1', 'q4') and op == '=~'", 100)
    table = fixed(table, "component == 'north' and lhs in ('mood', 'sleep') and op == '~1'", 0)
    table = edited(table, "lhs == 'mood' and rhs == 'mood'", label="v")
    return edited(table, "op == '~~' and lhs in ('q2', 'q6') and component == 'south'", label="e")


def fixed_profile(table):
    """A class with a fixed share, and with some of its answers fixed."""
    table = fixed(table, "op == '%' and component == 0", 0.6)
    return fixed(table, "component == 0 and lhs == 'q6' and op == '~1'", 0.9)


def tied_thresholds(table):
    table = edited(table, "op == '|' and lhs in ('q3', 'q4') and rhs == 't1'", label="t")
    table = edited(table, "rhs in ('q3', 'q4')", label="a")
    return fixed(table, "op == '~~' and component == 1", 0.3)


EDITS = {
    "regression": anchored,
    "groups": reference_group,
    "varying": fixed_profile,
    "ordinal": tied_thresholds,
}


@cache
def table_of(name):
    return EDITS[name](family.fitted(name).parameter_table())


@cache
def fitted(name):
    return quiet_fit(family.data(name), model=table_of(name))


each = pytest.mark.parametrize("name", EDITS)


@each
@pytest.mark.slow
def test_the_prior_moves_no_fixed_value_and_the_likelihood_is_that_of_a_grid(name):
    fit, table = fitted(name), table_of(name)
    assert fit.converged and fit.prior is not None
    found = fit.parameter_table()
    pd.testing.assert_frame_equal(
        found.drop(columns=["value", "label"]), table.drop(columns=["value", "label"])
    )
    assert found.value[~table.free].tolist() == table.value[~table.free].tolist()
    assert (found[found.label != ""].groupby("label").value.agg(np.ptp) < 1e-9).all()
    data = fit.data
    y = np.where(data.patterns == -1, np.nan, data.patterns) if name != "groups" else data.patterns
    joint = on_grid(fit.params, y, points=101, covariates=data.covariates, groups=data.groups)[0]
    assert data.counts @ np.log(joint.sum(1)) == pytest.approx(fit.log_likelihood, abs=0.01)


def test_fixed_values_hold_in_the_parameters_at_covariates_of_0():
    fit = fitted("regression")
    assert fit.params.covariate_means.tolist() == [0, 0]
    assert fit.params.thresholds[0] == pytest.approx([-3.2, -1.7, -0.3], abs=1e-10)
    assert fit.params.thresholds[2, 1] == pytest.approx(-0.9, abs=1e-10)
    assert "covariates are 0" in fit.summary() and "mean F1" in fit.summary()


@each
@pytest.mark.slow
def test_errors_and_the_bootstrap_agree_and_are_0_for_what_is_fixed(name):
    fit = fitted(name)
    errors = fit.to_frame(fmab.standard_errors(fit)).standard_error
    resampled = fmab.bootstrap(fit, resamples=40)
    assert resampled.converged.all()
    spread, moving = resampled.to_frame().standard_error, errors > 1e-7
    assert not moving.all() and errors.notna().all() and (spread[~moving] < 1e-9).all()
    assert np.median(spread[moving] / errors[moving]) == pytest.approx(1, abs=0.2)


@each
def test_the_saved_file_keeps_the_table(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "model.json")
    loaded = fmab.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.parameter_table(), fit.parameter_table())
    assert (loaded.summary(), loaded.bic) == (fit.summary(), fit.bic)


@each
def test_it_is_nested_in_the_model_that_it_came_from(name):
    fit, free = fitted(name), family.fitted(name)
    assert fmab.compare(fit, free).df == free.n_parameters - fit.n_parameters > 0
    with pytest.raises(fmab.ModelError, match="Give the smaller one first"):
        fmab.compare(free, fit)


def test_tables_are_nested_only_if_one_keeps_the_others_constraints():
    data, table = family.data("ordinal"), table_of("ordinal")
    tighter = quiet_fit(data, model=edited(table, "rhs in ('q2', 'q5')", label="l"), starts=2)
    assert fmab.compare(tighter, fitted("ordinal")).df == 1
    other = edited(
        family.fitted("ordinal").parameter_table(), "op == '=~' and rhs != 'q6'", label="l"
    )
    with pytest.raises(fmab.ModelError, match="fixes or ties"):
        fmab.compare(quiet_fit(data, model=other, starts=2), fitted("ordinal"))


@each
@pytest.mark.slow
def test_the_checks_count_its_parameters(name):
    fit, free = fitted(name), family.fitted(name)
    constrained, other = fmab.goodness_of_fit(fit), fmab.goodness_of_fit(free)
    test = "chi_squared" if name == "groups" else "m2"
    assert (
        getattr(constrained, test).df - getattr(other, test).df
        == free.n_parameters - fit.n_parameters
    )
    assert len(fmab.item_fit(fit).to_frame()) == len(fmab.item_parameters(fit).groupby("item"))
    assert fmab.reliability(fit).empirical == pytest.approx(
        fmab.reliability(free).empirical, abs=0.1
    )
    assert np.isfinite(fit.plausible_values(1)[fit.factor_names[0]]).all()
    assert fmab.person_fit(fit) is not None


def test_an_anchor_that_costs_nothing_changes_no_test():
    free = quiet_fit(family.data("ordinal"), known_groups="region", prior=None)
    table = fixed(free.parameter_table(), "rhs == 'q6'", 1)
    fit = quiet_fit(family.data("ordinal"), model=fixed(table, "lhs == 'q6'", 2), prior=None)
    assert (fit.log_likelihood, fit.n_parameters) == pytest.approx(
        (free.log_likelihood, free.n_parameters), abs=0.002
    )
    assert fmab.dif(fit).statistic == pytest.approx(fmab.dif(free).statistic, rel=0.01, abs=0.01)
    np.testing.assert_allclose(fit.predict_proba(), free.predict_proba(), atol=1e-3)


def test_select_compares_tables():
    tables = [table_of("ordinal"), family.fitted("ordinal").parameter_table()]
    found = fmab.select(family.data("ordinal"), model=tables, starts=2)
    assert found.table.model.tolist() == ["table 1", "table 2"]
    expected = [fitted("ordinal").log_likelihood, family.fitted("ordinal").log_likelihood]
    assert found.table.log_likelihood.tolist() == pytest.approx(expected, abs=0.01)
    with pytest.raises(fmab.ModelError, match="A table given as model="):
        fmab.bootstrap_lrt(family.data("ordinal"), model=tables[0])


@pytest.mark.slow
def test_the_report_and_the_estimator_take_a_table(tmp_path):
    data, fit = family.data("regression"), fitted("regression")
    files = fmab.report(data, tmp_path / "page.html", model=table_of("regression"))
    assert fmab.load(files.model).log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)
    text = files.html.read_text()
    assert "could not be computed" not in text and "fixes or ties" in text
    frame = family.frame("regression").drop(columns="w")
    estimator = fmab.FactorMixture(model=table_of("regression"), start=fit, starts=1).fit(frame)
    assert estimator.model_.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)


@pytest.mark.parametrize("saved", ["csv", "semicolons", "xlsx"])
@pytest.mark.slow
def test_the_command_line_writes_a_table_and_takes_it_back(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    family.frame("groups").drop(columns="w").to_csv("data.csv", index=False)
    factors = (
        "-q mood=q1,q2,q3 -q sleep=q4,q5,q6 --known-groups region --varying residual-variances"
    )
    assert main(f"fit data.csv {factors} --parameter-table t.csv -o first.json".split()) == 0
    table = pd.read_csv("t.csv", keep_default_na=False)
    assert table.op[0] == "'=~"  # which a spreadsheet does not run
    table = reference_group(table.assign(op=table.op.str.lstrip("'")))
    name = "t.xlsx" if saved == "xlsx" else "t.csv"
    if saved == "xlsx":
        table.assign(op=table.op.replace("=~", "'=~")).to_excel(name, index=False)
    else:
        table.to_csv(name, index=False, **({"sep": ";", "decimal": ","} if saved != "csv" else {}))
    assert main(f"fit data.csv --model {name} --start first.json -o second.json".split()) == 0
    found = fmab.load("second.json")
    assert found.n_parameters == fitted("groups").n_parameters
    assert found.log_likelihood == pytest.approx(fitted("groups").log_likelihood, abs=0.001)
    assert main(f"fit data.csv --model {name} --parameter-table {name}".split()) == 1
