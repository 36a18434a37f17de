"""Every item as a few cells, and every model as their chances at some nodes (NumPy).

An item's cells are its categories, or ranges between its quartiles if its answers are numbers.
Given a node the items are independent, so the checks of fit need to know nothing else of a model.
The exception is continuous items whose residuals covary; see `normal_pairs`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np

from fmab_jax.data import Data
from fmab_jax.data.coding.response_patterns import answered, distinct_rows, group_rows
from fmab_jax.data.skip_patterns import Gate, gates
from fmab_jax.integration.accuracy import generous_size
from fmab_jax.integration.quadrature import Rule, rule_of_size
from fmab_jax.model.batches import Batch, batches
from fmab_jax.model.factored import Factored, factored
from fmab_jax.model.params import Params
from fmab_jax.model.population import FAR_OUT, extreme_shares, placements, with_bend
from fmab_jax.model.predictor import factor_means, linear_predictor, standard_slopes
from fmab_jax.model.sample import has_gaps, sample_of
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.model.table.parts import refuse
from fmab_jax.model.units import units_of
from fmab_jax.phrases import listing
from fmab_jax.results.record import Record, structure_of
from fmab_jax.results.scoring import scoring_rule

ALL = slice(None)  # the components
LEAST_UNLABELLED = 100  # people without a group, for their margins to be worth checking
_QUARTILES = np.array([0.25, 0.5, 0.75])
_NUMBERS = 2**21  # in one block of work


class NodeModel(NamedTuple):
    """A model for r kinds of people, on each component's own standard normal.

    An axis has length 1 where nothing depends on it. A floor or a ceiling is one more component.
    """

    coefficients: np.ndarray  # (rows, r, k, 1 + q): each predictor's intercept and slopes
    ancillary: np.ndarray  # (the items' ancillary parameters, k)
    logits: np.ndarray  # (r, k) of the components


class Part(NamedTuple):
    """People whose margins are taken together: everyone, one known group, or the unlabelled."""

    label: Any
    components: slice  # those that they may belong to
    rows: np.ndarray  # their patterns


@dataclass(frozen=True)
class Crosstab:
    """A model beside some data. Continuous items and covariates are in standard units."""

    data: Data
    params: Params
    model: Factored
    link: str
    rule: Rule
    values: np.ndarray  # (m, p): the answers
    patterns: np.ndarray  # (m, p): the answers' cells, with -1 for a gap
    covariates: np.ndarray  # (m, columns), from the origin that `params` have
    items: tuple[Batch, ...]  # one for each item
    cuts: tuple[np.ndarray, ...]  # between the cells of an item that has no categories
    labels: tuple[tuple[str, ...], ...]
    parts: tuple[Part, ...]
    gates: tuple[Gate, ...]
    factor_units: np.ndarray  # (q,): what one unit of the factors here is in the fit's

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many cells each item has."""
        return np.array([len(labels) for labels in self.labels])

    @cached_property
    def nominal(self) -> np.ndarray:
        """Whether each item's cells have no order."""
        return np.array([not batch.item.ordered for batch in self.items])

    @cached_property
    def cut(self) -> np.ndarray:
        """Whether each item's answers are numbers, which were cut into ranges."""
        return np.array([not batch.item.categories for batch in self.items])

    @cached_property
    def skipped(self) -> np.ndarray:
        """Whether each item is asked only after certain answers to another."""
        return np.isin(range(len(self.items)), [j for gate in self.gates for j in gate.skipped])

    @cached_property
    def basis(self) -> np.ndarray:
        """(1 + q, nodes): what `NodeModel.coefficients` multiply. A skewed trait adds its bend."""
        nodes = self.rule.nodes if self.model.skewness is None else with_bend(self.rule.nodes)
        return np.vstack([np.ones(len(nodes)), nodes.T])

    @cached_property
    def masks(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct sets of answered items, (sets, p), and each pattern's set."""
        if not has_gaps(self.patterns):
            return np.ones((1, len(self.items)), bool), np.zeros(len(self.patterns), int)
        masks, mask_of = distinct_rows(np.minimum(self.patterns, 0))
        return masks >= 0, mask_of

    @property
    def has_gaps(self) -> bool:
        """Whether anybody in the analysis left an item out."""
        return has_gaps(self.patterns[self.data.counts > 0])

    def names(self, chosen: np.ndarray) -> str:
        """The items at which `chosen` is true, for a message."""
        return listing(compress(self.data.item_names, chosen))

    def columns(self, rows: np.ndarray) -> np.ndarray:
        """(·, rows): an indicator of each cell of each item, then 1, then the covariates."""
        answers = zip(self.patterns[rows].T.copy(), self.sizes, strict=True)
        indicators = (cells == np.arange(size, dtype=np.int8)[:, None] for cells, size in answers)
        return np.vstack([*indicators, np.ones(len(rows)), self.covariates[rows].T])

    def kinds(self, rows: np.ndarray, *more: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Patterns that share their covariates and `more` columns: one of each kind, and whose."""
        kind, first = group_rows([*self.covariates[rows].T, *more], len(rows))
        return rows[first], kind

    def masses(self, model: NodeModel) -> np.ndarray:
        """P(component and node | kind of person), (r, k, nodes)."""
        shares = np.exp(model.logits - model.logits.max(1, keepdims=True))
        masses = shares[..., None] * np.exp(self.rule.log_weights)
        return masses / masses.sum((1, 2), keepdims=True)

    def arguments(self, model: NodeModel, j: int) -> tuple[np.ndarray, np.ndarray]:
        """Item j's predictors (·, r, k, nodes), and its ancillary parameters, shaped to fit."""
        batch = self.items[j]
        predictor = model.coefficients[batch.rows[:, 0]] @ self.basis
        return predictor, model.ancillary[batch.ancillary[:, 0], None, :, None]

    def chances(self, j: int, predictor: np.ndarray, ancillary: np.ndarray) -> np.ndarray:
        """P(each cell of item j), (cells, r, k, nodes)."""
        item, arguments = self.items[j].item, (predictor, ancillary if len(ancillary) else None)
        if item.categories:
            return item.chances(*arguments, self.link)
        below = item.at_most(self.cuts[j][:, None, None, None], *arguments)
        return np.diff(below, axis=0, prepend=0, append=1)

    def all_chances(self, model: NodeModel) -> list[np.ndarray]:
        """`chances` of every item."""
        return [self.chances(j, *self.arguments(model, j)) for j in range(len(self.items))]


def node_model(model: Factored, covariates: np.ndarray, components: slice = ALL) -> NodeModel:
    """Some `components` of `model`, for people with these `covariates` (r, columns)."""
    placed = placements(model)
    means = np.array(factor_means(model._replace(means=placed[..., 0]), covariates), ndmin=3)
    centres = linear_predictor(model, means, covariates).swapaxes(0, 1)
    coefficients = np.empty((*centres.shape, placed.shape[-1]))
    coefficients[..., 0] = centres
    coefficients[..., 1:] = standard_slopes(model._replace(roots=placed[..., 1:]))[:, None]
    ancillary = np.zeros((0, 1)) if model.ancillary is None else model.ancillary
    ancillary = ancillary + np.zeros(len(model.log_weights))
    for name in extreme_shares(model):
        far = np.zeros_like(coefficients[:, :, :1])
        far[..., 0] = FAR_OUT[name]
        coefficients = np.concatenate([coefficients, far], 2)
        ancillary = np.c_[ancillary, ancillary[:, 0]]
    logits = logits_of(model, covariates)
    return NodeModel(
        coefficients[:, :, components], ancillary[:, components], logits[:, components]
    )


def logits_of(model: Factored, covariates: np.ndarray) -> np.ndarray:
    """(r, k): those of the components, and then of any floor and ceiling."""
    logits = model.log_weights
    if extremes := [*extreme_shares(model).values()]:
        logits = np.append(logits + np.log1p(-sum(extremes)), np.log(np.maximum(extremes, 1e-30)))
    logits = np.tile(logits, (len(covariates), 1))
    if model.membership_effects is not None:
        logits += covariates @ model.membership_effects.T
    return logits


def crosstab_of(fit: Record, data: Data) -> Crosstab:
    """`fit` beside `data`, which must have its coding."""
    items, units = fit.params.items, units_of(structure_of(fit), sample_of(data))
    values, covariates = data.patterns, np.zeros((len(data.patterns), 0))
    if units.items is not None:
        values = (values - units.items.centres) / units.items.spreads
    if units.covariates is not None:
        covariates = (data.covariates - units.covariates.centres) / units.covariates.spreads
    patterns, labels = data.patterns, list(data.categories)
    cuts = [np.zeros(0)] * len(items)
    if patterns.dtype.kind == "f":
        patterns = np.full(patterns.shape, -1, np.int8)
        for j, item in enumerate(items):
            present = answered(values[:, j]) & (data.counts > 0)
            column = values[present, j]
            if not item.categories:
                raw = data.patterns[present, j]
                tops, cuts[j] = _quartiles(raw, data.counts[present])
                column, labels[j] = np.searchsorted(tops, raw), _ranges(tops)
                if units.items is not None:
                    cuts[j] = (cuts[j] - units.items.centres[j]) / units.items.spreads[j]
            patterns[present, j] = column
    params, skips = units.standard(fit.params), tuple(gates(data))
    if any(items[j].closed_form for gate in skips for j in gate.skipped):
        analysis = "A check of continuous items that a skip pattern hides"
        refuse(structure_of(fit), analysis, "residual_covariances")
    return Crosstab(
        data=data,
        params=params,
        model=factored(params),
        link=fit.link,
        rule=_rule(fit, data.n),
        values=values,
        patterns=patterns,
        covariates=covariates,
        items=batches(items, tuple(range(len(items)))),
        cuts=tuple(cuts),
        labels=tuple(labels),
        parts=tuple(_parts(fit, data)),
        gates=skips,
        factor_units=np.ones(fit.factors) if units.factors is None else units.factors,
    )


def unshared_parameters(structure: ParameterTable, *, loadings: bool) -> list[int]:
    """How many parameters each item shares with no other item, with or without its `loadings`."""
    slots, found = structure.coordinates.slots, []
    for batch in batches(structure.items, tuple(range(len(structure.items)))):
        fields = [slots.intercepts[batch.rows]]
        if slots.ancillary is not None:
            fields.append(slots.ancillary[batch.ancillary])
        if loadings:
            fields.append(slots.loadings[batch.rows])
        found.append({slot for field in fields for slot in np.ravel(field).tolist() if slot >= 0})
    return [len(used.difference(*found[:j], *found[j + 1 :])) for j, used in enumerate(found)]


def blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices that cut a table of `rows` × `width` numbers into pieces of bounded size."""
    step = max(_NUMBERS // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def _rule(fit: Record, n: float) -> Rule:
    """The fit's own rule, where that suits margins.

    It does not if it was centred on people's posteriors, or left out continuous items; more people
    then need more nodes. With covariates each person has nodes of their own, which must be fewer.
    """
    structure, q, rule = structure_of(fit), fit.factors, scoring_rule(fit)
    has_normal = any(item.closed_form for item in structure.items)
    if fit.computation.scheme != "shared" or (structure.n_roots and has_normal):
        rule = rule_of_size(q, min(generous_size(q), max(4096, 2 ** int(n).bit_length())))
    most = {1: 128, 2: 512}.get(q, 1024)
    return rule_of_size(q, most) if structure.covariates and len(rule.nodes) > most else rule


def _parts(fit: Record, data: Data) -> Iterator[Part]:
    used = data.counts > 0
    if data.groups is None:
        yield Part(None, ALL, np.flatnonzero(used))
        return
    assert fit.coding.groups is not None
    size = fit.params.within
    for group, label in enumerate(fit.component_labels if size == 1 else fit.coding.groups.levels):
        if len(rows := np.flatnonzero(used & (data.groups == group))):
            yield Part(label, slice(group * size, (group + 1) * size), rows)
    rows = np.flatnonzero(used & (data.groups < 0))
    if data.counts[rows].sum() >= LEAST_UNLABELLED or 2 * len(rows) > used.sum():
        yield Part("(blank)", ALL, rows)


def _quartiles(answers: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest answer in each cell but the last, and the points halfway to the next answer."""
    values, which = np.unique(answers, return_inverse=True)
    if len(values) < 2:
        return values, values
    below = np.bincount(which, weights).cumsum()
    last = np.unique(np.searchsorted(below, _QUARTILES * below[-1]).clip(max=len(values) - 2))
    return values[last], (values[last] + values[last + 1]) / 2


def _ranges(tops: np.ndarray) -> tuple[str, ...]:
    if not len(tops):
        return ("any",)
    ends = [f"{top:.4g}" for top in tops]
    inner = (f"{low} to {high}" for low, high in pairwise(ends))
    return (f"up to {ends[0]}", *inner, f"over {ends[-1]}")
