"""`Params`: a model's parameters, as users see them."""

from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from fmab_jax.errors import ModelError
from fmab_jax.model.batches import batches
from fmab_jax.model.items import ANCILLARY_FIELDS, TYPES, Binary, Categorical, Item, parameters
from fmab_jax.options import choice, whole_number
from fmab_jax.runtime.matrices import Array

# The axes of each array. A row is an item, or one category but the first of a nominal item.
_OF_ITEMS: dict[str, tuple[str, ...]] = {"intercepts": ("row",), "loadings": ("row", "factor")}
_OF_MIXTURE: dict[str, tuple[str, ...]] = {
    "weights": ("component",),
    "means": ("component", "factor"),
    "covariances": ("component", "factor", "factor"),
}
_OF_SLOPES: dict[str, tuple[str, ...]] = {
    "factor_effects": ("factor", "covariate"),
    "item_effects": ("row", "covariate"),
}
_OF_COVARIATES: dict[str, tuple[str, ...]] = {
    "membership_effects": ("component", "covariate"),
    **_OF_SLOPES,
    "covariate_means": ("covariate",),
}
_OF_ASSOCIATIONS: dict[str, tuple[str, ...]] = {
    "factor_regressions": ("component", "factor", "factor"),
    "residual_covariances": ("component", "row", "row"),
}
_OF_SHAPE: dict[str, tuple[str, ...]] = {"skewness": ("factor",), "floor": (), "ceiling": ()}
# These are views, which follow the fields that item types declare. A chain lists its last first.
_OPTIONAL = ChainMap(_OF_SHAPE, _OF_ASSOCIATIONS, _OF_COVARIATES, ANCILLARY_FIELDS)
AXES = ChainMap(_OPTIONAL, _OF_MIXTURE, _OF_ITEMS)
ITEM_FIELDS = ChainMap(ANCILLARY_FIELDS, _OF_ITEMS).keys()
MAY_VARY = ChainMap(_OF_SLOPES, ANCILLARY_FIELDS, _OF_ITEMS).keys()
EXTREMES = ("floor", "ceiling")
EFFECTS = ("membership_effects", "factor_effects", "item_effects")
ON_BOUND = 1e-4  # the distance within which an estimate rests on its bound
_OFF_BOUND = 0.02  # and that at which a start is put


class _RequiredArrays(NamedTuple):
    intercepts: Array
    loadings: Array
    weights: Array
    means: Array
    covariances: Array


class Params(_RequiredArrays):
    """The parameters of a factor mixture model of p items, q factors and k components.

    A person whose covariates lie x above `covariate_means` has

        P(component i) ∝ weights_i · exp(membership_effects_i · x)
        z | i ~ Normal(means_i + factor_effects · x, covariances_i)
        predictor_j = intercepts_j + loadings_j · z + item_effects_j · x

    and each item's type turns its predictor into an answer. A `Params` is a tuple of the first
    five arrays and a pytree of all. Those that a model lacks are None.

    Attributes:
        intercepts: (p,); 0 for an item with thresholds.
        loadings: (p, q).
        weights: (k,).
        means: (k, q).
        covariances: (k, q, q).
        thresholds: (p, most categories − 1), with NaN where an item has no such threshold.
        residual_variances: (p,), with NaN for an item that is not continuous.
        guessing: (p,), with NaN for an item that cannot be guessed.
        membership_effects: (k, m), for m columns of covariates.
        factor_effects: (q, m).
        item_effects: (p, m).
        covariate_means: (m,); zeros if it is None.
        factor_regressions: (k, q, q), the slope of each row's factor on each column's. The means,
            covariances and factor effects are those that the regressions imply.
        residual_covariances: (k, p, p), among continuous items, with zeros on the diagonal.
        skewness: (q,), the direction in which a single component is skewed. Its length, in the
            factors' standard deviations, is at most 1.
        floor: the share of people who give every item its lowest answer, whatever their factors.
            The weights divide the other people.
        ceiling: the same for the highest answer.
        item_types: one type, or one for each item; a nominal item's is ("nominal", categories),
            and it takes a row for each category but the first. By default an item is ordinal if it
            has thresholds, continuous if it has a residual variance, of type "guessing" if it has
            that parameter, and otherwise binary.
        varying: the item arrays and effects that differ by component, on a leading axis of k.
            Only `FactorMixtureDistribution`, which also takes batches, needs to be told.
        within: the number of components in each known group, which follow one another.

    Examples:
        Two equal classes lie on one trait, which three yes/no items measure.

        >>> import numpy as np
        >>> import fmab_jax as fmab
        >>> params = fmab.Params(
        ...     intercepts=np.array([-1.0, 0.0, 1.0]),
        ...     loadings=np.ones((3, 1)),
        ...     weights=np.array([0.5, 0.5]),
        ...     means=np.array([[-0.8], [0.8]]),
        ...     covariances=np.full((2, 1, 1), 0.36),
        ... )
        >>> params.item_types
        ('binary', 'binary', 'binary')
    """

    membership_effects: Array = None
    factor_effects: Array = None
    item_effects: Array = None
    covariate_means: Array = None
    factor_regressions: Array = None
    residual_covariances: Array = None
    skewness: Array = None
    floor: Array = None
    ceiling: Array = None
    varying: tuple[str, ...] = ()
    within: int = 1
    _items: tuple[Item, ...] | None = None  # None if all are binary

    def __new__(
        cls,
        intercepts: Array,
        loadings: Array,
        weights: Array,
        means: Array,
        covariances: Array,
        *,
        item_types: Any = None,
        varying: Sequence[str] = (),
        within: int = 1,
        **arrays: Array,
    ) -> "Params":
        for name in arrays.keys() - _OPTIONAL:
            raise TypeError(f"Params has no field {name!r}; it has {', '.join(AXES)}.")
        self = super().__new__(cls, intercepts, loadings, weights, means, covariances)
        vars(self).update(
            {name: arrays[name] for name in _OPTIONAL if arrays.get(name) is not None}
        )
        if varying := (varying,) if isinstance(varying, str) else tuple(varying):
            vars(self)["varying"] = tuple(choice("varying", name, MAY_VARY) for name in varying)
        if within != 1:
            vars(self)["within"] = whole_number("within", within)
        if item_types is not None or vars(self).keys() & ANCILLARY_FIELDS:
            items = _described(self, item_types)
            vars(self)["_items"] = None if set(items) == {Binary()} else items
        return self

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __getattr__(self, name: str) -> Array:
        if name in ANCILLARY_FIELDS:  # and this model has no item of such a type
            return None
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Params cannot be changed; use _replace({name}=...).")

    def __repr__(self) -> str:
        return f"Params({', '.join(f'{name}={x!r}' for name, x in self._asdict().items())})"

    @property
    def items(self) -> tuple[Item, ...]:
        """Each item's type, with its categories."""
        return self._items or (Binary(),) * np.shape(self.intercepts)[-1]

    @property
    def item_types(self) -> tuple[str, ...]:
        """The name of each item's type."""
        return tuple(item.name for item in self.items)

    def _asdict(self) -> dict[str, Array]:  # type: ignore[misc]
        """The arrays that the model has, by name."""
        optional = {name: vars(self)[name] for name in _OPTIONAL if name in vars(self)}
        return dict(zip(self._fields, self, strict=True)) | optional

    def _replace(self, **changes: Any) -> "Params":  # type: ignore[misc]
        """A copy with some fields changed."""
        kept: dict[str, Any] = {
            "item_types": self._items,
            "varying": self.varying,
            "within": self.within,
        }
        return Params(**(self._asdict() | kept | changes))

    def _map(self, function: Callable[..., Array], *others: "Params") -> "Params":
        """`function` applied to each array, and to the same array of the `others`."""
        return self._replace(
            **{
                name: function(array, *(getattr(other, name) for other in others))
                for name, array in self._asdict().items()
            }
        )

    def _varies(self, name: str) -> bool:
        """Whether an item array of one model, not of a batch, differs by component."""
        return np.ndim(getattr(self, name)) > len(AXES[name])


def _register(cls: type[Params]) -> None:
    def flatten(params: Params) -> tuple[list, tuple]:
        arrays = params._asdict()
        keyed = [(jax.tree_util.GetAttrKey(name), array) for name, array in arrays.items()]
        return keyed, (tuple(arrays), params._items, params.varying, params.within)

    def unflatten(static: tuple, arrays: Any) -> Params:
        (names, items, varying, within), arrays = static, tuple(arrays)
        params = tuple.__new__(cls, arrays[:5])
        vars(params).update(zip(names[5:], arrays[5:], strict=True))
        vars(params).update(_items=items, varying=varying, within=within)
        return params

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


_register(Params)


def _described(params: Params, item_types: Any) -> tuple[Item, ...]:
    """The items that `item_types` names, or that the arrays imply."""
    if isinstance(item_types, tuple) and all(isinstance(kind, Item) for kind in item_types):
        return item_types
    rows = np.shape(params.intercepts)[-1]
    filled = {name: _filled(params, name, rows) for name in ANCILLARY_FIELDS}
    if item_types is None:
        first = {kind.parameter.field: kind for kind in reversed(TYPES.values()) if kind.parameter}
        item_types = [
            next((first[name].name for name in ANCILLARY_FIELDS if filled[name][row]), Binary.name)
            for row in range(rows)
        ]
    items: list[Item] = []
    row = 0
    for entry in [item_types] * rows if isinstance(item_types, str) else item_types:
        name, categories = entry if isinstance(entry, tuple | list) else (entry, None)
        kind = TYPES[choice("item_types", name, TYPES)]
        if issubclass(kind, Categorical) and not kind().categories:
            if categories is None and kind.parameter and not kind().has_intercept and row < rows:
                categories = int(filled[kind.parameter.field][row]) + 1
            count = whole_number(f"The number of categories of a {name} item", categories, least=2)
            items.append(kind(tuple(range(count))))
        else:
            items.append(kind())
        row += items[-1].predictors
    return tuple(items)


def _filled(params: Params, name: str, rows: int) -> np.ndarray:
    """How many values each row has in an optional field. A traced field is taken to be full."""
    field, rank = getattr(params, name), len(AXES[name])
    if field is None:
        return np.zeros(rows, int)
    try:
        traced = isinstance(field, jax.core.Tracer)
        known = np.ones(field.shape, bool) if traced else ~np.isnan(np.asarray(field, float))
        if known.shape[-rank] != rows:
            raise ValueError(f"its shape is {known.shape}")
    except (TypeError, ValueError, IndexError) as error:
        raise ModelError(f"{name} must hold numbers for each of {rows} items: {error}") from error
    return known.reshape(-1, rows, known.shape[-1] if rank == 2 else 1).any(0).sum(1)


def ancillary_values(params: Params) -> Iterator[tuple[Any, Array]]:
    """Each batch of items that reports in a field of its own, and its (values, items, 1 or k)."""
    for batch in batches(params.items):
        if name := batch.item.field:
            field = getattr(params, name)
            field = field if params._varies(name) else field[None]
            field = field if field.ndim == 3 else field[..., None]
            yield batch, field[:, batch.rows[0], : batch.item.n_values].T


def varies_with(field: str) -> str:
    """The word of `varying=` that lets one of the items' fields differ by component."""
    return parameters()[field].varies_with if field in ANCILLARY_FIELDS else field


def on_bounds(params: Params) -> dict[str, np.ndarray]:
    """For each field whose values may come to rest on their lower bound, those that have."""
    least = {
        name: parameter.bounds[0]
        for name, parameter in parameters().items()
        if parameter.reaches_bound
    }
    return {
        name: values < bound + ON_BOUND
        for name, bound in (least | dict.fromkeys(EXTREMES, 0)).items()
        if (values := getattr(params, name)) is not None
    }


def off_bounds(params: Params) -> Params:
    """`params` as a start. The gradient is 0 on a bound, so an optimiser would never leave it."""
    fields = on_bounds(params).items()
    return params._replace(**{name: getattr(params, name) + _OFF_BOUND * on for name, on in fields})
