"""From the options of `fit`, by names of items and columns, to a parameter table, and back."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.data import Coding
from fmab_jax.data.files.values import name_key
from fmab_jax.errors import ModelError, NotIdentifiedError, warn
from fmab_jax.model.inputs import checked_link
from fmab_jax.model.items import Item
from fmab_jax.model.params import EXTREMES
from fmab_jax.model.table.parameter_table import COVARIANCES, SHAPES, ParameterTable, Varying
from fmab_jax.model.table.parts import refuse
from fmab_jax.options import as_list, by_item, choice, whole_number
from fmab_jax.phrases import listing
from fmab_jax.specification.axis_names import covariate_names, items_of
from fmab_jax.specification.writing import in_each_group, written

if TYPE_CHECKING:
    from fmab_jax.specification.request import Specification

OF_PARAMS = ("correlated_residuals", "shape", "floor", "ceiling")  # options that `Params` show
PAIR_FACTOR = (
    "For two items with categories, such as a and b, write a small factor in the model's text: "
    "'pair =~ 1*a + 1*b', and 'pair ~~ 0*f' for each other factor f."
)


def structure_for(coding: Coding, options: "Specification") -> ParameterTable:
    """The table that the `options` write, for data with this `coding`, which has any known groups.

    A `model` among them is left to `Specification.table`.
    """
    items, covariance = items_of(coding), choice("covariance", options.covariance, COVARIANCES)
    q = _factors_for(options)
    count = components_for if options.within is None else classes_for
    k = count(coding, options.components)
    _check_options(options, items, q, k)
    mask = _mask(coding, options.factors, q, options.free_loadings)
    structure = written(
        items=items,
        factors=q,
        components=k,
        covariance=covariance if q else "full",
        link=checked_link(options.link, items),
        mask=None if mask is None else tuple(map(tuple, mask.tolist())),
        equal_loadings=bool(options.equal_loadings),
        varying=varying_for(coding, items, options.varying, q, k),
        known_groups=coding.groups is not None and options.within is None,
        covariates=len(covariate_names(coding)),
        membership_on=_columns(coding, options.membership_on),
        factors_on=_columns(coding, options.factors_on),
        items_on=_direct_pairs(coding, options.items_on),
        correlated_residuals=bool(options.correlated_residuals),
        shape=choice("shape", options.shape, SHAPES),
        floor=bool(options.floor),
        ceiling=bool(options.ceiling),
    )
    if options.within is not None and coding.groups is not None:
        if structure.membership_on or (structure.exploratory and q > 1):
            raise ModelError("within= takes neither membership_on nor several exploratory factors.")
        structure = in_each_group(structure, len(coding.groups.levels))
    check_population(structure, options.shape)
    if covariance != "zero" and not structure.bifactor:
        whole_number("factors", q, least=0, most=limits.MAX_FACTORS)
    return structure


def _factors_for(options: "Specification") -> int:
    """The number of factors, within the limit of the largest model that the options could be."""
    factors, named = options.factors, isinstance(options.factors, Mapping)
    if options.covariance == "zero":
        most = limits.MAX_COMPONENTS - 1
    elif named or options.free_loadings is not None:
        most = limits.MAX_BIFACTORS
    else:
        most = limits.MAX_FACTORS
    return whole_number("factors", len(factors) if named else factors, least=int(named), most=most)


def _check_options(options: "Specification", items: Sequence[Item], q: int, k: int) -> None:
    """Refuse options that have no meaning for these items, q factors and k components."""
    for name in "equal_loadings", "correlated_residuals", *EXTREMES:
        if not isinstance(switch := getattr(options, name), bool | np.bool_):
            raise ModelError(f"{name} must be True or False; got {switch!r}.")
    if options.correlated_residuals and sum(item.closed_form for item in items) < 2:
        raise ModelError(f"correlated_residuals needs at least two continuous items. {PAIR_FACTOR}")
    of_factors = {
        "free_loadings": options.free_loadings is not None,
        "equal_loadings": options.equal_loadings,
        "factors_on": as_list(options.factors_on),
    }
    for name, used in of_factors.items():
        if used and not q:
            raise ModelError(f"{name} needs factors, and factors=0 has none.")
    unequal = {item.name for item in items if item.has_units or not item.ordered}
    if options.equal_loadings and unequal:
        raise ModelError(
            f"equal_loadings does not apply to {' or '.join(sorted(unequal))} items, whose "
            "loadings have no common unit."
        )
    if k == 1 and as_list(options.membership_on):
        raise ModelError("membership_on needs at least 2 components.")


def options_of(structure: ParameterTable, coding: Coding) -> dict[str, Any]:
    """The inverse of `structure_for`, less the numbers of factors and components."""
    owners = [covariate.name for covariate in coding.covariates for _ in covariate.columns]

    def names(columns: Any) -> tuple[str, ...]:
        return tuple(dict.fromkeys(owners[column] for column in columns))

    return {
        "covariance": structure.covariance,
        "link": structure.link,
        "free_loadings": None if structure.mask is None else np.array(structure.mask),
        "varying": {
            kind: tuple(coding.item_names[j] for j in chosen)
            for kind, chosen in structure.varying._asdict().items()
            if chosen
        },
        "equal_loadings": structure.equal_loadings,
        "membership_on": names(structure.membership_on),
        "factors_on": names(structure.factors_on),
        "items_on": {
            coding.item_names[j]: names(column for item, column in structure.items_on if item == j)
            for j, _ in structure.items_on
        },
        **{name: getattr(structure, name) for name in OF_PARAMS},
    }


def check_population(structure: ParameterTable, shape: str = "normal") -> None:
    """Refuse skewness, a floor or a ceiling where the rest of the model leaves it no meaning."""
    if "skewed" in (shape, structure.shape):
        if structure.components > 1 or not structure.n_roots:
            raise ModelError(
                "shape='skewed' describes one population, so it needs one component and a factor "
                "that varies. Leave it out, or use components=1 and factors=1 or more."
            )
        refuse(structure, "shape='skewed'", "residual_covariances")
    for name in filter(lambda name: getattr(structure, name), EXTREMES):
        if structure.known_groups or structure.membership_on:
            raise ModelError(
                f"{name}=True takes neither known groups nor membership_on. Leave it out."
            )
        unbounded = {
            item.name
            for item in structure.items
            if item.has_units
            or not item.ordered
            or not item.log_concave
            or (name == "ceiling" and not item.categories)
        }
        if unbounded:
            raise ModelError(
                f"{name}=True does not apply to {' or '.join(sorted(unbounded))} items, which have "
                f"no answer that is certain at the {name}. Leave it out, or leave out those items."
            )


def warn_of_idle_varying(structure: ParameterTable, varying: Any) -> None:
    """Say so if the option `varying` names parameters, and there is only one component."""
    if structure.components > 1:
        return
    asked = varying if isinstance(varying, Mapping) else dict.fromkeys(as_list(varying), True)
    kinds = [kind for kind, items in asked.items() if items is not False and as_list(items)]
    if not structure.factors:  # the intercepts of latent classes vary unasked
        kinds = [kind for kind in kinds if kind != "intercepts"]
    if kinds:
        warn(
            f"varying has no effect, because the {' and '.join(kinds).replace('_', ' ')} of a "
            "single component cannot vary. Give components=2 or more, or known_groups, or leave "
            "varying out."
        )


def direct_effects(items_on: Any) -> Mapping[Any, Any]:
    """`items_on`, checked to be a dict."""
    if not isinstance(items_on, Mapping | None):
        raise ModelError(f"items_on must be a dict, such as {{'q3': ['age']}}; got {items_on!r}.")
    return items_on or {}


def components_for(coding: Coding, components: Any) -> int:
    """The number of components, which are the known groups if there are any."""
    k = whole_number("components", components, most=limits.MAX_COMPONENTS)
    if coding.groups is None:
        return k
    name, levels = coding.groups
    if not 2 <= len(levels) <= limits.MAX_COMPONENTS:
        raise ModelError(
            f"known_groups needs from 2 to {limits.MAX_COMPONENTS} groups, and {name!r} has "
            f"{len(levels):,}."
        )
    if k not in (1, len(levels)):
        raise ModelError(
            f"With known_groups, the components are the {len(levels)} values of {name!r}, so "
            f"components={k} cannot be. Leave it out."
        )
    return len(levels)


def classes_for(coding: Coding, components: Any) -> int:
    """The latent classes in each known group."""
    most = limits.MAX_COMPONENTS // components_for(coding, 1)
    if whole_number("components, in each group of within=,", components, most=most) == 1:
        raise ModelError(
            "within= needs components=2 or more. For one in each group, use known_groups=."
        )
    return components


def _positions(coding: Coding, names: Any, option: str) -> list[int]:
    """Where the named items stand. One that was left out of the fit is passed over."""
    known = {name_key(name): name for name in coding.selected or coding.item_names}
    positions = []
    for name in as_list(names):
        item = name if name in coding.item_names else known.get(name_key(name))
        if item is None:
            raise ModelError(
                f"{option} names {name!r}, which is not an item. The items are "
                f"{listing(coding.item_names, most=30)}."
            )
        positions += [coding.item_names.index(item)] if item in coding.item_names else []
    return positions


def _columns(coding: Coding, names: Any) -> tuple[int, ...]:
    owners = [name_key(c.name) for c in coding.covariates for _ in c.columns]
    wanted = set(map(name_key, as_list(names)))
    if absent := sorted(wanted - set(owners)):
        raise ModelError(f"The model's data have no covariate {listing(absent)}.")
    return tuple(column for column, owner in enumerate(owners) if owner in wanted)


def _direct_pairs(coding: Coding, items_on: Any) -> tuple[tuple[int, int], ...]:
    """Each (item, column of covariates) that has a direct effect."""
    pairs = {
        (j, column)
        for name, covariates in direct_effects(items_on).items()
        for j in _positions(coding, name, "items_on")
        for column in _columns(coding, covariates)
    }
    return tuple(sorted(pairs))


def _mask(coding: Coding, factors: Any, q: int, free_loadings: Any) -> np.ndarray | None:
    """(p, q): the loadings that exist, or None for an exploratory model."""
    names, p = coding.item_names, len(coding.item_names)
    if isinstance(factors, Mapping):
        if free_loadings is not None:
            raise ModelError("Give either factors as a dict of items or free_loadings, not both.")
        mask = np.zeros((p, q), bool)
        for r, names_of_items in enumerate(factors.values()):
            mask[_positions(coding, names_of_items, "factors"), r] = True
        if homeless := [name for name, row in zip(names, mask, strict=True) if not row.any()]:
            raise ModelError(
                f"No factor has the item(s) {listing(homeless)}. List them under a factor, or "
                "leave them out with items= in `read`."
            )
        return mask
    if free_loadings is None:
        return None
    try:
        mask = np.asarray(by_item(free_loadings, names), dtype=float)
    except (TypeError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
        raise ModelError(f"free_loadings must be a table of 0 and 1: {error}") from error
    if mask.ndim and len(mask) == len(coding.selected) > p:  # some items were left out of the fit
        mask = mask[[coding.selected.index(name) for name in names]]
    if mask.shape != (p, q):
        raise NotIdentifiedError(
            f"free_loadings has shape {mask.shape}; {p} items and {q} factor(s) need {(p, q)}."
        )
    if not np.isin(mask, (0, 1)).all():
        raise ModelError("free_loadings must hold only 0 (fixed at zero) and 1 (free).")
    return mask.astype(bool)


def varying_for(coding: Coding, items: Sequence[Item], varying: Any, q: int, k: int) -> Varying:
    """With no factors, the intercepts vary unasked. With one component, nothing else does."""
    asked = dict(varying) if isinstance(varying, Mapping) else {}
    for kind in () if isinstance(varying, Mapping) else as_list(varying):
        asked[choice("varying", kind, Varying._fields)] = True
    chosen = {} if q else {"intercepts": tuple(range(len(items)))}
    for kind, names in asked.items():
        choice("varying", kind, Varying._fields)
        of_all = kind == "intercepts" or (kind == "loadings" and q > 0)
        able = [
            j
            for j, item in enumerate(items)
            if of_all or (item.parameter and item.parameter.varies_with == kind)
        ]
        if isinstance(names, bool | np.bool_):
            named = able if names else []
        else:
            named = _positions(coding, names, "varying")
        if not able or not set(named) <= set(able):
            needs = "factors" if kind == "loadings" else "continuous items"
            raise ModelError(f"varying={kind!r} applies only to {needs}.")
        chosen[kind] = tuple(sorted(set(named)))
    if not q and not any(chosen.values()):
        raise NotIdentifiedError(
            "With factors=0 and nothing that varies, the components are alike."
        )
    return Varying() if k == 1 and q else Varying(**chosen)
