"""Arrays, frames and lists; codings; which columns are items."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fmab_jax import limits
from fmab_jax.data import read
from fmab_jax.errors import DataError, FmabWarning
from tests.data.support import (
    ANSWERS,
    FLOATS,
    NAMES,
    assert_clean,
    frame,
    no_stray_warnings,
    rows,
    spelled,
)

pytestmark = no_stray_warnings


@pytest.mark.parametrize(
    "source",
    [
        FLOATS,
        FLOATS.astype(np.float16),
        np.asfortranarray(FLOATS),
        np.ma.masked_equal(ANSWERS, -1),
        np.ma.array(ANSWERS == 1, mask=ANSWERS < 0),
        np.ma.masked_equal(np.array(spelled(1, 0, 99999)), 99999),
        np.array(spelled("y", "n", "")),
        np.array(spelled(b"y", b"n", b"")),
        np.array(spelled(True, False, None), object),
        spelled(),
        list(FLOATS),
        list(np.ma.masked_equal(ANSWERS, -1)),
        pd.DataFrame(FLOATS),
    ],
)
def test_unnamed_forms(source):
    assert_clean(read(source), names=None)


def test_jax_array():
    import jax

    assert_clean(read(jax.numpy.asarray(FLOATS)), ["item1", "item2", "item3", "item4"])
    with pytest.raises(DataError, match="outside jit"):
        jax.make_jaxpr(read)(FLOATS)


@pytest.mark.parametrize(
    "source",
    [
        frame(),
        frame().astype("Int8"),
        frame().astype("Float64"),
        frame().astype("boolean"),
        frame().astype("category"),
        frame().astype("int64[pyarrow]"),
        frame("Yes", "No", None).astype("category"),
        frame("Yes", "No", pd.NA).astype("string"),
        frame().to_dict("list"),
        frame().to_dict("records"),
        frame().to_dict(),
        frame().to_records(index=False),
        pl.DataFrame(spelled(), schema=NAMES, orient="row"),
        pl.DataFrame(spelled(True, False), schema=NAMES, orient="row").lazy(),
        pl.DataFrame(spelled("y", "n"), schema=NAMES, orient="row").cast(pl.Categorical),
    ],
)
def test_named_forms(source):
    assert_clean(read(source))


@pytest.mark.parametrize(
    "pair",
    [(2, 1), (" YES ", "no"), ("Agree", "DISAGREE"), ("correct", "Incorrect"), ("1,0", "0.00")],
)
@pytest.mark.parametrize("gap", ["", "NA", "NaN", ".", " n/a "])
def test_codings(pair, gap):
    assert_clean(read(frame(*pair, gap)))


def test_one_two_default_is_stated_and_can_be_changed():
    data = read(frame(2, 1))
    assert data.coding.describe() == "yes = 2, no = 1"
    assert any("--yes 1" in note for note in data.notes)
    for yes in (1, "1", ["1"], [1, 1, 1, 1], dict.fromkeys(NAMES, 1.0)):
        assert_clean(read(frame(1, 2), yes=yes))


def test_a_column_of_ones_follows_the_other_items():
    assert {row[4] for row in rows(read(frame(2, 1, q5=1)))} == {0}
    assert {row[4] for row in rows(read(frame(q5=1)))} == {1}


@pytest.mark.parametrize(
    "pair", [("A", "B"), (1, -1), (5, 4), (0, 1), ("no", "yes"), (False, True)]
)
def test_yes_names_any_value(pair):
    assert_clean(read(frame(*pair), yes=pair[0]))


def test_unknown_pairs_and_idle_yes_are_refused():
    with pytest.raises(DataError, match=r"'q1'.*'a', 'b'.*--yes"):
        read(frame("A", "B"))
    with pytest.raises(DataError, match="-1"):
        read(frame(1, -1))
    with pytest.raises(DataError, match="no item holds"):
        read(frame(2, 1), yes="yes")
    with pytest.raises(DataError, match="both"):
        read(frame(), yes=1, missing=1)


@pytest.mark.parametrize("pair", [(1, 0), (2, 1), ("yes", "no")])
@pytest.mark.parametrize("code", [9, -1, 999, 0.5, "refused"])
def test_third_value_is_refused_until_declared(pair, code):
    source = frame(*pair).astype(object)
    source.loc[5, "q2"] = code
    for options in ({}, {"items": NAMES}, {"yes": pair[0]}):
        with pytest.raises(DataError, match=f"'q2'.*row 6.*--missing {code}"):
            read(source, **options)
    for missing in (code, str(code), [code, 77], {"q2": code}):
        assert_clean(read(source, missing=missing))


@pytest.mark.parametrize("values", [[1, 9], [0, 9], [0, 1, 2], [0, 1, 7, 8, 9]])
def test_an_item_with_stray_codes_is_not_mistaken_for_background(values):
    for options in ({}, {"yes": 1}):
        with pytest.raises(DataError, match="'extra'"):
            read(frame(extra=np.resize(values, 9)), **options)


def test_background_is_reported_and_kept():
    source = frame(age=range(20, 29), sex=[0, 1, 1] * 3, town=list("MFF") * 3)
    with pytest.warns(FmabWarning) as caught:
        data = read(source)
    assert_clean(data)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(repr(name) in said for name in ("age", "sex", "town"))
    pd.testing.assert_frame_equal(data.background, source[["age", "sex", "town"]])
    assert read(source, items=["Q2", "sex"]).item_names == ("q2", "sex")


def test_odd_binary_columns_are_flagged():
    with pytest.warns(FmabWarning, match="'smoker'"):
        read(frame(smoker=[0, 1, 1] * 3))
    with pytest.warns(FmabWarning, match="'q5' 1/2"):
        read(frame(q5=[1, 2, 2] * 3))


def test_ids_and_index():
    source = frame(id=list("abcdefghi")).set_axis(range(10, 19))
    assert list(read(source).index) == list(range(10, 19))
    assert list(read(source, id="id").index) == list("abcdefghi")
    assert list(read(pl.from_pandas(source)).index) == list("abcdefghi")
    assert read(FLOATS).index is None


def test_items_by_position_and_on_data():
    assert rows(read(FLOATS, items=[3, 0])) == ANSWERS[:, [3, 0]].tolist()
    data = read(frame())
    assert read(data) is data
    part = read(data, items=["q4", "q2"])
    assert (rows(part), part.n) == (ANSWERS[:, [3, 1]].tolist(), 8)
    assert read(data, items=["q2"]).n == 7


@pytest.mark.parametrize(
    "ends", [("q2", "q4"), ("q2", None), (None, "q3"), ("q3", "q1", -1), ("q4", "q2", -2)]
)
def test_a_slice_of_names_picks_what_pandas_picks(ends):
    expected = tuple(frame().loc[:, slice(*ends)])
    for source in (frame(), read(frame())):
        assert read(source, items=slice(*ends)).item_names == expected


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (frame(), {"items": ["q1", "q22"]}, "'q22'.*Did you mean 'q2'"),
        (frame(), {"items": ["q1", "Q1"]}, "more than once"),
        (frame(), {"items": []}, "empty"),
        (frame(), {"items": slice("q1", "q22")}, "'q22'.*Did you mean 'q2'"),
        (frame(), {"items": slice("q3", "q1")}, "empty"),
        (frame(), {"items": slice(0, 3, 0)}, "step of 0"),
        (frame(), {"sheet": "a"}, "does not apply"),
        (frame().set_axis(list("abab"), axis=1), {}, "More than one column"),
        (frame().iloc[:0], {}, "no rows"),
        (read(FLOATS), {"missing": 9}, "already read"),
        (np.c_[FLOATS, np.arange(9) + 20], {}, "item5"),
        (np.arange(40).reshape(20, 2), {}, "not yes/no answers"),
        (np.zeros((2, 2, 2)), {}, "rows × items"),
        (np.array([[0, 1], [256, 0], [1, 1]]), {}, "256"),
        (np.array([[0, 1], [-128, 0], [1, 1]], np.int8), {}, "-128"),
        ([[0, 1], [1]], {}, "Row 2"),
        ([], {}, "no columns"),
        (None, {}, "NoneType"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(DataError, match=message):
        read(source, **options)


@pytest.mark.parametrize(
    "shape", [(limits.MAX_ROWS + 1, 2), (1000, limits.MAX_ITEMS + 1), (limits.MAX_ROWS, 100)]
)
def test_limits_come_before_allocation(shape):
    tracemalloc.start()
    with pytest.raises(DataError, match="limit"):
        read(np.broadcast_to(0.0, shape))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500_000


@pytest.mark.parametrize("n_items", [1, 7, 40, 41, 130])
def test_patterns_against_numpy(n_items):
    rng = np.random.default_rng(n_items)
    answers = rng.integers(-1, 2, (60, n_items))[rng.integers(0, 60, 500)]
    answers[:250, :-1] = 1  # rows that differ only in the last item
    data = read(answers, missing=-1)
    patterns, inverse = np.unique(answers, axis=0, return_inverse=True)
    assert np.array_equal(data.patterns, patterns)
    assert np.array_equal(data.row_pattern, inverse)
    assert np.array_equal(data.counts, np.bincount(inverse) * (patterns >= 0).any(axis=1))


def test_an_array_needs_no_pandas():
    code = (
        "import sys, numpy as np; from fmab_jax.data import *\n"
        "d = prepare_for_fit(read(np.eye(3), weights=[1, 2, .5]))\n"
        "read_like([1, 0, None], d.coding)\n"
        "assert not {'pandas', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
