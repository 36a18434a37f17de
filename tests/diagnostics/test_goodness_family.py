"""`goodness_of_fit` and `item_fit` from a fit to its printout, for every member of the family."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.diagnostics.residuals import pair_tables
from tests import family
from tests.datasets import shared
from tests.designs import brute_force
from tests.diagnostics.known_models import beside, margin_checks
from tests.fits import quiet_fit, reference_fit

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.errors.FmabWarning")


def test_science_matches_mirt():
    result = fmab.goodness_of_fit(reference_fit("science"))
    assert (result.m2_name, *result.m2[:2]) == ("C2", pytest.approx(19.177, abs=0.002), 2)
    assert result.rmsea == result.m2.rmsea == pytest.approx(0.148, abs=5e-4)
    assert (result.residuals.shape, result.pearson.df) == ((4, 4, 4, 4), 255 - 16)
    items = fmab.item_fit(reference_fit("science")).to_frame()
    np.testing.assert_allclose(items["statistic"], [4.787, 8.757, 7.554, 9.925], atol=0.002)
    assert items["df"].to_dict() == {"Comfort": 6, "Work": 9, "Future": 8, "Benefit": 11}


def test_holzinger_matches_lavaan():
    items = [f"x{j}" for j in range(1, 10)]
    data = fmab.read(shared("holzinger"), items=items, item_types="continuous")
    factors = {"visual": items[:3], "textual": items[3:6], "speed": items[6:]}
    result = fmab.goodness_of_fit(quiet_fit(data, factors=factors, prior=None))
    assert result.chi_squared[:2] == (pytest.approx(85.306, abs=0.002), 24)
    assert (result.rmsea, result.cfi) == pytest.approx((0.092, 0.931), abs=5e-4)
    assert result.to_frame()["measure"].tolist()[:4] == ["chi_squared", "rmsea", "cfi", "tli"]
    assert "CFI 0.9306" in str(result)
    assert any("do not apply" in note for note in result.notes)


@pytest.mark.parametrize("name", family.MEMBERS)
def test_a_true_model_passes(name):
    fit = family.fitted(name)
    result = fmab.goodness_of_fit(fit)
    test = result.chi_squared if name == "groups" else result.m2
    assert test.p_value > 0.01
    assert result.rmsea < 0.04
    assert result.m2.srmsr < 0.04
    assert np.isnan(result.pearson.statistic) == (name in ("classes", "groups"))
    assert fmab.item_fit(fit).adjusted_p_value.min() > 0.01


def test_groups_are_named():
    result = fmab.goodness_of_fit(family.fitted("groups"))
    assert set(result.largest_residuals["group"]) <= {"north", "south", "(blank)"}
    assert "P(north)" in str(result)
    assert result.chi_squared.df == 2 * 27 - (family.fitted("groups").n_parameters - 1)


@pytest.mark.parametrize("name", ["classes", "groups", "regression"])
def test_a_design_is_allowed_for_or_said_not_to_be(name):
    fit, table = family.fitted(name), family.data(name, survey=True)
    result = fmab.goodness_of_fit(fit, table)
    if name == "groups":
        assert any("do not allow for clusters" in message for message in result.warnings)
    else:
        assert any("40 clusters in 10 strata: C2 is adjusted" in note for note in result.notes)
        assert 0.01 < result.m2.p_value < 0.999
    assert any("does not allow for" in message for message in fmab.item_fit(fit, table).warnings)


def test_rows_that_lack_a_covariate_are_left_out():
    fit, frame = family.fitted("classes"), family.frame("classes").drop(columns="w")
    holed = frame.assign(age=frame["age"].mask(frame.index < 100))
    one, other = (fmab.goodness_of_fit(fit, rows) for rows in (holed, frame[100:]))
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame())


def test_other_data_may_have_a_constant_covariate_and_an_empty_item():
    fit, frame = family.fitted("classes"), family.frame("classes").drop(columns="w")
    result = fmab.goodness_of_fit(fit, frame[frame["sex"] == "male"].assign(q5=np.nan))
    assert result.m2.p_value > 0.001
    assert not result.residuals[4].any()


@cache
def skipped():
    """Three items are asked only after a yes to the first."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(1500, 1))
    y = pd.DataFrame((rng.logistic(size=(1500, 8)) < np.linspace(-1, 1, 8) + 1.4 * z) * 1.0)
    y = y.add_prefix("q")
    y.loc[y["q0"] == 0, ["q1", "q2", "q3"]] = np.nan
    return y, quiet_fit(y)


def test_a_skip_pattern_does_not_reject_a_true_model():
    y, fit = skipped()
    with pytest.warns(fmab.FmabWarning, match="Skip pattern: the answers to 'q0'"):
        result = fmab.goodness_of_fit(fit)
    kept, (intercepts, loadings, *mixture) = [0, 4, 5, 6, 7], fit.params
    alone = beside(fmab.Params(intercepts[kept], loadings[kept], *mixture), y.to_numpy()[:, kept])
    assert result.m2[:2] == (pytest.approx(margin_checks(*alone).main.statistic, rel=1e-4), 5)
    assert result.m2.p_value > 0.05
    assert result.residuals.max() < 4
    assert not result.residuals[0, 1, 0].any()  # nobody is expected where nobody can be
    assert np.isnan(result.pearson.statistic)


def test_skipped_items_are_expected_of_those_who_were_asked():
    y, fit = skipped()
    rows = np.full((2, 8), np.nan)
    rows[:, 0], rows[1, [1, 4]] = 1, 1
    asked, both = brute_force(fit.params, rows)
    expected = pair_tables(fit, fit.data)[1]
    assert expected[1, 4, 1, 1] == pytest.approx(y["q0"].sum() * both / asked, rel=1e-5)


def test_item_fit_leaves_out_skipped_items():
    with pytest.warns(fmab.FmabWarning, match="who is asked 'q1', 'q2', 'q3'"):
        result = fmab.item_fit(skipped()[1])
    assert np.isnan(result.p_value).tolist() == [False, True, True, True, *[False] * 4]
    assert np.nanmin(result.adjusted_p_value) > 0.05
