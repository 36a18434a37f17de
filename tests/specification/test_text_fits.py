"""Model text in the fits, from `fit.model` and back, and at the other entry points."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fmab_jax as fmab
from fmab_jax.cli.commands import cli
from fmab_jax.estimation.planning import table_for
from fmab_jax.specification.request import Specification
from fmab_jax.specification.text.to_text import text_of
from fmab_jax.specification.to_rows import rows_of
from tests import family
from tests.fits import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")
TEXT = "f =~ x1 + x2 + x3 + x4"
ITEMS = ["x1", "x2", "x3", "x4"]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(3)
    age, site = rng.normal(size=400), rng.choice(["east", "far west"], 400)
    trait = 4 * (rng.logistic(size=400) < age) + rng.normal(size=400)
    answers = trait[:, None] * [1, 0.8, 1.2, 0.6] + rng.normal(size=(400, 4))
    return pd.DataFrame(answers, columns=ITEMS).assign(age=age, site=site)


def table_of(data, **options):
    specification = Specification(**options)
    return specification.table(table_for(data, specification).coding)[0]


@pytest.mark.parametrize("options", [{}, {"covariance": "equal", "membership_on": "age"}])
@pytest.mark.slow
def test_text_is_the_mixture_that_the_options_describe(frame, options):
    options, frame = {"components": 2, "prior": None, **options}, fmab.read(frame, items=ITEMS)
    ours, theirs = (quiet_fit(frame, **options, **x) for x in ({"model": TEXT}, {}))
    assert ours.n_parameters == theirs.n_parameters
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-4)
    assert ours.params.loadings[0, 0] == pytest.approx(1)
    assert ours.params.weights @ ours.params.means == pytest.approx(0, abs=1e-8)
    for fit in ours, theirs:
        again = quiet_fit(frame, model=fit.model, prior=None, starts=1)
        assert again._structure == fit._structure
        np.testing.assert_allclose(again.params.means, fit.params.means, atol=1e-3)


@pytest.mark.parametrize("name", family.MEMBERS)
def test_the_text_of_any_fit_is_its_table(name):
    fit = family.fitted(name)
    assert table_of(family.data(name), model=fit.model) == fit._structure


@pytest.mark.parametrize(
    "kind, options",
    [
        ("continuous", {"factors": 2, "known_groups": "site", "varying": "intercepts"}),
        ("continuous", {"factors": 0, "components": 2, "correlated_residuals": True}),
        ("continuous", {"components": 2, "within": "site"}),
        ("continuous", {"shape": "skewed"}),
        ("continuous", {"model": "f =~ x1 + x2 + x3; x4 ~ f + age; x5 ~ x4", "components": 2}),
        ("continuous", {"model": "f =~ x1 + a*x2 + b*x3; g =~ x4; g ~ f; x5 ~~ f; a == 2*b"}),
        ("ordinal", {"components": 2, "floor": True, "link": "probit", "factors_on": "site"}),
        ("nominal", {"items_on": {"x2": "site"}}),
        ("guessing", {}),
    ],
)
def test_the_text_of_every_part_of_a_model_is_read_back(frame, kind, options):
    frame = frame.assign(x5=frame.x1[::-1].to_numpy())
    items = [*ITEMS, "x5"]
    if kind != "continuous":
        frame[items] = np.digitize(frame[items], [2] if kind == "guessing" else [1, 2])
    specification = Specification(**options)
    data = table_for(fmab.read(frame, items=items, item_types=kind), specification)
    table, words = specification.table(data.coding)
    text = text_of(
        rows_of(table, table.coordinates.params(table.coordinates.generic()), words), words
    )
    assert table_of(data, model=text) == table, text


def test_the_text_of_a_fit_reads_like_lavaan(frame):
    assert quiet_fit(frame, model="f =~ x1 + a*x2 + a*x3 + x4; f ~ age").model.splitlines() == [
        "f =~ 1*x1 + a*x2 + a*x3 + x4",
        "f ~ age",
        "f ~~ f",
        *(f"{x} ~~ {x}" for x in ITEMS),
        "f ~ 0*1",
        "x1 + x2 + x3 + x4 ~ 1",
    ]


@pytest.mark.slow
def test_select_tries_one_text_with_each_choice_and_tests_k(frame):
    options = {"components": [1, 2], "covariance": ["full", "equal"], "starts": 4}
    result = fmab.select(frame, model=f"{TEXT}\ncomponent ~ age", tests="lmr", **options)
    assert result.table["parameters"].tolist() == [12, 15, 16]
    assert result.best.components == 2 and result.table["lmr_p"].max() < 0.001
    with pytest.raises(fmab.ModelError, match="written for 2 components"):
        fmab.select(frame, model=f"{TEXT}\nf ~ c(0, NA)*1", components=[1, 2])


@pytest.mark.slow
def test_the_bootstrap_test_takes_text(frame):
    test = fmab.bootstrap_lrt(frame, model=TEXT, resamples=3, starts=2)
    one, two = (quiet_fit(frame, model=TEXT, components=k, starts=4) for k in (1, 2))
    assert test.statistic == pytest.approx(2 * (two.log_likelihood - one.log_likelihood), abs=0.01)
    assert test.replicates.max() < test.statistic


def test_the_estimator_and_the_command_line_take_text(frame, tmp_path):
    expected = quiet_fit(frame, model=TEXT)
    assert fmab.FactorMixture(model=TEXT).fit(frame).model_.model == expected.model
    frame.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.lav").write_text(TEXT, encoding="utf-16")
    for source in ("model.lav", "table.txt"):
        files = ["--model", tmp_path / source, "--parameter-table", tmp_path / f"{source}.txt"]
        result = CliRunner().invoke(cli, ["fit", *map(str, [tmp_path / "data.csv", *files])])
        assert f"Log-likelihood {expected.log_likelihood:.3f}" in result.output
        (tmp_path / f"{source}.txt").replace(tmp_path / "table.txt")
