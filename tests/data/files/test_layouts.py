"""Unusual layouts and scripts of text files and sheets, and their limits."""

import io
from itertools import product

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings, strategies as st

from fmab_jax import limits
from fmab_jax.data import bfi, read, read_like
from fmab_jax.data.files import text_files
from fmab_jax.errors import DataError, FmabWarning
from tests.data.support import (
    NAMES,
    assert_clean,
    lines,
    no_stray_warnings,
    rows,
    saved,
    spelled,
)

pytestmark = no_stray_warnings
HEADER, *BODY = lines()


def text(content):
    return io.StringIO("\n".join(content) + "\n")


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), gaps=st.floats(0, 0.4), margin=st.sampled_from(["", "  "]))
def test_fixed_and_wrapped_records_read_back(seed, gaps, margin):
    rng = np.random.default_rng(seed)
    answers = rng.choice([-1, 0, 1], (40, 7), p=[gaps, (1 - gaps) / 2, (1 - gaps) / 2])
    fixed = [margin + "".join(row) for row in spelled("1", "0", " ", answers)]
    assert rows(read(text(fixed))) == answers.tolist()
    step = rng.integers(2, 7)
    free = spelled("1.000", "0.000", "*", answers)
    wrapped = [margin + " ".join(row[j : j + step]) for row in free for j in range(0, 7, step)]
    assert rows(read(text(wrapped))) == answers.tolist()


@pytest.mark.parametrize(("period", "between"), [(2, " "), (3, " "), (4, ""), (6, " ")])
def test_records_wrapped_over_equally_long_lines(period, between):
    answers = np.array(rows(bfi()))[:150, :24] > 2
    content = [
        between.join(row) for row in spelled("1", "0", "*", answers.reshape(150 * period, -1))
    ]
    with pytest.warns(FmabWarning, match=f"cycle of {period} lines.*wrapped.*--separator"):
        read(text(content))
    assert read(text(content), separator="space" if between else "none").n == 150 * period


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), n=st.integers(10, 400), share=st.floats(0.01, 0.5))
def test_one_respondent_on_each_line_shows_no_cycle(seed, n, share):
    answers = np.random.default_rng(seed).random((n, 6)) < share
    assert read(text(map(" ".join, spelled("1", "0", "*", answers)))).n == n


@pytest.mark.parametrize("gap", ["*", "-99"])
def test_rotated_booklets_are_not_taken_for_wrapped_records(gap):
    answers = np.random.default_rng(0).integers(0, 2, (300, 6))
    answers[np.arange(300), np.arange(300) % 6] = -1
    content = map(" ".join, spelled("1", "0", gap, answers))
    assert rows(read(text(content), missing=gap)) == answers.tolist()


def test_a_table_of_patterns_is_not_taken_for_wrapped_records():
    content = [
        " ".join([*row, str(7 * i % 11 + 3)]) for i, row in enumerate(product("01", repeat=7))
    ]
    assert read(text(content), weights=7).n_rows == 128


@pytest.mark.parametrize("field", ["{:03}", "{:3}", "10{}", "{}.0"])
def test_fixed_format_with_a_longer_field(field):
    content = [field.format(i + 1) + line for i, line in enumerate(lines("", gap=" ")[1:])]
    with pytest.raises(DataError, match=r"fixed format.*--separator none"):
        read(text(content))
    assert_clean(read(text(content), separator="none", items=[-4, -3, -2, -1]), names=None)


def test_fixed_format_with_lines_cut_short():
    with pytest.raises(DataError, match="fixed format"):
        read(text(line.rstrip() for line in lines("", gap=" ")[1:]))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1253", "Ερώτηση1,Ερώτηση2,Ερώτηση3,Ερώτηση4"),
        ("cp1251", "Страх,Боль,Тревога,Сон"),
        ("cp932", "テスト,アンケート,コーヒー,ゲーム"),
        ("cp1250", "płacz,lęk,złość,ból głowy"),
        ("cp1255", "שאלה1,שאלה2,שאלה3,שאלה4"),
    ],
)
def test_other_scripts_draw_a_warning(tmp_path, encoding, names):
    path = saved(tmp_path, "\n".join([names, *BODY]).encode(encoding))
    with pytest.warns(FmabWarning, match="--encoding"):
        assert_clean(read(path), names=None)
    assert_clean(read(path, encoding=encoding), names.split(","))


@pytest.mark.parametrize(
    "names", ["où,à,¿Qué?,größe", "informação,nº,l’été,päivää", "€,m²,“sí”,år"]
)
def test_western_text_draws_none(names):
    content = "\n".join([names, *BODY]).encode("cp1252")
    assert_clean(read(io.BytesIO(content)), names.split(","))


@pytest.mark.parametrize(
    ("encoding", "yes", "no"),
    [("gbk", "是", "否"), ("cp932", "はい", "いいえ"), ("cp1251", "Да", "Нет")],
)
def test_answers_in_other_scripts(encoding, yes, no):
    content = "\n".join(lines(",", yes, no)).encode(encoding)
    with pytest.warns(FmabWarning, match="--encoding"):
        assert_clean(read(io.BytesIO(content), yes=yes))


def test_a_refusal_names_a_guessed_encoding():
    names = ["ağrı", "şok", "q3", "q4"]
    content = "\n".join([",".join(names), *BODY]).encode("cp1254")
    coding = read(io.BytesIO(content), items=names, encoding="cp1254").coding
    with pytest.raises(DataError, match=r"'ağrı'.*Windows-1252.*--encoding"):
        read(io.BytesIO(content), items=names)
    with pytest.raises(DataError, match=r"'ağrı'.*Windows-1252.*--encoding"):
        read_like(io.BytesIO(content), coding)
    with pytest.raises(DataError) as refusal:
        read(io.BytesIO(content), items=["absent"], encoding="cp1254")
    assert "encoding" not in str(refusal.value)


def test_units_above_background_alone():
    body = [f"{line},{20 + i},Rome" for i, line in enumerate(BODY)]
    with pytest.warns(FmabWarning, match="under the column names"):
        data = read(text([HEADER + ",age,town", ",,,,years,", *body]), items=NAMES)
    assert_clean(data)
    assert data.background["age"].tolist() == list(range(20, 29))
    for person in (",,,,19,", ",,,,,Oslo"):
        assert read(text([HEADER + ",age,town", person, *body]), items=NAMES).n_rows == 10


def test_an_empty_row_among_ids_is_nobody():
    body = [f"{i},{line}" for i, line in enumerate(BODY)]
    data = read(text(["id," + HEADER, ",,,,", *body[:2], ",,,,", *body[2:]]))
    assert_clean(data)
    assert data.index.tolist() == list(range(9))


@pytest.mark.parametrize("end", ["", "\n"])
def test_text_one_row_past_the_limit_is_not_parsed(monkeypatch, end):
    content = "\n".join(["A title", *lines()]) + end
    monkeypatch.setattr(limits, "MAX_ANSWERS", 36)
    assert_clean(read(io.StringIO(content)))
    monkeypatch.setattr(limits, "MAX_ANSWERS", 35)
    monkeypatch.setattr(text_files, "_columns", None)
    with pytest.raises(DataError, match="9 rows of 4 columns"):
        read(io.StringIO(content))


def test_a_sheet_too_large_to_open(tmp_path):
    book = openpyxl.Workbook()
    answers, notes = book.active, book.create_sheet("Notes")
    for row in [NAMES, *spelled()]:
        answers.append(row)
    notes["A1"], notes["ZZ1048576"] = "notes", "x"
    book.save(path := tmp_path / "a.xlsx")
    with pytest.warns(FmabWarning, match="Passed over 'Notes'"):
        assert_clean(read(path))
    with pytest.raises(DataError, match=r"'Notes'.*100,?000,?000.*--sheet"):
        read(path, sheet="Notes")
    answers.delete_rows(2, 9)
    book.save(path)
    with pytest.raises(DataError, match="'Notes'"):
        read(path)


GRADES = np.random.default_rng(0).integers(0, 3, (30, 4))
SCALES = [["Never", "Sometimes", "Always"], ["3", "4", "5"], ["2.5", "3.25", "4.75"]]


@pytest.mark.parametrize("scale", SCALES)
def test_wording_above_ratings_and_numbers(scale):
    body = [",".join(row) for row in np.array(scale)[GRADES]]
    wording = ["I am sad,I am tired,I sleep badly,I worry", "QID1,QID2,QID3,QID4"]
    with pytest.warns(FmabWarning, match="2 rows of text under the column names"):
        assert rows(read(text([HEADER, *wording, *body]))) == rows(read(text([HEADER, *body])))


def test_a_first_respondent_with_a_rare_rating_is_kept():
    body = [",".join(row) for row in np.array(SCALES[0])[GRADES]]
    assert read(text([HEADER, "Often,Often,Often,Often", *body])).n == 31


def test_numbers_above_ratings_may_be_names():
    content = ["1,2,3,4", *(",".join(row) for row in np.array(SCALES[1])[GRADES])]
    with pytest.warns(FmabWarning, match="no header.*--header"):
        read(text(content))
    assert rows(read(text(content), header=1)) == GRADES.tolist()


@pytest.mark.parametrize("scale", SCALES)
def test_the_sheet_with_ratings_or_numbers_is_found(tmp_path, scale):
    book = openpyxl.Workbook()
    for row in [["code", "meaning"], [1, "woman"], [2, "man"]]:
        book.active.append(row)
    sheet = book.create_sheet("Wave 1")
    for row in [NAMES, *np.array(scale)[GRADES].tolist()]:
        sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    assert rows(read(path)) == rows(read(path, sheet="Wave 1"))
    sheet = book.create_sheet("Wave 2")
    for row in [NAMES, *spelled()]:
        sheet.append(row)
    book.save(path)
    with pytest.warns(FmabWarning, match="'Wave 1' may hold answers too"):
        assert_clean(read(path))


def test_a_sheet_in_long_form_comes_before_a_sheet_of_numbers(tmp_path):
    book = openpyxl.Workbook()
    for row in [["age", "height"], [34, 171], [51, 165]]:
        book.active.append(row)
    sheet = book.create_sheet("Answers")
    sheet.append(long := ["who", "question", "answer"])
    for (i, row), j in product(enumerate(spelled()), range(4)):
        sheet.append([f"p{i}", NAMES[j], row[j]])
    book.save(path := tmp_path / "a.xlsx")
    with pytest.warns(FmabWarning, match="Read the sheet 'Answers'"):
        assert_clean(read(path, long=long))
