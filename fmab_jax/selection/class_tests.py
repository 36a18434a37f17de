"""The tests of each model of a ladder against the same with a component fewer."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fmab_jax import limits
from fmab_jax.data import Data
from fmab_jax.errors import ModelError
from fmab_jax.estimation.plan import Plan
from fmab_jax.options import as_list, choice, whole_number
from fmab_jax.progress import Tick, no_tick
from fmab_jax.results.fitting import fit_all
from fmab_jax.selection.bootstrap_lrt import KNOWN_GROUPS, simulated_test, survey_warnings
from fmab_jax.selection.candidates import Entry, one_fewer, rung_of
from fmab_jax.selection.comparison import vuong_test

TESTS = ("lmr", "bootstrap")


def checked_tests(table: Data, tests: Any, resamples: int) -> list[str]:
    """The names of the tests that were asked for."""
    names = [choice("tests", name, TESTS) for name in as_list(tests)]
    whole_number("resamples", resamples, most=limits.MAX_RESAMPLES)
    if names and table.coding.groups is not None:
        raise ModelError(KNOWN_GROUPS)
    return names


def add_tests(
    entries: Sequence[Entry], table: Data, tests: Sequence[str], resamples: int, tick: Tick
) -> list[str]:
    """Write the p-values into the rows of `entries`, and return the warnings that hold for all.

    A smaller model that the ladder lacks is fitted here. The simulated samples get the same search
    as the data had.
    """
    fitted = {rung.key: (rung.plan, fit) for rung, fit, _ in entries if fit is not None}
    for rung, fit, row in entries if tests else ():
        row |= {f"{name}_p": np.nan for name in tests}
        if fit is not None and fit.components > 1:
            try:
                below = rung_of(table, one_fewer(rung.options))
                null, base = fitted.get(below.key, (below.plan, None))
                if not isinstance(null, Plan):
                    raise null
                base = base or fit_all(null, [table])[0]
                if "lmr" in tests:
                    row["lmr_p"] = vuong_test(base, fit, (table, table)).p_value
                if "bootstrap" in tests:
                    assert isinstance(rung.plan, Plan)
                    test = simulated_test(table, (null, rung.plan), (base, fit), resamples, no_tick)
                    row["bootstrap_p"] = test.p_value
                    row["warnings"] = " ".join([*fit.warnings, *test.warnings])
            except ModelError as error:
                row["warnings"] = " ".join([*fit.warnings, f"A test is missing. {error}"])
        tick(1)
    return list(survey_warnings(table)) if "bootstrap" in tests else []
