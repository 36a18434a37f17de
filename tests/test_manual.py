"""The manual says what the product does: its examples run, and its links and names exist."""

import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest

import fmab_jax as fmab
from fmab_jax.cli.commands import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "models" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
STUDIES = ("categories_or_dimensions", "validate_a_scale")


def text_of(page):
    return page.read_text(encoding="utf-8")


def decimals_in(text):
    return set(re.findall(r"\d+\.\d+", text))


def python_in(page):
    return "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", text_of(page)))


@pytest.mark.example
@pytest.mark.parametrize(
    "page", [*filter(python_in, PAGES)], ids=lambda page: str(page.relative_to(ROOT))
)
def test_the_examples_run(page, tmp_path):
    (tmp_path / "models").symlink_to(ROOT / "models")
    result = subprocess.run(
        [sys.executable, "-c", python_in(page)],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.example
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name
)
def test_the_notebooks_run_and_hold_their_outputs(path, tmp_path):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    (tmp_path / "models").symlink_to(ROOT / "models")
    (folder := tmp_path / "notebooks").mkdir()
    nbclient.NotebookClient(
        notebook, timeout=900, resources={"metadata": {"path": folder}}
    ).execute()
    if path.stem in STUDIES:  # each decimal in their text is one that they computed
        text = " ".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
        shown = [
            output.get("text") or output.data.get("text/html", "")
            for cell in notebook.cells
            for output in cell.get("outputs", ())
        ]
        assert decimals_in(text) - decimals_in(" ".join(shown)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_commands_exist(page):
    text = text_of(page)
    links = re.findall(r"\]\((?!http|#)([^)#]+)", re.sub(r"(?s)```.*?```", "", text))
    assert [link for link in links if not (page.parent / link).exists()] == []
    for line in re.findall(r"(?m)^fmab (\w.*)$", text):
        name, *arguments = shlex.split(line, comments=True)
        if "--start" in arguments:  # whose file is opened as the line is parsed
            arguments[arguments.index("--start") + 1] = str(ROOT / "models" / "design-q1-k2.json")
        cli.commands[name].make_context(name, arguments)


def test_the_files_and_folders_of_the_architecture_exist():
    paths = re.findall(r"`(\w[\w/]*(?:\.py|/))`", text_of(ROOT / "docs" / "architecture.md"))
    tree = [
        path for top in ("fmab_jax", "tests", "benchmarks") for path in ROOT.glob(f"{top}/**/*")
    ]
    ends = {path.as_posix() for path in {*tree, *(path.parent for path in tree)}}
    assert [p for p in paths if not any(end.endswith(f"/{p.rstrip('/')}") for end in ends)] == []


def test_the_reference_covers_every_public_name():
    reference = text_of(ROOT / "docs" / "api.md")
    assert [name for name in fmab.__all__ if f"`{name}`" not in reference] == []
    assert all(getattr(fmab, name).__doc__ for name in fmab.__all__)


def test_each_flag_has_help_or_the_name_of_an_option_in_python():
    functions = (fmab.read, fmab.fit, fmab.select, fmab.report)
    options = {name for function in functions for name in inspect.signature(function).parameters}
    flags = [flag for command in cli.commands.values() for flag in command.params]
    unexplained = {flag.name for flag in flags if isinstance(flag, click.Option) and not flag.help}
    assert unexplained - options == set()


def test_the_pages_have_the_words_that_readers_search_for():
    text = " ".join(" ".join(map(text_of, PAGES)).split())
    words = ["LCA", "LPA", "FMM", "GMM", "3PL", "DIF", "MIMIC"]
    words += ["local dependence", "sum score", "omega"]
    assert [word for word in words if not re.search(rf"(?i)\b{word}\b", text)] == []
