"""What a single cell or column name says, whatever its spelling."""

import math
import re
import unicodedata
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

_WORD_PAIRS = (
    "yes/no y/n true/false t/f agree/disagree correct/incorrect right/wrong pass/fail "
    "present/absent checked/unchecked ja/nein oui/non sí/no sì/no si/no sim/não "
    "wahr/falsch vrai/faux verdadero/falso"
)
OPPOSITE = dict(pair.split("/") for pair in _WORD_PAIRS.split())
YES_WORDS, NO_WORDS = frozenset(OPPOSITE), frozenset(OPPOSITE.values())
OPPOSITE |= {no: yes for yes, no in reversed(OPPOSITE.items())}
WORDS = YES_WORDS | NO_WORDS
PLAIN_YES, PLAIN_NO = YES_WORDS | {"1"}, NO_WORDS | {"0"}
ANSWERS = WORDS | {"0", "1", "2"}

_BLANKS = frozenset({"", ".", "na", "n/a", "nan", "null", "<na>", "nat", "#n/a", "#null!"})
_INVISIBLE = dict.fromkeys(map(ord, "\x00\x1a\u200b\u200e\u200f\u2060\ufeff"))
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII)


def token(value: Any) -> str | None:
    """One spelling for each value: 1, 1.0 and " 1,0" give "1"; " Yes" gives "yes"; gaps None."""
    if value is None or value is np.ma.masked:
        return None
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer):
        return str(int(value))
    if isinstance(value, Real):
        return _number_token(float(value))
    text = name_key(value).replace("−", "-")
    if text in _BLANKS:
        return None
    if 15 < len(text) < 40 and text.isdecimal():  # a long id, which a float would round
        return str(int(text))
    return _number_token(float(text.replace(",", "."))) if is_number(text) else text


def _number_token(number: float) -> str | None:
    if math.isnan(number):
        return None
    return str(int(number)) if number.is_integer() else repr(number)


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def in_order(tokens: Iterable[str]) -> list[str]:
    """Numbers by size, then text by spelling."""
    return sorted(tokens, key=lambda t: (float(t) if is_number(t) else math.inf, t))


def clean_text(value: Any) -> str:
    """A name or an id as text, without stray spaces and with accents composed."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    elif isinstance(value, float) and value.is_integer():
        value = int(value)
    text = "" if value is None else str(value)
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def name_key(name: Any) -> str:
    """What two spellings of one name share. Drops the apostrophe that `csv_text` adds."""
    key = unicodedata.normalize("NFKC", clean_text(name)).casefold()
    return key[1:] if key.startswith(("'=", "'+", "'-", "'@")) else key


def shown(value: str) -> str:
    """A token in a message: numbers bare, text quoted and kept short."""
    return value if is_number(value) else repr(value if len(value) <= 40 else value[:39] + "…")
