"""The warnings that several checks of fit share."""

from collections.abc import Iterator

from fmab_jax.data import Data
from fmab_jax.data.survey.design_effect import design_effect
from fmab_jax.results.fitted_data import check_design
from fmab_jax.results.result import Fit

NOT_CONVERGED = "The fit did not converge, which can look like misfit. See `fit.warnings`."


def without_design(test: str, fit: Fit, data: Data) -> Iterator[str]:
    """The warnings of a `test` that makes no use of a survey's design."""
    yield from check_design(fit, data, required=False)
    if data.is_survey:
        yield (
            f"{test} does not allow for clusters, strata or weights that go with the answers. It "
            f"is only divided by Kish's design effect ({design_effect(data):.2f})."
        )


def warnings_about_scores(fit: Fit, table: Data) -> list[str]:
    """The warnings that go with any score test."""
    warnings = check_design(fit, table)
    if not fit.converged:
        warnings.append("The fit did not converge, and score tests hold only at a maximum.")
    return warnings
