"""`Selection`: the table of the models that were compared, and how it prints."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fmab_jax.display import Displayed, Section, number
from fmab_jax.phrases import plural
from fmab_jax.results.criteria import CRITERIA
from fmab_jax.results.result import Fit
from fmab_jax.selection.model_names import MEANINGS, USUAL_OPTIONS

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
CHOICES = ("model", "covariance", "varying")
ROUGH = "rough"  # the status of a model that the report left unfinished
_COLUMNS = {  # each column's heading in the summary, and its decimals if it holds numbers
    "factors": ("q", 0),
    "components": ("k", 0),
    **{name: (name, None) for name in (*CHOICES, *USUAL_OPTIONS)},
    "log_likelihood": ("logL", 2),
    "parameters": ("par", 0),
    "scaling_correction": ("scaling", 2),
    "effective_parameters": ("effective", 1),
    **{name: (name.upper(), 1) for name in CRITERIA},
    "conventional_bic": ("conventional BIC", 1),
    "entropy": ("entropy", 2),
    "smallest_group": ("smallest", 2),
    "fewest_assigned": ("assigned", 0),
    "largest_residual": ("residual", 1),
    "lmr_p": ("LMR p", 3),
    "bootstrap_p": ("bootstrap p", 3),
}
_TERMS = {
    "q": "factors",
    "k": "components",
    "par": "free parameters",
    "smallest": "the smallest component's share",
    "assigned": "the fewest people whose most probable component is any one",
    "residual": "the largest bivariate residual",
    "found": "how many finished starts reached the optimum",
}


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Displayed):
    """The models that were compared, and the one that was chosen.

    Each row of `table` has the model's `kind` (LCA, FA, FMM-1 to FMM-4) and its `name` in `named`.
    Beside the criteria, it has the `smallest_group`'s share, the `fewest_assigned` people
    that any component has, the `largest_residual`, how many of the `finished` starts were
    `at_best`, each model's `status` and `warnings`, and whether a component has `collapsed` onto
    tied values. With a survey's weights or design, it also has the `conventional_bic`.
    """

    table: "pd.DataFrame"  # one row a model; one that failed has its reason and NaN
    best: Fit
    fits: dict[tuple[int, int], Fit]  # the best model of each (factors, components)
    criterion: str
    rule: str
    warnings: tuple[str, ...]
    models: tuple[Fit | None, ...]  # one for each row of the table
    notes: tuple[str, ...]
    _variants: tuple[str, ...] = ()  # what tells each model from others of its kind and size

    @property
    def named(self) -> dict[str, Fit]:
        """Every model that was fitted, by a name such as "LCA k=3" or "FMM-2 q=1 k=2 equal"."""
        pairs = zip(self.table["name"], self.models, strict=True)
        return {name: model for name, model in pairs if model is not None}

    def to_frame(self) -> "pd.DataFrame":
        """A copy of `table`."""
        return self.table.copy()

    def __repr__(self) -> str:
        return f"Selection({plural(len(self.table), 'model')}, best={self.best!r})"

    def _sections(self) -> list[Section]:
        sections = [self._comparison(_COLUMNS, found=True)]
        if lines := [*self.warnings, *self._warnings()]:
            sections.append(Section("Warnings (!)", lines=lines))
        return sections

    def _comparison(self, columns: Collection[str], *, found: bool = False) -> Section:
        """The table with those of `columns` that it has, and with what the starts `found`."""
        shown = {
            name: (heading, digits)
            for name, (heading, digits) in _COLUMNS.items()
            if name in columns and name in self.table and digits is not None
        }
        rows = []
        for row, model, variant in zip(
            self.table.to_dict("records"), self.models, self._variants, strict=True
        ):
            if row["components"] == 1:  # which has nothing to be told apart from
                row["entropy"] = math.nan
            marks = {"*": model is self.best, "~": row["status"] == ROUGH, "!": row["warnings"]}
            name = f"{row['kind']}, {variant}" if variant else row["kind"]
            cells = [" ".join([name, *(mark for mark, applies in marks.items() if applies)])]
            cells += [number(row[name], digits) for name, (_, digits) in shown.items()]
            if found:
                cells.append(f"{row['at_best']:.0f}/{row['finished']:.0f}" if model else "n/a")
            rows.append(cells)
        header = ["model", *(heading for heading, _ in shown.values())]
        header += ["found"] if found else []
        lines = [" ".join(self._legend(header)), *self.notes]
        return Section("Model selection", header, rows, lines)

    def _legend(self, header: Sequence[str]) -> Iterator[str]:
        how = self.criterion.upper()
        if self.rule == "forward":
            how = f"the forward rule and {how}"
        name = next(name for name, model in self.named.items() if model is self.best)
        yield (
            f"* Chosen by {how}: {plural(self.best.factors, 'factor')}, "
            f"{plural(self.best.components, 'component')} ({name})."
        )
        kinds = [f"{k}: {words}" for k, words in MEANINGS.items() if k in set(self.table["kind"])]
        yield f"{'; '.join(kinds)}."
        if any({"equal", "full"} & set(words.split(", ")) for words in self._variants):
            yield "The components' covariances are equal, or each has its own (full)."
        terms = [f"{term}: {words}" for term, words in _TERMS.items() if term in header]
        yield f"{'; '.join(terms)}."
        if {"LMR p", "bootstrap p"} & set(header):
            yield "Each p-value tests the model against the same with a component fewer."
        if "LMR p" in header:
            yield "The LMR p-value is often too small, above all for latent classes."
        if self.table["warnings"].any():
            yield "A model marked ! has a warning."
        if (self.table["status"] == ROUGH).any():
            yield (
                "A model marked ~ lay far behind after a short search, and was not taken further, "
                "so its figures are approximate."
            )

    def _warnings(self, known: Collection[str] = ()) -> list[str]:
        """Each warning that is not `known` already, once, after the models that have it."""
        names: dict[str, list[str]] = {}
        for row, model in zip(self.table.to_dict("records"), self.models, strict=True):
            messages = list(model.warnings) if model else []
            # What is left is a test's warning, or the reason why there is no fit.
            messages.append(row["warnings"].removeprefix(" ".join(messages)).strip())
            for message in filter(None, messages):
                name = row["name"] if model else f"{row['name']} ({row['status']})"
                names.setdefault(message, []).append(name)
        return [
            f"{'; '.join(models)}: {text}" for text, models in names.items() if text not in known
        ]


def table_of(rows: Sequence[Row]) -> "pd.DataFrame":
    """The frame of `rows`, with the columns that any of them has."""
    import pandas as pd

    columns = [name for name in _COLUMNS if any(name in row for row in rows)]
    columns += ["at_best", "finished", "status", "collapsed", "warnings", "kind", "name"]
    return pd.DataFrame(rows, columns=columns)
