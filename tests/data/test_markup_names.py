"""A name that looks like markup is a name; a page of markup is not a table."""

import pytest

import fmab_jax as fmab


def test_a_first_name_may_look_like_a_tag(tmp_path):
    (tmp_path / "a.csv").write_text("<b>q1</b>,q2,q3\n0,1,1\n1,0,1\n1,1,0\n")
    assert fmab.read(tmp_path / "a.csv").item_names == ("<b>q1</b>", "q2", "q3")


@pytest.mark.parametrize("text", ["<html>\n<td>1</td>\n</html>", "<?xml ?><a/>", "<table></table>"])
def test_markup_is_refused(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(fmab.DataError, match="HTML"):
        fmab.read(tmp_path / "a.csv")
