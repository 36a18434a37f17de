"""A fit's estimates as tables."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.core.params import Params, moments, weighted_loadings
from fmab_jax.display import Section, factor_names, number, plural
from fmab_jax.errors import ModelError

if TYPE_CHECKING:
    from fmab_jax.estimation.result import Fit

PARAMETERS = ("intercept", "loading", "weight", "mean", "covariance")
_KINDS = (*PARAMETERS, "weighted_loading")
_AXES = (
    ("item",),
    ("item", "factor"),
    ("component",),
    ("component", "factor"),
    ("component", "factor", "other_factor"),
    ("item", "component"),
)
_TITLES = ("Intercepts", "Loadings", "Weights", "Means", "Covariances", "Weighted loadings (Λμ)")
_KEYS = ("item", "component", "factor", "other_factor")
_SPREAD = ("standard_error", "low", "high")
_COVARIANCE_WORDS = {"full": "", "equal": ", equal covariances", "zero": ", latent classes"}
_NORMAL_975 = 1.959963984540054


def estimates(fit: "Fit", uncertainty: Any = None) -> list[dict[str, Any]]:
    """One record an estimate: what it is, its value and, given `uncertainty`, its 95 % interval."""
    values = (*fit.params, weighted_loadings(fit.params))
    spread = _spread(fit, uncertainty)
    factors = factor_names(fit.factors)
    labels: dict[str, Any] = dict(
        zip(_KEYS, (fit.item_names, range(fit.components), factors, factors), strict=True)
    )
    records = []
    for position, (kind, axes, value) in enumerate(zip(_KINDS, _AXES, values, strict=True)):
        for index in np.ndindex(value.shape):
            if kind == "covariance" and index[2] > index[1]:
                continue
            record = {"parameter": kind, **dict.fromkeys(_KEYS), "estimate": value[index]}
            record |= {axis: labels[axis][i] for axis, i in zip(axes, index, strict=True)}
            if spread:
                record |= {n: x[position][index] for n, x in zip(_SPREAD, spread, strict=True)}
            records.append(record)
    return records


def label(record: dict[str, Any]) -> str:
    """What an estimate belongs to, such as "abrape, F1"."""
    keys = [key for key in _KEYS if record[key] is not None]
    return ", ".join(f"component {record[k]}" if k == "component" else record[k] for k in keys)


def sections(fit: "Fit", uncertainty: Any) -> list[Section]:
    """All that `Fit.summary` shows."""
    tables = _plain_tables(fit) if uncertainty is None else _interval_tables(fit, uncertainty)
    if fit.factors > 1 and (
        fit.free_loadings is not None or (fit.rotation and fit.rotation.oblique)
    ):
        names = factor_names(fit.factors)
        tables.append(_table("Factor correlations", ["", *names], names, moments(fit.params)[1]))
    warnings = [*fit.warnings, *getattr(uncertainty, "warnings", ())]
    return [
        _heading(fit),
        *tables,
        Section("Data", lines=[*fit.coding.describe().splitlines(), *fit.notes]),
        *([Section("Warnings", lines=warnings)] if warnings else []),
    ]


def _spread(fit: "Fit", uncertainty: Any) -> list[tuple[np.ndarray, ...]]:
    """Standard errors, lower and upper limits: each has an array for every kind of estimate."""
    if uncertainty is None:
        return []
    errors = uncertainty if isinstance(uncertainty, Params) else None
    errors = errors or getattr(uncertainty, "standard_errors", None)
    if not isinstance(errors, Params) or list(map(np.shape, errors)) != [
        x.shape for x in fit.params
    ]:
        raise ModelError("uncertainty must be what standard_errors or bootstrap gave for this fit.")
    if errors is not uncertainty:
        shifts = (uncertainty.weighted_loading_errors, *uncertainty.weighted_loading_interval())
        parts = (errors, *uncertainty.interval())
        return [(*params, shift) for params, shift in zip(parts, shifts, strict=True)]
    unknown = np.full(fit.weighted_loadings.shape, np.nan)
    low, high = (
        (*(x + sign * _NORMAL_975 * e for x, e in zip(fit.params, errors, strict=True)), unknown)
        for sign in (-1, 1)
    )
    return [(*errors, unknown), low, high]


def _heading(fit: "Fit") -> Section:
    title = (
        f"Factor mixture model: {plural(fit.factors, 'factor')}, "
        f"{plural(fit.components, 'component')}{_COVARIANCE_WORDS[fit.covariance]}, {fit.link} link"
    )
    items = plural(len(fit.item_names), "item")
    lines = [f"{items}; the parameters were given, not fitted"]
    if fit.n:
        starts, how = fit.starts, fit.computation
        weighted = {"survey": " with survey weights"}.get(fit.weight_type, "")
        estimator = "Maximum likelihood" if fit.prior is None else "Posterior mode"
        lines = [
            f"{fit.n:,.0f} people{weighted}, {items}, {fit.n_parameters} parameters",
            f"Log-likelihood {fit.log_likelihood:.3f} (quadrature error {fit.quadrature_error:.1g})"
            f", AIC {fit.aic:.1f}, BIC {fit.bic:.1f}",
            f"{estimator}, {'converged' if fit.converged else 'NOT CONVERGED'}; {starts.at_best} "
            f"of {len(starts.log_likelihoods)} finished starts reached the best value "
            f"({starts.tried} tried, seed {how.seed})",
        ]
    if fit.rotation:
        kind = "oblique" if fit.rotation.oblique else "orthogonal"
        lines.append(f"Rotation: {fit.rotation.method}, {kind}")
    return Section(title, lines=lines)


def _table(title: str, header: list[str], names: Any, values: np.ndarray) -> Section:
    rows = [[str(name), *map(number, row)] for name, row in zip(names, values, strict=True)]
    return Section(title, header, rows)


def _plain_tables(fit: "Fit") -> list[Section]:
    params, factors = fit.params, factor_names(fit.factors)
    header = ["item", "intercept", *(f"loading {f}" for f in factors)]
    items = _table("Items", header, fit.item_names, np.column_stack(params[:2]))
    if fit.components == 1:
        return [items]
    header = ["weight", *(f"mean {f}" for f in factors)]
    columns = [params.weights[:, None], params.means]
    if fit.covariance != "zero":
        deviations = np.sqrt(np.diagonal(params.covariances, axis1=1, axis2=2))
        scales = np.maximum(deviations[:, :, None] * deviations[:, None, :], 1e-300)
        first, second = np.triu_indices(fit.factors, 1)
        columns += [deviations, (params.covariances / scales)[:, first, second]]
        header += [f"sd {f}" for f in factors]
        header += [f"corr {factors[r]} {factors[s]}" for r, s in zip(first, second, strict=True)]
    components = [f"component {i}" for i in range(fit.components)]
    return [
        items,
        _table("Components", ["", *components], header, np.hstack(columns).T),
        _table(_TITLES[-1], ["item", *components], fit.item_names, fit.weighted_loadings),
    ]


def _interval_tables(fit: "Fit", uncertainty: Any) -> list[Section]:
    records, wald = estimates(fit, uncertainty), isinstance(uncertainty, Params)
    shown = _KINDS[:2] if fit.components == 1 else PARAMETERS if wald else _KINDS
    header, keys = ["", "estimate", "SE", "2.5 %", "97.5 %"], ("estimate", *_SPREAD)
    method = "Standard errors and normal intervals from the information matrix."
    tables = [Section("Uncertainty", lines=[method if wald else uncertainty._method()])]
    for kind, title in zip(shown, _TITLES, strict=False):
        if kind != "covariance" or fit.covariance != "zero":
            own = [record for record in records if record["parameter"] == kind]
            values = np.array([[record[key] for key in keys] for record in own])
            tables.append(_table(title, header, map(label, own), values))
    return tables
