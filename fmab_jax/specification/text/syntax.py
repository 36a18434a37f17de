"""What model text says, before any data are seen: its terms, formulas and settings."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from fmab_jax import limits
from fmab_jax.data.files.values import name_key
from fmab_jax.errors import ModelError
from fmab_jax.specification import rows as ops
from fmab_jax.specification.expressions import evaluate, names_in, nearest
from fmab_jax.specification.text.tokens import (
    Token,
    Tokens,
    joined,
    mistake,
    on_line,
    split,
    statements_in,
)

SETTING_MARK = "# fmab:"  # a comment to lavaan
_SETTING = re.compile(r"[#!]\s*fmab\s*:(.*)")
_NAMES, _NUMBERS, _SWITCHES = ("known_groups", "within"), ("components",), ("floor", "ceiling")
SETTINGS = (*_NUMBERS, *_NAMES, *_SWITCHES, "link", "shape")  # which are options of `fit`
SAME_THRESHOLDS = "same_thresholds"

_INEQUALITY = "inequalities cannot be fitted. Fit without it, or fix the parameter at its bound."
_REFUSED = {
    **dict.fromkeys(("<", ">", "<=", ">=", "lower", "upper"), _INEQUALITY),
    "<~": "composites cannot be fitted. Regress a factor on the variables with '~'.",
    "~*~": "there are no scaling factors, since the link sets a categorical item's scale.",
    "|~": "instruments cannot be used.",
    "level": "two-level models cannot be fitted. For errors that allow for clusters, give "
    "cluster= to `read`.",
    **dict.fromkeys(
        ("group", "class", "block"),
        "blocks cannot be read. Write the model once, with c(a, b)* where the components differ.",
    ),
    "efa": "exploratory blocks cannot be read. For exploratory factors, give factors= to `fit`.",
    "equal": "give both parameters one label, as in a*x2 + a*x3.",
    "prior": "priors are given by the option prior=.",
}
_FUNCTIONS = ("c", "start", "label")


class Name(NamedTuple):
    """A factor or a column, or with `level` one category of a column, written `column[level]`."""

    word: str
    level: str | None = None

    def __str__(self) -> str:
        return self.word if self.level is None else f"{self.word}[{self.level}]"


class Modifiers(NamedTuple):
    """What stands before a `*`. Each has no entry, one for all components, or one for each."""

    values: tuple[float | None, ...] = ()  # NaN is NA, which frees; None says nothing
    labels: tuple[str | None, ...] = ()
    starts: tuple[float | None, ...] = ()

    def merged(self, other: "Modifiers") -> "Modifiers":
        """Both together. They must not disagree."""
        for kind, ours, theirs in zip(self._fields, self, other, strict=True):
            if ours and theirs and repr(ours) != repr(theirs):  # by which NaN equals NaN
                raise ModelError(f"has two different {kind}. Keep one.")
        return Modifiers(*(ours or theirs for ours, theirs in zip(self, other, strict=True)))  # type: ignore[arg-type]


class Term(NamedTuple):
    """One name on the left with one on the right."""

    lhs: Name
    op: str
    rhs: Name
    modifiers: Modifiers
    line: int

    def __str__(self) -> str:
        right = "~ 1" if self.op == ops.INTERCEPT else f"{self.op} {self.rhs}"
        return repr(f"{self.lhs} {right}")


class Formula(NamedTuple):
    """A restriction or a definition."""

    lhs: str
    op: str
    rhs: str
    line: int


@dataclass(frozen=True)
class ModelText:
    """Model text that has been read."""

    terms: tuple[Term, ...]
    formulas: tuple[Formula, ...]
    settings: Mapping[str, Any]  # the options of `fit` that it gives
    same_thresholds: tuple[tuple[int, tuple[str, ...]], ...]  # each line, and its items

    @property
    def components(self) -> int | None:
        """How many components the text is written for, if it says."""
        longest = max(len(entries) for term in self.terms for entries in term.modifiers)
        return self.settings.get("components", longest if longest > 1 else None)

    def outline(self) -> list[ops.Row]:
        """A row for each term, which tells the factors, items and covariates."""
        return [
            ops.Row(ops.LATENT if x.op == ops.SHARE else x.lhs.word, x.op, x.rhs.word)
            for x in self.terms
        ]

    def line_of(self, word: str) -> int | None:
        """The first line on which a variable is named."""
        named = ((x.line, name.word) for x in self.terms for name in (x.lhs, x.rhs))
        return next((line for line, name in named if name_key(name) == name_key(word)), None)

    def without_membership(self) -> Self:
        """The text for a single component, which nothing predicts."""
        return replace(self, terms=tuple(x for x in self.terms if x.lhs.word != ops.LATENT))


def parsed(text: str) -> ModelText:
    """Read model text. A mistake raises `ModelError` with its line."""
    statements, comments = statements_in(text)
    terms: list[Term] = []
    formulas: list[Formula] = []
    for tokens in statements:
        left, operator, right = _sides(tokens)
        if operator.text in (ops.EQUAL, ops.DEFINED):
            formulas.append(_formula(left, operator, right))
            continue
        for term in _terms(left, operator.text, right):
            terms.append(term)
            if len(terms) > limits.MAX_TERMS:
                raise mistake(term.line, f"model text may have {limits.MAX_TERMS:,} terms.")
    if not terms:
        raise ModelError("The model text names no variable. Write a line like 'f =~ x1 + x2 + x3'.")
    settings: dict[str, Any] = {}
    alike = []
    for line, name, value in _settings(comments):
        if name == SAME_THRESHOLDS:
            alike.append((line, value))
        elif settings.setdefault(name, value) != value:
            raise mistake(line, f"{name!r} was already set to {settings[name]!r}.")
    return ModelText(tuple(terms), tuple(formulas), settings, tuple(alike))


def _sides(tokens: Tokens) -> tuple[Tokens, Token, Tokens]:
    first = tokens[0]
    if len(tokens) > 1 and tokens[1].text == ":":
        _refuse(first.text.lower(), first.line, f"{first.text}:")
    places = [i for i, token in enumerate(tokens) if token.kind == "operator"]
    if not places:
        raise mistake(
            first.line,
            f"{_excerpt(tokens)} has no operator, such as '=~', '~' or '~~'. To go on with the "
            "line above, end that with '+'. To read a file of model text, give "
            "model=Path(name).read_text().",
        )
    for place in places:
        _refuse(tokens[place].text, tokens[place].line, tokens[place].text)
    left, operator, right = tokens[: places[0]], tokens[places[0]], tokens[places[0] + 1 :]
    if len(places) > 1:
        second = tokens[places[1]]
        raise mistake(
            second.line,
            f"{second.text!r} is a second operator in the formula that starts on line "
            f"{first.line}. Give each formula a line, and end none with '+'.",
        )
    if not (left and right):
        raise mistake(operator.line, f"{operator.text!r} needs something on both of its sides.")
    return left, operator, right


def _refuse(word: str, line: int, shown: str) -> None:
    if word in _REFUSED:
        raise mistake(line, f"{shown!r} is not supported: {_REFUSED[word]}")


def _formula(left: Tokens, operator: Token, right: Tokens) -> Formula:
    with on_line(operator.line):
        names_in(joined(left)), names_in(joined(right))
    if operator.text == ops.EQUAL:
        return Formula(joined(left), ops.EQUAL, joined(right), operator.line)
    if len(left) > 1 or left[0].kind not in ("name", "quoted"):
        raise mistake(operator.line, f"':=' defines one name, and not {_excerpt(left)}.")
    return Formula(left[0].word, ops.DEFINED, joined(right), operator.line)


def _terms(left: Tokens, op: str, right: Tokens) -> Iterator[Term]:
    for part in split(left, "+"):
        _refuse(part[0].text if part[1:] and part[1].text == "(" else "", part[0].line, "efa()")
    names = [_name(part) for part in split(left, "+")]
    for part in split(right, "+"):
        *before, last = split(part, "*", "?")
        modifiers, place, line = Modifiers(), 0, last[0].line
        for prefix in before:
            place += len(prefix) + 1
            new = _modifier(prefix)
            if part[place - 1].text == "?":
                new = _as_starts(new, prefix)
            try:
                modifiers = modifiers.merged(new)
            except ModelError as error:
                raise mistake(line, f"{_excerpt(part)} {error}") from None
        if op == ops.EFFECT and joined(last) == "0" and not before:
            last, modifiers = [last[0]._replace(text="1")], Modifiers((0.0,))
        if op == ops.EFFECT and joined(last) == "1":
            yield from (Term(name, ops.INTERCEPT, Name(""), modifiers, line) for name in names)
        else:
            yield from (Term(name, op, _name(last), modifiers, line) for name in names)


def _name(tokens: Tokens) -> Name:
    first, rest = tokens[0], [token.text for token in tokens[1:]]
    if first.kind not in ("name", "quoted") or not first.word.strip():
        raise mistake(
            first.line,
            f"{_excerpt(tokens)} stands where a variable should. An unusual name goes in "
            "backticks, as in `1st item`.",
        )
    if not rest:
        return Name(first.word)
    if rest[0] == "[" and rest[-1] == "]" and len(rest) > 2:
        return Name(first.word, tokens[2].word if len(rest) == 3 else joined(tokens[2:-1]))
    if rest[0] == ":":
        raise mistake(
            first.line, f"the interaction {_excerpt(tokens)} cannot be read. Make it a column."
        )
    raise mistake(
        tokens[1].line,
        f"{rest[0]!r} cannot follow {first.word!r}. Join terms with '+', put a value or a label "
        "before '*', and put an unusual name in backticks, as in `item 1`.",
    )


def _modifier(tokens: Tokens) -> Modifiers:
    function, inside = _call(tokens)
    if function not in ("start", "label"):
        return _entries(tokens)
    entries = _entries(inside, several=True)
    if function == "start":
        return _as_starts(entries, tokens)
    if entries.values:
        raise mistake(tokens[0].line, f"{_excerpt(tokens)} must hold names.")
    return entries


def _as_starts(entries: Modifiers, tokens: Tokens) -> Modifiers:
    if entries.labels or entries.starts:
        raise mistake(tokens[0].line, f"a starting value must be a number; got {_excerpt(tokens)}.")
    return Modifiers(starts=entries.values)


def _call(tokens: Tokens) -> tuple[str, Tokens]:
    """The function and its arguments, if the tokens are a call."""
    if (
        len(tokens) < 4
        or tokens[0].kind != "name"
        or (tokens[1].text, tokens[-1].text) != ("(", ")")
    ):
        return "", tokens
    _refuse(tokens[0].text, tokens[0].line, f"{tokens[0].text}()")
    return tokens[0].text, tokens[2:-1]


def _entries(tokens: Tokens, several: bool = False) -> Modifiers:
    """A value or a label, or one for each component in c(...)."""
    function, inside = _call(tokens)
    parts = split(inside if function == "c" else tokens, ",")
    if len(parts) > 1 and function != "c" and not several:
        raise mistake(tokens[0].line, f"the entries of {_excerpt(tokens)} belong in c(...).")
    entries = [_entry(part) for part in parts]
    values = tuple(None if isinstance(x, str) else x for x in entries)
    labels = tuple(x if isinstance(x, str) else None for x in entries)
    return Modifiers(
        values if set(values) != {None} else (), labels if set(labels) != {None} else ()
    )


def _entry(tokens: Tokens) -> float | str:
    first = tokens[0]
    if len(tokens) == 1 and first.kind in ("name", "quoted", "string"):
        return math.nan if first.text == "NA" else first.word
    try:
        value = float(evaluate(joined(tokens), {}))
    except ModelError:
        value = math.nan
    if not math.isfinite(value):
        function = _call(tokens)[0]
        advice = nearest(function, _FUNCTIONS) if function not in ("", *_FUNCTIONS) else ""
        raise mistake(
            first.line,
            f"{_excerpt(tokens)} is not a finite number, NA or a label, alone or in c(...) or "
            f"start(...).{advice}",
        )
    return value


def _settings(comments: Tokens) -> Iterator[tuple[int, str, Any]]:
    """The line, name and value of each comment like `# fmab: components = 2`."""
    for comment in comments:
        found = _SETTING.fullmatch(comment.text)
        for statement in statements_in(found[1])[0] if found else ():
            tokens, name = [x._replace(line=comment.line) for x in statement], statement[0].text
            if name not in (known := (*SETTINGS, SAME_THRESHOLDS)):
                raise mistake(comment.line, f"{name!r} is no setting.{nearest(name, known)}")
            if len(tokens) < 3 or tokens[1].text != "=":
                raise mistake(comment.line, f"write the setting as '{SETTING_MARK} {name} = ...'.")
            yield comment.line, name, _setting(name, tokens[2:])


def _setting(name: str, tokens: Tokens) -> Any:
    if name == SAME_THRESHOLDS:
        return tuple(_name(part).word for part in split(tokens, "+"))
    word = tokens[0].word if len(tokens) == 1 else joined(tokens)
    if name in _NUMBERS:
        if not re.fullmatch("[1-9][0-9]{0,5}", word):
            raise mistake(tokens[0].line, f"{name} must be a whole number; got {word!r}.")
        return int(word)
    if name in _SWITCHES:
        if word.lower() not in ("true", "false"):
            raise mistake(tokens[0].line, f"{name} must be true or false; got {word!r}.")
        return word.lower() == "true"
    return word


def _excerpt(tokens: Tokens) -> str:
    text = joined(tokens[:60])
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
