"""What the words of answers and value labels say: yes or no, a place on a scale, or no answer."""

import re

from fmab_jax.data.files.values import NO_WORDS, YES_WORDS, is_number, token

# Rungs from lowest to highest. Words on one rung have no agreed order among themselves.
_BIPOLAR = (
    "very strongly {0} < strongly {0}, {0} strongly, completely {0}, {0} completely, totally {0}, "
    "definitely {0}, extremely {0}, {0} a lot < very {0} < {0}, mostly {0} < moderately {0}, "
    "{0} moderately, somewhat {0}, {0} somewhat, fairly {0}, tend to {0} < slightly {0}, "
    "{0} slightly, {0} a little, mildly {0}"
)
_MIDDLE = (
    "neutral, neither, undecided, neither {1} nor {0}, neither {0} nor {1}, neither {1} or {0}"
)
_POLES = (
    ("disagree", "agree"),
    ("dissatisfied", "satisfied"),
    ("unlikely", "likely"),
    ("inaccurate", "accurate"),
)
_UNIPOLAR = (
    "never, not at all < almost never, hardly ever, very rarely < rarely, seldom < occasionally < "
    "sometimes < about half the time < fairly often < often, frequently < very often, "
    "very frequently, usually, most of the time < almost always, nearly always < always, "
    "all the time, all of the time",
    "none of the time, never < a little of the time < some of the time < a good bit of the time < "
    "most of the time < all of the time",
    "not at all < several days < more than half the days < nearly every day",
    "never < less than monthly < monthly < weekly < daily, daily or almost daily",
    "not at all, none, none at all < very little < a little, a little bit, slightly < somewhat, "
    "some < moderately, a moderate amount < quite a bit, quite a lot, much < a lot, very < "
    "very much, a great deal < extremely, completely",
    "none, absent < very mild, minimal < mild < moderate < severe < very severe, extreme",
    "very low < low < medium, moderate < high < very high",
    "very poor, very bad < poor, bad < fair, average < good < very good < excellent",
)
_NO_ANSWER = re.compile(
    r"((i )?(do ?n[o']?t|do not|can'?t|cannot|can not) (know|say|choose|remember)|dk|refus\w*|"
    r"declined?|prefer not|no (answer|response|opinion)|not (applicable|asked|answered|stated|"
    r"ascertained)|does not apply|inapplicable|iap|missing|skip(ped)?|unknown|weiss nicht|"
    r"keine angabe|ne sait pas|no sabe)\b.*"
)
_NUMBERED = (
    re.compile(r"[(\[]?(?P<number>[+-]?\d+)(?P<mark> ?[-–—:.=)\]] ?| )(?P<words>[^\W\d].*)"),
    re.compile(r"(?P<words>[^\W\d].*?) ?(?P<mark>[(\[])(?P<number>[+-]?\d+)[)\]]"),
)
_NEGATIONS = ("not", "non", "no", "never", "nicht", "kein", "keine", "pas", "não")


def _rungs(text: str) -> list[list[str]]:
    return [rung.split(", ") for rung in text.split(" < ")]


def _bipolar(low: str, high: str) -> list[list[str]]:
    middle = _rungs(_MIDDLE.format(low, high))
    return _rungs(_BIPOLAR.format(low)) + middle + _rungs(_BIPOLAR.format(high))[::-1]


SCALES = tuple(
    {words: rank for rank, rung in enumerate(rungs) for words in rung}
    for rungs in (*(_bipolar(*poles) for poles in _POLES), *map(_rungs, _UNIPOLAR))
)


def numbered(value: str) -> tuple[str | None, str]:
    """The number and the words of "1 - not at all", "agree (4)" or "(2)". Either may be absent."""
    if is_number(value):
        return value, ""
    if match := re.fullmatch(r"[(\[]?([+-]?\d+)[)\]]", value):
        return token(match[1]), ""
    for pattern in _NUMBERED:
        if match := pattern.fullmatch(value):
            words = match["words"]
            # In "2 weeks" the number is part of the words.
            if match["mark"] != " " or any(words in scale for scale in SCALES):
                return token(match["number"]), words
    return None, value


def is_no_answer(value: str) -> bool:
    """Whether the words say "don't know", "refused" or the like."""
    return _NO_ANSWER.fullmatch(_unnumbered(value)) is not None


def _unnumbered(label: str) -> str:
    return re.sub(r"^[\W\d]+", "", label).replace("’", "'")


def says_yes(label: str, other: str) -> bool | None:
    """Whether `label` is the yes of two labels: by its leading word, or as "X" against "not X"."""
    first, rest = (re.findall(r"[\w']+", _unnumbered(text)) for text in (label, other))
    if not first or not rest or is_no_answer(label) or is_no_answer(other):
        return None
    leads = [(words[0] in YES_WORDS) - (words[0] in NO_WORDS) for words in (first, rest)]
    if leads[0] * leads[1] < 0:
        return leads[0] > 0
    negated = [not {*words}.isdisjoint(_NEGATIONS) for words in (first, rest)]
    plain, denial = (rest, first) if negated[0] else (first, rest)
    if negated[0] != negated[1] and {*plain} <= {*denial}:
        return negated[1]
    return None
