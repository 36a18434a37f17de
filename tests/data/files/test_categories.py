"""What a source says about its columns, and the background frame that is made of them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

from fmab_jax.data import read
from fmab_jax.data.coding.frames import as_frame
from fmab_jax.data.files.formats import from_file
from fmab_jax.data.files.in_memory import from_memory
from fmab_jax.data.files.layout import FileOptions
from fmab_jax.data.files.table import Column
from fmab_jax.data.notes import Notes
from tests.data.support import NAMES, frame, no_stray_warnings

pytestmark = no_stray_warnings
CODES = [10.0, 2, 1, 1, 2, 10, np.nan, 2, 1]
REGIONS = {1: "West", 2: "2. North", 10: "East"}
AGES = [18.0, 25, 89, 40, 41, 99, 63, 70, 33]
LEVELS = ["Low", "Mid", "High"]


def columns(source):
    if hasattr(source, "suffix"):
        return from_file(source, FileOptions(), Notes()).columns
    return from_memory(source, all_items=False).columns


@pytest.mark.parametrize("measure", ["nominal", "ordinal", "scale", None])
def test_labelled_codes_are_categories(tmp_path, measure):
    labels = {"region": REGIONS, "age": {89: "89 or older", 99: "Refused"}}
    source, path = frame(region=CODES, age=AGES), tmp_path / "a"
    if measure:
        measures = dict.fromkeys(labels, measure)
        pyreadstat.write_sav(source, path, variable_value_labels=labels, variable_measure=measures)
    else:
        pyreadstat.write_dta(source, path, variable_value_labels=labels)
    region, age = columns(path)[-2:]
    assert region.label_texts == {"1": "West", "2": "2. North", "10": "East"}
    assert region.labels["2"] == "north"
    assert region.order == (("1", "2", "10") if measure == "ordinal" else ())
    assert (region.categorical, age.categorical, age.order) == (True, False, ())
    background = read(path, items=NAMES).background
    expected = pd.Categorical(map(REGIONS.get, CODES), list(REGIONS.values()), measure == "ordinal")
    pd.testing.assert_extension_array_equal(background["region"].array, expected)
    assert background["age"].tolist() == AGES


def test_codes_without_a_label_of_their_own(tmp_path):
    pyreadstat.write_sav(
        frame(site=CODES, plain=CODES, twice=CODES, gaps=CODES),
        path := tmp_path / "a.sav",
        variable_measure={"site": "nominal"},
        variable_value_labels={"twice": {1: "Other", 2: "Other"}, "gaps": REGIONS},
        missing_ranges={"gaps": [10]},
    )
    background = read(path, items=NAMES).background
    assert list(background["site"].cat.categories) == ["1", "2", "10"]
    assert background["plain"].dtype == float
    assert list(background["twice"].cat.categories) == ["Other (1)", "Other (2)", "10"]
    assert background["gaps"].value_counts().to_dict() == {"West": 3, "2. North": 3}


@pytest.mark.parametrize("ordered", [False, True])
def test_categoricals_of_frames_and_parquet(tmp_path, ordered):
    cells = ["High", "Low", "High"]
    source = pd.DataFrame({"x": pd.Categorical(cells, LEVELS, ordered)})
    source.to_parquet(tmp_path / "a.parquet")
    polars = pl.DataFrame({"x": cells}, {"x": pl.Enum(LEVELS) if ordered else pl.Categorical})
    for each in (source, tmp_path / "a.parquet", polars):
        (column,) = columns(each)
        assert column.categorical
        assert column.order == (("low", "mid", "high") if ordered else ())


def test_missing_codes_are_blanked():
    typed = {"a": [30, -99, 50], "b": pd.Categorical([1, -99, 2]), "c": [30, "Refused", 50]}
    given = [*columns(pd.DataFrame(typed)), Column.of("d", ["30", "refused", "-99,0"])]
    blanked = as_frame(given, None, dict.fromkeys(given, frozenset({"-99", "refused"})))
    assert blanked[["a", "c", "d"]].mean().tolist() == [40, 40, 30]
    assert list(blanked["b"].cat.categories) == [1, 2]
    assert as_frame(given, None)["a"].tolist() == [30, -99, 50]


def test_long_integers_beside_a_null_stay_exact(tmp_path):
    ids = [10**17 + i for i in range(8)]
    table = pa.table({"id": [*ids, None]} | frame().to_dict("list"))
    parquet.write_table(table, tmp_path / "a.parquet")
    for source in (tmp_path / "a.parquet", table, pl.from_arrow(table)):
        assert read(source).index.dropna().tolist() == ids
