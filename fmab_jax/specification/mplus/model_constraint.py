"""MODEL CONSTRAINT and MODEL TEST, as expressions in the table's labels."""

import re
from collections.abc import Iterable, Mapping
from itertools import pairwise

from fmab_jax import limits
from fmab_jax.errors import ModelError
from fmab_jax.specification.expressions import NAME, linear_form, names_in, nearest
from fmab_jax.specification.mplus.language import Command, Token, Tokens, refusal, unrolled
from fmab_jax.specification.mplus.lists import check_length, new_names

_RENAMED = {"phi": "pnorm", "**": "^"}


class Constraints:
    """The restrictions and NEW parameters. `labels` gives each of Mplus's as an expression."""

    def __init__(self, commands: Iterable[Command], labels: Mapping[str, str]) -> None:
        self.restrictions: list[tuple[str, str]] = []
        self.definitions: dict[str, str] = {}
        self.plotted: set[str] = set()  # the names of LOOP and PLOT, which only draw curves
        self._labels, self._new = labels, dict[str, int]()
        self._users: dict[str, set[str]] = {}  # the definitions that use each open NEW parameter
        equations = []
        for tokens in (tokens for command in commands for tokens in unrolled(command)):
            if tokens.peek().word in ("new", "loop", "plot") and tokens.peek(1).text == "(":
                self._declare(tokens)
            elif tokens:
                equations.append(tokens)
        for tokens in equations:
            if not self.plotted & {token.word for token in tokens}:
                self._impose(tokens)
        for name, line in self._new.items():
            if name not in self.definitions:
                raise refusal(line, f"the model's parameters do not determine NEW {name}.")
        self.definitions = {name: self.definitions[name] for name in self._new}

    def hypothesis(self, commands: Iterable[Command]) -> list[str]:
        """The equations of MODEL TEST."""
        statements = (tokens for command in commands for tokens in unrolled(command) if tokens)
        return [" == ".join(self._sides(tokens)) for tokens in statements]

    def _declare(self, tokens: Tokens) -> None:
        keyword, _ = tokens.take().word, tokens.take()
        if keyword == "loop":
            self.plotted.add(tokens.name().word)
            return
        while not tokens.skip(")"):
            for name in map(str.lower, new_names(tokens)):
                if name in self._labels or name[0].isdecimal():
                    raise refusal(tokens.line, f"NEW {name} needs a name of its own.")
                if keyword == "plot":
                    self.plotted.add(name)
                else:
                    self._new[name] = tokens.line
            check_length(len(self._new) + len(self.plotted), tokens.line)
            if tokens.skip("*"):
                tokens.number()
            tokens.skip(",")
        tokens.end()

    def _impose(self, tokens: Tokens) -> None:
        """An equation defines a NEW parameter that is still open, or else restricts the model."""
        left, right = self._sides(tokens)
        try:
            difference = f"{left} - ({right})"
            unknown = [name for name in names_in(difference) if name in self._new]
            if left in unknown and left not in names_in(right):
                return self._define(left, right)
            terms, constant = linear_form(difference)
            if name := next((x for x in unknown if x in terms), None):
                divisor = -terms.pop(name)
                parts = [f"{weight / divisor!r} * {other}" for other, weight in terms.items()]
                return self._define(name, " + ".join([*parts, repr(constant / divisor)]))
        except ModelError as error:
            raise refusal(tokens.line, str(error)) from None
        self.restrictions.append((left, right))

    def _define(self, name: str, expression: str) -> None:
        changed = {name: expression}
        for other in self._users.pop(name, ()):
            changed[other] = re.sub(
                NAME, lambda x: f"({expression})" if x[0] == name else x[0], self.definitions[other]
            )
            names_in(changed[other])  # refuses one that has grown too long
        for used in self._new.keys() & names_in(expression):
            self._users.setdefault(used, set()).update(changed)
        self.definitions |= changed

    def _sides(self, tokens: Tokens) -> tuple[str, str]:
        words, length = [], 0
        for token, following in pairwise([*tokens, Token(";", tokens.line)]):
            if token.text in ("<", ">", "<=", ">="):
                raise refusal(token.line, "inequality constraints are not supported.")
            words.append(self._word(token, called=following.text == "("))
            if (length := length + len(words[-1])) > limits.MAX_EXPRESSION:
                raise refusal(token.line, "the equation is too long once it is written out.")
        if words.count("=") != 1:
            raise refusal(tokens.line, "expected one equation, and then a semicolon.")
        at = words.index("=")
        left, right = (
            re.sub(r"(?<=\() | (?=\))", "", " ".join(x)) for x in (words[:at], words[at + 1 :])
        )
        try:
            names_in(left), names_in(right)
        except ModelError as error:
            raise refusal(tokens.line, str(error)) from None
        return left, right

    def _word(self, token: Token, *, called: bool) -> str:
        word = token.word
        if token.is_number:
            return word.replace("d", "e")
        if word in ("+", "-", "*", "/", "**", "(", ")", "=") or (token.is_name and called):
            return _RENAMED.get(word, word)
        if word in self.definitions:
            return f"({self.definitions[word]})"
        if word in self._new or word in self._labels:
            return self._labels.get(word, word)
        advice = nearest(word, [*self._labels, *self._new])
        raise refusal(token.line, f"{token.text!r} is no label or NEW parameter.{advice}")
