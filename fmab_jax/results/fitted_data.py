"""The data that go with a fit, and whether they are those that it was fitted to."""

import math
from typing import Any

from fmab_jax.data import Data, read_like
from fmab_jax.errors import DataError
from fmab_jax.integration.posterior import Posterior
from fmab_jax.phrases import listing
from fmab_jax.results.record import Record, structure_of
from fmab_jax.results.scoring import posterior_of, summed


def is_fitted_to(fit: Record, table: Data, scored: Posterior) -> bool:
    """Whether `table` is the fit's own. A loaded model knows it by its n and its logL."""
    if table is fit.data or math.isnan(fit.log_likelihood):
        return not math.isnan(fit.log_likelihood)
    value = summed(table, scored.log_probabilities)
    # With many factors the scoring rule is coarser than the one behind the reported value.
    allowed = 0.05 + abs(value) * (1e-4 if fit.factors > 3 else 1e-5) + 2 * fit.quadrature_error
    return math.isclose(table.n, fit.n) and abs(value - fit.log_likelihood) <= allowed


def fitted_data(fit: Record, data: Any = None) -> Data:
    """`data_of`, for analyses that hold only on the data that the model was fitted to."""
    table = data_of(fit, data)
    if table is not fit.data and not is_fitted_to(fit, table, scored := posterior_of(fit, table)):
        raise DataError(
            f"These are not the data that the model was fitted to: they give n = {table.n:,.0f} "
            f"and a log-likelihood of {summed(table, scored.log_probabilities):.2f}, against "
            f"{fit.n:,.0f} and {fit.log_likelihood:.2f}. Pass the same rows and weights, or fit "
            "these."
        )
    return table


def data_of(fit: Record, data: Any = None) -> Data:
    """`data` with the fit's items and coding, or by default the data that it was fitted to."""
    structure_of(fit)
    if data is not None and data is not fit.data:
        return read_like(data, fit.coding, survey=fit.weight_type == "survey")
    if fit.data is None:
        raise DataError("A loaded model holds no answers. Pass the data as well, with data=.")
    return fit.data


def check_design(fit: Record, table: Data, *, required: bool = True) -> list[str]:
    """The warning, if `table` does not have the design that the model was fitted with.

    Data with no design at all are refused if it is `required`. Another design may be meant, and
    is only to be expected of other people.
    """
    fitted = fit.survey.design if fit.survey else ""
    found = "no design" if table.design is None else table.design.describe()
    if not fitted or found == fitted:
        return []
    mismatch = f"The model was fitted to {fitted}, but these data have {found}."
    remedy = "Read them with the same cluster= and strata=."
    if columns := [name for name in (fit.coding.cluster, fit.coding.strata) if name]:
        remedy = f"Pass data that hold {listing(columns)}, read with the same cluster= and strata=."
    if table.design is not None:
        return [f"{mismatch} The results follow these data."] if table.n == fit.n else []
    if required:
        raise DataError(f"{mismatch} {remedy}")
    return [f"{mismatch} The people are taken to be independent."]
