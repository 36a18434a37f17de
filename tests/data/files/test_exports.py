"""Survey platforms' exports open as they are."""

import csv
import io
import pickle

import numpy as np
import openpyxl
import pytest

from fmab_jax.data import Coding, read, read_like, with_covariates
from fmab_jax.data.files.exports import platform_records
from fmab_jax.data.files.table import Column
from tests.data.files import exports
from tests.data.support import no_stray_warnings, rows

pytestmark = no_stray_warnings
SCALE = next(iter(exports.SCALES))


def as_text(table, encoding="utf-8-sig", **dialect):
    csv.writer(out := io.StringIO(), **dialect).writerows(table)
    return io.BytesIO(out.getvalue().encode(encoding))


def as_tabs_in_utf16(table):
    return as_text(table, "utf-16", delimiter="\t")


def as_workbook(table):
    book = openpyxl.Workbook()
    for row in table:
        book.active.append(row)
    book.save(out := io.BytesIO())
    return io.BytesIO(out.getvalue())


@pytest.mark.parametrize("saved", [as_text, as_tabs_in_utf16, as_workbook])
@pytest.mark.parametrize("scale", exports.SCALES)
@pytest.mark.parametrize("platform", exports.PLATFORMS)
def test_an_export_opens_as_it_is(platform, scale, saved):
    table, items = platform(scale)
    data = read(saved(table))
    assert (list(data.item_names), rows(data)) == (items, exports.SCALES[scale][0].tolist())


def test_a_record_is_background_unless_it_is_named():
    table, items = exports.qualtrics("0/1")
    assert read(as_text(table)).background["Finished"].tolist() == exports.LAST_WAS_ABANDONED
    data = read(as_text(table), item_types={"Status": "binary"}, items=["Status", *items])
    assert data.item_names[0] == "Status"


@pytest.mark.parametrize("names", [["status", "progress", "seed"], ["id", "task_complete"]])
def test_a_platforms_words_may_name_items_elsewhere(names):
    assert not platform_records([Column.of(name, [0, 1, 2]) for name in names])


def test_a_task_that_is_complete_or_not_is_no_form():
    task, ids = Column.of("task_complete", [0, 1]), Column.of("record_id", [7, 8])
    assert task not in platform_records([ids, task])


@pytest.mark.parametrize("header", [1, 2, 3])
def test_any_row_of_qualtrics_heading_can_give_the_names(header):
    table, _ = exports.qualtrics("numbers")
    data = read(as_text(table), header=header, items=slice(-4, None))
    assert rows(data) == exports.RATINGS.tolist()
    assert data.item_names[0] == " ".join(table[header - 1][-4].split())


@pytest.mark.parametrize(
    ("platform", "kept"),
    [(exports.qualtrics, [0]), (exports.qualtrics, [0, 2]), (exports.surveymonkey, [0])],
)
def test_a_heading_that_was_tidied_by_hand_costs_no_respondent(platform, kept):
    table, _ = platform("numbers")
    heading, body = [table[i] for i in kept], table[-exports.N :]
    assert rows(read(as_text(heading + body), items=slice(-4, None))) == exports.RATINGS.tolist()


@pytest.mark.parametrize("platform", [exports.qualtrics, exports.surveymonkey])
def test_empty_lines_and_a_title_around_the_heading(platform):
    table, items = platform("numbers")
    spaced = [["Spring survey"], *(line for row in table for line in ([], row))]
    assert rows(read(as_text(spaced), items=items)) == exports.RATINGS.tolist()


def test_parts_that_two_questions_share_are_named_after_both():
    table, _ = exports.surveymonkey("numbers")
    table[0][-4:], table[1][-4:] = ["Then", "", "Now", ""], ["Calm", "Tired", "Calm", "Sad"]
    names = read(as_text(table), items=slice(-4, None)).item_names
    assert names == ("Then - Calm", "Tired", "Now - Calm", "Sad")


def test_items_keep_the_wording_of_the_heading():
    table, items = exports.surveymonkey(SCALE)
    coding = read(as_text(table)).coding
    assert coding.wording_of(items[1]) == f"{exports.QUESTION} - {items[1]}"
    assert coding.wording_of(items[3]) == ""  # its name says it all
    table, items = exports.qualtrics(SCALE)
    data = read(as_text(table))
    assert data.coding.wording == tuple(f"{exports.QUESTION} - {x}" for x in exports.STATEMENTS)
    assert read(data, items=items[::-1]).coding.wording == data.coding.wording[::-1]
    assert Coding.from_json(data.coding.to_json()).wording == data.coding.wording


def test_names_from_the_first_row_alone_still_find_their_columns():
    table, _ = exports.surveymonkey(SCALE)
    former = [exports.QUESTION, "column11", "column12", "I was content"]
    new, old = read(as_text(table)), read(as_text(table), items=former)
    assert (old.item_names, rows(old)) == (tuple(former), rows(new))
    saved = Coding.from_json(old.coding.to_json())
    assert rows(read_like(as_text(table), saved)) == rows(read_like(new, saved)) == rows(new)
    assert read(new, items=former[1:3]).item_names == new.item_names[1:3]


def test_the_background_answers_to_names_from_the_first_row_alone():
    table, items = exports.surveymonkey("numbers")
    data = read(as_text(table), items=["I was content"])
    background, second = data.background, (exports.RATINGS[:, 1] + 1).tolist()
    assert list(background)[-3:] == items[:3] and "column11" in background
    assert background["column11"].tolist() == background[items[1]].tolist() == second
    assert list(background[[exports.QUESTION, "column12"]]) == [exports.QUESTION, "column12"]
    assert pickle.loads(pickle.dumps(background))[:5].loc[:, "column11"].tolist() == second[:5]
    assert background.groupby("column11").size().tolist() == np.bincount(second)[1:].tolist()
    data = with_covariates(data, ["column11"])
    assert data.covariates[data.row_pattern, 0].tolist() == second
    with pytest.raises(KeyError, match="column99"):
        background["column99"]


def test_names_from_the_second_row_alone_still_find_their_columns():
    table, items = exports.surveymonkey("numbers")
    former = [*items[:3], "Response"]
    old = read(as_text(table), items=former, id="row")
    assert (old.item_names, rows(old)) == (tuple(former), exports.RATINGS.tolist())
    assert rows(read_like(as_text(table), Coding.from_json(old.coding.to_json()))) == rows(old)
    background = read(as_text(table), items=items[:3]).background
    assert background["column3"].tolist() == exports.TIMES
    assert background["Response"].tolist() == (exports.RATINGS[:, 3] + 1).tolist()
