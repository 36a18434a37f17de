"""Model texts on real data, with the default starts, against lavaan's and Mplus's results."""

from typing import NamedTuple

import numpy as np
import pytest

import fmab_jax as fmab
from tests.datasets import shared
from tests.fits import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.FmabWarning")
NOTHING = {}
DESIGN = {"weights": "weight", "strata": "stratum", "cluster": "cluster"}
CONTINUOUS = {"item_types": "continuous"}


class Reference(NamedTuple):
    file: str
    text: str
    log_likelihood: float
    parameters: int
    options: dict = NOTHING
    reading: dict = NOTHING
    estimates: dict = NOTHING  # a label's estimate and error
    sandwich: bool = True
    shares: tuple = ()


def scale(factor, stem, first, last):
    return f"{factor} =~ {' + '.join(f'{stem}{j}' for j in range(first, last + 1))}\n"


THREE = scale("visual", "x", 1, 3) + scale("textual", "x", 4, 6) + scale("speed", "x", 7, 9)
SCHOOLS = {"known_groups": "school"}
KINDS = ["residual_variances", "intercepts", "loadings"]
PISA = "broad_in + enjoymen + instrume + self_eff"
SCIENCE = fmab.growth([f"sci{grade}" for grade in range(7, 13)])
SCIENCE += "intercept ~~ v1*intercept; slope ~~ v2*slope\n"
OWN_RESIDUALS = {"varying": "residual_variances"}
PROFILES = [(6, 4), (4, 3), (4, 0), (3, -1), (3, 2), (2, -2)]
LOGITS = [
    (1.516, -3.805, -5.044, 0),
    (-7.237, 6.450, 4.451, 0),
    (-0.991, -1.246, 1.060, 0),
    (-3.520, -10.276, -4.328, 0),
]

REFERENCES = {
    "three factors": Reference("holzinger", THREE, -3737.745, 30),
    "uncorrelated": Reference(
        "holzinger", THREE + "visual + textual ~~ 0*speed; visual ~~ 0*textual", -3771.856, 27
    ),
    "one pair": Reference("holzinger", THREE + "x7 ~~ x8", -3721.728, 31),
    "schools": Reference("holzinger", THREE, -3923.464, 40, SCHOOLS),
    **{
        f"schools' {KINDS[n - 1]}": Reference(
            "holzinger", THREE, value, count, SCHOOLS | {"varying": KINDS[:n]}
        )
        for n, value, count in [(1, -3914.759, 49), (2, -3894.730, 55), (3, -3890.634, 61)]
    },
    "a loading that is a variance": Reference(
        "holzinger",
        THREE + "visual =~ a*x2 + a*x3; textual =~ 1*x5; speed =~ b*x9; speed ~~ b*speed",
        *(-3745.736, 27),
        estimates={"a": (0.641, 0.102)},
        sandwich=False,
    ),
    "fixed intercepts": Reference(
        "holzinger",
        THREE + "x1 + x2 + x3 + x4 + x5 ~ 2*1; speed ~~ a*visual + a*textual",
        *(-4232.674, 24),
        estimates={"a": (0.089, 0.055)},
        sandwich=False,
    ),
    "two pairs": Reference(
        "mplus/cfa_with",
        """f =~ bys86d + bys89b + bys89e + bys89a + bys89f
        g =~ bys20g + bys21c + bys87c + bys27g + bys20f
        bys89e ~~ a*bys89f; bys20f ~~ b*bys20g""",
        *(-6857.761, 33),
        reading=CONTINUOUS,
        estimates={"a": (0.289, 0.034), "b": (0.142, 0.032)},
    ),
    "democracy": Reference(
        "mplus/sem_democracy",
        """A =~ x1 + x2 + x3; B =~ y1 + l2*y2 + l3*y3 + l4*y4; C =~ y5 + l2*y6 + l3*y7 + l4*y8
        B ~ a*A; C ~ A + b*B
        y1 ~~ y5; y2 ~~ y4 + y6; y3 ~~ y7; y4 ~~ y8; y6 ~~ y8""",
        *(-1548.818, 39),
        estimates={"a": (1.471, 0.352), "b": (0.865, 0.062)},
    ),
    "second order": Reference(
        "mplus/ug5_6_second_order",
        "".join(scale(f"f{r + 1}", "y", 3 * r + 1, 3 * r + 3) for r in range(4))
        + scale("g", "f", 1, 4)
        + "g ~~ a*g",
        *(-7211.373, 40),
        estimates={"a": (0.464, 0.100)},
        sandwich=False,
    ),
    "profiles with one matrix": Reference(
        *("mplus/pisa", f"{PISA} ~~ {PISA}", -1930.362, 24),
        *({"components": 3}, CONTINUOUS),
        shares=(0.060, 0.904, 0.036),
    ),
    "profiles with their own": Reference(
        *("mplus/pisa", f"{PISA} ~~ {PISA}", -1918.837, 29),
        *({"components": 2} | OWN_RESIDUALS, CONTINUOUS),
        shares=(0.282, 0.718),
    ),
    "growth in two classes": Reference(
        *("mplus/gmm_science", SCIENCE, -63370.056, 21, {"components": 2} | OWN_RESIDUALS),
        shares=(0.403, 0.597),
    ),
    "growth in three classes": Reference(
        *("mplus/gmm_science", SCIENCE, -63254.481, 31, {"components": 3} | OWN_RESIDUALS),
        shares=(0.415, 0.298, 0.288),
    ),
    "growth with a covariate": Reference(
        "mplus/ug8_2_gmm",
        fmab.growth(["y1", "y2", "y3", "y4"]) + "component + intercept ~ x; slope ~ a*x",
        *(-3337.654, 15, {"components": 2, "covariance": "equal"}),
        estimates={"a": (0.339, 0.055)},
    ),
    "latent class growth": Reference(
        "mplus/ug8_9_lcga_binary",
        fmab.growth(["u1", "u2", "u3", "u4"]),
        *(-1272.307, 5, {"components": 2, "covariance": "zero"}),
        shares=(0.462, 0.538),
    ),
    "fixed classes": Reference(
        "mplus/lca_fixed",
        "".join(f"gnd{j} | c({a}, {b}, t{j})*t1\n" for j, (a, b) in enumerate(PROFILES, 1)),
        *(-83045.209, 8),
        reading=DESIGN,
        estimates={"t1": (0.320, 0.061)},
        shares=(0.822, 0.112, 0.066),
    ),
    "classes within countries": Reference(
        "mplus/lca_in_groups",
        "gnd1 + gnd2 + gnd4 + gnd6 | t1",
        *(-10258.285, 19, {"components": 2, "within": "country"}),
        reading=DESIGN | {"items": ["gnd1", "gnd2", "gnd4", "gnd6"]},
        shares=(0.057, 0.445, 0.388, 0.110),
    ),
    "mixture regression": Reference(
        "mplus/mixture_regression",
        "math_irt ~ c(b1, b2, b3, b4)*female\n"
        + "".join(  # our logits are against the first category
            f"n[{c + 1}] ~ c({', '.join(f'{x[c]} - {x[0]}' for x in LOGITS)})*1\n"
            for c in (1, 2, 3)
        ),
        *(-11180.948, 15, OWN_RESIDUALS),
        reading={"items": ["math_irt", "n"], "item_types": {"n": "nominal"}},
    ),
}
QUICK = ("three factors", "one pair", "schools", "democracy", "latent class growth")


def check_growth(fit, errors):
    i = np.argmin(fit.shares)
    assert fit.params.means[i] == pytest.approx([59.599, 2.831], abs=0.005)
    assert errors.means[i] == pytest.approx([0.296, 0.056], abs=0.001)


def check_slopes(fit, errors):
    test = fmab.wald_test(fit, "b1 == b2 == b3 == b4", errors)
    assert (test.statistic, test.df) == (pytest.approx(12.613, abs=0.02), 3)


FURTHER = {"growth in two classes": check_growth, "mixture regression": check_slopes}


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in REFERENCES]
)
def test_a_text_agrees_with_its_reference(name):
    reference = REFERENCES[name]
    data = (
        fmab.read(shared(reference.file), **reference.reading)
        if reference.reading
        else shared(reference.file)
    )
    fit = quiet_fit(data, model=reference.text, prior=None, **reference.options)
    assert fit.n_parameters == reference.parameters
    assert fit.log_likelihood == pytest.approx(reference.log_likelihood, abs=0.02)
    if reference.shares:
        assert sorted(fit.shares) == pytest.approx(sorted(reference.shares), abs=0.002)
    if reference.estimates or name in FURTHER:
        errors = fmab.standard_errors(fit, sandwich=reference.sandwich)
        table = fit.parameter_table(errors)
        for label, expected in reference.estimates.items():
            rows = table[(table.label == label) | ((table.lhs == label) & (table.op == ":="))]
            assert [*rows.iloc[0][["value", "standard_error"]]] == pytest.approx(
                expected, abs=0.001
            )
        if name in FURTHER:
            FURTHER[name](fit, errors)
    again = quiet_fit(data, model=fit.model, prior=None, starts=1)
    assert again._structure == fit._structure
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.001)
