import csv
import io
import shutil
import subprocess
from functools import partial
from pathlib import Path

import docx
import pytest
from openpyxl import load_workbook
from python_calamine import CalamineWorkbook

from fmab_jax.display import Section, as_html, as_text
from fmab_jax.reporting.journal_tables import journal_tables, page_shares
from fmab_jax.reporting.report_files import table_files

ROWS = [["=1+1", "-0.250", "1,200", "007"], ["3", "n/a", "5", "#REF!\x07"], ["@a", "", "0", "-2+3"]]
SECTIONS = [
    Section("Prose", lines=["No table."]),
    Section("=Effects: a/b [Λμ]", ["", "+north", "n", "category"], ROWS, ["=note"]),
]


def test_a_workbook_holds_numbers_and_text_but_no_formula():
    (content,) = table_files(SECTIONS, Path("t.xlsx")).values()
    (sheet,) = load_workbook(io.BytesIO(content))
    assert list(sheet.values)[:5] == [
        ("=Effects: a/b [Λμ]", None, None, None),
        (None, "+north", "n", "category"),
        ("=1+1", -0.25, 1200, "007"),
        ("3", None, 5, "#REF! "),
        ("@a", None, 0, "-2+3"),
    ]
    assert {cell.data_type for row in sheet for cell in row} == {"s", "n"}
    assert sheet["B3"].number_format == "0.000" and sheet["A7"].value == "=note"


def test_csv_files_guard_text_and_keep_negative_numbers():
    ((path, content),) = table_files(SECTIONS, Path("t")).items()
    assert path == Path("t/01-Effects-a-b.csv")
    header, first, _, last = csv.reader(io.StringIO(content))
    assert header == ["", "'+north", "n", "category"]
    assert (first, last) == (["'=1+1", "-0.250", "1200", "007"], ["'@a", "", "0", "'-2+3"])


def test_names_reach_a_spreadsheet_as_they_are():
    names = ["Q_x0031_", "a_x000D__x000a_", "Łódź"]
    sections = [Section("Items", ["item"], [[name] for name in names])]
    (content,) = table_files(sections, Path("t.xlsx")).values()
    sheet = CalamineWorkbook.from_filelike(io.BytesIO(content)).get_sheet_by_index(0)
    assert [row[0] for row in sheet.to_python()[2:]] == names
    (content,) = table_files(sections, Path("t")).values()
    assert content.split() == ["\ufeffitem", *names]


ESTIMATES = Section(
    "Loadings of 100% & more",
    ["", "estimate", "p", "2.5 %", "97.5 %"],
    [
        [r"[a] \textbf{b} $x_1^2$ #3 ~ -- <i>", "-0.250", "0.0004", "-0.500", "0.000"],
        ["*Łódź χ² Доход\x07", "n/a", "0.0312", "n/a", "n/a"],
    ],
    ["{note}"],
)


def test_word_has_the_cells_as_a_journal_prints_them():
    (content,) = table_files([SECTIONS[0], ESTIMATES], Path("t.docx"), "We <did> it.").values()
    document = docx.Document(io.BytesIO(content))
    assert [paragraph.text for paragraph in document.paragraphs] == [
        *("Method", "We <did> it.", "Table 1", ESTIMATES.title, "Note. {note}")
    ]
    assert [[cell.text for cell in row.cells] for row in document.tables[0].rows] == [
        ["", "estimate", "p", "95% CI"],
        [ESTIMATES.rows[0][0], "−0.250", "< .001", "[−0.500, 0.000]"],
        ["*Łódź χ² Доход ", "—", ".031", "—"],
    ]


def test_a_p_value_prints_as_a_bound_but_a_loading_on_a_factor_named_p_does_not():
    tests = Section("", ["", "p", "LMR p", "RMSEA"], [["a", "0.0000", "0.000", "0.0000"]])
    loadings = Section("", ["", "p"], [["a", "0.000"]])
    assert as_text([tests]).endswith("a  < 0.0001  < 0.001  0.0000")
    assert "<td>&lt; 0.0001</td>" in as_html([tests]) and "<" not in as_text([loadings])
    assert next(journal_tables([loadings])).blocks[0][1].cells == ["0.000"]
    assert "a,0.0000,0.000," in table_files([tests], Path("t")).popitem()[1]


def test_html_sets_functions_as_code_and_leaves_the_users_backticks():
    note, wording = Section("", lines=["`fit` `<a b>`"]), Section("", lines=["`a`"], kind="data")
    assert "<p><code>fit</code> `&lt;a b&gt;`</p><p>`a`</p>" in as_html([note, wording])


def test_a_small_table_stays_narrow_and_a_heading_gets_its_minus_sign():
    (table,) = journal_tables([Section("", ["", "-1"], [["F1", "2.40"]])])
    assert table.blocks[0][1].heading == "−1" and sum(page_shares(table.blocks[0])) < 0.25


def test_a_wide_table_is_set_in_blocks_that_keep_every_column():
    wide = Section("Wide", ["item", *map(str, range(30))], [["a", *["-10.000"] * 30]])
    more = Section("Wide, continued", ["item", "30"], [["a", "1.000"]])
    (table,) = journal_tables([wide, more])
    assert len(table.blocks) > 1 and all(block[0].cells == ["a"] for block in table.blocks)
    assert [column.heading for block in table.blocks for column in block[1:]] == [
        *map(str, range(31))
    ]


def test_latex_prints_names_and_runs_none_of_them(tmp_path):
    (source,) = table_files([ESTIMATES], Path("t.tex"), "We did 5% of it.").values()
    assert r"\textbf" not in source and r"100\% \& more" in source
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex or pdftotext is not on PATH")
    (tmp_path / "t.tex").write_text(source, "utf-8")
    run = partial(subprocess.run, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    run(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"])
    text = run(["pdftotext", "-layout", "t.pdf", "-"]).stdout.decode()
    for words in (r"[a] \textbf{b} $x_1^2$ #3 ~ -- <i>", "5% of it", "{note}", "[U+0414]"):
        assert words in text
