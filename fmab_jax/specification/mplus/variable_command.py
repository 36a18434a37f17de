"""The VARIABLE command: what each column is for."""

from typing import NamedTuple

from fmab_jax import limits
from fmab_jax.specification.mplus.command_options import Options
from fmab_jax.specification.mplus.language import Tokens, refusal
from fmab_jax.specification.mplus.lists import Names, check_length, new_names

ROLES = ("idvariable", "weight", "freqweight", "cluster", "stratification")


class Groups(NamedTuple):
    """The known groups of GROUPING or KNOWNCLASS."""

    column: str
    labels: dict[float, str]  # by code, in Mplus's order; empty if the data are to tell
    class_variable: str  # empty for GROUPING
    line: int


class Variables(NamedTuple):
    """The variables of an analysis."""

    used: list[str]  # in the model
    kinds: dict[str, str]  # "categorical", "nominal" or "count"; the others are continuous
    roles: dict[str, str]  # the column of each of `ROLES` that is given
    auxiliary: dict[str, list[str]]  # by method, which is empty for those that are only saved
    classes: dict[str, int]
    groups: Groups | None


def column_names(options: Options) -> list[str]:
    """NAMES."""
    options.text("variable names")
    tokens, names = options.tokens("variable names"), dict[str, str]()
    while tokens or not names:
        if not tokens.peek().is_name:
            raise tokens.unexpected("a name")
        for name in new_names(tokens):
            if name.lower() in names:
                raise refusal(tokens.line, f"NAMES has {name!r} twice.")
            names[name.lower()] = name
        check_length(len(names), tokens.line)
        tokens.skip(",")
    return list(names.values())


def variables_of(options: Options, columns: list[str], defined: list[str]) -> Variables:
    """What VARIABLE says of the file's `columns`, and of those that DEFINE adds."""
    known = Names(columns, defined)
    roles = {}
    for role in ROLES:
        if tokens := options.tokens(f"variable {role}"):
            roles[role] = known.one(tokens.name())
            tokens.end()
    classes = _classes(options.tokens("variable classes"), known)
    groups = _groups(options, known, classes)
    auxiliary = _auxiliary(options.tokens("variable auxiliary"), known)
    if not classes and any(auxiliary):
        raise refusal(options.line("variable auxiliary"), "AUXILIARY's methods need CLASSES.")
    tokens = options.tokens("variable usevariables")
    special = {*roles.values(), *([groups.column] if groups else [])}
    if not tokens:
        special.update(*auxiliary.values())
    used = [x for x in dict.fromkeys(known.listed(tokens) or columns) if x not in special]
    tokens.end()
    if not 0 < len(used) <= limits.MAX_ITEMS:
        raise refusal(tokens.line, f"an analysis takes from 1 to {limits.MAX_ITEMS:,} variables.")
    kinds = _kinds(options, Names(used, columns, defined))
    return Variables(
        used, {x: kinds[x] for x in used if x in kinds}, roles, auxiliary, classes, groups
    )


def _kinds(options: Options, known: Names) -> dict[str, str]:
    kinds: dict[str, str] = {}
    for kind in ("categorical", "nominal", "count"):
        tokens = options.tokens(f"variable {kind}")
        while tokens:
            names = known.listed(tokens)
            if not names:
                raise tokens.unexpected("a name")
            for name in names:
                if kinds.setdefault(name, kind) != kind:
                    raise refusal(tokens.line, f"{name} is both {kinds[name]} and {kind}.")
            if tokens.skip("("):
                if (kind, (setting := tokens.take()).word) != ("count", "p"):
                    shown = f"{kind} ({setting.text})".upper()
                    raise refusal(setting.line, f"{shown} is not supported.")
                tokens.expect(")")
    return kinds


def _classes(tokens: Tokens, known: Names) -> dict[str, int]:
    classes: dict[str, int] = {}
    combinations = 1
    while tokens:
        name = tokens.name()
        if name.text in known or name.word in map(str.lower, classes):
            raise refusal(name.line, f"the class variable {name.text!r} needs a name of its own.")
        tokens.expect("(")
        classes[name.text] = tokens.count(limits.MAX_INPUT_NAMES)
        tokens.expect(")")
        tokens.skip(",")
        combinations *= classes[name.text]
        if len(classes) > 2:
            raise refusal(name.line, "more than two class variables are not supported.")
    if combinations > limits.MAX_COMPONENTS:
        raise refusal(
            tokens.line,
            f"CLASSES makes {combinations:,} classes, and the limit is {limits.MAX_COMPONENTS}.",
        )
    return classes


def _groups(options: Options, known: Names, classes: dict[str, int]) -> Groups | None:
    if tokens := options.tokens("variable grouping"):
        if classes or "variable knownclass" in options:
            raise refusal(tokens.line, "a mixture takes KNOWNCLASS, and not GROUPING.")
        column, labels = known.one(tokens.name()), {}
        if tokens.skip("("):
            if tokens.peek(1).text == ")":  # only the number of groups
                tokens.count(limits.MAX_COMPONENTS)
            while not tokens.skip(")"):
                for code in _codes(tokens):
                    labels[code] = tokens.take().text if tokens.skip("=") else ""
                tokens.skip(",")
        tokens.end()
        ordered = enumerate(sorted(labels), 1)
        return Groups(column, {x: labels[x] or f"g{i}" for i, x in ordered}, "", tokens.line)
    if tokens := options.tokens("variable knownclass"):
        variable = Names(classes, what="one of CLASSES").one(tokens.name())
        tokens.expect("(")
        column, codes = known.one(tokens.name()), []
        while not tokens.skip(")"):
            if tokens.peek().word == column.lower():
                tokens.take()
            tokens.skip("=")
            codes += _codes(tokens)
            check_length(len(codes), tokens.line)
            tokens.skip(",")
        tokens.end()
        return Groups(column, {x: f"{x:.15g}" for x in codes}, variable, tokens.line)
    return None


def _codes(tokens: Tokens) -> list[float]:
    first = tokens.number()
    if not tokens.skip("-"):
        return [first]
    last = tokens.number()
    if not 0 <= last - first < limits.MAX_COMPONENTS:
        raise refusal(tokens.line, f"a range has from 1 to {limits.MAX_COMPONENTS} groups.")
    return [first + i for i in range(int(last - first) + 1)]


def _auxiliary(tokens: Tokens, known: Names) -> dict[str, list[str]]:
    """A method in front holds for all, and one behind for the name or range before it."""

    def method() -> str:
        if not tokens.skip("("):
            return ""
        word = tokens.name().word
        if word == "m":
            raise refusal(tokens.line, "AUXILIARY (M) changes the estimator, and is not supported.")
        tokens.expect(")")
        return word

    general, auxiliary = method(), dict[str, list[str]]()
    while tokens:
        first = tokens.name()
        names = known.between(first, tokens.name() if tokens.skip("-") else first)
        chosen = auxiliary.setdefault(method() or general, [])
        chosen += names
        check_length(len(chosen), first.line)
        tokens.skip(",")
    return auxiliary
