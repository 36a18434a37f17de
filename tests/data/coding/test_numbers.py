"""Continuous items and counts, and the patterns that hold them."""

import numpy as np
import pandas as pd
import pytest

from fmab_jax.data import prepare_for_fit, read, read_like
from fmab_jax.data.coding.response_patterns import answered, distinct_rows
from fmab_jax.errors import DataError, FmabWarning
from tests.data.support import no_stray_warnings
from tests.datasets import shared

pytestmark = no_stray_warnings
DECIMALS = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)).round(2), columns=[*"abc"])
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(9, (60, 3)), columns=[*"abc"])


def cells(data):
    return data.patterns[data.row_pattern]


def test_decimals_are_continuous(tmp_path):
    DECIMALS.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    for source in (DECIMALS, DECIMALS.to_numpy(), tmp_path / "a.csv"):
        data = read(source)
        assert np.array_equal(cells(data), DECIMALS)
        assert (data.item_types, data.categories) == (("continuous",) * 3, ((),) * 3)
        assert any("Taken as continuous" in note for note in data.notes)


def test_counts_must_be_declared():
    with pytest.raises(DataError, match="--item-types"):
        read(COUNTS)
    assert np.array_equal(cells(read(COUNTS, item_types="count")), COUNTS)


@pytest.mark.parametrize(
    ("item_type", "cell", "problem"),
    [
        ("count", -2, "negative"),
        ("count", 2.5, "whole"),
        ("count", "many", "not a number"),
        ("continuous", "n.d.", "not a number"),
        ("continuous", "<5", "not a number"),
        (None, "lost", "not a number"),
        ("continuous", np.inf, "finite"),
    ],
)
def test_a_bad_cell_is_named(item_type, cell, problem):
    source = (COUNTS if item_type == "count" else DECIMALS).astype(object)
    source.loc[11, "b"] = cell
    with pytest.raises(DataError, match=f"'b' holds '?{cell}'? in data row 12.*{problem}"):
        read(source, item_types=item_type)
    assert np.isnan(cells(read(source, item_types=item_type, missing=cell))[11, 1])


def test_a_likely_missing_code_draws_a_warning():
    with pytest.warns(FmabWarning, match="'a' holds -99.*--missing -99"):
        read(DECIMALS.assign(a=DECIMALS["a"].mask(DECIMALS.index == 3, -99)))


def test_mixed_items_have_nan_for_every_gap():
    source = DECIMALS.assign(y=[0, 1, None] * 20, r=[1, 2, 3, None] * 15)
    source.iloc[0] = np.nan
    data = read(source, items=list(source))
    expected = source.assign(r=source["r"] - 1).to_numpy()
    assert np.array_equal(cells(data), expected, equal_nan=True)
    assert np.array_equal(answered(cells(data)), source.notna())
    assert data.n == 59
    assert np.array_equal(read_like(source[::-1], data.coding).patterns, data.patterns, True)
    part = read(data, items=["y", "r"])
    assert part.patterns.dtype == np.int8
    assert np.array_equal(part.patterns, read(source, items=["y", "r"]).patterns)


def test_a_constant_number_is_dropped():
    with pytest.warns(FmabWarning, match="same answer to 'd'"):
        data = prepare_for_fit(read(DECIMALS.assign(d=0.1), item_types="continuous"))
    assert data.item_names == ("a", "b", "c")


@pytest.mark.parametrize("seed", range(8))
def test_distinct_rows_against_numpy(seed):
    rng = np.random.default_rng(seed)
    answers = rng.integers(-1, rng.integers(2, 20), (40, rng.integers(1, 50)), np.int8)
    answers = answers[rng.integers(0, 40, 300)]
    expected, inverse = np.unique(answers, axis=0, return_inverse=True)
    for code in (lambda a: a, lambda a: np.where(a < 0, np.nan, a / 7 - 1)):
        patterns, row_pattern = distinct_rows(code(answers))
        assert np.array_equal(patterns, code(expected), equal_nan=True)
        assert np.array_equal(row_pattern, inverse.ravel())


def test_real_numbers():
    pisa = read(shared("mplus/pisa"))
    assert np.allclose(cells(pisa), pd.read_csv(shared("mplus/pisa")), rtol=1e-14, equal_nan=True)
    with pytest.warns(FmabWarning, match="'school'"):
        assert read(shared("holzinger")).item_types == ("continuous",) * 9
    with pytest.warns(FmabWarning, match="'female'"):
        mixed = read(shared("mplus/mixed"), item_types={"mathirt": "continuous"})
    assert mixed.item_types == ("continuous",) + ("binary",) * 6


def test_a_typeset_minus_sign():
    data = read({"q1": ["−0.48", "1.5", "2.25"], "q2": ["−1,5", "0,25", "3,5"]})
    assert data.patterns[data.row_pattern].tolist() == [[-0.48, -1.5], [1.5, 0.25], [2.25, 3.5]]


@pytest.mark.parametrize(
    "options",
    [
        {"item_types": "continuous"},
        {"item_types": "continuous", "reverse": ["b"]},
        {"item_types": {"a": "count", "c": "continuous"}, "reverse": ["b", "c"]},
    ],
)
def test_categories_become_the_numbers_of_their_source(options):
    source = {"a": [1, 2, 4, 9, 4], "b": [5, None, 3, 4, 3], "c": [0, 1, 1, 0, 1]}
    again = read(read(source, items=list(source), missing=9), **options)
    direct = read(source, items=list(source), missing=9, **options)
    assert again.coding.items == direct.coding.items
    np.testing.assert_array_equal(again.patterns, direct.patterns)
    np.testing.assert_array_equal(again.row_pattern, direct.row_pattern)


@pytest.mark.parametrize(
    ("answers", "item_type", "why"),
    [
        (["never", "often", "always"], "continuous", "not one number each"),
        ([-1, 0, 1], "count", "not negative"),
    ],
)
def test_categories_that_are_no_such_numbers(answers, item_type, why):
    with pytest.raises(DataError, match=why):
        read(read({"a": answers, "b": answers}, item_types="ordinal"), item_types=item_type)
