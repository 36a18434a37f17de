"""Inputs fitted: against closed forms, the manual's equivalents, and Mplus's published results."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fmab_jax as fmab
from fmab_jax.cli.commands import main
from fmab_jax.reporting.mplus_run import Run
from tests.datasets import shared
from tests.fits import quiet_fit
from tests.mplus.inputs import BINARY, MIXTURE, PEOPLE, text_of, written

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")
PAGE = (Path(__file__).parents[2] / "docs" / "from-mplus-or-mirt.md").read_text(encoding="utf-8")
EQUIVALENTS = re.findall(r"(?m)^\| ([^|`]+) \| (`.*;`) \| (`.*`) \|$", PAGE)
ITEMS = [f"u{j}" for j in range(1, 7)]


def results(path, **search):
    """The fit, Mplus's count and log-likelihood, and each estimate and error by name and cell."""
    run = Run(path, **search)
    fit = run.fit(run.translation.models[-1])
    errors = fmab.standard_errors(fit, **run.translation.analysis.errors)
    rows = zip(run.translation.printed, *run.estimates(fit, errors), strict=True)
    return fit, run.figures(fit), {(str(x.key), *(x.cell or ())): pair for x, *pair in rows}


def test_groups_have_the_likelihood_of_separate_regressions(tmp_path):
    text = text_of("USEV = y1 age; GROUPING = sex (1 = a 2 = b);", "y1 ON age;")
    _, figures, estimates = results(written(tmp_path, text))
    total = 0
    for i, (_, group) in enumerate(PEOPLE.groupby("sex")):
        line = stats.linregress(group.age, group.y1)
        residuals = group.y1 - line.intercept - line.slope * group.age
        total += stats.norm.logpdf(residuals, scale=residuals.std(ddof=0)).sum()
        error = line.stderr * np.sqrt(1 - 2 / len(group))
        assert estimates["y1 ON age", i] == pytest.approx([line.slope, error], abs=1e-4)
        assert estimates["[y1]", i][0] == pytest.approx(line.intercept, abs=1e-4)
    assert figures == pytest.approx((6, total))


def test_weights_of_zero_count_and_a_nominal_item_has_its_last_category_as_reference(tmp_path):
    variable = "USEV = u1 o; CATEGORICAL = u1; NOMINAL = o; WEIGHT = w; CLUSTER = psu;"
    text = text_of(f"{variable} SUBPOPULATION = sex EQ 1;", "", "TYPE = COMPLEX;")
    _, figures, estimates = results(written(tmp_path, text))
    first_group = PEOPLE[PEOPLE.sex == 1]
    assert (first_group.w == 0).any()
    u, o = (
        first_group.groupby(name).w.sum().to_numpy() / first_group.w.sum() for name in ("u1", "o")
    )
    assert figures == pytest.approx((3, len(first_group) * (u @ np.log(u) + o @ np.log(o))))
    found = [estimates[name, 0][0] for name in ("[u1$1]", "[o#1]", "[o#2]")]
    assert found == pytest.approx(np.log([u[0] / u[1], *o[:2] / o[2]]), abs=1e-4)


@pytest.mark.parametrize(
    "parts",
    [
        (
            f"{BINARY} USEV = age; CLASSES = c(2);",
            "%OVERALL% c ON age (b); %c#1% [u1$1-u2$1] (p q); [u3$1@-2];",
            MIXTURE,
            "MODEL CONSTRAINT: NEW(odds); odds = EXP(b); p = q + 1;\nMODEL TEST: b = 0;",
        ),
        (
            "USEV = y1-y4; GROUPING = sex (1 = a 2 = b);",
            "i s | y1@0 y2@1 y3* y4@3; y1-y4 (1); y1 WITH y2;",
            "",
            "DEFINE: y4 = y4 + 1;",
        ),
    ],
)
def test_the_printed_program_gives_the_same_fit(tmp_path, capsys, parts):
    path, saved = written(tmp_path, text_of(*parts)), tmp_path / "model.json"
    assert main(["mplus", str(path), "--starts", "4", "-o", str(saved)]) == 0
    program, _, printed = capsys.readouterr().out.partition("In Mplus's conventions")
    exec(program, scope := {})
    ours, theirs = scope["fit"].parameter_table(), fmab.load(saved).parameter_table()
    pd.testing.assert_frame_equal(
        ours.drop(columns="label"), theirs.drop(columns="label"), atol=1e-3
    )
    assert ("Wald test" in printed) == ("MODEL TEST" in parts[-1]) == ("wald_test" in program)


def test_the_manuals_input_runs(tmp_path, capsys):
    PEOPLE[[*ITEMS, "age", "sex"]].to_csv(tmp_path / "survey.dat", header=False, index=False)
    (text,) = re.findall(r"(?s)```text\n(.*?)```", PAGE)
    assert main(["mplus", str(written(tmp_path, text))]) == 0
    plain = quiet_fit(fmab.read(PEOPLE, items=ITEMS), factors=0, components=2, prior=None)
    steps = fmab.membership_covariates(plain, ["age"], first_step_uncertainty=False)
    printed = capsys.readouterr().out
    assert f"{plain.log_likelihood:.3f}" in printed
    assert f"{steps.standard_errors[-1, 1]:.4g}" in printed.rpartition("Passed over")[2]


def equivalents(folder, statements, options):
    """The path of an input from the manual's table, and the options that stand beside it."""
    lines = re.findall("`(.*?)`", statements)
    variable = [x for x in lines if "CLASS" in x] + ["USEV = age;"] * ("age" in statements)
    analysis = [x for x in lines if x.startswith("TYPE")]
    model = "\n".join(x for x in lines if x not in variable + analysis)
    if "CLASSES" in statements:
        analysis.append(f"{MIXTURE} ALGORITHM = INTEGRATION;" if "BY" in model else MIXTURE)
    text = text_of(" ".join([BINARY, *variable]), model, " ".join(["ESTIMATOR = MLR;", *analysis]))
    return written(folder, text), eval(f"dict({' '.join(re.findall('`(.*?)`', options))})")


@pytest.mark.slow
@pytest.mark.parametrize("name, statements, options", EQUIVALENTS, ids=[x[0] for x in EQUIVALENTS])
def test_the_manuals_models_are_those_of_its_options(tmp_path, name, statements, options):
    assert len(EQUIVALENTS) == PAGE.count(";` |")
    path, options = equivalents(tmp_path, statements, options)
    ours = fmab.fit_mplus(path)
    theirs = quiet_fit(fmab.read(PEOPLE, items=ITEMS), prior=None, **options)
    assert ours.n_parameters == theirs.n_parameters
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=0.02)


def published(folder, name, variable, model="", analysis=""):
    """The results of our own input for one of the data sets that Mplus's are known for."""
    frame = pd.read_csv(shared(f"mplus/{name}"))
    frame.to_csv(folder / "d.dat", header=False, index=False, na_rep=".")
    head = f"DATA: FILE = d.dat;\nVARIABLE: NAMES = {' '.join(frame)}; MISSING = .;"
    return results(written(folder, f"{head} {variable}\nANALYSIS: {analysis}\nMODEL: {model}"))


def test_growth_classes_agree_with_mplus(tmp_path):
    variable, model = "CATEGORICAL = u1-u4; CLASSES = c(2);", "i s | u1@0 u2@1 u3@2 u4@3;"
    _, figures, _ = published(tmp_path, "ug8_9_lcga_binary", variable, model, MIXTURE)
    assert figures == pytest.approx((5, -1272.307), abs=0.02)


@pytest.mark.slow
def test_a_growth_mixture_agrees_with_mplus(tmp_path):
    model = "%OVERALL% i s | y1@0 y2@1 y3@2 y4@3; i s ON x; c ON x;"
    _, figures, estimates = published(tmp_path, "ug8_2_gmm", "CLASSES = c(2);", model, MIXTURE)
    assert figures == pytest.approx((15, -3337.654), abs=0.02)
    assert estimates["s ON x", 0] == pytest.approx([0.339, 0.055], abs=0.001)


def test_a_structural_model_agrees_with_mplus(tmp_path):
    model = """a BY x1-x3; b BY y1-y4 (1-4); c BY y5-y8 (1-4); b ON a; c ON a b;
        y1-y4 y2 y6 PWITH y5-y8 y4 y8;"""
    _, figures, estimates = published(tmp_path, "sem_democracy", "", model, "ESTIMATOR = MLR;")
    assert figures == pytest.approx((39, -1548.818), abs=0.02)
    assert estimates["c ON b", 0] == pytest.approx([0.865, 0.062], abs=0.001)


def test_classes_within_groups_agree_with_mplus(tmp_path):
    variable = """CATEGORICAL = gnd1-gnd6; CLASSES = g(2) c(2); KNOWNCLASS = g(country);
        WEIGHT = weight; STRATIFICATION = stratum; CLUSTER = cluster;"""
    fit, figures, estimates = published(
        tmp_path, "lca_in_groups", variable, "c ON g;", "TYPE = COMPLEX MIXTURE;"
    )
    assert figures == pytest.approx((19, -10258.285), abs=0.02)
    assert sorted(fit.shares) == pytest.approx([0.057, 0.110, 0.388, 0.445], abs=0.001)
    assert abs(estimates["[g#1]",][0]) == pytest.approx(np.log(0.502 / 0.498), abs=0.005)
