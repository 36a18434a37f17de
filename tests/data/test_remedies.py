"""The remedy that a message prints is taken out of it and applied, in Python and as flags."""

import ast
import re
import shlex
import subprocess
import sys
import warnings

import click
import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fmab_jax.cli.flags import reading, take_reading
from fmab_jax.data import prepare_for_fit, read, read_like, with_covariates
from fmab_jax.errors import DataError, FmabWarning
from fmab_jax.phrases import option
from tests.data.support import NAMES, no_stray_warnings

pytestmark = no_stray_warnings
RANKS = np.random.default_rng(0).integers(0, 5, (120, 4))
NUMBERS = np.random.default_rng(0).uniform(0, 100, (120, 4)).round(1)
HOLE = np.arange(480).reshape(120, 4) == 13
WORDS = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
LONG = 'I haven\'t used "this" service, or any other, in the last twelve months = never'


def table(cells):
    return pd.DataFrame(cells, columns=NAMES)


def with_cell(cells, cell):
    return table(np.where(HOLE, np.array(cell, object), cells))


def remedies(message):
    """The first option that is given with a value: as Python reads it, and as a shell does."""
    found = re.search(r" (\w+)=([^ ].*?) \((--.*?)\)(?:[.;,] |\.$)", message)

    @click.command()
    @reading
    def command(**options):
        return take_reading(options)

    flags = command.main(shlex.split(found[3]), standalone_mode=False)
    return {found[1]: ast.literal_eval(found[2])}, flags


def cured(call):
    """What `call` gives under each form of the remedy for its first error or warning."""
    with pytest.raises((DataError, FmabWarning)) as caught:
        call()
    return [call(**options) for options in remedies(str(caught.value))]


def cells(data):
    answers = data.patterns[data.row_pattern]
    return answers if answers.dtype.kind == "f" else np.where(answers < 0, np.nan, answers)


@pytest.mark.parametrize("cell", [LONG, "-", -99, 999, "x=1"])
@pytest.mark.parametrize("truth", [NUMBERS, RANKS, RANKS % 2], ids=["numbers", "ratings", "yes/no"])
def test_a_stray_cell(truth, cell):
    source = with_cell(truth, cell)
    for data in cured(lambda **options: read(source, items=NAMES, **options)):
        np.testing.assert_array_equal(cells(data), np.where(HOLE, np.nan, truth))


@pytest.mark.parametrize("cell", [LONG, -99])
@pytest.mark.parametrize("truth", [NUMBERS, RANKS])
def test_a_stray_cell_in_new_data(truth, cell):
    coding = read(table(truth)).coding
    for data in cured(lambda **options: read_like(with_cell(truth, cell), coding, **options)):
        np.testing.assert_array_equal(cells(data), np.where(HOLE, np.nan, truth))


@pytest.mark.parametrize("cell", ["-", -99])
@pytest.mark.parametrize("truth", [NUMBERS, RANKS])
def test_a_stray_cell_in_a_covariate(truth, cell):
    source = table(RANKS).assign(x=with_cell(truth, cell)["q2"])
    for data in cured(lambda **o: with_covariates(read(source, items=NAMES, **o), ["x"])):
        expected = np.where(HOLE, np.nan, truth)[:, [1]]
        np.testing.assert_array_equal(data.covariates[data.row_pattern], expected)


def test_no_remedy_discards_another_items_answer():
    source = with_cell(RANKS, 9).assign(q4=np.arange(120) % 11)
    for data in cured(lambda **options: read(source, items=NAMES, **options)):
        assert np.array_equal(np.isnan(cells(data)), HOLE)
    coding = read(table(RANKS).assign(q2=RANKS[:, 1] % 4)).coding
    for data in cured(lambda **options: read_like(table(RANKS), coding, **options)):
        assert not np.isnan(cells(data)[:, [0, 2, 3]]).any()


def test_sliders_that_use_their_whole_range():
    gaps = np.eye(120, 4, dtype=bool)
    source = table(np.where(gaps, -99, NUMBERS.round()))
    for data in cured(lambda **options: read(source, item_types="continuous", **options)):
        assert np.array_equal(np.isnan(cells(data)), gaps)


@pytest.mark.parametrize(
    ("codes", "labels"),
    [([1, 2, 5, 3, 4], WORDS), ([6, 2, 3, 4, 5], ["1 - Dislike", "2", "3", "4", "5 - Like"])],
)
@pytest.mark.parametrize("n_spoilt", [1, 4])
def test_codes_against_labels(codes, labels, n_spoilt, tmp_path):
    by_item = [codes] * n_spoilt + [[1, 2, 3, 4, 5]] * (4 - n_spoilt)
    source = table(np.take_along_axis(np.array(by_item, float).T, RANKS, 0))
    named = {n: dict(zip(c, labels, strict=True)) for n, c in zip(NAMES, by_item, strict=True)}
    pyreadstat.write_sav(source, path := tmp_path / "a.sav", variable_value_labels=named)
    with pytest.warns(FmabWarning, match=f"{max(codes)} = '.*wording says {labels[0]!r} <"):
        read(path)
    for data in cured(lambda **options: read(path, **options)):
        assert np.array_equal(cells(data), RANKS)


@pytest.mark.parametrize(
    ("words", "ordered"),
    [
        (["Never", "Rarely", "Sometimes", "Often"], True),
        (["Poor", "Good", "Excellent"], True),
        (["8", "9", "10"], True),
        (["Strongly disagree (1)", "Disagree (2)", "Neutral (4)", "Agree (3)"], False),
    ],
)
def test_an_order_against_a_known_scale(words, ordered):
    source = table(np.array(words)[RANKS % len(words)])
    if ordered:
        source = source.apply(lambda column: pd.Categorical(column, ordered=True))
    for data in cured(lambda **options: read(source, **options)):
        assert np.array_equal(cells(data), RANKS % len(words))


def test_a_list_of_categories_against_a_known_scale():
    source = table(np.array(WORDS)[RANKS])
    assert np.array_equal(cells(read(source, categories=WORDS[::-1])), 4 - RANKS)
    for data in cured(lambda categories=sorted(WORDS): read(source, categories=categories)):  # noqa: B008
        assert np.array_equal(cells(data), RANKS)


@pytest.mark.parametrize("ticks", [["Bus", "Train", "Tram", "Bicycle"], ["1", "2", "3", "4"]])
def test_tick_boxes(ticks):
    source = table(np.where(RANKS % 2, ticks, ""))
    with warnings.catch_warnings(action="ignore"):
        told = cured(lambda **options: prepare_for_fit(read(source, yes=ticks, **options)))
    for data in (*told, *cured(lambda **options: read(source, items=NAMES, **options))):
        assert np.array_equal(cells(data), RANKS % 2)
        assert np.array_equal(cells(read_like(source[:3], data.coding)), RANKS[:3] % 2)
    with pytest.raises(DataError, match="no = blank"):
        read_like(read(source, yes=ticks), data.coding)


def test_weights():
    source = table(RANKS).assign(weight=np.arange(120) * 1000 + 500_000)
    for data in cured(lambda **options: read(source, weights="weight", **options)):
        assert data.n == pytest.approx(120)
    for data in cured(lambda **options: read(source.assign(weight=7), **options)):
        assert data.n == 840


def test_a_long_value_is_given_in_full():
    words = "I agree with this statement most of the time, but not always"
    assert option("yes", words) == f"yes={words!r} (--yes '\"{words}\"')"


def test_background_needs_no_pandas_until_it_is_used(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,b,age\n1,0,31\n0,1,45\n1,1,28\n0,1,52\n1,1,60\n")
    script = (
        "import sys; from fmab_jax.data import read; data = read(sys.argv[1], items=['a', 'b']); "
        "assert 'pandas' not in sys.modules; assert data.background['age'].sum() == 216"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)
