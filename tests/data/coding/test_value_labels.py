"""Which of two labelled codes is yes."""

import pyreadstat
import pytest

from fmab_jax.data import read
from fmab_jax.errors import FmabWarning
from tests.data.support import NAMES, assert_clean, frame, no_stray_warnings

pytestmark = no_stray_warnings


def labelled(folder, codes, labels, names=NAMES):
    by_code = dict(zip(codes, labels, strict=True))
    pyreadstat.write_sav(
        frame(*codes), folder / "a.sav", variable_value_labels=dict.fromkeys(names, by_code)
    )
    return folder / "a.sav"


@pytest.mark.parametrize("codes", [(1, 2), (2, 1), (0, 1), (1, 5)])
@pytest.mark.parametrize(
    "labels",
    [
        ("Yes, I have", "No, never"),
        ("1 Yes", "2 No"),
        ("(1) YES", "(2) NO"),
        ("Mentioned", "Not mentioned"),
        ("Smoker", "Non-smoker"),
        ("Ja, schon", "Nein, nie"),
        ("Yes", "No, never"),
    ],
)
def test_labels_are_read_as_a_person_would(codes, labels, tmp_path):
    assert_clean(read(labelled(tmp_path, codes, labels)))


def test_labels_that_are_not_understood_are_quoted(tmp_path):
    path = labelled(tmp_path, (1, 2), ("Да", "Нет"))
    with pytest.warns(FmabWarning, match="1 = 'Да' and 2 = 'Нет'.*--yes 1"):
        read(path)
    assert_clean(read(path, yes="да"))


def test_unlabelled_items_among_labelled_ones(tmp_path):
    with pytest.warns(FmabWarning, match="labelled 1 = yes, but 'q3', 'q4'.*--yes 1"):
        read(labelled(tmp_path, (1, 2), ("Yes", "No"), NAMES[:2]))
