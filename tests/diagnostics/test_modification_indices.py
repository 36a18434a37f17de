"""Modification indices, against lavaan and against fitting the freer model."""

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from tests import family
from tests.fits import published_fit, quiet_fit


def indices(fit):
    """By the row's words, and its component if it has one."""
    frame = fmab.modification_indices(fit).to_frame()
    words = frame[["lhs", "op", "rhs", "component"]].to_numpy()
    return frame.set_axis([" ".join(str(x) for x in row if x not in ("", None)) for row in words])


def figures(frame, row):
    return frame.loc[row, ["statistic", "expected_change"]].tolist()


def test_holzinger_is_lavaans():
    found = indices(published_fit("holzinger"))
    assert figures(found, "visual =~ x9") == pytest.approx([36.411, 0.519], abs=2e-3)
    assert figures(found, "x7 ~~ x8") == pytest.approx([34.145, 0.536], abs=2e-3)
    assert found.index[:2].tolist() == ["visual =~ x9", "x7 ~~ x8"]


def test_ties_between_groups_are_lavaans_score_tests():
    found = indices(published_fit("holzinger, variances vary"))
    rows = [f"{item} ~1 Pasteur" for item in ("x3", "x7", "x2")]
    np.testing.assert_allclose(found.loc[rows, "statistic"], [19.193, 15.021, 6.863], atol=5e-3)


@pytest.mark.slow
def test_a_direct_effect_on_ratings_is_about_what_a_refit_finds():
    general = family.fitted("regression")
    restricted = quiet_fit(family.data("regression"), factors_on=["age", "sex"])
    found = indices(restricted)
    wanted = fmab.compare(restricted, general).statistic, general.params.item_effects[2, 1]
    assert found.index[0] == "q3 ~ sex: male"
    assert figures(found, found.index[0]) == pytest.approx(wanted, rel=0.15)
    assert "q3 ~ sex: male" not in indices(general).index


@pytest.mark.parametrize("name", [pytest.param("regression", marks=pytest.mark.slow), "groups"])
@pytest.mark.slow
def test_copies_in_one_cluster_add_nothing(name):
    frame, items = family.frame(name, 300).drop(columns="w"), [f"q{j}" for j in range(1, 7)]
    frame = frame.dropna(subset="region").assign(person=lambda x: x.index)
    once, twice = (
        indices(
            quiet_fit(
                fmab.read(x, items=items, cluster="person"), prior=None, **family.options(name)
            )
        )
        for x in (frame, pd.concat([frame, frame], ignore_index=True))
    )
    np.testing.assert_allclose(twice.statistic[once.index], once.statistic, atol=0.01)


def test_a_model_with_nothing_fixed_says_so():
    result = fmab.modification_indices(published_fit("two_pl"))
    assert result.table.empty
    assert "No row is left" in str(result)
