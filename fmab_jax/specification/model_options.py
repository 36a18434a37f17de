"""From the options of `fit`, by names of items and columns, to a parameter table, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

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

OF_PARAMS = ("correlated_residuals", "shape", "floor", "ceiling")  # options that `Params` show
PAIR_FACTOR = (
    "For two items with categories, such as a and b, write a small factor in the model's text: "
    "'pair =~ 1*a + 1*b', and 'pair ~~ 0*f' for each other factor f."
)


def structure_for(
    coding: Coding,
    *,
    factors: Any = 1,
    components: int = 1,
    covariance: str = "full",
    link: str = "logit",
    free_loadings: Any = None,
    varying: Any = None,
    equal_loadings: bool = False,
    membership_on: Any = None,
    factors_on: Any = None,
    items_on: Any = None,
    correlated_residuals: bool = False,
    shape: str = "normal",
    floor: bool = False,
    ceiling: bool = False,
    within: Any = None,
) -> ParameterTable:
    """The model that the options of `fit` describe, for data with this `coding`."""
    items, zero = items_of(coding), choice("covariance", covariance, COVARIANCES) == "zero"
    named = isinstance(factors, Mapping)
    most = limits.MAX_BIFACTORS if named or free_loadings is not None else limits.MAX_FACTORS
    most = limits.MAX_COMPONENTS - 1 if zero else most
    q = whole_number("factors", len(factors) if named else factors, least=int(named), most=most)
    k = components_for(coding, components) if within is None else classes_for(coding, components)
    switches = {"equal_loadings": equal_loadings, "correlated_residuals": correlated_residuals}
    for name, switch in (switches | {"floor": floor, "ceiling": ceiling}).items():
        if not isinstance(switch, bool | np.bool_):
            raise ModelError(f"{name} must be True or False; got {switch!r}.")
    if correlated_residuals and sum(item.closed_form for item in items) < 2:
        raise ModelError(f"correlated_residuals needs at least two continuous items. {PAIR_FACTOR}")
    if not q:
        given = {"free_loadings": free_loadings is not None, "equal_loadings": equal_loadings}
        for name, used in (given | {"factors_on": as_list(factors_on)}).items():
            if used:
                raise ModelError(f"{name} needs factors, and factors=0 has none.")
    unequal = {item.name for item in items if item.has_units or not item.ordered}
    if equal_loadings and unequal:
        raise ModelError(
            f"equal_loadings does not apply to {' or '.join(sorted(unequal))} items, whose "
            "loadings have no common unit."
        )
    if k == 1 and as_list(membership_on):
        raise ModelError("membership_on needs at least 2 components.")
    mask = _mask(coding, factors, q, free_loadings)
    structure = written(
        items,
        q,
        k,
        covariance if q else "full",
        checked_link(link, items),
        None if mask is None else tuple(map(tuple, mask.tolist())),
        bool(equal_loadings),
        varying_for(coding, items, varying, q, k),
        coding.groups is not None and within is None,
        len(covariate_names(coding)),
        _columns(coding, membership_on),
        _columns(coding, factors_on),
        tuple(
            sorted(
                {
                    (j, column)
                    for name, own in direct_effects(items_on).items()
                    for j in _positions(coding, name, "items_on")
                    for column in _columns(coding, own)
                }
            )
        ),
        bool(correlated_residuals),
        choice("shape", shape, SHAPES),
        bool(floor),
        bool(ceiling),
    )
    if within is not None and coding.groups is not None:
        if structure.membership_on or (structure.exploratory and q > 1):
            raise ModelError("within= takes neither membership_on nor several exploratory factors.")
        structure = in_each_group(structure, len(coding.groups.levels))
    check_population(structure, shape)
    if not zero and not structure.bifactor:
        whole_number("factors", q, least=0, most=limits.MAX_FACTORS)
    return structure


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
            kind: tuple(coding.item_names[j] for j in own)
            for kind, own in structure.varying._asdict().items()
            if own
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


def _mask(coding: Coding, factors: Any, q: int, free_loadings: Any) -> np.ndarray | None:
    """(p, q): the loadings that exist, or None for an exploratory model."""
    names, p = coding.item_names, len(coding.item_names)
    if isinstance(factors, Mapping):
        if free_loadings is not None:
            raise ModelError("Give either factors as a dict of items or free_loadings, not both.")
        mask = np.zeros((p, q), bool)
        for r, own in enumerate(factors.values()):
            mask[_positions(coding, own, "factors"), r] = True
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
        able = [
            j
            for j, item in enumerate(items)
            if kind
            in ("intercepts", item.parameter and item.parameter.varies_with, "loadings" * (q > 0))
        ]
        switch = isinstance(names, bool | np.bool_)
        own = able * bool(names) if switch else _positions(coding, names, "varying")
        if not able or not set(own) <= set(able):
            needs = "factors" if kind == "loadings" else "continuous items"
            raise ModelError(f"varying={kind!r} applies only to {needs}.")
        chosen[kind] = tuple(sorted(set(own)))
    if not q and not any(chosen.values()):
        raise NotIdentifiedError(
            "With factors=0 and nothing that varies, the components are alike."
        )
    return Varying() if k == 1 and q else Varying(**chosen)
