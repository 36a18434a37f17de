"""Tables with fixed and tied rows, against R's mirt, lavaan and Mplus on real data."""

import numpy as np
import pytest

import fmab_jax as fmab
from tests.datasets import shared
from tests.fits import quiet_fit
from tests.specification.editing import edited, fixed

N = [f"N{j}" for j in range(1, 6)]
SCALES = {name: [f"x{3 * r + j}" for j in (1, 2, 3)] for r, name in enumerate("abc")}


def ml(data, **options):
    return quiet_fit(data, prior=None, **options)


def test_anchor_items_set_the_scale_as_in_mirt():
    data = fmab.read(shared("bfi"), items=N)
    table = ml(data).parameter_table()
    for item, thresholds in {"N1": [-2, 0, 1, 3, 5], "N2": [-4, -1.5, -0.5, 2, 4]}.items():
        table = fixed(table, f"op == '=~' and rhs == '{item}'", 3)
        table = fixed(table, f"op == '|' and lhs == '{item}'", thresholds)
    fit = ml(data, model=edited(table, "lhs == 'F1' and op != '=~'", free=True))
    assert (fit.log_likelihood, fit.n_parameters) == (pytest.approx(-21780.365, abs=0.01), 20)
    assert fit.params.means.item() == pytest.approx(0.032, abs=0.001)
    assert fit.params.covariances.item() == pytest.approx(0.871, abs=0.001)
    assert fit.params.thresholds[0] == pytest.approx([-2, 0, 1, 3, 5], abs=1e-12)
    assert fit.converged and not fit.warnings


@pytest.mark.parametrize(
    "name, guessing, expected", [("lsat", 0.2, (-2466.817, 10)), ("ability", 0.1, (-12566.349, 32))]
)
def test_fixed_guessing_agrees_with_mirt(name, guessing, expected):
    data = fmab.read(shared(name), item_types="guessing")
    table = fixed(quiet_fit(data, starts=1).parameter_table(), "op == 'guessing'", guessing)
    fit = ml(data, model=table)
    assert (fit.log_likelihood, fit.n_parameters) == pytest.approx(expected, abs=0.01)
    assert fit.params.guessing == pytest.approx(guessing)


def test_classes_with_fixed_profiles_agree_with_mplus():
    data = fmab.read(
        shared("mplus/lca_fixed"), weights="weight", strata="stratum", cluster="cluster"
    )
    table = quiet_fit(data, factors=0, components=3, starts=1).parameter_table()
    for component, thresholds in enumerate([[6, 4, 4, 3, 3, 2], [4, 3, 0, -1, 2, -2]]):
        table = fixed(table, f"op == '~1' and component == {component}", -np.array(thresholds))
    fit = ml(data, model=table)
    assert fit.n_parameters == 8
    assert fit.log_likelihood == pytest.approx(-83045.209, abs=0.02)
    assert fit.shares == pytest.approx([0.822, 0.112, 0.066], abs=0.001)
    assert -fit.params.intercepts[2, 0] == pytest.approx(0.320, abs=0.001)
    assert fmab.standard_errors(fit).intercepts[2, 0] == pytest.approx(0.061, abs=0.001)


@pytest.fixture(scope="module")
def holzinger():
    data = fmab.read(shared("holzinger"), items=[f"x{j}" for j in range(1, 10)])
    return data, ml(data, factors=SCALES).parameter_table()


def with_markers(table):
    table = fixed(table, "op == '=~' and rhs in ('x1', 'x4', 'x7')", 1)
    return edited(table, "op == '~~' and lhs in ('a', 'b', 'c')", free=True)


def test_uncorrelated_factors_agree_with_lavaan(holzinger):
    data, table = holzinger
    fit = ml(data, model=fixed(table, "op == '~~' and lhs != rhs", 0))
    assert (fit.log_likelihood, fit.n_parameters) == pytest.approx((-3771.856, 27), abs=0.01)


def test_a_loading_tied_to_a_variance_agrees_with_mplus(holzinger):
    data, table = holzinger
    table = fixed(with_markers(table), "op == '=~' and rhs == 'x5'", 1)
    table = edited(table, "op == '=~' and rhs in ('x2', 'x3')", label="shared")
    table = edited(table, "lhs == 'c' and rhs in ('x9', 'c')", label="odd")
    fit = ml(data, model=table)
    assert (fit.log_likelihood, fit.n_parameters) == pytest.approx((-3745.736, 27), abs=0.01)
    assert fit.params.loadings[1:3, 0] == pytest.approx(0.641, abs=0.001)
    assert fmab.standard_errors(fit).loadings[1:3, 0] == pytest.approx(0.102, abs=0.001)


def test_fixed_intercepts_and_tied_covariances_agree_with_mplus(holzinger):
    data, table = holzinger
    table = fixed(with_markers(table), "op == '~1' and lhs in ('x1', 'x2', 'x3', 'x4', 'x5')", 2)
    fit = ml(data, model=edited(table, "op == '~~' and rhs == 'c' and lhs != 'c'", label="one"))
    assert (fit.log_likelihood, fit.n_parameters) == pytest.approx((-4232.674, 24), abs=0.01)
    assert fit.params.covariances[0, 2, :2] == pytest.approx(0.089, abs=0.001)
    assert fmab.standard_errors(fit).covariances[0, 2, :2] == pytest.approx(0.055, abs=0.001)


def test_a_reference_group_agrees_with_lavaan(holzinger):
    data, _ = holzinger
    plain = ml(data, factors=SCALES, known_groups="school")
    chosen = "component == 'Pasteur' and lhs in ('a', 'b', 'c')"
    table = fixed(plain.parameter_table(), f"{chosen} and op == '~1'", 0)
    fit = ml(data, model=fixed(table, f"{chosen} and op == '~~' and lhs == rhs", 1))
    assert (fit.log_likelihood, fit.n_parameters) == pytest.approx((-3923.464, 40), abs=0.01)
    other = fit.component_labels.index("Grant-White")
    assert fit.params.means[other] == pytest.approx([-0.180, 0.608, -0.302], abs=0.001)
    assert fmab.standard_errors(fit).means[other] == pytest.approx([0.147, 0.129, 0.157], abs=0.001)
