"""What survey platforms add to the answers: further rows of heading, and records of their own."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

from fmab_jax.data.files.first_rows import Row
from fmab_jax.data.files.table import Column, Heading
from fmab_jax.data.files.values import clean_text, name_key

_PLATFORMS = {  # the names that give each away, and its others, which may be items elsewhere
    "Qualtrics": (
        r"recordeddate|distributionchannel|userlanguage|durationinseconds",
        r"(start|end)date|status|responsetype|ipaddress|progress|finished|recipient(\w+name|email)|"
        r"external(data)?reference|location(lat|long)itude|q(recaptcha|relevantid)\w+",
    ),
    "SurveyMonkey": (
        r"collectorid",
        r"(start|end)date|date(created|modified)|(ip|email)address|(first|last)name|custom(data)?1?",
    ),
    "LimeSurvey": (
        r"lastpage|startlanguage",
        r"submitdate|startdate|date(submitted|started|stamp|lastaction)|seed|token|ipaddr(ess)?|"
        r"refurl|(interview|total)time|grouptime\d+",
    ),
    "REDCap": (
        r"recordid|redcap\w+",
        r"eventname|repeatinst(rument|ance)|surveyidentifier|\w+timestamp|\w*complete",
    ),
    "Google Forms": (r"timestamp", r"emailaddress|username"),
}


def _key(name: object) -> str:
    return re.sub(r"[\W_]", "", name_key(name))


def _records(names: Row, platform: str) -> list[int]:
    """Where the platform's own columns stand, if these are the names of an export of it."""
    telling, others = _PLATFORMS[platform]
    keys = list(map(_key, names))
    if not any(re.fullmatch(telling, key) for key in keys):
        return []
    return [j for j, key in enumerate(keys) if re.fullmatch(f"{telling}|{others}", key)]


def is_export(names: Row) -> bool:
    return any(len(_records(names, platform)) > 2 for platform in _PLATFORMS)


def platform_records(columns: Sequence[Column]) -> list[Column]:
    """The columns that a platform filled in, and not the respondents."""
    names = [column.name for column in columns]
    found = {j for platform in _PLATFORMS for j in _records(names, platform)}
    if "interviewtime" in names:  # LimeSurvey's time for each question follows it
        timed = range(names.index("interviewtime"), len(names))
        found |= {j for j in timed if names[j].endswith("Time")}
    # A "task_complete" of 0 and 1 is an item; REDCap's finished forms have a 2.
    tasks = {j for j in found if _key(names[j]).endswith("complete") and _is_yes_no(columns[j])}
    return [columns[j] for j in sorted(found - tasks)]


def _is_yes_no(column: Column) -> bool:
    return "2" not in column.tally and not column.tally.keys().isdisjoint({"1", "yes", "true"})


def heading(rows: Sequence[Row], at: int, below: Sequence[int]) -> tuple[list[str], int] | None:
    """The names and the first row of data, if the heading in row `at` goes on in rows `below`."""
    names = list(map(clean_text, rows[at]))
    second = rows[below[0]] if below else []
    for i in below[:2]:
        if any(str(cell).startswith('{"ImportId"') for cell in rows[i]):
            return _worded(names, second if i > below[0] else []), i + 1
    if _records(names, "Qualtrics") and len(_records(second, "Qualtrics")) > 1:
        return _worded(names, second), below[0] + 1
    records = _records(names, "SurveyMonkey")
    if records and len(second) > records[-1] and not any(clean_text(second[j]) for j in records):
        return _joined(names, second), below[0] + 1
    return None


def _heading(name: str, wording: object, *former: str) -> Heading:
    made = Heading(name)
    made.wording, made.former = clean_text(wording), former
    return made


def _worded(names: list[str], questions: Row) -> list[str]:
    pairs = zip_longest(names, questions[: len(names)], fillvalue="")
    return [_heading(name, wording) for name, wording in pairs]


def _joined(questions: list[str], parts: Row) -> list[str]:
    """SurveyMonkey writes a question once, above its parts. A part that is unique is the name."""
    uses, names, question = Counter(map(clean_text, parts)), list[str](), ""
    for above, part in zip_longest(questions, map(clean_text, parts), fillvalue=""):
        question = above or question
        if part in ("", "Response", "Open-Ended Response"):
            names.append(_heading(above, "", above, part))
        else:
            wording = f"{question} - {part}"
            names.append(_heading(part if uses[part] == 1 else wording, wording, above, part))
    return names
