"""A missing code of the items that turns up in a covariate or an outcome."""

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab


def test_the_code_is_named_and_can_be_declared():
    rng = np.random.default_rng(0)
    member = rng.random(600) < 0.4
    answers = pd.DataFrame(1 * (rng.random((600, 6)) < 0.2 + 0.6 * member[:, None])).add_prefix("q")
    age = pd.Series(rng.normal(40 + 4 * member, 8)).mask(rng.random(600) < 0.1)
    data = fmab.read(answers.assign(age=age.fillna(-99)), items=list(answers), missing=-99)
    fit = fmab.fit(data, components=2, covariance="zero")
    for method in (fmab.distal_outcomes, fmab.membership_covariates):
        with pytest.warns(fmab.FmabWarning, match="'age' holds -99"):
            method(fit, ["age"])
    declared = fmab.distal_outcomes(fit, ["age"], data=fmab.read(data, missing={"age": -99}))
    np.testing.assert_allclose(declared.means, fmab.distal_outcomes(fit, {"age": age}).means)
