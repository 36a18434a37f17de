"""When one model is a special case of another, and smaller models as points of larger ones."""

from collections.abc import Iterator, Sequence

import numpy as np

from fmab_jax.model.normalisation import reordered, standardized
from fmab_jax.model.params import AXES, EFFECTS, EXTREMES, MAY_VARY, Params
from fmab_jax.model.table.parameter_table import ParameterTable, Varying
from fmab_jax.model.table.parts import part_among
from fmab_jax.model.table.projection import conformed, matched
from fmab_jax.specification.writing import rewritten

_NOBODY = 1e-9  # the share of a class that a smaller model lacks; 0 has no logit
_FACTOR_AXES = {"factor_effects": (-2,), "factor_regressions": (-2, -1), "skewness": (-1,)}


def obstacles(
    few: ParameterTable, many: ParameterTable, order: Sequence[int], columns: Sequence[int]
) -> Iterator[str]:
    """What the model `few` has that `many` cannot reproduce. With nothing, it is nested in that.

    Its items stand at `order` among the other's, and its covariates at `columns`, or at -1.
    """
    if few.items != tuple(many.items[j] for j in order):
        yield "their items differ in type or in categories"
    if few.link != many.link:
        yield "their links differ"
    if few.components > many.components:
        yield "it has more components"
    if few.factors > many.factors:
        yield "it has more factors"
    apart = many.bifactor and few.factors > 1 and not few.bifactor  # it has no correlations
    if apart or (few.factors and not _loadings_fit(few, _mask(few), many, _mask(many)[order])):
        yield "it has loadings that the second fixes at zero or holds equal"
    if few.n_roots > many.n_roots and not has_free_covariances(many):
        yield f"its covariances are {few.covariance}, and the second's {many.covariance}"
    for kind, chosen, allowed in zip(Varying._fields, few.varying, many.varying, strict=True):
        if few.components > 1 and not {order[j] for j in chosen} <= {*allowed}:
            yield f"it has {kind} that vary, and the second holds them equal"
    if not {columns[c] for c in few.membership_on} <= {*many.membership_on}:
        yield "it has covariates in membership_on that the second lacks"
    if not {(order[j], columns[c]) for j, c in few.items_on} <= {*many.items_on}:
        yield "it has effects in items_on that the second lacks"
    on_factors = {columns[c] for c in few.factors_on}
    if not few.varying.loadings:  # direct effects on every item can stand in for these
        on_factors = {c for c in on_factors if not {(j, c) for j in order} <= {*many.items_on}}
    if not on_factors <= {*many.factors_on}:
        yield "it has covariates in factors_on that the second lacks"
    if (
        on_factors
        and few.n_roots > 1
        and many.symmetries.scaled.sum() > few.symmetries.scaled.sum()
    ):
        yield "the second's factor effects are in units of each component's own spread"
    for part in "skewness", "floor", "ceiling", "residual_covariances":
        if (words := part_among(few, part)) and not part_among(many, part):
            yield f"it has {words}"
    if many.within > 1 and few.within == 1 != few.components and not few.known_groups:
        yield "its classes are not within the known groups"
    if few.differs("residual_covariances").any() and not many.differs("residual_covariances").any():
        yield "its residual covariances vary, and the second's do not"
    if {"factor_effects", "item_effects"} & {*few.varying_fields} - {*many.varying_fields}:
        yield "it has effects that differ by component"
    if many.constrained and not _meets_constraints(few, many, order, columns):
        yield "it does not keep the values that the second's table fixes or ties"


def contains(larger: ParameterTable, smaller: ParameterTable) -> bool:
    """Whether `smaller` is nested in `larger` with its factors as they are, on the same data.

    `embedded` then gives a start. Points are no start for components that have a spread.
    """
    larger, smaller = larger.source or larger, smaller.source or smaller
    alike = "items", "known_groups", "within", "covariates", "equal_loadings", "mask"
    if any(getattr(larger, name) != getattr(smaller, name) for name in alike):
        return False
    points = smaller.factors > 0 and smaller.n_roots == 0 < larger.n_roots
    if points or not {*smaller.factors_on} <= {*larger.factors_on}:
        return False
    found = obstacles(smaller, larger, range(len(larger.items)), range(larger.covariates))
    return next(found, None) is None


def has_free_covariances(model: ParameterTable) -> bool:
    """Whether each component's factors may spread in any way, if need be through its loadings."""
    by_loadings = model.symmetries.scaled.all() and (not model.confirmatory or model.factors == 1)
    return model.n_roots == model.components or (model.n_roots > 0 and bool(by_loadings))


def simpler(structure: ParameterTable) -> ParameterTable | None:
    """The model with one kind of parameter fewer that varies, whose fit makes a good start."""
    if structure.factors and not structure.known_groups and not structure.constrained:
        for kind in ("loadings", "residual_variances", "intercepts"):
            if getattr(structure.varying, kind):
                return rewritten(structure, varying=structure.varying._replace(**{kind: ()}))
    return None


def duplicated(params: Params, components: int, which: int = 0) -> Params:
    """The same model, with component `which` cut into equal copies to make up `components`."""
    k = len(params.weights)
    order = np.array([*range(k), *[which] * (components - k)])
    copies = reordered(params, order)
    return copies._replace(weights=copies.weights / np.bincount(order)[order])


def embedded(smaller: Params, structure: ParameterTable, which: int = 0) -> Params:
    """A smaller model as a point of a larger one, with exactly the same likelihood."""
    params = conformed(_padded(smaller, structure, which), structure)
    return structure.coordinates.params(structure.coordinates.pack(params))


def _padded(smaller: Params, structure: ParameterTable, which: int = 0) -> Params:
    """`smaller` with as many components and factors as `structure` has, and standardised."""
    if len(smaller.weights) == 1:  # a single class has an axis of components, but nothing varies
        alone = {name: getattr(smaller, name)[0] for name in filter(smaller._varies, MAY_VARY)}
        smaller = smaller._replace(**alone, varying=())
    params = duplicated(smaller, structure.components, which)
    k, old = params.means.shape
    new = structure.factors - old

    def widened(array: np.ndarray, *axes: int) -> np.ndarray:
        return np.pad(array, [(0, new * (axis - array.ndim in axes)) for axis in range(array.ndim)])

    means, covariances = widened(params.means, -1), widened(params.covariances, -2, -1)
    if structure.n_roots:
        covariances[:, old:, old:] = np.eye(new)
    else:  # no item loads on the new factors, so any locations that give them variance will do
        means[:, old:] = np.random.default_rng(0).normal(size=(k, new))
    larger = params._replace(
        loadings=widened(params.loadings, -1),
        means=means,
        covariances=covariances,
        **{
            name: widened(x, *axes)
            for name, axes in _FACTOR_AXES.items()
            if (x := getattr(params, name)) is not None
        },
    )
    ends = [end for end in EXTREMES if getattr(structure, end) and getattr(params, end) is None]
    return standardized(larger._replace(**{end: np.array(_NOBODY) for end in ends}), structure)


def _meets_constraints(
    few: ParameterTable, many: ParameterTable, order: Sequence[int], columns: Sequence[int]
) -> bool:
    """Whether the table `many` allows a model of the kind `few` that is not special in any way."""
    params = few.coordinates.params(few.coordinates.generic())
    rows = np.argsort(np.array(order)[few.row_items], kind="stable")
    moved = np.array(columns)[:, None] == np.arange(many.covariates)
    changes = {name: x @ moved for name in EFFECTS if (x := getattr(params, name)) is not None}
    for name, field in (params._asdict() | changes).items():
        for axis in np.flatnonzero([x == "row" for x in AXES[name]]) - len(AXES[name]):
            changes[name] = field = field.take(rows, axis)
    params = _padded(params._replace(**changes, item_types=many.items), many)
    if not many.regressed:  # correlations may stand for them
        params = params._replace(factor_regressions=None)
    return any(many.allows(many.entries_of(x)) for x in (params, matched(params, many)))


def _mask(model: ParameterTable) -> np.ndarray:
    return np.array(model.mask or np.ones((len(model.items), model.factors)), bool)


def _loadings_fit(
    few: ParameterTable, inner: np.ndarray, many: ParameterTable, outer: np.ndarray
) -> bool:
    """Whether the `outer` mask covers the `inner`, once its factors are reordered or merged.

    That is an assignment: each outer factor serves at most one inner, and each inner loading has
    an outer one that serves it.
    """
    if many.equal_loadings and not few.equal_loadings:
        return False
    if np.array_equal(inner, outer) or (outer.all() and not many.equal_loadings):
        return True
    from scipy.optimize import LinearConstraint, milp

    allowed = np.ones((few.factors, many.factors), bool)
    if many.equal_loadings:  # which cannot be zero for only some of a factor's items
        allowed = ~(~inner.T @ outer)
    served = np.kron(np.eye(few.factors), outer)[inner.T.ravel()]
    serving = np.tile(np.eye(many.factors), few.factors)
    constraints = [LinearConstraint(served, lb=1), LinearConstraint(serving, ub=1)]
    ones = np.ones(allowed.size)
    return bool(
        milp(ones, integrality=ones, bounds=(0, allowed.ravel()), constraints=constraints).success
    )
