"""The MODEL commands, as the parameters that they mention."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from fmab_jax import limits
from fmab_jax.specification.mplus.language import Command, Token, Tokens, refusal
from fmab_jax.specification.mplus.lists import Names, check_length, new_names
from fmab_jax.specification.mplus.variable_command import Variables

BY, ON, WITH, MEAN = "BY", "ON", "WITH", "MEAN"  # a variance is a variable WITH itself
_VERBS = ("by", "on", "pon", "with", "pwith", "|")
_UNSUPPORTED = {
    "xwith": "interactions of factors (XWITH) are",
    "at": "individual times of observation (AT) are",
    "{": "scale factors are",
    "~": "target rotations are",
    "&": "lagged variables are",
}
Section = tuple[tuple[int, int], ...]  # pairs of a class variable and its class; none for all


class Key(NamedTuple):
    """A parameter in Mplus's words. A name may be that of a part, such as u$1 or c#2."""

    verb: str
    left: str
    right: str = ""

    def __str__(self) -> str:
        if self.verb == MEAN:
            return f"[{self.left}]"
        return self.left if self.left == self.right else f"{self.left} {self.verb} {self.right}"


class Mention(NamedTuple):
    """What one statement says of a parameter."""

    key: Key
    section: Section
    line: int
    free: bool
    value: float  # at which it is fixed, or else starts
    label: str = ""


class Growth(NamedTuple):
    """A growth statement, whose first factor is the level."""

    factors: list[str]
    outcomes: list[str]


class _Term(NamedTuple):
    name: str
    line: int
    sign: str = ""  # "@", "*" or none
    value: float = math.nan


def variable_of(name: str) -> str:
    """The variable that a part such as u$1 belongs to."""
    return re.split(r"[$#]", name)[0]


class Model:
    """All that the MODEL commands say. `groups` are the labels of GROUPING."""

    def __init__(self, commands: Sequence[Command], variables: Variables, groups: list[str]):
        self.mentions: list[Mention] = []
        self.growth: list[Growth] = []
        self.factors: list[str] = []
        self._classes, self._groups = variables.classes, [x.lower() for x in groups]
        statements = [pair for command in commands for pair in self._split(command)]
        taken = {name.lower() for name in (*variables.used, *variables.classes)}
        for verb in ("by", "|"):  # the order that ranges of factors run through
            for section, tokens in statements:
                self._declare(tokens if not section else [], verb, taken)
        what = "in USEVARIABLES, or a factor of the overall model"
        self._known = Names(variables.used, self.factors, variables.classes, what=what)
        self._order = {name: i for i, name in enumerate((*variables.used, *self.factors))}
        self._scaled: set[str] = set()
        for section, tokens in statements:
            self._read(Tokens(tokens, tokens[0].line), section)

    def covariance(self, left: str, right: str) -> Key:
        """The one key of a covariance, whichever way it was written."""
        return Key(WITH, *sorted((left, right), key=lambda x: self._order.get(x, -1)))

    def _split(self, command: Command) -> Iterator[tuple[Section, list[Token]]]:
        section: Section = ()
        if command.qualifier in self._groups:
            section = ((0, self._groups.index(command.qualifier)),)
        elif command.qualifier and not {*command.qualifier.split(".")} <= {
            name.lower() for name in self._classes
        }:
            raise refusal(
                command.line,
                f"MODEL {command.qualifier.upper()} is not supported, and names no group or class "
                "variable.",
            )
        tokens, statement = Tokens.of(command.line, "\n".join(command.lines)), list[Token]()
        while tokens:
            token = tokens.take()
            if token.word in _UNSUPPORTED and token.word not in map(str.lower, self._classes):
                raise refusal(token.line, f"{_UNSUPPORTED[token.word]} not supported.")
            if token.text in (";", "%", "[") and statement:  # Mplus needs no semicolon after ]
                yield section, statement
                statement = []
            if token.text == "%":
                section = self._section(tokens)
            elif token.text != ";":
                statement.append(token)
        if statement:
            yield section, statement

    def _section(self, tokens: Tokens) -> Section:
        if tokens.skip("overall"):
            tokens.expect("%")
            return ()
        pairs, names = dict[int, int](), [name.lower() for name in self._classes]
        while not pairs or tokens.skip("."):
            token = tokens.take()
            name, _, number = token.word.partition("#")
            if name not in names or not number.isdecimal():
                raise refusal(token.line, f"%{token.text}% names no class of CLASSES.")
            pairs[names.index(name)] = int(number) - 1
            if not 0 < int(number) <= [*self._classes.values()][names.index(name)]:
                raise refusal(token.line, f"there is no class {token.text}.")
        tokens.expect("%")
        return tuple(sorted(pairs.items()))

    def _declare(self, statement: list[Token], verb: str, taken: set[str]) -> None:
        if verb not in (token.word for token in statement):
            return
        tokens = Tokens(statement, statement[0].line)
        while tokens.peek().word != verb:
            if not tokens.peek().is_name:
                raise tokens.unexpected("the name of a factor")
            for name in new_names(tokens):
                if name.lower() in taken:
                    raise refusal(tokens.line, f"the factor {name!r} needs a name of its own.")
                if name.lower() not in map(str.lower, self.factors):
                    self.factors.append(name)
                if len(self.factors) >= limits.MAX_COMPONENTS:
                    raise refusal(tokens.line, "the model has too many factors.")
            tokens.skip(",")

    def _read(self, tokens: Tokens, section: Section) -> None:
        if tokens.skip("["):
            terms = self._terms(tokens)
            tokens.expect("]")
            self._add([(Key(MEAN, term.name), term) for term in terms], tokens, section)
            return tokens.end()
        verb, left = next((x.word for x in tokens if x.word in _VERBS), ""), []
        if verb:
            terms = self._terms(tokens)
            if not terms or any(term.sign for term in terms):
                raise refusal(tokens.line, f"{verb.upper()} needs names in front, with no @ or *.")
            left = [term.name for term in terms]
            tokens.expect(verb)
        if verb == "|":
            return self._growth(left, tokens, section)
        while True:  # a long statement may have a label at the end of each line
            terms = self._terms(tokens)
            if not terms:
                raise tokens.unexpected("a variable")
            self._add(self._pairs(verb, left, terms, section), tokens, section)
            if not tokens:
                return None

    def _pairs(
        self, verb: str, left: list[str], terms: list[_Term], section: Section
    ) -> list[tuple[Key, _Term]]:
        if not verb:
            return [(Key(WITH, term.name, term.name), term) for term in terms]
        if verb.endswith("on"):  # a class variable stands for all its classes but the last
            left = [part for name in left for part in self._parts(name)]
            terms = [x._replace(name=part) for x in terms for part in self._parts(x.name)]
        self._check_room(len(left) * len(terms), terms[0].line if terms else 1)
        if verb in ("pon", "pwith") and len(left) != len(terms):
            raise refusal(terms[0].line if terms else 1, f"{verb.upper()} needs equal lists.")
        pairs = list(zip(left, terms, strict=True) if verb[0] == "p" else product(left, terms))
        if verb.endswith("with"):
            return [*{self.covariance(a, x.name): x for a, x in pairs if a != x.name}.items()]
        if verb != "by":
            return [(Key(ON, name, term.name), term) for name, term in pairs]
        for i, (factor, term) in enumerate(pairs):
            if not section and factor not in self._scaled:  # the first loading sets the scale
                self._scaled.add(factor)
                pairs[i] = factor, term if term.sign else term._replace(sign="@", value=1.0)
        return [(Key(BY, name, term.name), term) for name, term in pairs]

    def _parts(self, name: str) -> list[str]:
        if name not in self._classes:
            return [name]
        return [f"{name}#{i}" for i in range(1, self._classes[name])]

    def _growth(self, factors: list[str], tokens: Tokens, section: Section) -> None:
        times = self._terms(tokens)
        if tokens.peek().word == "on":
            raise refusal(tokens.line, "random slopes are not supported.")
        if not times or not {*factors} <= {*self.factors}:
            raise refusal(tokens.line, "growth takes new factors, then |, and then the outcomes.")
        if len(factors) > 2 and any(time.sign != "@" for time in times):
            raise refusal(tokens.line, "free times are supported only in linear growth.")
        self._scaled.update(factors)
        if not section:
            self.growth.append(Growth(factors, [time.name for time in times]))
        pairs = []
        for (power, factor), time in product(enumerate(factors), times):
            loading = time._replace(value=math.prod([time.value] * power))
            pairs.append(
                (Key(BY, factor, time.name), loading if power else loading._replace(sign="@"))
            )
        tokens.end()
        self._add(pairs, tokens, section)

    def _terms(self, tokens: Tokens) -> list[_Term]:
        terms: list[_Term] = []
        while tokens.peek().is_name and tokens.peek().word not in _VERBS:
            first = tokens.take()
            names = self._range(first, tokens.name() if tokens.skip("-") else first)
            sign = tokens.take().text if tokens.peek().text in ("@", "*") else ""
            value = tokens.number() if sign == "@" or (sign and tokens.at_number()) else math.nan
            terms += [_Term(name, tokens.line, sign, value) for name in names]
            check_length(len(terms), first.line)
            tokens.skip(",")
        return terms

    def _range(self, first: Token, last: Token) -> list[str]:
        """Variables, one part of each of them, or some parts of one."""
        ends = [re.fullmatch(r"(\w+)(?:([$#])([0-9]{1,3}))?", x.text) for x in (first, last)]
        if ends[0] is None or ends[1] is None or ends[0][2] != ends[1][2]:
            raise refusal(first.line, f"{first.text!r} starts no name or range of a model.")
        (start, sign, low), (stop, _, high) = ends[0].groups(), ends[1].groups()
        names = self._known.between(Token(start, first.line), Token(stop, last.line))
        if sign is None:
            return list(names)
        if int(low) > int(high) or (len(names) > 1 and int(low) != int(high)):
            raise refusal(
                first.line, f"write {first.text}-{last.text} as one range for each number."
            )
        return [f"{name}{sign}{i}" for name in names for i in range(int(low), int(high) + 1)]

    def _add(self, pairs: list[tuple[Key, _Term]], tokens: Tokens, section: Section) -> None:
        self._check_room(len(pairs), tokens.line)
        labels = _labels(tokens, [term for _, term in pairs])
        self.mentions += [
            Mention(key, section, term.line, term.sign != "@", term.value, label)
            for (key, term), label in zip(pairs, labels, strict=True)
        ]

    def _check_room(self, more: int, line: int) -> None:
        if len(self.mentions) + more > limits.MAX_INPUT_TERMS:
            raise refusal(line, f"a model may have at most {limits.MAX_INPUT_TERMS:,} terms.")


def _labels(tokens: Tokens, terms: list[_Term]) -> list[str]:
    """The label of each term. Those in brackets belong to the last line of terms before them."""
    if not tokens.skip("("):
        return [""] * len(terms)
    if tokens.peek().text == "*":
        raise refusal(tokens.line, "exploratory factors are supported only as the whole model.")
    labels: list[str] = []
    while not labels or not tokens.skip(")"):
        labels += [name.lower() for name in new_names(tokens)]
        check_length(len(labels), tokens.line)
        tokens.skip(",")
    if tokens and tokens.peek().line == tokens.line:
        raise refusal(
            tokens.line, "Mplus ignores what follows a label on its line. Start a new one."
        )
    chosen = [i for i, term in enumerate(terms) if term.line == terms[-1].line]
    if len(labels) == len(terms) > 1:
        return labels
    if len(labels) == 1:
        labels *= len(chosen)
    elif len(labels) != len(chosen):
        chosen = [i for i in chosen if terms[i].sign != "@"]
    if len(labels) != len(chosen):
        raise refusal(tokens.line, f"there are {len(labels)} labels for {len(chosen)} parameters.")
    given = dict(zip(chosen, labels, strict=True))
    return [given.get(i, "") for i in range(len(terms))]


def exploratory_factors(commands: Sequence[Command], used: list[str]) -> int:
    """The number of factors, if the whole model is such as `f1-f3 BY y1-y9 (*1);`, or else 0."""
    statements = [pair for command in commands for pair in command.statements()]
    if len(statements) != 1 or not re.search(r"\(\s*\*\s*\w+\s*\)$", statements[0][1]):
        return 0
    tokens, factors = Tokens.of(*statements[0]), []
    while not tokens.skip("by"):
        factors += new_names(tokens)
        check_length(len(factors), tokens.line)
    items = Names(used, what="in USEVARIABLES").listed(tokens)
    return len(factors) if {*items} == {*used} and tokens.skip("(") else 0
