"""What a column's name suggests that it holds."""

import re
from functools import lru_cache

from fmab_jax.data.files.values import name_key

_PERSON = "person|resp|respondent|response|subj|subject|participant|case|student|patient|user"
_ID = re.compile(
    rf"(({_PERSON}|record|row|examinee) ?(id|no|nr|num|number|names?)?|[psu]?id|uuid|seqn|"
    r"id (no|nr|num|number|code)|index|serial|unnamed 0|#)"
)
_COUNT = re.compile(
    r"(n|w|f|obs|observed|n ?obs|cases|counts?|freqs?|frequency|frequencies|anzahl|häufigkeit|"
    r"effectif|frecuencia)"
)
_WEIGHT = re.compile(
    r"((survey|sample|sampling|design|final|person|case|freq|post|[pfsa]) ?)?"
    r"(weights?|wts?|wgts?|wght|gewicht|poids|peso)( ?\d+| final| var)?|wtss\w*|wt(int|mec)\w+|"
    r"(d|an|psp)we?i?ght"
)
_BACKGROUND = re.compile(
    r"(is )?(sex|gender|female|male|woman|geschlecht|sexe|sexo|g[eé]nero|age|age ?group|year|"
    r"educ?|education|race|ethnicity|hispanic|region|country|language|school|grade|site|cohort|"
    r"wave|group|grp|arm|condition|treat|treated|treatment|cluster|stratum|class|form|booklet|"
    r"children|kids|income|name|date|comments?|notes?|remarks?|consent|finished|total|sum|score|"
    r"(total|sum) ?score)|\w+ id"
)


@lru_cache(maxsize=4096)
def _words(name: str) -> str:
    return re.sub(r"[\s_.:-]+", " ", name_key(name)).strip()


def is_id_name(name: str) -> bool:
    return _ID.fullmatch(_words(name)) is not None


def is_weight_name(name: str) -> bool:
    return any(pattern.fullmatch(_words(name)) for pattern in (_COUNT, _WEIGHT))


def is_background_name(name: str) -> bool:
    return is_id_name(name) or _BACKGROUND.fullmatch(_words(name)) is not None


def stem(name: str) -> str | None:
    """The "q" of "Q12" and "q3b"; None if the name has no number."""
    numbered = re.match(r"(\D*)\d", name_key(name))
    return numbered[1] if numbered else None
