"""The groups of flags that several commands share. Each flag is named after an API option."""

import inspect
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import click
from click.core import ParameterSource

import fmab_jax as fmab
from fmab_jax.cli import flag_values as values
from fmab_jax.cli.flag_values import Parsed, repeated

Command = Callable[..., None]
READING = (
    *("items", "item_types", "categories", "weights", "weight_type", "cluster", "strata", "yes"),
    *("reverse", "missing", "id", "long", "encoding", "separator", "header", "sheet"),
    "subpopulation",
)
FILES = (
    "FILE is a CSV or other text file, a workbook, or an SPSS, Stata, SAS, R or Parquet file. It "
    "may be compressed, or be in a zip file. Lists are separated by commas, and a flag of the "
    "form NAME=... may be repeated."
)
OUTPUT = Parsed("file", values.output)
_CHOICES: dict[str, Any] = {  # nothing, one value, or a list of several
    "multiple": True,
    "callback": lambda _, __, texts: list(texts) if len(texts) > 1 else next(iter(texts), None),
}
_COVARIANCES = click.Choice(["full", "equal", "zero"])
_POINTS = Parsed("auto|points", lambda text: text if text == "auto" else int(text))
_SAVED = Parsed("model", lambda path: fmab.load(path))
COLUMNS = {"metavar": "COLUMN,...", **repeated(lambda texts: values.words(*texts))}
_NAMED = "or NAME=ITEM,ITEM for each one. 0 gives latent classes."
_VARYING = "What differs by class: intercepts, loadings, residual-variances, or KIND=ITEM,ITEM."


def take(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove `names` from `options`, and return those that the user gave."""
    return given_options({name: options.pop(name, None) for name in names})


def given_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options that the user gave. For the prior alone, None is a choice."""
    chosen = {
        name: value for name, value in options.items() if value is not None or name == "prior"
    }
    return chosen | {"model": values.model_file(chosen["model"])} if "model" in chosen else chosen


def take_unused(function: Callable[..., Any], options: dict[str, Any]) -> list[str]:
    """Remove the `options` that neither `function` nor `read` has, and name those typed."""
    known, context = inspect.signature(function).parameters, click.get_current_context()
    unused = take(options, [name for name in options if name not in (*known, *READING)])
    return [x for x in unused if context.get_parameter_source(x) != ParameterSource.DEFAULT]


def take_reading(options: dict[str, Any]) -> dict[str, Any]:
    """`take` for the options of `read`. A value for "the other items" is given to each of them."""
    reading, factors = take(options, READING), options.get("factors")
    items = [item.strip() for item in reading["items"].split(",")] if "items" in reading else []
    if isinstance(factors, dict) and not items:
        items = [item for listed in factors.values() for item in listed]
    elif options.get("model") and not items:
        from fmab_jax.specification.request import Specification

        items = Specification.of(given_options(options)).items or []
    for name, value in reading.items():
        if isinstance(value, dict) and None in value:
            if not items:
                raise click.UsageError(
                    f"--{name.replace('_', '-')} has values both for all items and by column. "
                    "Name the items with --items, or give every value as COLUMN=VALUE."
                )
            reading[name] = dict.fromkeys(items, value.pop(None)) | value
    return reading


def apply(command: Command, *flags: Callable[[Command], Command]) -> Command:
    """Add `flags` to `command`, to be listed in this order."""
    return reduce(lambda inner, flag: flag(inner), reversed(flags), command)


def one_model(command: Command) -> Command:
    """The shape of one model."""
    return apply(
        command,
        click.option(
            "-q",
            "--factors",
            metavar="N",
            help=f"The number of traits, {_NAMED}  [default: 1]",
            **repeated(values.factors),
        ),
        click.option("-k", "--components", default=1, help="The number of latent classes."),
        click.option(
            "--covariance",
            type=_COVARIANCES,
            default="full",
            help="Of the traits within classes: free, shared, or none.",
        ),
        click.option("--varying", metavar="KIND,...", help=_VARYING, **repeated(values.varying)),
        _model,
    )


def several_models(factors: str, components: str, covariance: str, criterion: str) -> Any:
    """The models to compare. The arguments describe the command's defaults."""

    def covariances(texts: Iterable[str]) -> Any:
        found = values.one_or_more(*texts)
        for word in values.words(*texts):
            _COVARIANCES(word)
        return found

    return lambda command: apply(
        command,
        click.option(
            "-q",
            "--factors",
            metavar="LIST",
            help=f"Numbers of traits, such as 1,2 or 0-3, {_NAMED}  [default: {factors}]",
            **repeated(values.factor_choices),
        ),
        click.option(
            "-k",
            "--components",
            type=Parsed("list", values.numbers),
            help=f"Numbers of latent classes.  [default: {components}]",
        ),
        click.option(
            "--covariance",
            metavar="LIST",
            help=f"Any of full, equal and zero.  [default: {covariance}]",
            **repeated(covariances),
        ),
        click.option(
            "--varying",
            metavar="KIND,...",
            help=f"{_VARYING} Repeat it to compare choices, of which one may be none.",
            **repeated(values.varying_choices),
        ),
        click.option(
            "--criterion",
            type=click.Choice(["aic", "bic", "sabic", "caic", "icl"]),
            default=criterion,
            help="The model with the lowest is chosen.",
        ),
        click.option(
            "--rule",
            type=click.Choice(["grid", "forward"]),
            default="grid",
            help="Compare all the models, or settle the traits first.",
        ),
        _model,
    )


def _switch(name: str, meaning: str) -> Any:
    """A flag with its opposite. `select` and `report` compare the two if both are given."""
    return click.option(
        f"--{name}/--no-{name}", default=(), help=meaning, show_default=False, **_CHOICES
    )


def _model(command: Command) -> Command:
    return apply(
        command,
        click.option("--model", metavar="FILE", help="Model text, or a parameter table."),
        click.option(
            "--link",
            type=click.Choice(["logit", "probit"]),
            default="logit",
            help="For yes/no items and ratings.",
        ),
        click.option(
            "--free-loadings",
            type=Parsed("mask", values.mask),
            help="A confirmatory pattern, one group for each item: 10,10,10,01,01,01.",
        ),
        click.option("--equal-loadings", is_flag=True, help="One loading a factor (Rasch)."),
        click.option("--known-groups", metavar="COLUMN", help="Its values are the groups."),
        click.option("--within", metavar="COLUMN", help="Latent classes within its groups."),
        click.option(
            "--shape",
            type=click.Choice(["normal", "skewed"]),
            help="Of one population's traits. Repeat it to compare both.  [default: normal]",
            **_CHOICES,
        ),
        _switch("correlated-residuals", "Let continuous items covary."),
        _switch("floor", "Add a class that gives the lowest answers."),
        _switch("ceiling", "Add a class that gives the highest answers."),
        click.option("--membership-on", help="Covariates that predict the class.", **COLUMNS),
        click.option("--factors-on", help="Covariates that shift the traits.", **COLUMNS),
        click.option(
            "--items-on",
            metavar="ITEM=COLUMN,...",
            help="Covariates that act on an item directly.",
            **repeated(values.by_name),
        ),
        click.option("--start", type=_SAVED, help="A saved model, whose estimates are a start."),
        click.option("--starts", type=int, help="Starts to try.  [default: rounds of 4 to 48]"),
        click.option("--seed", default=0, help="One seed gives one result."),
        click.option("--quadrature", type=_POINTS, default="auto", help="Points per factor."),
        click.option(
            "--precision",
            type=click.Choice(["auto", "double", "single"]),
            default="auto",
            help="auto is double wherever the device has it.",
        ),
        click.option(
            "--progress/--no-progress", default=None, help="Show a bar.  [default: in a terminal]"
        ),
    )


def _prior(context: click.Context, parameter: click.Parameter, name: str) -> Any:
    from fmab_jax.model.prior import DEFAULT_PRIOR

    return None if name == "none" else DEFAULT_PRIOR


def estimator(command: Command) -> Command:
    """How point estimates are found."""
    return apply(
        command,
        click.option(
            "--prior",
            type=click.Choice(["weak", "none"]),
            default="weak",
            callback=_prior,
            help="With none, maximum likelihood.",
        ),
        click.option(
            "--method",
            type=click.Choice(["auto", "gem"]),
            default="auto",
            help="Quasi-Newton, or the paper's GEM.",
        ),
    )


def interpretation(*rotations: str, rotation: str | None = None) -> Any:
    """What is done with a fit, with any further choices of rotation."""
    choices = click.Choice(["varimax", "oblimin", "geomin", *rotations])
    return lambda command: apply(
        command,
        click.option("--bootstrap", default=0, metavar="N", help="Errors from N resamples."),
        click.option(
            "--rotation", type=choices, default=rotation, help="For several exploratory traits."
        ),
    )


def file_layout(command: Command) -> Command:
    """Reading options that also apply to new data for a saved model."""
    return apply(
        command,
        click.option(
            "--missing",
            metavar="CODE,...",
            help="Codes for no answer, such as 8,9, or by column, such as age=999.",
            **repeated(values.by_column),
        ),
        click.option("--id", metavar="COLUMN", help="The column of ids."),
        click.option("--long", metavar="PERSON,ITEM,ANSWER", help="For one answer in each row."),
        click.option("--encoding", help="Such as cp1252, where it cannot be told."),
        click.option("--separator", help="One character, tab or space."),
        click.option("--header", metavar="ROW|no", help="The row of column names, from 1."),
        click.option("--sheet", help="A workbook's sheet: its name, or its number from 1."),
    )


def weighting(command: Command) -> Command:
    """The rows' weights."""
    return apply(
        command,
        click.option("--weights", metavar="COLUMN", help="Counts or survey weights."),
        click.option(
            "--weight-type",
            type=click.Choice(["count", "survey", "none"]),
            help="Whole numbers are counts by default; none ignores a column named like weights.",
        ),
    )


def reading(command: Command) -> Command:
    """All the options of `read`."""
    return apply(
        command,
        click.option("--items", metavar="A,B,...", help="The item columns."),
        click.option(
            "--item-types",
            metavar="TYPE",
            help="binary, guessing, tick_box, ordinal, partial_credit, nominal, continuous or "
            "count; or ITEM=TYPE.",
            **repeated(values.by_column),
        ),
        click.option(
            "--categories",
            metavar="LOW,...,HIGH",
            help="The answers in their order; or ITEM=LOW,...,HIGH.",
            **repeated(values.by_column),
        ),
        click.option(
            "--yes",
            type=Parsed("values", values.one_or_more),
            help="The value that means yes, or one for each item.",
        ),
        click.option(
            "--reverse",
            metavar="ITEM,...",
            help="Items to score the other way round.",
            **repeated(lambda texts: values.words(*texts)),
        ),
        weighting,
        click.option("--cluster", metavar="COLUMN", help="A survey's clusters."),
        click.option("--strata", metavar="COLUMN", help="A survey's strata."),
        click.option("--subpopulation", metavar="COLUMN", help="Yes in the rows to analyse."),
        file_layout,
    )
