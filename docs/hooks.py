"""What MkDocs needs to build a site from pages that also read well in the repository."""

import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

import fmab_jax

ROOT = Path(__file__).parents[1]
BESIDE_THE_PAGES = ("LICENSE", "NOTICE", "models/*.*", "notebooks/*.ipynb")
DESCRIBED = [name for name in fmab_jax.__all__ if name != "plots"]
NAME = re.compile(
    r"""(?sx) ```.*?``` | <div\ class="output">.*?</div>  # code and its output
    | \[`(?P<listed>\w+)`\]\(api\.md\) | \[[^][]*\]\(  # links
    | `(?:fmab\.)?(?P<name>\w+)` | `[^`]*`"""
)
# What public functions return. Their fields are public, though their own names are not.
RESULTS = (
    "uncertainty.resampling.Bootstrap",
    "selection.comparison.Comparison",
    "diagnostics.dif.Dif",
    "interpretation.three_step_results.DistalOutcomes",
    "estimation.gem.traced_gem.GemResult",
    "diagnostics.goodness.GoodnessOfFit",
    "selection.invariance.Invariance",
    "diagnostics.item_fit.ItemFit",
    "selection.comparison.LmrTest",
    "diagnostics.local_dependence.LocalDependence",
    "interpretation.three_step_results.MembershipCovariates",
    "diagnostics.modification_indices.ModificationIndices",
    "diagnostics.person_fit.PersonFit",
    "bayes.predictive.PredictiveCheck",
    "selection.bootstrap_lrt.RatioTest",
    "interpretation.reliability.Reliability",
    "reporting.report_files.ReportFiles",
    "selection.selection_table.Selection",
    "model.simulation.Simulation",
    "results.record.Starts",
    "diagnostics.wald.WaldTest",
)


def on_files(files: Files, config: Any) -> Files:
    """Make the README the home page, each notebook a page, and bring in what they link to."""
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for pattern in BESIDE_THE_PAGES:
        for path in ROOT.glob(pattern):
            name = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, name, abs_src_path=str(path)))
    for path in ROOT.glob("notebooks/*.ipynb"):
        page = "\n\n".join(_notebook_blocks(path))
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """On the site docs/ is the root, and the list of names goes on with their docstrings."""
    markdown = _with_linked_names(markdown)
    if page.file.src_uri.startswith("notebooks/"):
        return markdown.replace("](../docs/", "](../")
    markdown = re.sub(r"\]\((docs|\.\.)/", "](", markdown).replace(".ipynb)", ".md)")
    return markdown + _reference() if page.file.src_uri == "api.md" else markdown


def _with_linked_names(markdown: str) -> str:
    """Link each public name in the text to its description, but leave code and other links."""

    def linked(match: re.Match[str]) -> str:
        name = match["name"] or match["listed"]
        if name not in DESCRIBED or match[0] == "`log_likelihood`":  # which is mostly a field
            return match[0]
        return f"[{match[0].removesuffix('(api.md)').strip('[]')}][fmab_jax.{name}]"

    return NAME.sub(linked, markdown)


def _notebook_blocks(path: Path) -> Iterator[str]:
    """A notebook's cells and the outputs that it holds, as Markdown."""
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
        for output in cell.get("outputs", ()):
            forms = {kind: "".join(text) for kind, text in output.get("data", {}).items()}
            if "image/png" in forms:
                yield f"![The resulting plot](data:image/png;base64,{forms['image/png']})"
            elif "text/html" in forms:  # the theme styles only the tables that have no class
                html = re.sub(r"(?s)<style.*?</style>", "", forms["text/html"])
                yield f'<div class="output">{re.sub("<table[^>]*>", "<table>", html)}</div>'
            else:
                yield f"```text\n{forms.get('text/plain') or ''.join(output['text'])}\n```"
    yield f"[Download this page as a notebook]({path.name})."


def _reference() -> str:
    sections = {
        "Functions": [name for name in DESCRIBED if name.islower()],
        "Plots": [f"reporting.plots.{name}" for name in fmab_jax.plots.__all__],
        "Classes": [name for name in DESCRIBED if not name.islower()],
        "Results": RESULTS,
    }
    return "".join(
        f"\n## {title}\n" + "".join(f"\n::: fmab_jax.{path}\n" for path in paths)
        for title, paths in sections.items()
    )


class FieldComments(griffe.Extension):
    """Show the comment at the end of a field's line as its description."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, agent: Any, **_: Any) -> None:
        comment = re.search(r"  # (?!noqa|type:)(.+)", agent.code.splitlines()[attr.endlineno - 1])
        if comment and attr.docstring is None:
            attr.docstring = griffe.Docstring(comment[1], parent=attr)


class DefaultValues(griffe.Extension):
    """Show the value of a public function's default, where the source has a constant's name."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        public = getattr(fmab_jax, func.name) if func.name in DESCRIBED else None
        if public and func.path == f"{public.__module__}.{func.name}":
            for name, parameter in inspect.signature(public).parameters.items():
                if isinstance(parameter.default, int | tuple | range):
                    func.parameters[name].default = repr(parameter.default)
