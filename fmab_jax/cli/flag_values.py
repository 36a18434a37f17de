"""The text of a flag as the value of an option. A parser raises ValueError on bad text."""

import csv
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

# In "9 = refused", "9=refused" and "<=3" the sign is part of an answer, and follows no column.
_BY_COLUMN = re.compile(r"(?![-\d.]+=).*?[^\s<>!]=(?!\s)")
_PAIR = re.compile(r'((?:"[^"]*"|.)(?:"[^"]*"|[^=])*)=(.*)', re.S)
_TABLE_HEAD = re.compile(r"\W*(\w+\W+)*lhs\W+op\W+rhs\b", re.I)


class Parsed(click.ParamType):
    """A flag's value, as a function of its text."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self.parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def repeated(parse: Callable[[Sequence[str]], Any]) -> dict[str, Any]:
    """The settings of a flag that may be given several times, and is parsed as a whole."""

    def callback(context: click.Context, parameter: click.Parameter, texts: Sequence[str]) -> Any:
        try:
            return parse(texts) if texts else None
        except ValueError as error:
            raise click.BadParameter(str(error)) from error

    return {"multiple": True, "callback": callback}


def words(*texts: str) -> list[str]:
    """Lists that are separated by commas. An entry with a comma stands in double quotes."""
    rows = csv.reader((" ".join(text.splitlines()) for text in texts), skipinitialspace=True)
    return [word.strip() for row in rows for word in row or [""]]


def one_or_more(*texts: str) -> Any:
    """`words`, or the word itself if there is only one."""
    return found if len(found := words(*texts)) > 1 else found[0]


def by_name(texts: Sequence[str]) -> dict[str, list[str]]:
    """NAME=A,B for each name; NAME,NAME=A,B gives several the same."""
    found: dict[str, list[str]] = {}
    for text in texts:
        if not (pair := _PAIR.fullmatch(text)) or not pair[2].strip():
            raise ValueError(f"{text!r} is not of the form NAME=A,B.")
        for name in words(pair[1]):
            found.setdefault(name, []).extend(words(pair[2]))
    return found


def by_column(texts: Sequence[str]) -> Any:
    """Values for all items, or a dict by column, in which None stands for the other items."""
    named = [text for text in texts if _BY_COLUMN.match(re.sub(r'"[^"]*"', "x", text))]
    common = [text for text in texts if text not in named]
    if not named:
        return one_or_more(*common)
    found: dict[str | None, Any] = {
        name: values if len(values) > 1 else values[0] for name, values in by_name(named).items()
    }
    return found | ({None: one_or_more(*common)} if common else {})


def numbers(text: str) -> list[int]:
    """1,2 or 1-3."""
    parts = [re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", part) for part in re.split("[, ]+", text)]
    if not all(parts):
        raise ValueError(f"{text!r} is not a list such as 1,2 or 1-3.")
    return [n for part in parts if part for n in range(int(part[1]), int(part[2] or part[1]) + 1)]


def factors(texts: Sequence[str]) -> Any:
    """A number of factors, or each factor's items."""
    if any("=" in text for text in texts):
        return by_name(texts)
    if not texts[-1].strip().isdecimal():
        raise ValueError(f"{texts[-1]!r} is neither a number nor of the form NAME=ITEM,ITEM.")
    return int(texts[-1])


def factor_choices(texts: Sequence[str]) -> Any:
    """Several numbers of factors, or each factor's items."""
    return by_name(texts) if any("=" in text for text in texts) else numbers(",".join(texts))


def varying(texts: Sequence[str]) -> dict[str, Any]:
    """Each kind of parameter that varies, with its items or else True."""
    found: dict[str, Any] = {}
    for part in (part for text in texts for part in text.split(";")):
        kinds = by_name([part]) if "=" in part else dict.fromkeys(words(part), True)
        found |= {kind.replace("-", "_"): items for kind, items in kinds.items() if kind != "none"}
    return found


def varying_choices(texts: Sequence[str]) -> Any:
    """One choice for each time that the flag is given."""
    return [varying([text]) for text in texts] if len(texts) > 1 else varying(texts)


def mask(text: str) -> list[list[int]]:
    """One group of digits for each item."""
    rows = re.split(r"[,\s]+", text.strip())
    if not all(re.fullmatch("[01]+", row) and len(row) == len(rows[0]) for row in rows):
        raise ValueError("give one group of 0 and 1 for each item, such as 10,10,10,01,01,01.")
    return [[int(digit) for digit in row] for row in rows]


def output(text: str) -> str:
    """Catch a mistyped or read-only folder before the long work, not after it."""
    path = Path(text).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"cannot write {text!r}: name a file in a folder that exists.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"cannot write {text!r}: you have no permission to write there.")
    return str(path)


def model_file(name: str) -> str | Path:
    """The model text in a file, or the file's path if it holds a parameter table."""
    from fmab_jax import limits
    from fmab_jax.data.files.decoding import decode
    from fmab_jax.data.notes import Notes
    from fmab_jax.specification.request import TABLE_SUFFIXES

    path = Path(name).expanduser()
    if path.suffix.lower() in TABLE_SUFFIXES:
        return path
    if not path.is_file():
        raise click.UsageError(f"--model takes a file, and there is none called {name!r}.")
    with path.open("rb") as file:
        text = decode(file.read(4 * limits.MAX_MODEL_TEXT + 1), None, Notes())
    return path if _TABLE_HEAD.match(text[:100]) else f"{text}\n"
