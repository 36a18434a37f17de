"""Standard units for continuous items and covariates, so that no result depends on the user's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmab_jax.model.params import EFFECTS, Params
from fmab_jax.model.sample import Sample, answered, answers_to
from fmab_jax.model.structure import Structure


class Scale(NamedTuple):
    """standard = (value − centre) / spread, for each column."""

    centres: np.ndarray
    spreads: np.ndarray


class Units(NamedTuple):
    """The scales of one sample. Each is None if there is nothing to scale."""

    items: Scale | None = None  # (p,), with 0 and 1 for the items that have no units
    covariates: Scale | None = None
    row_items: np.ndarray | None = None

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
            params = _per_unit(params, self.covariates.spreads, None)
        return params

    def restored(self, params: Params) -> Params:
        """The inverse of `standard`."""
        if self.items is not None:
            centres, spreads = (field[self.row_items] for field in self.items)
            params = _stretched(params, spreads)
            params = params._replace(intercepts=params.intercepts + centres)
        if self.covariates is not None:
            params = _per_unit(params, 1 / self.covariates.spreads, self.covariates.centres)
        return params

    def log_stretch(self, sample: Sample) -> float:
        """How much higher the log-likelihood of `sample` is in standard units."""
        if self.items is None:
            return 0.0
        return float(sample.counts @ answered(sample.patterns) @ np.log(self.items.spreads))


def units_of(structure: Structure, sample: Sample) -> Units:
    """Continuous items get variance 1. A covariate's unit is two standard deviations, or the
    distance between its values if it has two, so that one prior suits the effects of both kinds.
    """
    items = covariates = None
    normal = np.flatnonzero([item.normal for item in structure.items])
    if len(normal):
        items = Scale(np.zeros(len(structure.items)), np.ones(len(structure.items)))
        y, given = answers_to(sample.patterns, normal)
        items.centres[normal], items.spreads[normal] = _scale(y, given * sample.counts[:, None])
    if structure.covariates:
        x = sample.covariates
        centres, deviations = _scale(x, sample.counts[:, None])
        low, high = x.min(0), x.max(0)
        two_values = ((x == low) | (x == high)).all(0)
        covariates = Scale(centres, np.where(two_values, high - low, 2 * deviations))
    return Units(items, covariates, structure.row_items)


def _scale(values: np.ndarray, weights: np.ndarray) -> Scale:
    centres = (weights * values).sum(0) / weights.sum(0)
    return Scale(centres, np.sqrt((weights * (values - centres) ** 2).sum(0) / weights.sum(0)))


def _stretched(params: Params, factors: np.ndarray) -> Params:
    """The model of items that are multiplied by `factors`."""
    effects = params.item_effects
    return params._replace(
        intercepts=params.intercepts * factors,
        loadings=params.loadings * factors[:, None],
        residual_variances=params.residual_variances * factors**2,
        item_effects=None if effects is None else effects * factors[:, None],
    )


def _per_unit(params: Params, factors: np.ndarray, means: np.ndarray | None) -> Params:
    effects = {name: x * factors for name in EFFECTS if (x := getattr(params, name)) is not None}
    return params._replace(**effects, covariate_means=means)
