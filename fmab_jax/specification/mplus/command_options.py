"""The options of DATA, VARIABLE and ANALYSIS: those that count, and those that change nothing."""

import re
from collections.abc import Collection, Sequence

from fmab_jax.errors import ModelError
from fmab_jax.specification.mplus.language import Command, Tokens, refusal, spelled_out

_USED = {
    "data": ("file", "format", "type", "nobservations", "listwise"),
    "variable": (
        *("names", "usevariables", "useobservations", "missing", "categorical", "nominal"),
        *("count", "grouping", "idvariable", "freqweight", "weight", "cluster", "stratification"),
        *("subpopulation", "classes", "knownclass", "auxiliary"),
    ),
    "analysis": (
        *("type", "estimator", "model", "link", "algorithm", "rotation", "parameterization"),
        *("information", "bootstrap", "distribution", "starts"),
    ),
}
# These steer only Mplus's search, its checks or its printing.
_PASSED_OVER = {
    "data": ("variances",),
    "variable": (),
    "analysis": (
        *("stiterations", "stconvergence", "stscale", "stseed", "optseed", "k-1starts"),
        *("lrtstarts", "lrtbootstrap", "rstarts", "processors", "integration", "mcseed"),
        *("adaptive", "cholesky", "iterations", "sditerations", "h1iterations", "miterations"),
        *("mciterations", "muiterations", "riterations", "convergence", "h1convergence"),
        *("logcriterion", "rlogcriterion", "mconvergence", "mcconvergence", "muconvergence"),
        *("rconvergence", "mixc", "mixu", "loghigh", "loglow", "ucellsize", "variance", "coverage"),
        *("addfrequency", "h1starts", "parallel", "satterthwaite", "interactive", "matrix"),
    ),
}
# If one of these is given twice, its lists are joined.
_LISTS = ("usevariables", "missing", "auxiliary", "categorical", "nominal", "count")
TYPES = ("general", "mixture", "complex", "efa", "missing", "meanstructure", "h1")
_OPTION = re.compile(r"([\w-]*)\s*(?:=|(?:is|are)\b)?", re.I)


class Options:
    """What an input's options say, by "command option", such as "data file"."""

    def __init__(self, commands: Sequence[Command]) -> None:
        self.passed_over: list[str] = []
        self._stated: dict[str, tuple[int, str]] = {}
        refused = []
        for command in commands:
            if command.name == "montecarlo" or (command.qualifier and command.name != "model"):
                heading = f"{command.name} {command.qualifier}".strip().upper()
                raise refusal(command.line, f"{heading} is not supported.")
            if command.name in ("output", "savedata", "plot"):
                self.passed_over.append(command.name.upper())
            for line, text in command.statements() if command.name in _USED else ():
                refused += self._add(command.name, line, text)
        if refused:  # a TYPE that is not supported says more than the options that go with it
            self.words("analysis type", TYPES, numbers=True)
            raise refused[0]

    def _add(self, command: str, line: int, text: str) -> list[ModelError]:
        found = _OPTION.match(text)
        assert found is not None
        name = spelled_out(found[1], (*_USED[command], *_PASSED_OVER[command]))
        value = text[found.end() :]
        if name is None:
            option = found[1].upper() or text[0]
            return [
                refusal(line, f"{option[:40]!r} is not a supported option of {command.upper()}.")
            ]
        key, line = f"{command} {name}", line + found[0].count("\n")
        if name in _PASSED_OVER[command]:
            if "=" in value:
                return [refusal(line, f"{name.upper()} lacks its semicolon.")]
            self.passed_over.append(name.upper())
        elif key not in self._stated:
            self._stated[key] = line, value
        elif name in _LISTS:
            first, earlier = self._stated[key]
            self._stated[key] = first, f"{earlier} {value}"
        elif value.lower().split() != self._stated[key][1].lower().split():
            return [refusal(line, f"{name.upper()} is given twice.")]
        return []

    def __contains__(self, option: str) -> bool:
        return option in self._stated

    def line(self, option: str) -> int:
        """Where an option stands, or 1."""
        return self._stated.get(option, (1, ""))[0]

    def text(self, option: str) -> str:
        """The value of an option that every input needs."""
        if option not in self:
            command, name = option.upper().split()
            raise ModelError(f"The input has no {name} in its {command} command.")
        return self._stated[option][1].strip()

    def tokens(self, option: str) -> Tokens:
        """The value of an option, which is empty if it is not given."""
        return Tokens.of(*self._stated.get(option, (1, "")))

    def words(self, option: str, allowed: Collection[str], *, numbers: bool = False) -> list[str]:
        """An option's keywords, spelled out. Any that is not `allowed` is refused."""
        words = []
        for token in self.tokens(option):
            word = token.text if numbers and token.is_number else spelled_out(token.word, allowed)
            if word is None:
                name = option.split()[1].upper()
                shown = " ".join(self.text(option).upper().split())[:60]
                raise refusal(
                    token.line,
                    f"{name} = {shown} is not supported. {name} may be "
                    f"{', '.join(x.upper() for x in allowed)}.",
                )
            words.append(word)
        return words

    def word(self, option: str, allowed: Collection[str], default: str = "") -> str:
        """An option's one keyword."""
        words = self.words(option, allowed)
        if len(words) > 1:
            raise refusal(self.line(option), f"{option.split()[1].upper()} takes one word.")
        return words[0] if words else default
