"""Model text: the rows that it writes, and what a mistake is told. Nothing is fitted here."""

import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax import limits
from fmab_jax.estimation.planning import table_for
from fmab_jax.specification.request import Specification

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {f"x{j}": rng.normal(size=90) for j in range(1, 7)}
    | {f"u{j}": rng.integers(2, size=90) for j in (1, 2, 3)}
    | {f"r{j}": rng.integers(1, 5, size=90) for j in (1, 2, 3)}
    | {"age": rng.normal(size=90), "site": rng.choice(["east", "north", "west"], 90)}
    | {"odd name": rng.normal(size=90)}
)
ONE = "f =~ x1 + x2 + x3\n"
TWO = ONE + "g =~ x4 + x5 + x6\n"


def rows(text, data=FRAME, **options):
    specification = Specification(model=text, **options)
    return specification.as_rows(table_for(data, specification).coding).model


def table(text, **options):
    specification = Specification(model=text, **options)
    return specification.table(table_for(FRAME, specification).coding)[0]


def says(text, name, **options):
    """One parameter in each component: its fixed value, or a number that equal ones share."""
    named = [row for row in rows(text, **options) if " ".join(row[:3]).strip() == name]
    names = [row.label or i for i, row in enumerate(named)]
    return [f"p{names.index(x)}" if row.free else row.value for x, row in zip(names, named)]  # noqa: B905


@pytest.mark.parametrize(
    "text, name, expected",
    [
        (TWO, "f =~ x1", [1]),
        (TWO, "f ~~ g", ["p0"]),
        (TWO, "f ~1", [0]),
        (TWO, "x1 ~1", ["p0"]),
        (TWO + "g ~ f", "f ~~ g", []),
        (TWO + "f + g ~ age", "f ~~ g", ["p0"]),
        (TWO + "g ~~ 0*f", "f ~~ g", [0]),
        (ONE + "g =~ x4", "x4 ~~ x4", [0]),
        (ONE + "g =~ x4; x4 ~~ x4", "x4 ~~ x4", ["p0"]),
        (ONE + "x4 + x5 ~ f", "x4 ~~ x5", ["p0"]),
        (ONE + "x4 ~ f", "f =~ x4", ["p0"]),
        (ONE + "x2 ~ 0", "x2 ~1", [0]),
        (ONE + "f ~ site", "f ~ site: west", ["p0"]),
        (ONE + "f ~ 2*site[west]", "f ~ site: west", [2]),
        ("f =~ NA*x1 + x2 + x3", "f =~ x1", ["p0"]),
        ("f =~ a*x1 + x2 + x3", "f =~ x1", [1]),
        ("f =~ start(0.7)*x1 + x2 + x3", "f =~ x1", [0.7]),
        ("f =~ x1 + -1/4*x2 + x3", "f =~ x2", [-0.25]),
        ("f =~ x1 + x2 + X3 + 1e+1*x2", "f =~ x2", [10]),
        ("f =~ x1 + x2 + 2*`odd name`", "f =~ odd name", [2]),
        ("f =~ u1 + u2 + u3; u2 | 0.5*t1", "u2 ~1", [-0.5]),
        ("f =~ r1 + r2 + r3; r2 | t1 + 0.5*t2", "r2 | t2", [0.5]),
    ],
)
def test_one_component_has_the_defaults_of_lavaan(text, name, expected):
    assert says(text, name) == expected


@pytest.mark.parametrize(
    "more, options, name, expected",
    [
        ("", {}, "f ~1", ["p0", "p1"]),
        ("", {}, "f ~~ f", ["p0", "p1"]),
        ("", {}, "f =~ x2", ["p0", "p0"]),
        ("", {"covariance": "equal"}, "f ~~ f", ["p0", "p0"]),
        ("", {"covariance": "zero"}, "f ~~ f", [0, 0]),
        ("f ~~ f", {"covariance": "zero"}, "f ~~ f", ["p0", "p0"]),
        ("", {"varying": "loadings"}, "f =~ x2", ["p0", "p1"]),
        ("", {"varying": "intercepts"}, "f ~1", [0, 0]),
        ("x1 ~ a*1", {"varying": "intercepts"}, "f ~1", ["p0", "p1"]),
        ("x1 + x2 + x3 ~ c(NA, NA)*1", {}, "f ~1", [0, 0]),
        ("f ~ c(0, NA)*1", {}, "f ~1", [0, "p1"]),
        ("x2 ~~ c(a, b)*x2", {}, "x2 ~~ x2", ["p0", "p1"]),
        ("x2 ~~ start(c(1, 2))*x2", {}, "x2 ~~ x2", ["p0", "p0"]),
        ("x4 ~ 1", {}, "x4 ~1", ["p0", "p1"]),
        ("component ~ age", {}, "component ~ age", ["p0"]),
    ],
)
def test_options_say_what_differs_and_the_text_overrides_them(more, options, name, expected):
    assert says(ONE + more, name, components=2, **options) == expected


@pytest.mark.parametrize(
    "text",
    [
        "f =~ x1 +  # goes on\n\n  x2\n  + x3 ! so does this\r\ng =~\nx4 + x5 + x6",
        "f = ~ x1 + x2; f =~ x3;; g =\N{SMALL TILDE} x4+x5+x6",
        "\ufefff =~ 1*x1 + 0.8?x2 + start(2)*x3\ng =~ x4 + label('b')*x5 + \"c\"*x6",
    ],
)
def test_layout_and_starts_do_not_change_the_model(text):
    assert table(text) == table(TWO)


def test_settings_stand_in_comments():
    assert table(ONE + "# fmab: known_groups = site") == table(ONE, known_groups="site")
    assert table(ONE + "# fmab: components = 3") == table(ONE, components=3)
    assert table(ONE + "f ~ c(0, NA)*1").components == 2
    with pytest.raises(fmab.ModelError, match="components=2 disagrees with the model text"):
        table(ONE + "# fmab: components = 3", components=2)


def test_the_text_takes_its_own_items_of_data_that_have_more():
    data = fmab.read(FRAME, items=[f"x{j}" for j in range(1, 7)])
    assert table_for(data, Specification(model=ONE)).item_names == ("x1", "x2", "x3")


@pytest.mark.parametrize(
    "line, message",
    [
        ("g =~ x4 + x55", "'x55' is no factor and no column. The nearest is 'x5'"),
        ("visual =~ x4; x5 ~ visul", "'visul' is no factor .* nearest is 'visual'"),
        ("f ~ aeg", "'aeg' .* nearest is 'age'"),
        ("f ~ site[wets]", "'wets'.* nearest is 'west'"),
        ("f =~ r1; r1 | t4", "has no 't4'. The nearest"),
        ("f =~ r1; r1 ~ 1", "thresholds stand in place"),
        ("f =~ u1 + u2; u1 ~~ u2", r"pair =~ 1\*u1 \+ 1\*u2"),
        ("f =~ alpha*x4; d := alpah / 2", "'alpah' is no label. The nearest is 'alpha'"),
        ("f =~ a*x4; a := 2", "'a' already names"),
        ("d := e; e := d", "by means of itself"),
        ("f =~ a*x4 + b*x5; a == b^2", "nonlinear"),
        ("f =~ a*x4; d := exp(a); d == 1", "nonlinear"),
        ("f =~ a*x4; a > 0", "inequalities"),
        ("f =~ lower(0)*x4", "inequalities"),
        ("level: 1", "'level:' .* two-level"),
        ("g <~ x4 + x5", "composites"),
        ("efa('a')*g =~ x4", "exploratory"),
        ("f ~ age:x4", "interaction"),
        ("f =~ strat(1)*x4", "'strat.1.' .* nearest is 'start'"),
        ("f =~ x4 x5", "'x5' cannot follow 'x4'"),
        ("f =~ x4 + + x5", "'.' needs something"),
        ("f =~ c(1, 2*x4", "never closed"),
        ("f =~ 1/0*x4", "not a finite number"),
        ("f =~ 2*x3 + 3*x3", "two different values"),
        ("f = x4", "has no operator"),
        ("x4 =~ x4 + x5", "one name on both sides"),
        ("d := __import__('os').getcwd()", "no known function"),
        ("# fmab: compnents = 2", "nearest is 'components'"),
        ("f =~ c(1, 2)*x4 + c(1, 2, 3)*x5", "2 entries, but the model has 3"),
    ],
)
def test_a_mistake_is_told_its_line_and_word(line, message):
    with pytest.raises(fmab.ModelError, match=f"^Line 3 of the model: .*{message}"):
        rows(f"{ONE}\n{line}")


def test_options_that_the_text_replaces_are_refused():
    with pytest.raises(fmab.ModelError, match="leave factors out"):
        rows(ONE, factors=2)


def test_size_and_nesting_have_limits():
    names = " + ".join(f"v{j}" for j in range(math.isqrt(limits.MAX_TERMS) + 1))
    with pytest.raises(fmab.ModelError, match="200,000 terms"):
        Specification(model=f"{names} ~~ {names}")
    with pytest.raises(fmab.ModelError, match="5,000,000 characters"):
        Specification(model=" " * 5_000_001)
    for text in ("d := {}1{}", "f =~ {}1{}*x1"):
        with pytest.raises(fmab.ModelError, match="Line 1"):
            Specification(model=text.format("(" * 2000, ")" * 2000))


def test_damaged_text_gives_a_table_or_a_clear_error():
    whole = (
        "f =~ NA*x1 + a*x2 + start(0.5)*x3 + c(1, b)*u1 + r1\nf ~~ 1*f; f ~ site[west] + age\n"
        "r1 | -1*t1 + t2\nu1 | h*t1\nx1 ~~ x2\nx3 ~ c(0, NA)*1\ncomponent ~ age\n"
        "d := sqrt(a) / (b + 1)\na == 2*b - h\n# fmab: components = 2; same_thresholds = r1\n"
    )
    words = re.findall(r"\w+|=~|~~|:=|==|.|\n", whole)
    extra = [*words, "`", "'", "%", "?", "1e999", "\0", "é", "²", "share", "label", "0", "f"]
    data = fmab.read(FRAME, items=["x1", "x2", "x3", "u1", "r1"])
    coding = table_for(data, Specification(model=whole)).coding
    random, tables = np.random.default_rng(1), 0
    for _ in range(1500):
        edited = list(words)
        for place in random.integers(len(words) - 3, size=random.integers(1, 4)):
            edited[place : place + random.integers(2)] = [extra[random.integers(len(extra))]][
                : random.integers(2)
            ]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", fmab.FmabWarning)
                tables += bool(Specification(model="".join(edited)).as_rows(coding).model)
        except fmab.ModelError:
            pass
    assert 200 < tables < 1300


@pytest.mark.parametrize(
    "more, name, expected",
    [
        ("", "f =~ x2", ["p0", "p0", "p2", "p2", "p4", "p4"]),
        ("", "f ~1", [0, "p1", 0, "p3", 0, "p5"]),
        ("x1 ~ a*1", "f ~1", [f"p{i}" for i in range(6)]),
        ("x1 ~ c(a, b)*1", "x1 ~1", ["p0", "p1"] * 3),
    ],
)
def test_known_groups_of_classes_share_only_what_the_text_ties(more, name, expected):
    assert says(ONE + more, name, components=2, within="site") == expected
