"""How precisely the items measure each factor: over the sample, and along the factor."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.display import Displayed, Section, number
from fmab_jax.errors import DataError, ModelError
from fmab_jax.interpretation.sum_reliability import sum_reliabilities
from fmab_jax.model.table.parts import part_among
from fmab_jax.results.conditional_posterior import ConditionalPosterior
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import extremes_of, posterior_of

if TYPE_CHECKING:
    import pandas as pd

_VALUES = np.arange(-40, 41) / 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reliability(Displayed):
    """This holds the reliability of the factor scores and of sum scores, and the information.

    Attributes:
        score_variance: (q,) the variance of people's scores.
        error_variance: (q,) the mean of their squared deviations.
        omega: (q,) of the sum of each factor's items, the share of its variance under the model
            that is not error. For ratings, it is that of the answers (Green and Yang).
        alpha: (q,) Cronbach's, of the same sum, from the weighted covariances of pairs of items.
        information: Fisher's information of all the items, as a frame. Its index is the factor's
            value, and it has a column for each factor, or for each (factor, component) where item
            parameters vary. The other factors are at 0, and any covariates at their means.
        item_information: the same for each item, which is the last level of the columns.
    """

    factor_names: tuple[str, ...]
    score_variance: np.ndarray
    error_variance: np.ndarray
    omega: np.ndarray
    alpha: np.ndarray
    information: "pd.DataFrame"
    item_information: "pd.DataFrame"
    notes: tuple[str, ...]

    @property
    def empirical(self) -> np.ndarray:
        """The share of each factor's variance that the scores recover, (q,)."""
        return self.score_variance / (self.score_variance + self.error_variance)

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each factor."""
        import pandas as pd

        names = "empirical", "score_variance", "error_variance", "omega", "alpha"
        index = pd.Index(self.factor_names, name="factor")
        return pd.DataFrame({name: getattr(self, name) for name in names}, index)

    def __repr__(self) -> str:
        pairs = zip(self.factor_names, map(number, self.empirical), strict=True)
        return f"Reliability({', '.join(map('='.join, pairs))})"

    def _sections(self) -> list[Section]:
        header = "", "reliability", "variance of scores", "error variance", "ω of the sum", "α"
        rows = [(name, *map(number, values)) for name, *values in self.to_frame().itertuples()]
        shown = self.information.loc[[-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0]]
        curves = [
            (
                name if isinstance(name, str) else "{} in {}".format(*name),
                *(number(x, 2) for x in y),
            )
            for name, y in shown.items()
        ]
        return [
            Section("Empirical reliability of the scores", header, rows, self.notes),
            Section(
                "Information at a factor's value", ("", *map("{:g}".format, shown.index)), curves
            ),
        ]


def reliability(fit: Fit, data: Any = None) -> Reliability:
    """Find the reliability of each factor's scores, its items' omega and alpha, and information.

    The reliability is Var(score) / (Var(score) + mean squared deviation), over the people who have
    answers. It estimates the squared correlation of the scores with the factor.

    Args:
        data: the answers; by default those that were fitted.

    Examples:
        >>> import fmab_jax as fmab
        >>> fit = fmab.fit(fmab.verbal_aggression())
        >>> omega = fmab.reliability(fit).omega
    """
    if not structure_of(fit).factors:
        raise ModelError(
            "A model with factors=0 has no scores whose reliability could be measured. The "
            "entropy in `goodness_of_fit` says how sharply it tells its classes apart."
        )
    table = data_of(fit, data)
    if table.n < 2:
        raise DataError("A reliability needs the answers of at least two people.")
    used = table.counts > 0
    scored = posterior_of(fit, table, moments=True)
    scores, deviations = scored.means[used], scored.deviations[used]
    extremes = extremes_of(fit, table, scored)
    people = (table.counts * (1 - sum(extremes.values())))[used]  # who have factors
    shares = people / people.sum()
    helped = fit.factors_on or fit.membership_on or fit.coding.groups
    note = "The scores draw on covariates or known groups too, which adds to their reliability."
    (omega, alpha), remarks = sum_reliabilities(fit, table)
    if extremes:
        remarks += (f"All but α describe the people not at the {' or '.join(extremes)}.",)
    if part := part_among(structure_of(fit), "residual_covariances"):
        remarks += (f"The information is not computed for a model with {part}.",)
    by_item = _information(fit)
    return Reliability(
        factor_names=fit.factor_names,
        score_variance=shares @ (scores - shares @ scores) ** 2 * table.n / (table.n - 1),
        error_variance=shares @ deviations**2,
        omega=omega,
        alpha=alpha,
        information=by_item.T.groupby(level=by_item.columns.names[:-1], sort=False)
        .sum(min_count=1)
        .T,
        item_information=by_item,
        notes=(note, *remarks) if helped else remarks,
    )


def _information(fit: Fit) -> "pd.DataFrame":
    import pandas as pd

    varies, curves = any(structure_of(fit).varying), {}
    for r, name in enumerate(fit.factor_names):
        for i, label in enumerate(fit.component_labels if varies else [None]):
            conditional = ConditionalPosterior.anyone(fit.params, fit.link, len(_VALUES), i)
            information = np.full((len(fit.item_names), len(_VALUES), fit.factors), np.nan)
            if fit.params.residual_covariances is None:  # or else the items' do not add up
                information = conditional.item_information(
                    np.outer(_VALUES, np.eye(fit.factors)[r])
                )
            for item, curve in zip(fit.item_names, information[..., r], strict=True):
                curves[(name, label, item) if varies else (name, item)] = curve
    frame = pd.DataFrame(curves, pd.Index(_VALUES, name="value"))
    return frame.rename_axis(columns=["factor", *(["component"] if varies else []), "item"])
