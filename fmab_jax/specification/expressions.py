"""Arithmetic on the labels of parameters, as R writes it. It is never given to Python to run."""

import re
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fmab_jax import limits
from fmab_jax.errors import ModelError

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
NAME = r"(?:[^\W\d]|\.(?![0-9]))[\w.]*"
_TOKEN = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|`(?P<quoted>[^`]+)`|\*\*|\S")


def _special(name: str, x: Any) -> Any:
    from scipy import special

    return getattr(special, name)(x)


FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log2", "log10", "log1p", "expm1")},
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sin", "cos", "tan", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tanh")},
    "plogis": partial(_special, "expit"),
    "qlogis": partial(_special, "logit"),
    "pnorm": partial(_special, "ndtr"),
    "qnorm": partial(_special, "ndtri"),
}
_UNARY = FUNCTIONS | {"negative": np.negative}
_BINARY = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}

Step = tuple[str, Any]  # ("number", 2.0), ("name", "a"), ("unary", "exp") or ("binary", "+")
LinearForm = tuple[dict[str, float], float]


def names_in(text: str) -> tuple[str, ...]:
    """The labels that an expression uses, each once and in their order."""
    return tuple(dict.fromkeys(word for kind, word in _postfix(text) if kind == "name"))


def evaluate(text: str, values: Mapping[str, Any]) -> np.ndarray:
    """An expression at the labels' `values`, which may be arrays. NaN where it is not defined."""
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for kind, word in _postfix(text):
            if kind == "binary":
                stack[-2:] = [_BINARY[word](*stack[-2:])]
            elif kind == "unary":
                stack[-1] = _UNARY[word](stack[-1])
            elif kind == "number" or word in values:
                stack.append(np.asarray(word if kind == "number" else values[word], float))
            else:
                raise ModelError(f"In {text!r}, {word!r} is no label.{nearest(word, values)}")
    return np.asarray(stack[0])


def linear_form(text: str) -> LinearForm:
    """The coefficient of each label in a linear expression, and its constant."""
    stack: list[LinearForm] = []
    with np.errstate(all="ignore"):
        for kind, word in _postfix(text):
            if kind in ("name", "number"):
                stack.append(({word: 1.0}, 0.0) if kind == "name" else ({}, word))
                continue
            count = 2 if kind == "binary" else 1
            result = _linear_step(word, *stack[-count:])
            if result is None:
                raise ModelError(
                    f"{text!r} is nonlinear in its labels, because of {word!r}, and nonlinear "
                    "restrictions cannot be fitted. Labels may be added, and multiplied by "
                    "numbers. `wald_test` can test any smooth restriction."
                )
            stack[-count:] = [result]
    terms, constant = stack[0]
    if not np.isfinite([*terms.values(), constant]).all():
        raise ModelError(f"{text!r} is not finite. Look for a division by 0.")
    return {name: float(x) for name, x in terms.items() if x}, float(constant)


def nearest(word: str, names: Iterable[str]) -> str:
    """A sentence that gives the name most like `word`, or nothing if there are no names."""
    known = {name.casefold(): name for name in names}
    close = get_close_matches(word.casefold(), known, 1, 0)
    return f" The nearest is {known[close[0]]!r}." if close else ""


def _linear_step(word: str, *operands: LinearForm) -> LinearForm | None:
    """The result of one operation, or None if it is not linear."""
    (left, a), (right, b) = operands[0], operands[-1]
    if not (left or right):
        return {}, (_UNARY[word](a) if len(operands) == 1 else _BINARY[word](a, b))
    if word in ("+", "-"):
        apply = _BINARY[word]
        return left | {x: apply(left.get(x, 0.0), y) for x, y in right.items()}, apply(a, b)
    if word == "negative":
        return _scaled(left, a, -1.0)
    if word == "*" and not left:
        return _scaled(right, b, a)
    if word in ("*", "/") and not right:
        return _scaled(left, a, _BINARY[word](1.0, b))
    return None


def _scaled(terms: dict[str, float], constant: float, by: float) -> LinearForm:
    return {name: x * by for name, x in terms.items()}, constant * by


@lru_cache(maxsize=1024)
def _postfix(text: str) -> tuple[Step, ...]:
    """The steps of an expression, each operation after its operands."""
    if len(text) > limits.MAX_EXPRESSION:
        raise ModelError(
            f"An expression may have {limits.MAX_EXPRESSION:,} characters, and the one that starts "
            f"{text[:30]!r} has {len(text):,}."
        )
    reader = _Reader(text)
    reader.sum(0)
    if reader.tokens:
        raise reader.unexpected("one of + - * / ^")
    return tuple(reader.steps)


class _Reader:
    """Recursive descent. As in R, a power binds more tightly than a sign, and to the right."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, list(_TOKEN.finditer(text))[::-1]
        self.steps: list[Step] = []

    def sum(self, depth: int) -> None:
        self.product(depth)
        while sign := self.take("+", "-"):
            self.product(depth)
            self.steps.append(("binary", sign))

    def product(self, depth: int) -> None:
        self.power(depth)
        while sign := self.take("*", "/"):
            self.power(depth)
            self.steps.append(("binary", sign))

    def power(self, depth: int) -> None:
        if depth > limits.MAX_NESTING:
            raise ModelError(
                f"An expression may be nested {limits.MAX_NESTING} deep, and the one that starts "
                f"{self.text[:30]!r} is deeper. Name its parts with :=."
            )
        if sign := self.take("+", "-"):
            self.power(depth + 1)
            if sign == "-":
                self.steps.append(("unary", "negative"))
            return
        self.operand(depth)
        if self.take("^", "**"):
            self.power(depth + 1)
            self.steps.append(("binary", "^"))

    def operand(self, depth: int) -> None:
        if self.take("("):
            return self.bracketed(depth)
        if not self.tokens or self.tokens[-1].lastgroup is None:
            raise self.unexpected("a label or a number")
        token = self.tokens.pop()
        word = token["quoted"] or token[0]
        if token["number"]:
            self.steps.append(("number", float(word)))
        elif not self.take("("):
            self.steps.append(("name", word))
        elif word.lower() in FUNCTIONS:
            self.bracketed(depth)
            self.steps.append(("unary", word.lower()))
        else:
            raise ModelError(
                f"In {self.text!r}, {word!r} is no known function.{nearest(word, FUNCTIONS)}"
            )

    def bracketed(self, depth: int) -> None:
        self.sum(depth + 1)
        if not self.take(")"):
            raise self.unexpected("')'")

    def take(self, *signs: str) -> str:
        return self.tokens.pop()[0] if self.tokens and self.tokens[-1][0] in signs else ""

    def unexpected(self, wanted: str) -> ModelError:
        if not self.tokens:
            return ModelError(f"The expression {self.text!r} ends where {wanted} should follow.")
        return ModelError(f"In {self.text!r}, {self.tokens[-1][0]!r} stands where {wanted} should.")
