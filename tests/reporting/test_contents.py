import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.reporting.analysis import Analysis
from fmab_jax.reporting.contents import _data, contents
from fmab_jax.reporting.methods import _evidence
from fmab_jax.results import summary
from fmab_jax.selection.verdict import FOR_GROUPS, Answer, Contender, Verdict
from tests import family


def first_item(weights, weight_type):
    frame = pd.DataFrame({"a": [1, 0, 0, np.nan, np.nan, 1], "b": [0, 1, 0, 1, 1, 1]})
    table = _data(fmab.read(frame, weights=weights, weight_type=weight_type))[1]
    return dict(zip(table.header, table.rows[0], strict=True))


def test_survey_weights_change_the_shares_but_not_who_answered():
    row = first_item([6, 1, 1, 0.1, 0.1, 0], "survey")
    assert (row["answered"], row["missing"], row["weighted % yes"]) == ("3", "2", "75.0")


def test_a_count_stands_for_as_many_people():
    row = first_item([6, 1, 1, 2, 3, 0], "count")
    assert (row["answered"], row["missing"], row["% yes"]) == ("8", "5", "75.0")


@pytest.mark.parametrize(
    ("gap", "missing", "words"),
    [
        (FOR_GROUPS, (), "A mixture met this rule"),
        (FOR_GROUPS - 0.5, (), "No mixture met this rule"),
        (-3, (), "the best had a BIC that was 3.0 higher"),
        (FOR_GROUPS, ("more factors",), "did not try one population with more factors"),
    ],
)
def test_the_methods_say_whether_the_rule_for_groups_was_met(gap, missing, words):
    sides = [Contender(None, "", bic, False) for bic in (0, gap)]
    assert words in " ".join(_evidence(Verdict(Answer.UNDECIDED, *sides, missing)))


def test_sections_find_their_part_of_the_page_whatever_their_titles(monkeypatch):
    fit, sections = family.fitted("classes"), summary.sections

    def untitled(*arguments):
        return [section._replace(title="Warnings") for section in sections(*arguments)]

    titled = contents(Analysis(None, fit, None, None))
    assert {"Components", "Profiles"} <= {section.title for section in titled["groups"]}
    assert [section.title for section in titled["effects"]] == [
        "Effects on membership",
        "Covariates",
    ]
    monkeypatch.setattr(summary, "sections", untitled)
    for part, of_part in contents(Analysis(None, fit, None, None)).items():
        assert [section[1:] for section in of_part] == [section[1:] for section in titled[part]]
