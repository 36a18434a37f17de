"""Model text as statements of tokens, each of which knows its line."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from fmab_jax import limits
from fmab_jax.errors import ModelError
from fmab_jax.specification.expressions import NAME, NUMBER

_TOKEN = re.compile(
    r"(?P<space>\s+)|(?P<comment>[#!].*)"
    r"|(?P<operator>=\ ?~|~\*~|~\ ?~|<~|\|~|:=|==|<=|>=|[~|%<>])"
    rf"|(?P<number>{NUMBER})|(?P<name>{NAME})"
    r"|(?P<quoted>`(?:[^`]|``)+`)|(?P<string>\"[^\"]*\"|'[^']*')|(?P<sign>.)"
)
_LOOKALIKES = str.maketrans("\N{SMALL TILDE}\N{TILDE OPERATOR}\N{MINUS SIGN}", "~~-")  # from a PDF
_OPENING, _CLOSING = ("(", "["), (")", "]")


class Token(NamedTuple):
    """A word or a sign."""

    kind: str  # a group of `_TOKEN`
    text: str
    line: int
    spaced: bool  # whether a space comes before it

    @property
    def word(self) -> str:
        """The text without its quotes."""
        if self.kind == "quoted":
            return self.text[1:-1].replace("``", "`")
        return self.text[1:-1] if self.kind == "string" else self.text


Tokens = Sequence[Token]


def mistake(line: int, message: str) -> ModelError:
    """The error for something that is wrong on one line."""
    return ModelError(f"Line {line} of the model: {message}")


@contextmanager
def on_line(line: int) -> Iterator[None]:
    """Add the line to an error that does not know it."""
    try:
        yield
    except ModelError as error:
        raise mistake(line, str(error)) from None


def statements_in(text: str) -> tuple[list[list[Token]], list[Token]]:
    """The statements and the comments. A statement goes on where a line cannot end or begin one."""
    if len(text) > limits.MAX_MODEL_TEXT:
        raise ModelError(
            f"Model text may have {limits.MAX_MODEL_TEXT:,} characters; got {len(text):,}."
        )
    statements: list[list[Token]] = [[]]
    comments: list[Token] = []
    for number, line in enumerate(re.split(r"\r\n?|\n", text.removeprefix("\ufeff")), 1):
        tokens = list(_tokens(line, number))
        if tokens and tokens[-1].kind == "comment":
            comments.append(tokens.pop())
        if tokens and statements[-1] and not _goes_on(statements[-1][-1], tokens):
            statements.append([])
        for token in tokens:
            if token.text == ";":
                statements.append([])
            else:
                statements[-1].append(token)
    return [statement for statement in statements if statement], comments


def split(tokens: Tokens, *signs: str) -> list[list[Token]]:
    """The parts between the `signs` that stand outside all brackets."""
    parts: list[list[Token]] = [[]]
    opened: list[Token] = []
    for token in tokens:
        if token.text in _OPENING:
            opened.append(token)
        elif token.text in _CLOSING and not opened:
            raise mistake(token.line, f"{token.text!r} closes no bracket.")
        elif token.text in _CLOSING:
            opened.pop()
        if opened or token.text not in signs:
            parts[-1].append(token)
        elif parts[-1] and token is not tokens[-1]:
            parts.append([])
        else:
            raise mistake(token.line, f"{token.text!r} needs something on both of its sides.")
    if opened:
        raise mistake(opened[-1].line, f"{opened[-1].text!r} is never closed.")
    return parts


def joined(tokens: Tokens) -> str:
    """The tokens as they were written, on one line."""
    return "".join(f" {x.text}" if x.spaced else x.text for x in tokens).strip()


def quoted(name: str) -> str:
    """A name as model text must write it: in backticks, unless R would take it as it is."""
    if re.fullmatch(NAME, name) and name != "NA":
        return name
    return "`{}`".format(name.replace("`", "``"))


def _tokens(line: str, number: int) -> Iterator[Token]:
    spaced = True
    for match in _TOKEN.finditer(line.translate(_LOOKALIKES)):
        kind, text = match.lastgroup or "", match[0]
        if kind == "operator":
            text = text.replace(" ", "")
        elif kind in ("quoted", "string", "comment"):
            text = line[match.start() : match.end()]
        if kind != "space":
            yield Token(kind, text, number, spaced)
        spaced = kind == "space"


def _goes_on(last: Token, line: Tokens) -> bool:
    if last.kind == "operator" or (last.kind == "sign" and last.text not in (*_CLOSING, ":")):
        return True
    has_operator = any(token.kind == "operator" for token in line)
    return line[0].kind == "operator" or (line[0].kind == "sign" and not has_operator)
