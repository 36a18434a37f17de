"""The groups of flags that several commands share. Each flag is named after an API option."""

import re
from collections.abc import Callable, Iterable
from functools import reduce
from pathlib import Path
from typing import Any

import click

Command = Callable[..., None]
READING = (
    *("items", "weights", "weight_type", "yes", "missing", "id", "long"),
    *("encoding", "separator", "header", "sheet"),
)


class Parsed(click.ParamType):
    """A flag's value, as a function of its text that raises ValueError on bad text."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self.parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _numbers(text: str) -> list[int]:
    parts = [re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", part) for part in re.split("[, ]+", text)]
    if not all(parts):
        raise ValueError(f"{text!r} is not a list such as 1,2 or 1-3.")
    return [n for part in parts if part for n in range(int(part[1]), int(part[2] or part[1]) + 1)]


def _values(text: str) -> Any:
    values = [value.strip() for value in text.split(",")]
    return values if len(values) > 1 else values[0]


def _mask(text: str) -> list[list[int]]:
    rows = re.split(r"[,\s]+", text.strip())
    if not all(re.fullmatch("[01]+", row) and len(row) == len(rows[0]) for row in rows):
        raise ValueError("give one group of 0 and 1 for each item, such as 10,10,10,01,01,01.")
    return [[int(digit) for digit in row] for row in rows]


def _output(text: str) -> str:
    """Catch a mistyped folder before the long work, not after it."""
    path = Path(text).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"cannot write {text!r}: name a file in a folder that exists.")
    return str(path)


def _prior(context: click.Context, parameter: click.Parameter, name: str) -> Any:
    from fmab_jax.core.prior import DEFAULT_PRIOR

    return None if name == "none" else DEFAULT_PRIOR


NUMBERS, VALUES = Parsed("list", _numbers), Parsed("values", _values)
OUTPUT = Parsed("file", _output)
_POINTS = Parsed("auto|points", lambda text: text if text == "auto" else int(text))


def take(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove `names` from `options`, and return those that the user gave."""
    taken = {name: options.pop(name, None) for name in names}
    return {name: value for name, value in taken.items() if value is not None}


def apply(command: Command, *flags: Callable[[Command], Command]) -> Command:
    """Add `flags` to `command`, to be listed in this order."""
    return reduce(lambda inner, flag: flag(inner), reversed(flags), command)


def size(command: Command) -> Command:
    """The size of one model."""
    return apply(
        command,
        click.option("-q", "--factors", default=1, help="The number of traits."),
        click.option("-k", "--components", default=1, help="The number of groups."),
    )


def model(command: Command) -> Command:
    """The options that fitting and sampling have in common."""
    return apply(
        command,
        click.option("--covariance", type=click.Choice(["full", "equal", "zero"]), default="full"),
        click.option("--link", type=click.Choice(["logit", "probit"]), default="logit"),
        click.option(
            "--free-loadings",
            type=Parsed("mask", _mask),
            help="A confirmatory pattern, one group for each item: 10,10,10,01,01,01.",
        ),
        click.option("--starts", type=int, help="Starts to try.  [default: 24; 4 if k = 1]"),
        click.option("--seed", default=0),
        click.option("--quadrature", type=_POINTS, default="auto", help="Points per factor."),
        click.option(
            "--precision", type=click.Choice(["auto", "double", "single"]), default="auto"
        ),
        click.option("--progress/--no-progress", default=None, help="[default: in a terminal]"),
    )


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
        click.option("--method", type=click.Choice(["auto", "gem"]), default="auto"),
    )


def interpretation(command: Command) -> Command:
    """What is done with a fit."""
    return apply(
        command,
        click.option("--bootstrap", default=0, metavar="N", help="Errors from N resamples."),
        click.option("--rotation", type=click.Choice(["varimax", "oblimin"])),
    )


def file_layout(command: Command) -> Command:
    """Reading options that also apply to new data for a saved model."""
    return apply(
        command,
        click.option("--missing", type=VALUES, help="Codes for no answer, such as 8,9."),
        click.option("--id", metavar="COLUMN", help="The column of ids."),
        click.option("--long", metavar="PERSON,ITEM,ANSWER", help="For one answer in each row."),
        click.option("--encoding", help="Such as cp1252, where it cannot be told."),
        click.option("--separator", help="One character, tab or space."),
        click.option("--header", metavar="ROW|no", help="The row of column names, from 1."),
        click.option("--sheet", help="A workbook's sheet: its name, or its number from 1."),
    )


def reading(command: Command) -> Command:
    """All the options of `read`."""
    return apply(
        command,
        click.option("--items", metavar="A,B,...", help="The item columns."),
        click.option("--weights", metavar="COLUMN", help="Counts or survey weights."),
        click.option("--weight-type", type=click.Choice(["count", "survey", "none"])),
        click.option("--yes", type=VALUES, help="The value that means yes, or one for each item."),
        file_layout,
    )
