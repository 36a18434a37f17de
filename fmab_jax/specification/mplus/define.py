"""DEFINE, and the conditions that choose rows: arithmetic on columns, with NaN for missing."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fmab_jax import limits
from fmab_jax.specification.mplus.language import Token, Tokens, refusal, spelled_out
from fmab_jax.specification.mplus.lists import Names, check_length

_DEEPEST = 50  # brackets within brackets
_MISSING = "_missing"
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("log", "log10", "exp", "sqrt", "abs")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _both(a: Any, b: Any) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, np.sign(np.abs(a * b)))


def _negation(a: Any) -> Any:
    return 1 - np.sign(np.abs(a))


def _either(a: Any, b: Any) -> Any:
    return _negation(_both(_negation(a), _negation(b)))


_NOT, _COMPARE, _POWER = 3, 4, 7
# Each operator's spellings, how tightly it binds, and what it does. NaN is an unknown truth.
_OPERATORS = {
    word: (binding, function)
    for words, binding, function in (
        ("or", 1, _either),
        ("and", 2, _both),
        ("eq ==", _COMPARE, _comparison(np.equal)),
        ("ne /=", _COMPARE, _comparison(np.not_equal)),
        ("gt >", _COMPARE, _comparison(np.greater)),
        ("ge >=", _COMPARE, _comparison(np.greater_equal)),
        ("lt <", _COMPARE, _comparison(np.less)),
        ("le <=", _COMPARE, _comparison(np.less_equal)),
        ("+", 5, np.add),
        ("-", 5, np.subtract),
        ("*", 6, np.multiply),
        ("/", 6, np.divide),
        ("**", _POWER, np.power),
    )
    for word in words.split()
}


class Columns:
    """The data, as DEFINE changes them. CENTER and STANDARDIZE use the rows' `weights`."""

    def __init__(self, columns: dict[str, np.ndarray], weights: np.ndarray | None = None) -> None:
        self.values, self.known = dict(columns), Names(columns)
        self.rows = len(next(iter(columns.values())))
        self._weights = np.ones(self.rows) if weights is None else weights

    def where(self, tokens: Tokens) -> np.ndarray:
        """The rows that meet a condition; all of them if it is empty."""
        with np.errstate(all="ignore"):
            met = self._value(tokens) if tokens else 1.0
        tokens.end()
        return np.broadcast_to(np.nan_to_num(met) != 0, self.rows)

    def define(self, statements: Iterable[Tokens]) -> None:
        """Carry out the `statements` of DEFINE, in their order."""
        for tokens in statements:
            first = tokens.name()
            keyword = spelled_out(first.word, ("if", "center", "standardize", "cut"))
            with np.errstate(all="ignore"):
                if tokens.peek().text == "=" or keyword is None:
                    self._assign(first, tokens, True)
                elif keyword == "if":
                    met = np.nan_to_num(self._value(tokens)) != 0
                    tokens.expect("then")
                    self._assign(tokens.name(), tokens, met)
                elif keyword == "cut":
                    self._cut(tokens)
                else:
                    self._centre(tokens, scaled=keyword == "standardize")
            tokens.end()

    def _assign(self, target: Token, tokens: Tokens, met: Any) -> None:
        tokens.expect("=")
        value = self._value(tokens)
        if target.text not in self.known:
            check_length(len(self.values) + 1, tokens.line)
            if len(self.values) * self.rows > limits.MAX_ANSWERS:
                raise refusal(tokens.line, f"the data pass {limits.MAX_ANSWERS:,} values.")
            self.known.add(target.text)
            self.values[target.text] = np.full(self.rows, np.nan)
        name = self.known.one(target)
        self.values[name] = np.where(
            met, np.where(np.isinf(value), np.nan, value), self.values[name]
        )

    def _cut(self, tokens: Tokens) -> None:
        names, points = self.known.listed(tokens), []
        tokens.expect("(")
        while not tokens.skip(")"):
            points.append(tokens.number())
            tokens.skip(",")
        for name in names:
            column = self.values[name]
            self.values[name] = np.searchsorted(sorted(points), column) + 0 * column

    def _centre(self, tokens: Tokens, *, scaled: bool) -> None:
        names = self.known.listed(tokens)
        if not scaled:
            tokens.expect("(")
            if not spelled_out(tokens.take().word, ("grandmean",)):
                raise refusal(tokens.line, "CENTER is supported only with GRANDMEAN.")
            tokens.expect(")")
        for name in names:
            column = self.values[name]
            weights = np.where(np.isnan(column), 0, self._weights)
            column = column - np.nansum(weights * column) / weights.sum()
            deviation = np.sqrt(np.nansum(weights * column**2) / weights.sum())
            self.values[name] = column / deviation if scaled else column

    def _value(self, tokens: Tokens, binding: int = 0, depth: int = 0) -> Any:
        """The expression that comes next, as far as its operators bind more than `binding`."""
        if depth > _DEEPEST:
            raise refusal(tokens.line, "the expression is nested too deeply.")
        value = self._operand(tokens, depth + 1)
        while (word := tokens.peek().word) in _OPERATORS and _OPERATORS[word][0] > binding:
            strength, function = _OPERATORS[tokens.take().word]
            if strength == _COMPARE and tokens.skip(_MISSING):
                value = function(np.isnan(value) * 1.0, 1.0)
            else:  # powers group from the right
                value = function(
                    value, self._value(tokens, strength - (strength == _POWER), depth + 1)
                )
        return value

    def _operand(self, tokens: Tokens, depth: int) -> Any:
        if tokens.peek().is_number:
            return np.float64(tokens.number())
        if tokens.skip(_MISSING):
            return np.float64("nan")
        if tokens.skip("not"):
            return _negation(self._value(tokens, _NOT, depth))
        if tokens.peek().text in "+-":
            sign = -1 if tokens.take().text == "-" else 1
            return sign * self._value(tokens, _POWER - 1, depth)
        name = None if tokens.peek().text == "(" else tokens.name()
        if name and tokens.peek().text != "(":
            return self.values[self.known.one(name)]
        tokens.expect("(")
        if name is None:
            value = self._value(tokens, 0, depth)
        elif name.word in _FUNCTIONS:
            value = _FUNCTIONS[name.word](self._value(tokens, 0, depth))
        elif name.word in ("mean", "sum"):  # a sum needs all its terms, and a mean any
            terms = np.array([self.values[x] for x in self.known.listed(tokens)])
            known = np.isfinite(terms).sum(0)
            value = terms.sum(0) if name.word == "sum" else np.nansum(terms, 0) / known
        else:
            raise refusal(name.line, f"the function {name.text.upper()} is not supported.")
        tokens.expect(")")
        return value
