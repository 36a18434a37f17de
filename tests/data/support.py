"""A small table of answers, and ways to spell it."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

NAMES = ["q1", "q2", "q3", "q4"]
ANSWERS = np.array(
    [
        [1, 0, 1, 1],
        [0, 0, 1, -1],
        [1, 1, 0, 0],
        [-1, -1, -1, -1],
        [1, 0, 1, 1],
        [0, -1, 0, 1],
        [0, 1, 1, 0],
        [1, 1, -1, 1],
        [0, 0, 0, 0],
    ]
)
FLOATS = np.where(ANSWERS < 0, np.nan, ANSWERS)

no_stray_warnings = pytest.mark.filterwarnings("error::fmab_jax.errors.FmabWarning")


def spelled(yes=1, no=0, gap=None, answers=ANSWERS):
    return [[{1: yes, 0: no, -1: gap}[a] for a in row] for row in answers.tolist()]


def frame(yes=1, no=0, gap=np.nan, **columns):
    return pd.DataFrame(spelled(yes, no, gap), columns=NAMES).assign(**columns)


def lines(separator=",", yes="1", no="0", gap=""):
    return [separator.join(row) for row in [NAMES, *spelled(yes, no, gap)]]


def rows(data):
    return data.patterns[data.row_pattern].tolist()


def assert_clean(data, names=NAMES):
    assert rows(data) == ANSWERS.tolist()
    assert data.n == 8
    assert names is None or list(data.item_names) == names


def saved(folder, content, name="answers.csv"):
    text = content if isinstance(content, str | bytes) else "\n".join(content) + "\n"
    (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return folder / name


def zipped(members):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()
