"""A whole input, translated."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fmab_jax.specification.expressions import names_in
from fmab_jax.specification.mplus.analysis_command import Analysis, analysis_of, rotation_of
from fmab_jax.specification.mplus.cases import Cases, defined
from fmab_jax.specification.mplus.classes import Components, Membership
from fmab_jax.specification.mplus.command_options import Options
from fmab_jax.specification.mplus.language import (
    Command,
    commands_in,
    refusal,
    spelled_out,
    text_in,
)
from fmab_jax.specification.mplus.model_constraint import Constraints
from fmab_jax.specification.mplus.mplus_defaults import Defaults, covariates_of
from fmab_jax.specification.mplus.statements import Model, exploratory_factors
from fmab_jax.specification.mplus.table_rows import Printed, TableRows
from fmab_jax.specification.mplus.variable_command import Variables, column_names, variables_of
from fmab_jax.specification.rows import DEFINED, EQUAL, Row

if TYPE_CHECKING:
    import pandas as pd

THREE_STEP = ("r3step", "bch")


class Translation(NamedTuple):
    """What an input asks for, in our terms."""

    data_file: Path
    frame: "pd.DataFrame"
    reading: dict[str, Any]  # the options of `read`
    models: list[dict[str, Any]]  # the options of `fit`; TYPE = EFA has several
    rotation: str  # the method of `rotate`, for exploratory factors
    hypothesis: list[str]  # the equations of MODEL TEST
    printed: list[Printed]
    components: Components
    variables: Variables
    analysis: Analysis
    n: float  # as Mplus counts the people
    notes: list[str]


def mplus_frame(path: str | PathLike[str]) -> "pd.DataFrame":
    """Return the rows that the Mplus input at `path` analyses, as a pandas frame.

    The columns have the input's NAMES, and MISSING and DEFINE have been applied to them.
    """
    return translate(path).frame


def translate(path: str | PathLike[str]) -> Translation:
    """Read an input and its data. What cannot be translated is refused with its line."""
    path = Path(path).expanduser()
    commands = commands_in(text_in(path))
    options, define = Options(commands), [x for x in commands if x.name == "define"]
    names = column_names(options)
    new = [*defined(dict.fromkeys(names, np.empty(0)), define).values][len(names) :]
    variables = variables_of(options, names, new)
    analysis, models = analysis_of(options, variables), _by_purpose(commands)
    cases = Cases(path.parent, options, define, names, variables)
    groups = [*cases.groups.values()]
    components = Components(variables, groups)

    exploratory = analysis.exploratory
    if exploratory and (said := [x for x in commands if x.name == "model" and [*x.statements()]]):
        raise refusal(said[0].line, "TYPE = EFA takes no MODEL.")
    if len(components.cells) == 1 and (q := exploratory_factors(models[""], variables.used)):
        exploratory, models[""] = range(q, q + 1), []
    model = Model(models[""], variables, [] if analysis.mixture else groups)
    covariates = covariates_of(model, variables)
    cases.keep([name for name in variables.used if name not in covariates], covariates)
    counts = {name: len(codes) for name, codes in cases.codes.items()}
    table = TableRows(
        Defaults(model, variables, analysis, counts, components.sizes).parameters(),
        Membership(model, components, covariates, options.line("variable classes")),
        *(components, model.factors, cases.codes),
    )
    constraints = Constraints(models["constraint"], table.labels)
    hypothesis = constraints.hypothesis(models["test"])
    rows = [Row(name, DEFINED, text) for name, text in constraints.definitions.items()]
    rows += [Row(left, EQUAL, right) for left, right in constraints.restrictions]
    texts = [x for row in rows for x in (row.lhs, row.rhs)]
    texts += [side for equation in hypothesis for side in equation.split("==")]
    rows = table.rows({name for text in texts for name in names_in(text)}) + rows

    fits: list[dict[str, Any]] = [{"factors": q} for q in exploratory]
    link = {} if analysis.link == "logit" else {"link": analysis.link}
    if not fits:
        latent = {"components": components.latent} if components.latent > 1 else {}
        fits = [{"model": rows, **latent}]
    passed_over = [*options.passed_over, *(["LOOP", "PLOT"] if constraints.plotted else [])]
    rotation = rotation_of(options) if exploratory and exploratory[-1] > 1 else ""
    if rotation:
        analysis.notes.append(
            "Mplus scales the loadings otherwise, and with 2 or 3 factors its geomin has a smaller "
            "ε, so its rotated loadings can differ from these."
        )
    return Translation(
        cases.path,
        cases.frame(),
        cases.reading(),
        [model | link | {"prior": None} for model in fits],
        rotation,
        hypothesis,
        [] if exploratory else table.printed,
        *(components, variables, analysis, cases.n),
        [*cases.notes, *analysis.notes, *_left_undone(passed_over, models, variables)],
    )


def _by_purpose(commands: list[Command]) -> dict[str, list[Command]]:
    """The MODEL commands. Those that describe the model itself have no purpose in their name."""
    models: dict[str, list[Command]] = {x: [] for x in ("", "constraint", "test", "indirect")}
    for command in commands:
        if command.name == "model":
            models[spelled_out(command.qualifier, models) or ""].append(command)
    return models


def _left_undone(
    passed_over: list[str], models: dict[str, list[Command]], variables: Variables
) -> list[str]:
    notes = []
    if passed_over:
        notes.append(
            "Passed over, since they steer only Mplus's search, printing or saving: "
            f"{', '.join(dict.fromkeys(passed_over))}."
        )
    if models["indirect"]:
        notes.append(
            f"MODEL INDIRECT, on line {models['indirect'][0].line}, was not computed. Label the "
            "paths, and define their product in MODEL CONSTRAINT."
        )
    if methods := [x.upper() for x in variables.auxiliary if x and x not in THREE_STEP]:
        notes.append(f"AUXILIARY ({', '.join(methods)}) was not computed; R3STEP and BCH would be.")
    return notes
