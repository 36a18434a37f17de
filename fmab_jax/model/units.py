"""Standard units for continuous items and covariates, so that no result depends on the user's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.model.normalisation import recentred
from fmab_jax.model.params import EFFECTS, Params
from fmab_jax.model.sample import Sample, answered, answers_to
from fmab_jax.model.table.entries import Entries, ancillary_rows
from fmab_jax.model.table.parameter_table import ParameterTable

_USUAL_LOADING = 0.7, 2.0  # of an item that has units, in its deviations; and of one in logits


class Scale(NamedTuple):
    """standard = (value − centre) / spread, for each column."""

    centres: np.ndarray
    spreads: np.ndarray


class Units(NamedTuple):
    """The scales of one sample. Each is None if there is nothing to scale."""

    items: Scale | None = None  # (p,), with 0 and 1 for the items that have no units
    covariates: Scale | None = None
    row_items: np.ndarray | None = None
    factors: np.ndarray | None = None  # (q,): the unit of each, where the table sets any

    def standard_samples(self, samples: Sequence[Sample]) -> list[Sample]:
        """`samples` in standard units. Those that shared an array still do."""
        for name, scale in (("patterns", self.items), ("covariates", self.covariates)):
            if scale is not None:
                distinct = {id(x): x for x in (getattr(sample, name) for sample in samples)}
                scaled = {key: (x - scale.centres) / scale.spreads for key, x in distinct.items()}
                samples = [s._replace(**{name: scaled[id(getattr(s, name))]}) for s in samples]
        return list(samples)

    def standard(self, params: Params) -> Params:
        """A model of the sample, from the user's units to standard units."""
        if self.items is not None:
            centres, spreads = (field[self.row_items] for field in self.items)
            params = _stretched(
                params._replace(intercepts=params.intercepts - centres), 1 / spreads
            )
        if self.covariates is not None:
            params = recentred(params, self.covariates.centres)
            params = _per_unit(params, self.covariates.spreads, None)
        if self.factors is not None:  # a smaller model has the first of them
            params = _per_factor(params, 1 / self.factors[: params.means.shape[-1]])
        return params

    def restored(self, params: Params) -> Params:
        """The inverse of `standard`."""
        if self.items is not None:
            centres, spreads = (field[self.row_items] for field in self.items)
            params = _stretched(params, spreads)
            params = params._replace(intercepts=params.intercepts + centres)
        if self.covariates is not None:
            params = _per_unit(params, 1 / self.covariates.spreads, self.covariates.centres)
        if self.factors is not None:
            params = _per_factor(params, self.factors)
        return params

    def standard_table(self, structure: ParameterTable) -> ParameterTable:
        """`structure` with its fixed values and ties in standard units."""
        if not structure.constrained:  # what options fix or tie is the same in any units
            return structure
        items, rows = structure.items, structure.row_items
        plain = Scale(np.zeros(len(items)), np.ones(len(items)))
        centres, spreads = (field[rows, None] for field in self.items or plain)
        of_ancillary = ancillary_rows(items)
        powers = [p.unit_power for j in rows[of_ancillary] if (p := items[j].parameter)]
        factors = np.ones(structure.factors) if self.factors is None else self.factors
        per_unit = 1 / self.covariates.spreads if self.covariates else np.ones(0)
        units: tuple[Any, ...] = (
            spreads,
            spreads[..., None] / factors,
            spreads[of_ancillary] ** np.array(powers)[:, None],
            1.0,
            factors,
            np.outer(factors, factors),
            per_unit,
            np.outer(factors, per_unit),
            (spreads * per_unit)[:, None],
            np.outer(factors, 1 / factors),
            factors,
            1.0,
            1.0,
            spreads * spreads.T if structure.pairs else 1.0,
        )
        shapes = [field.shape for field in structure.positions]
        origins: tuple[Any, ...] = centres, *[0.0] * (len(shapes) - 1)
        return structure.in_units(
            *(Entries(*map(np.broadcast_to, x, shapes)) for x in (origins, units))
        )

    def log_stretch(self, sample: Sample) -> float:
        """How much higher the log-likelihood of `sample` is in standard units."""
        if self.items is None:
            return 0.0
        return float(sample.counts @ answered(sample.patterns) @ np.log(self.items.spreads))


def units_of(structure: ParameterTable, sample: Sample) -> Units:
    """Continuous items get variance 1. A covariate's unit is two standard deviations, or the
    distance between its values if it has two, so that one prior suits the effects of both kinds.

    Covariates are measured from their means, unless the table fixes something at covariates of 0.
    """
    items = covariates = None
    measured = np.flatnonzero([item.has_units for item in structure.items])
    if len(measured):
        items = Scale(np.zeros(len(structure.items)), np.ones(len(structure.items)))
        y, observed = answers_to(sample.patterns, measured)
        items.centres[measured], items.spreads[measured] = _scale(
            y, observed * sample.counts[:, None]
        )
    if structure.covariates:
        x = sample.covariates
        centres, deviations = _scale(x, sample.counts[:, None])
        low, high = x.min(0), x.max(0)
        two_values = ((x == low) | (x == high)).all(0)
        if structure.constrained and not structure.symmetries.covariates_shiftable:
            centres = 0 * centres
        covariates = Scale(centres, np.where(two_values & (high > low), high - low, 2 * deviations))
    return Units(items, covariates, structure.row_items, _factor_units(structure, items))


def _factor_units(structure: ParameterTable, items: Scale | None) -> np.ndarray | None:
    """Where fixed loadings or variances set a factor's unit, one in which it varies by about 1."""
    if not structure.constrained or not structure.factors:
        return None
    fixed, rows = structure.positions.of(structure.values), structure.row_items
    has_units = np.array([item.has_units for item in structure.items])[rows]
    usual = np.where(has_units, *_USUAL_LOADING) / structure.units
    loadings = fixed.loadings / (usual * (items.spreads[rows] if items else 1))[:, None, None]
    units = np.ones(structure.factors)
    for r, variances in enumerate(fixed.covariances.diagonal(0, 1, 2).T):
        if variances.any():
            units[r] = np.sqrt(variances.max())
        elif (marked := loadings[..., r]).any():
            units[r] = 1 / np.sqrt(np.mean(marked[marked != 0] ** 2))
    unset = ~fixed.covariances.diagonal(0, 1, 2).any(0) & ~loadings.any((0, 1))
    for _ in range(structure.factors):  # a higher factor takes its unit from one that it predicts
        for i, s, r in np.argwhere(fixed.factor_regressions * unset):
            units[r] = units[s] / abs(fixed.factor_regressions[i, s, r])
    return units


def _scale(values: np.ndarray, weights: np.ndarray) -> Scale:
    """In other data than the fitted ones, a column can be constant or empty. Its unit is then 1."""
    totals = np.maximum(weights.sum(0), 1e-300)
    centres = (weights * values).sum(0) / totals
    spreads = np.sqrt((weights * (values - centres) ** 2).sum(0) / totals)
    return Scale(centres, np.where(spreads > 0, spreads, 1))


def _per_factor(params: Params, units: np.ndarray) -> Params:
    """The model of factors that are multiplied by `units`. Its arrays may have leading axes."""
    return _multiplied(
        params,
        loadings=1 / units,
        means=units,
        covariances=np.outer(units, units),
        factor_effects=units[:, None],
        factor_regressions=np.outer(units, 1 / units),
        skewness=units,
    )


def _stretched(params: Params, factors: np.ndarray) -> Params:
    """The model of items that are multiplied by `factors`."""
    return _multiplied(
        params,
        intercepts=factors,
        loadings=factors[:, None],
        residual_variances=factors**2,
        residual_covariances=np.outer(factors, factors),
        item_effects=factors[:, None],
    )


def _per_unit(params: Params, factors: np.ndarray, means: np.ndarray | None) -> Params:
    return _multiplied(params, **dict.fromkeys(EFFECTS, factors))._replace(covariate_means=means)


def _multiplied(params: Params, **factors: np.ndarray) -> Params:
    fields = params._asdict()
    return params._replace(
        **{name: fields[name] * factors[name] for name in factors.keys() & fields}
    )
