"""Options, names and numbers as they are written in messages and in running text."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fmab_jax.options import as_list

_NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


def option(name: str, value: str | Sequence[str] | Mapping[str, Any] | None = None) -> str:
    """An option, with any value in full, as Python and as a shell take it."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{name}= ({flag})"
    if isinstance(value, Mapping):
        python = "{" + ", ".join(f"{key!r}: {_python(entry)}" for key, entry in value.items()) + "}"
        arguments = [f"{_words(key)}={_words(entry)}" for key, entry in value.items()]
    else:
        python, arguments = _python(value), [_words(value)]
    flags = " ".join(f"{flag} {shlex.quote(text)}" for text in arguments)
    return f"{name}={python} ({flags})"


def _python(value: str | Sequence[str]) -> str:
    if isinstance(value, str):
        return value if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", value, re.ASCII) else repr(value)
    return f"[{', '.join(map(_python, value))}]"


def _words(value: str | Sequence[str]) -> str:
    """A flag's list, in which an entry with a comma or an equals sign stands in double quotes."""
    return ",".join(
        '"' + word.replace('"', '""') + '"' if re.search('[,="]', word) else word
        for word in as_list(value)
    )


def listing(names: Iterable[str], *, most: int = 8) -> str:
    """Quoted names, cut short after `most`."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def plural(count: float, noun: str) -> str:
    """Such as "1 factor", or "2 factors"."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def joined(names: Sequence[str], word: str = "and") -> str:
    """Such as "a, b and c"."""
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def spelled_out(count: int, noun: str = "") -> str:
    """Such as "two factors", or "12 items"."""
    figure = _NUMBERS[count] if count < len(_NUMBERS) else f"{count:,}"
    return f"{figure} {noun}{'' if count == 1 else 's'}" if noun else figure


def percent(share: float) -> str:
    """Such as "40%", with a decimal where rounding would give nobody or everybody."""
    return f"{share:.{0 if 0.01 <= share <= 0.99 or share == 1 else 1}%}"
