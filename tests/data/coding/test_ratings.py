"""Ratings: their codes, their words, stray values and categories that nobody chose."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fmab_jax.data import Coding, bfi, prepare_for_fit, read, read_like
from fmab_jax.errors import DataError, FmabWarning
from tests.data.support import NAMES, no_stray_warnings, rows
from tests.datasets import shared

pytestmark = no_stray_warnings
TRUTH = np.random.default_rng(0).integers(0, 5, (200, 4))
AGREEMENT = [
    "Strongly disagree",
    "Disagree",
    "Neither agree nor disagree",
    "Agree",
    "Strongly agree",
]


def ratings(values=(1, 2, 3, 4, 5), truth=TRUTH, **columns):
    return pd.DataFrame(np.array(values)[truth], columns=NAMES).assign(**columns)


def labelled(folder, source, labels):
    path = folder / "a.sav"
    pyreadstat.write_sav(source * 1.0, path, variable_value_labels=dict.fromkeys(NAMES, labels))
    return path


@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 3, 4, 5],
        [-2, -1, 0, 1, 2],
        [6, 7, 8, 9, 10],
        AGREEMENT,
        ["NEVER", "RARELY", "SOMETIMES", "OFTEN", "ALWAYS"],
        ["Not at all", "A little bit", "Moderately", "Quite a bit", "Extremely"],
        ["Poor", "Fair", "Good", "Very good", "Excellent"],
        ["1 - Zilch", "2", "3 - Middling", "4", "5 - Abundant"],
        ["(1) Zilch", "(2)", "(3)", "(4)", "(5) Abundant"],
        ["1) Zilch", "2)", "3)", "4)", "5) Abundant"],
        ["Zilch 1", "2", "3", "4", "Abundant 5"],
        ["0", "1", "2", "3", "4 or more"],
        ["Zero (1)", "Yet (2)", "X (3)", "Well (4)", "Very (5)"],
    ],
)
def test_scales_need_no_options(values, tmp_path):
    ratings(values).to_csv(tmp_path / "a.csv", index=False)
    for source in (ratings(values), ratings(values).to_numpy(), tmp_path / "a.csv"):
        data = read(source)
        assert rows(data) == TRUTH.tolist()
        assert data.patterns.dtype == np.int8
        assert data.item_types == ("ordinal",) * 4
        assert data.categories == (tuple(map(str, values)),) * 4
        assert data.coding.items[0].steps == (0, 1, 2, 3, 4)
        assert Coding.from_json(json.loads(json.dumps(data.coding.to_json()))) == data.coding
        assert rows(read_like(ratings(values).iloc[7].tolist(), data.coding)) == [TRUTH[7].tolist()]


def test_zero_to_ten():
    truth = np.random.default_rng(1).integers(0, 11, (300, 3))
    assert rows(read(truth)) == truth.tolist()


def test_words_are_never_ordered_by_the_alphabet():
    words = ["cold", "tepid", "warm", "hot", "boiling"]
    for options in ({}, {"items": NAMES}, {"item_types": "ordinal"}):
        with pytest.raises(DataError, match=r"'q1'.*order is not known.*--categories"):
            read(ratings(words), **options)
    for categories in (words, ",".join(words), dict.fromkeys(NAMES, words)):
        assert rows(read(ratings(words), categories=categories)) == TRUTH.tolist()
    ordered = ratings(words).astype(pd.CategoricalDtype(words, ordered=True))
    assert rows(read(ordered)) == TRUTH.tolist()
    nominal = read(ratings(words), item_types="nominal")
    with pytest.raises(DataError, match="no order"):
        read(nominal, item_types="ordinal")


def test_words_of_one_rung_are_not_merged():
    with pytest.raises(DataError, match="--categories"):
        read(ratings(["never", "rarely", "seldom", "often", "always"]))


def test_value_labels(tmp_path):
    data = read(labelled(tmp_path, ratings(), dict(enumerate(AGREEMENT, 1))))
    assert (rows(data), data.categories[0]) == (TRUTH.tolist(), tuple(AGREEMENT))
    backwards = labelled(tmp_path, ratings([5, 4, 3, 2, 1]), dict(enumerate(AGREEMENT[::-1], 1)))
    for new in (ratings(), ratings(AGREEMENT)):
        assert rows(read_like(new, data.coding)) == TRUTH.tolist()
    for new in (backwards, read(backwards)):
        with pytest.warns(FmabWarning, match=r"code . has the label.*to the model it means"):
            assert rows(read_like(new, data.coding)) == TRUTH.tolist()


def test_a_label_that_is_no_answer(tmp_path):
    labels = {1: "Yes, a lot", 2: "Yes, a little", 3: "Hardly", 4: "No", 5: "Don’t know"}
    path = labelled(tmp_path, ratings(), labels)
    with pytest.raises(DataError, match=r"5 \('Don’t know'\).*--missing 5"):
        read(path)
    assert rows(read(path, missing="don’t know")) == np.where(TRUTH == 4, -1, TRUTH).tolist()


@pytest.mark.parametrize("options", [{}, {"items": NAMES}, {"item_types": "partial_credit"}])
@pytest.mark.parametrize(
    ("values", "stray"),
    [
        *(([1, 2, 3, 4, 5], code) for code in (7, 9, 99, -99, -9, -1, 55, 2.5, "x")),
        *(([0, 1, 2, 3, 3], code) for code in (7, 9, -1)),
        ([-2, -1, 0, 1, 2], -9),
        (AGREEMENT, "refused"),
        (AGREEMENT, "agre"),
    ],
)
def test_a_stray_code_is_no_category(values, stray, options):
    for columns in (["q2"], NAMES):
        source = ratings(values).astype(object)
        source.loc[[5, 50, 150], columns] = stray
        with pytest.raises(DataError, match=f"{columns[0]!r}.*row 6.*--missing {stray}"):
            read(source, **options)
        data = read(source, missing=stray, **options)
        assert data.categories == read(ratings(values)).categories
        assert rows(data)[5][1] == -1


def test_a_longer_scale_in_the_file_hides_no_stray_code():
    source = ratings(**{f"r{j}": np.roll(np.arange(200) % 11, j) for j in range(6)})
    source.loc[5, "q2"] = 9
    with pytest.raises(DataError, match=r"'q2'.*--missing q2=9"):
        read(source)


@pytest.mark.parametrize("values", [[0, 1, 0, 1, 9], [0, 1, 0, 1, -1], [1, 2, 1, 2, 9]])
def test_two_answers_and_a_code_stay_yes_and_no(values):
    for source in (ratings(values), ratings(values).to_numpy()):
        with pytest.raises(DataError, match=f"yes/no item.*--missing {values[-1]}"):
            read(source)
        assert read(source, missing=values[-1]).item_types == ("binary",) * 4


def test_categories_admit_what_looks_stray():
    data = read(ratings([1, 2, 3, 4, 9]), categories=[1, 2, 3, 4, 9])
    assert (rows(data), data.coding.items[0].steps) == (TRUTH.tolist(), (0, 1, 2, 3, 4))


@pytest.mark.parametrize("values", [[1, 2, 3, 4, 5], AGREEMENT])
def test_an_unchosen_category_shifts_no_other(values):
    truth = TRUTH.copy()
    truth[truth[:, 1] == 2, 1] = 0
    data = read(ratings(values, truth))
    item = data.coding.items[1]
    assert (item.steps, item.labels) == ((0, 1, 3, 4), tuple(str(values[c]) for c in (0, 1, 3, 4)))
    assert any("Nobody chose" in note and "'q2'" in note for note in data.notes)
    for new in (ratings(values), read(ratings(values))):
        with pytest.raises(DataError, match=r"'q2' holds.*row \d+.*never saw"):
            read_like(new, data.coding)
    assert rows(read_like(data, read(ratings(values)).coding)) == truth.tolist()


def test_a_category_chosen_without_weight_returns_with_weight():
    weights = 1 * (TRUTH[:, 0] != 0)
    data = read(ratings(), weights=weights)
    assert (data.categories[0], data.coding.items[0].steps) == (tuple("2345"), (0, 1, 2, 3))
    assert [row[0] for row in rows(data)] == (TRUTH[:, 0] - 1).tolist()
    assert rows(read_like(ratings(), data.coding, weights=weights)) == rows(data)
    again = read(data, weight_type="none")
    assert (rows(again), again.coding.items) == (TRUTH.tolist(), read(ratings()).coding.items)
    assert not any("Unchosen" in note for note in again.notes)


def test_evenly_spaced_codes_and_the_limit():
    data = read(ratings([0, 25, 50, 75, 100]), item_types="partial_credit")
    assert (rows(data), data.coding.items[0].steps) == (TRUTH.tolist(), (0, 1, 2, 3, 4))
    for top in (21, 200):
        with pytest.raises(DataError, match="limit of 20 categories"):
            read(np.arange(400).reshape(2, 200).T % top, item_types="ordinal")


@pytest.mark.parametrize("values", [[1, 2, 3, 4, 5], [0, 1, 2, 3, 3]])
def test_ratings_stay_out_beside_yes_and_no(values):
    source = ratings(values, a=TRUTH[:, 0] % 2, b=TRUTH[:, 1] % 2)
    with pytest.warns(FmabWarning, match="bring in ratings.*--item-types"):
        assert read(source).item_names == ("a", "b")
    mixed = ("ordinal",) * 4 + ("binary",) * 2
    assert read(source, items=list(source)).item_types == mixed
    assert read(source, item_types=dict.fromkeys(NAMES, "ordinal")).item_types == mixed


@pytest.mark.parametrize("name", ["age", "age_band", "educ4", "education", "school_level", "kin"])
def test_background_is_never_a_rating_in_silence(name):
    with pytest.warns(FmabWarning, match=repr(name)):
        read(ratings(**{name: np.arange(200) % 5 + 1}))


def test_a_rating_with_two_answers_joins_its_scale():
    source = ratings(
        [0, 1, 2, 3, 3], q5=TRUTH[:, 0] % 2, q6=TRUTH[:, 1] % 2, q7=TRUTH[:, 2] % 2 + 2
    )
    assert read(source).item_names == tuple(source)


def test_types_change_on_a_data():
    data = read(ratings(a=TRUTH[:, 0] % 2), items=[*NAMES, "a"])
    assert read(data, item_types={"q1": "ordinal"}) is data
    credit = read(data, item_types="partial_credit")
    assert (credit.item_types, rows(credit)) == (("partial_credit",) * 5, rows(data))
    assert read(credit, item_types={"a": "binary"}).coding.items[4] == data.coding.items[4]
    for item_type, message in [("binary", "5 categories"), ("x", "one of")]:
        with pytest.raises(DataError, match=message):
            read(data, item_types=item_type)
    with pytest.raises(DataError, match="source again"):
        read(read(data, item_types="count"), item_types="ordinal")


def test_plain_coding():
    coding = Coding.plain("abc", ["ordinal", "binary", "count"], [(0, 1, 3), (), ()])
    assert [item.steps for item in coding.items] == [(0, 1, 3), (0, 1), ()]
    assert rows(read_like([2, "yes", 17], coding)) == [[2, 1, 17]]


def test_data_counted_from_one_for_a_model_counted_from_zero():
    coding = Coding.plain(NAMES, "ordinal", [range(5)] * 4)
    shifted = ratings((1, 2, 3, 4, 4))
    for new in (shifted, shifted.to_numpy(), read(shifted)):
        with pytest.warns(FmabWarning, match="coded from 0.*subtract 1"):
            read_like(new, coding)
    assert rows(read_like(ratings(range(5)), coding)) == TRUTH.tolist()
    assert read_like(shifted[:10], coding).n == 10
    assert read_like(ratings((2, 2, 3, 4, 5)), read(ratings()).coding).n == 200


def test_constant_and_copied_ratings():
    with pytest.warns(FmabWarning, match="same answer to 'q5'"):
        assert prepare_for_fit(read(ratings(q5=3))).dropped_items == ("q5",)
    with pytest.warns(FmabWarning, match="'q2' and 'q5' are exact opposites.*infinity"):
        prepare_for_fit(read(ratings(q5=5 - TRUTH[:, 1])))


@pytest.mark.parametrize(("name", "n_items"), [("science", 4), ("mplus/election", 6)])
def test_real_ratings(name, n_items):
    data = read(shared(name))
    assert data.item_types == ("ordinal",) * n_items
    assert rows(data) == (pd.read_csv(shared(name)).fillna(0) - 1).to_numpy().tolist()


def test_bfi():
    data = bfi()
    assert (data.n, data.categories) == (2800, (tuple("123456"),) * 25)
    assert data.background["gender"].value_counts().to_dict() == {"female": 1881, "male": 919}
    assert data.background["education"].isna().sum() == 223
    with pytest.warns(FmabWarning, match="'gender', 'education', 'age'"):
        assert rows(read(shared("bfi"))) == rows(data)


@pytest.mark.parametrize("kind", ["list", "labels", "categorical"])
@pytest.mark.parametrize(("lacking", "neighbour"), [(0, 1), (2, 1), (4, 3)])
def test_a_declared_category_is_scored_as_its_neighbour(kind, lacking, neighbour, tmp_path):
    truth = TRUTH.copy()
    truth[truth[:, 0] == lacking, 0] = neighbour
    source, options = ratings(truth=truth), {"categories": [1, 2, 3, 4, 5]}
    if kind == "labels":
        source, options = labelled(tmp_path, source, dict(enumerate(AGREEMENT, 1))), {}
    elif kind == "categorical":
        source, options = source.astype(pd.CategoricalDtype([1, 2, 3, 4, 5], ordered=True)), {}
    data = read(source, **options)
    assert any("nobody" in note and "neighbour" in note for note in data.notes)
    plain = read(ratings(truth=truth))
    assert (rows(data), data.coding.items[0].steps) == (rows(plain), plain.coding.items[0].steps)
    coding = Coding.from_json(json.loads(json.dumps(data.coding.to_json())))
    for new in (ratings(), read(ratings())):
        with pytest.warns(FmabWarning, match=r"'q1', nobody.*scored as its neighbour"):
            assert rows(read_like(new, coding)) == rows(plain)


def test_reversed_items_of_every_kind():
    source = ratings([1, 2, 3, 5, 6], y=TRUTH[:, 0] % 2, x=TRUTH[:, 1] + 0.5).astype(float)
    source.iloc[3, 1:] = np.nan
    turned = source.assign(q2=7 - source["q2"], y=1 - source["y"], x=-source["x"])
    expected, reverse = read(turned, items=list(source)), ["q2", "y", "x"]
    plain, data = read(source, items=list(source)), read(source, items=[*source], reverse=reverse)
    coding = Coding.from_json(json.loads(json.dumps(data.coding.to_json())))
    words = source.assign(y=source["y"].map({0: "no", 1: "yes"}))
    new = [read_like(again, coding) for again in (source, words, plain, data)]
    for found in (data, read(plain, reverse=reverse), *new):
        np.testing.assert_array_equal(rows(found), rows(expected))
        assert found.coding.items[1].steps == expected.coding.items[1].steps
    np.testing.assert_array_equal(rows(read_like(data, plain.coding)), rows(plain))
    assert read(data, reverse=reverse).coding == plain.coding
    assert "6 < 5 < 3 < 2 < 1, reversed (q2)" in coding.describe()
    with pytest.raises(DataError, match="'q1', but counts cannot be reversed"):
        read(ratings(), item_types="count", reverse="q1")
    with pytest.raises(DataError, match=r"--reverse.*'q9'"):
        read(ratings(), reverse=["q9"])


def test_two_chosen_of_three_declared_can_become_yes_and_no():
    data = read(ratings([1, 3, 1, 3, 1]), categories=[1, 2, 3])
    assert rows(read(data, item_types="binary")) == (TRUTH % 2).tolist()


def test_guessing_items_are_read_as_yes_and_no():
    source = ratings(["wrong", "right"], TRUTH % 2)
    for data in (read(source, item_types="guessing"), read(read(source), item_types="guessing")):
        assert (data.item_types, rows(data)) == (("guessing",) * 4, (TRUTH % 2).tolist())
