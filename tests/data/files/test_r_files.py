"""R's files: those that R wrote for rdata's tests, and ours, in R's documented serialisation."""

import gzip
import io
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import rdata

from fmab_jax.data import read
from fmab_jax.data.files import r_parser
from fmab_jax.data.files.formats import from_file
from fmab_jax.data.files.layout import FileOptions
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError, FmabWarning
from tests.data.support import ANSWERS, NAMES, assert_clean, frame, no_stray_warnings

pytestmark = no_stray_warnings
NA = -(2**31)


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def char(text):
    return ints(9, -1) if text is None else ints(0x8009, len(text.encode())) + text.encode()


def pairs(named):
    return b"".join(ints(0x402, 1) + char(k) + v for k, v in named.items()) + ints(254)


def vector(values, kind=None, **attributes):
    """Attributes are spelled with __ for a dot, and are serialised already or lists."""
    kind = kind or {int: 13, float: 14, str: 16, bytes: 19}[type(values[0])]
    encode = {14: struct.Struct(">d").pack, 16: char, 19: bytes}.get(kind, ints)
    named = {
        key.rstrip("_").replace("__", "."): value if isinstance(value, bytes) else vector(value)
        for key, value in attributes.items()
    }
    flags = kind | 0x200 * bool(named) | 0x100 * ("class" in named)
    return ints(flags, len(values)) + b"".join(map(encode, values)) + pairs(named) * bool(named)


def data_frame(item, ids=(NA, -9), attributes=None, **others):
    columns = dict(zip(NAMES, map(item, ANSWERS.T.tolist()), strict=True)) | others
    classes = ["tbl_df", "tbl", "data.frame"]
    usual = {"names": [*columns], "class_": classes, "row__names": list(ids)}
    return vector([*columns.values()], **usual, **(attributes or {}))


def rds(thing, start=b""):
    return io.BytesIO(gzip.compress(start + b"X\n" + ints(2, 0x40300, 0x20300) + thing))


def coded(answers, yes, no, gap):
    return [{1: yes, 0: no, -1: gap}[answer] for answer in answers]


ITEMS = {
    "integer": lambda a: vector(coded(a, 1, 0, NA)),
    "logical": lambda a: vector(coded(a, 1, 0, NA), kind=10),
    "double": lambda a: vector(coded(a, 1.0, 0.0, np.nan)),
    "character": lambda a: vector(coded(a, "Sí", "No", None)),
    "factor": lambda a: vector(coded(a, 1, 2, NA), levels=["Yes", "No"], class_=["factor"]),
    "addNA": lambda a: vector(coded(a, 1, 2, 3), levels=["Yes", "No", None], class_=["factor"]),
    "haven": lambda a: vector(
        coded(a, 1.0, 2.0, 9.0),
        labels=vector([1.0, 2.0, 9.0], names=["Yes", "No", "Refused"]),
        na_range=[7.0, 9.0],
        class_=["haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"],
    ),
    "haven text": lambda a: vector(
        coded(a, "a", "b", "x"),
        labels=vector(["a", "b"], names=["Yes", "No"]),
        na_values=["x"],
        class_=["haven_labelled_spss", "haven_labelled", "vctrs_vctr", "character"],
    ),
    "foreign": lambda a: vector(
        coded(a, 1.0, 2.0, np.nan), value__labels=vector([2.0, 1.0], names=["No", "Yes"])
    ),
}


@pytest.mark.parametrize("kind", ITEMS)
def test_items_of_every_type(kind):
    data = read(rds(data_frame(ITEMS[kind])))
    assert_clean(data)
    assert data.index is None


def test_background_and_row_names():
    levels, big = ["Low", "Mid", "High"], np.arange(9) + 10**17
    source = data_frame(
        ITEMS["integer"],
        ids="abcdefghi",
        level=vector([3, 1, NA] * 3, levels=levels, class_=["ordered", "factor"]),
        day=vector([19_723.0, np.nan, 0.0] * 3, class_=["Date"]),
        key=vector(big.view(float).tolist(), class_=["integer64"]),
        nested=vector([vector([1])] * 9),
    )
    with pytest.warns(FmabWarning, match="lists.*'nested'"):
        data = read(rds(source), items=NAMES)
    assert_clean(data)
    assert "".join(data.index) == "abcdefghi"
    expected = pd.Categorical(["High", "Low", None] * 3, levels, ordered=True)
    pd.testing.assert_extension_array_equal(data.background["level"].array, expected)
    assert data.background["day"].tolist()[:2] == [pd.Timestamp("2024-01-01"), pd.NaT]
    assert data.background["key"].tolist() == big.tolist()


def test_matrices_and_workspaces():
    cells = coded(ANSWERS.T.ravel().tolist(), 1, 0, NA)
    bare, named = (
        vector(cells, dim=[9, 4]),
        vector(cells, dim=[9, 4], dimnames=[ints(254), vector(NAMES)]),
    )
    assert_clean(read(rds(bare)), ["item1", "item2", "item3", "item4"])
    assert_clean(read(rds(pairs({"seed": vector([1]), "m": named}), b"RDX2\n")))
    several = pairs({"m": bare, "study": vector([data_frame(ITEMS["factor"])], names=["wave"])})
    with pytest.raises(DataError, match=r"'m', 'study\$wave'.*--sheet"):
        read(rds(several, b"RDX2\n"))
    assert_clean(read(rds(several, b"RDX2\n"), sheet="study$wave"))
    with pytest.raises(DataError, match="no data frame"):
        read(rds(vector([1, 0])))
    with pytest.raises(DataError, match="as an R file"):
        read(rds(named[:-40]))


def test_a_file_that_rdata_writes(tmp_path):
    rdata.write_rda(
        tmp_path / "a.RData", {"answers": frame().set_axis(pd.Index(NAMES, object), axis=1)}
    )
    assert_clean(read(tmp_path / "a.RData"))


@pytest.mark.filterwarnings("ignore:Unknown encoding")
@pytest.mark.parametrize("name", ["dataframe", "dataframe_rownames", "dataframe_dtypes_with_na"])
def test_files_that_r_wrote(name):
    paths = sorted(rdata.TESTDATA_PATH.rglob(f"test_{name}__*"))
    assert paths
    expected = rdata.read_rds(next(path for path in paths if path.suffix == ".rds"))
    expected = expected.select_dtypes(exclude="complex")
    for path in paths:
        notes = Notes()
        notes.warn = notes.append  # of the complex column
        table = from_file(path, FileOptions(), notes)
        assert [column.name for column in table.columns] == list(expected)
        for column in table.columns:
            ours, theirs = pd.Series(column.original), expected[column.name]
            assert ours.isna().tolist() == theirs.isna().tolist()
            assert ours.dropna().tolist() == theirs.dropna().tolist()


def test_text_in_an_unknown_encoding():
    thing = data_frame(lambda a: vector(coded(a, 1, 0, NA)), town=vector(["??????"] * 9))
    thing = thing.replace(b"??????", "Москва".encode("cp1251"))
    with pytest.warns(FmabWarning, match="Windows-1252.*--encoding"):
        assert_clean(read(rds(thing), items=NAMES))
    assert set(read(rds(thing), items=NAMES, encoding="cp1251").background["town"]) == {"Москва"}


@pytest.mark.parametrize(
    "other",
    [
        ints(24, 3) + b"abc",
        vector([ints(0x218, 1) + b"a" + pairs({"names": vector(["x"])})] * 2),
        ints(4, 0, 250) + pairs({"x": ints(252)}) + ints(254, 254),
    ],
    ids=["raw", "named raw", "environment"],
)
def test_the_rest_of_a_workspace_is_passed_over(other):
    assert_clean(read(rds(pairs({"fit": other, "d": data_frame(ITEMS["character"])}), b"RDX2\n")))


def test_what_cannot_be_passed_over_has_a_remedy():
    workspace = pairs({"weak": ints(23), "d": data_frame(ITEMS["integer"])})
    with pytest.raises(DataError, match=r"by itself: saveRDS"):
        read(rds(workspace, b"RDX2\n"))


def test_zstd():
    plain = gzip.decompress(rds(data_frame(ITEMS["integer"])).read())
    assert_clean(read(io.BytesIO(pa.compress(plain, "zstd"))))


def test_each_distinct_string_is_parsed_once():
    parsed = r_parser.parse(gzip.decompress(rds(vector(["yes", "no", None, ""] * 50)).read()))
    assert [char.value for char in parsed.object.value] == [b"yes", b"no", None, b""] * 50
    assert len(set(map(id, parsed.object.value))) == 4


def test_statas_labels_on_the_frame():
    def from_stata(used):
        sets = [vector([1, 2], names=["No", "Yes"]), vector([1, 2], names=["Yes", "No"])]
        labels = {"val__labels": used, "label__table": vector(sets, names=["ny", "yn"])}
        return rds(data_frame(lambda a: vector(coded(a, 1, 2, NA)), attributes=labels))

    assert_clean(read(from_stata(["yn"] * 4)))
    with pytest.warns(FmabWarning, match="Columns were removed.*--yes"):
        assert_clean(read(from_stata(["ny", *["yn"] * 4]), yes=1))


@pytest.mark.parametrize("spell", [int, str])
def test_leftover_row_numbers_yield_to_an_id_column(spell):
    left, ids = [spell(i) for i in range(3, 21, 2)], list(range(101, 110))
    data = read(rds(data_frame(ITEMS["integer"], left, id=vector(ids))))
    assert (data.index.name, data.index.tolist()) == ("id", ids)
    assert read(rds(data_frame(ITEMS["integer"], left))).index.tolist() == left
