"""Invented answers, laid out as survey platforms export them."""

import json

import numpy as np

N = 60
_RNG = np.random.default_rng(0)
_TRAIT = _RNG.normal(size=(N, 1)) + _RNG.normal(size=(N, 4))
RATINGS, YES_NO = np.digitize(_TRAIT, [-1.2, -0.4, 0.4, 1.2]), 1 * (_TRAIT > 0)
_AGREEMENT = ["Strongly disagree", "Disagree", "Neither agree nor disagree", "Agree"]
SCALES = {
    "words": (RATINGS, [*_AGREEMENT, "Strongly agree"]),
    "numbers": (RATINGS, [1, 2, 3, 4, 5]),
    "yes/no": (YES_NO, ["No", "Yes"]),
    "0/1": (YES_NO, [0, 1]),
}
QUESTION = "Think of last week, at home"
STATEMENTS = ["I felt calm", "I slept well", "I ate well", "I met friends"]
TIMES = [f"2025-05-{1 + i // 3:02} 09:{i:02}:30" for i in range(N)]
LAST_WAS_ABANDONED = [1] * (N - 1) + [0]


def _rows(before, answers, after=None):
    """Each column is a list, or one value for all. Returns the names and the rows."""
    columns = before | answers | (after or {})
    cells = [value if isinstance(value, list) else [value] * N for value in columns.values()]
    return list(columns), [list(row) for row in zip(*cells, strict=True)]


def _answers(scale, names):
    codes, spelling = SCALES[scale]
    return {
        name: [spelling[c] for c in column] for name, column in zip(names, codes.T, strict=True)
    }


def qualtrics(scale, import_ids=True):
    as_text = isinstance(SCALES[scale][1][0], str)
    kinds = ["IP Address", "Survey Preview"] if as_text else [0, 1]
    items = [f"Q2_{j}" for j in range(1, 5)]
    records = {
        ("StartDate", "Start Date"): TIMES,
        ("EndDate", "End Date"): TIMES,
        ("Status", "Response Type"): [kinds[i == 0] for i in range(N)],
        ("IPAddress", "IP Address"): [f"192.0.2.{i}" for i in range(N)],
        ("Progress", "Progress"): [50 + 50 * done for done in LAST_WAS_ABANDONED],
        ("Duration (in seconds)",) * 2: [90 + i * 37 % 200 for i in range(N)],
        ("Finished",) * 2: [str(bool(d)) if as_text else d for d in LAST_WAS_ABANDONED],
        ("RecordedDate", "Recorded Date"): TIMES,
        ("ResponseId", "Response ID"): [f"R_a{i}Zq" for i in range(N)],
        ("RecipientLastName", "Recipient Last Name"): "",
        ("RecipientEmail", "Recipient Email"): "",
        ("ExternalReference", "External Data Reference"): "",
        ("LocationLatitude", "Location Latitude"): [50 + i / 64 for i in range(N)],
        ("LocationLongitude", "Location Longitude"): [4 + i / 32 for i in range(N)],
        ("DistributionChannel", "Distribution Channel"): "anonymous",
        ("UserLanguage", "User Language"): "EN",
    }
    worded = [(q, f"{QUESTION}\n - {text}") for q, text in zip(items, STATEMENTS, strict=True)]
    pairs, rows = _rows(records, _answers(scale, worded))
    names, wording = map(list, zip(*pairs, strict=True))
    ids = [json.dumps({"ImportId": name}, separators=(",", ":")) for name in names]
    return [names, wording, *([ids] if import_ids else []), *rows], items


def qualtrics_in_two_rows(scale):
    return qualtrics(scale, import_ids=False)


def surveymonkey(scale):
    records = {
        "Respondent ID": [114_000_000_000 + 977 * i for i in range(N)],
        "Collector ID": 450_000_001,
        "Start Date": TIMES,
        "End Date": TIMES,
        "IP Address": [f"192.0.2.{i}" for i in range(N)],
    } | dict.fromkeys(["Email Address", "First Name", "Last Name", "Custom Data 1"], "")
    _, rows = _rows(records, _answers(scale, "abcd"))
    questions = [*records, QUESTION, "", "", "I was content"]
    parts = [""] * len(records) + [*STATEMENTS[:3], "Response"]
    return [questions, parts, *rows], [*STATEMENTS[:3], "I was content"]


def _one_header(scale, before, items, after=None):
    names, rows = _rows(before, _answers(scale, items), after)
    return [names, *rows], items


def limesurvey(scale):
    records = {
        "id": list(range(1, N + 1)),
        "submitdate": [*TIMES[:-1], ""],
        "lastpage": [1 + done for done in LAST_WAS_ABANDONED],
        "startlanguage": "en",
        "seed": [104_729 * i + 13 for i in range(N)],
    }
    times = {"interviewtime": [40.5 + i for i in range(N)], "groupTime7": [9.25] * N, "G1Time": ""}
    return _one_header(scale, records, [f"G1[SQ00{j}]" for j in range(1, 5)], times)


def limesurvey_with_wording(scale):
    records = {
        "Response ID": list(range(1, N + 1)),
        "Date submitted": TIMES,
        "Last page": [1 + done for done in LAST_WAS_ABANDONED],
        "Start language": "en",
        "Seed": [104_729 * i + 13 for i in range(N)],
    }
    return _one_header(scale, records, [f"{QUESTION} [{text}]" for text in STATEMENTS])


def redcap(scale):
    records = {"record_id": list(range(1, N + 1)), "redcap_survey_identifier": ""}
    forms = {"mood_complete": [2 * done for done in LAST_WAS_ABANDONED], "intake_complete": 2}
    items = [f"mood_{j}" for j in range(1, 5)]
    return _one_header(scale, records | {"mood_timestamp": TIMES}, items, forms)


def redcap_with_labels(scale):
    records = {"Record ID": list(range(1, N + 1)), "Event Name": "Baseline"}
    states = [["Incomplete", "Complete"][done] for done in LAST_WAS_ABANDONED]
    return _one_header(scale, records, STATEMENTS, {"Complete?": states, "Complete? ": states})


def google_forms(scale):
    records = {"Timestamp": [f"2025/05/01 9:{i:02}:30 AM GMT+2" for i in range(N)]}
    return _one_header(scale, records, [f"{QUESTION} [{text}]" for text in STATEMENTS])


PLATFORMS = [
    *(qualtrics, qualtrics_in_two_rows, surveymonkey, limesurvey, limesurvey_with_wording),
    *(redcap, redcap_with_labels, google_forms),
]
