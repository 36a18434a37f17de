"""Refusing models whose parameters the answers could not determine, with the reason."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from fmab_jax.errors import ModelError, NotIdentifiedError
from fmab_jax.model.batches import batches
from fmab_jax.model.population import extreme_shares
from fmab_jax.model.table.directions import count_parameters, free_directions, movable
from fmab_jax.model.table.entries import ancillary_rows
from fmab_jax.model.table.parameter_table import FIXED, ParameterTable, Varying
from fmab_jax.runtime.matrices import Array, diagonals
from fmab_jax.specification.row_names import Words, named_rows
from fmab_jax.specification.text.tokens import quoted
from fmab_jax.specification.writing import written

_SMALL_TABLE = 1024  # possible patterns


@lru_cache(maxsize=256)
def check_identified(structure: ParameterTable, factor_names: tuple[str, ...]) -> None:
    """Raise `NotIdentifiedError` unless `structure` passes every test that we know."""
    _check_factors(structure)
    _check_curves(structure)
    thin = _thinned(structure)[0]
    if structure.confirmatory:
        _check_pattern(thin, factor_names)
    _check_count(structure)
    if structure.pairs and structure.factors:
        raise NotIdentifiedError(
            "With correlated_residuals=True every pair of continuous items covaries freely, which "
            "leaves a factor nothing to explain. Use factors=0, or name some pairs in model=, as "
            "in 'a ~~ b'."
        )
    plain = not (any(structure.varying) or structure.equal_loadings or structure.covariates)
    if structure.factors and not plain and _undetermined(thin, _implied_moments).any():
        advice = ""
        if structure.symmetries.loose_origin.any():
            advice = " Where an item's loadings vary, let its intercepts vary too."
        raise NotIdentifiedError(
            "The model is not identified: different values of its parameters give every component "
            "the same means and associations. Let fewer parameters vary or have direct effects, "
            f"so that at least {structure.factors} item(s) anchor the factors, or name each "
            f"factor's items.{advice}"
        )


def check_rows_identified(structure: ParameterTable, words: Words) -> None:
    """Refuse a constrained table, in standard units, if the answers cannot determine some rows."""
    columns = map(structure.positions.of, (structure.numbers, structure.values))
    fields = [column.by_component("shares", "membership_effects") for column in columns]
    latent = range(structure.components) if structure.latent_groups else ()
    for i, j in itertools.combinations(latent, 2):
        together = not structure.known_groups or i // structure.within == j // structure.within
        if together and all(np.array_equal(field[i], field[j]) for field in fields):
            raise NotIdentifiedError(
                f"The table gives components {i} and {j} the same parameters, so nothing tells "
                "them apart. Free a row in one of them, or clear its label."
            )
    if not count_parameters(structure):
        raise ModelError(
            "The table leaves nothing to estimate. Free a row, or use `Fit.from_params` to score "
            "people with given parameters."
        )
    if structure.exploratory and structure.factors > 1:
        _check_factors(structure)
    if structure.free.ancillary.any():
        _check_curves(structure)
    _check_count(structure)
    thin, rows = _thinned(structure)
    loose = _undetermined(thin, _class_table if _has_small_table(structure) else _implied_moments)
    if loose.any():
        raise NotIdentifiedError(
            "The data cannot identify this table: the rows "
            f"{named_rows(words, rows[np.isin(thin.numbers, np.flatnonzero(loose))])} "
            "can change together while the answers' distribution stays the same. Fix one of "
            "them, or tie it to another by a label."
        )


def check_linked(
    structure: ParameterTable, together: np.ndarray, factor_names: Sequence[str]
) -> None:
    """Refuse factors that no respondent links. `together` marks the pairs of items answered."""
    if structure.confirmatory and not structure.bifactor:
        mask = np.array(structure.mask, float)
        unlinked = (mask.T @ together @ mask == 0) & np.outer(mask.any(0), mask.any(0))
        if structure.constrained:
            unlinked &= structure.free.covariances.any(0).T
        for r, s in zip(*np.nonzero(np.triu(unlinked)), strict=True):
            raise NotIdentifiedError(
                f"Nobody answered items of both {factor_names[r]} and {factor_names[s]}, so the "
                "data say nothing about their correlation. Fit each scale by itself, or add "
                "people who answered both."
            )
        return
    from scipy.sparse.csgraph import connected_components

    if not together.all() and (sets := connected_components(together)[0]) > 1:
        raise NotIdentifiedError(
            f"The items fall into {sets} sets, and nobody answered items of more than one, so the "
            "data say nothing about how their factors relate. Fit each set by itself, or add "
            "people who answered both."
        )


def _check_factors(structure: ParameterTable) -> None:
    q, k, rows = structure.factors, structure.components, len(structure.row_items)
    zero = structure.covariance == "zero"
    if zero and q > min(k - 1, rows):
        raise NotIdentifiedError(
            f"With covariance='zero', {k} component(s) and {rows} items span at most "
            f"{min(k - 1, rows)} factor(s), not {q}. Use fewer factors or more components."
        )
    if zero and (structure.symmetries.centred.any() or structure.varying.loadings):
        raise NotIdentifiedError(
            "With covariance='zero', a factor whose intercepts or loadings vary adds nothing to "
            "the components. For latent classes, use factors=0."
        )
    if structure.confirmatory:
        return
    bound = math.floor((2 * rows + 1 - math.sqrt(8 * rows + 1)) / 2)
    if structure.equal_loadings and q > 1:
        raise NotIdentifiedError(
            "With equal_loadings, exploratory factors cannot be told apart. Name each factor's "
            "items, as in factors={'name': [items]}."
        )
    if not zero and not structure.equal_loadings and q > bound:
        raise NotIdentifiedError(
            f"{rows} items identify at most {bound} factor(s) (Ledermann's bound), not {q}. "
            "Use fewer factors or more items."
        )
    if q > 1 and (
        len(structure.anchor_rows) < q
        or (structure.symmetries.scaled & ~structure.symmetries.apart).any()
    ):
        raise NotIdentifiedError(
            f"Exploratory factors need the loadings of {q} items that do not vary, or with no "
            "factors_on, of none. Change varying, or name each factor's items."
        )


def _check_curves(structure: ParameterTable) -> None:
    """Refuse an item that has more parameters than its answers at a few points can reveal."""
    if structure.n_roots:
        return
    for j, item in enumerate(structure.items):
        points = 1 if j in structure.varying.intercepts else structure.components
        unknown = item.n_ancillary + item.predictors * (1 + structure.factors * (points > 1))
        if item.parameter and item.categories and unknown > points * (item.categories - 1):
            raise NotIdentifiedError(
                f"In latent classes, an item's {item.parameter.name.replace('_', ' ')} parameter "
                "cannot be told from its intercept. Use a factor that varies within the "
                "components, or another of the item_types, such as 'binary'."
            )


def _check_pattern(structure: ParameterTable, names: Sequence[str]) -> None:
    """Refuse a mask unless the items' associations ΛΦΛᵀ determine Λ and the correlations Φ."""
    kept = {name: getattr(structure, name) for name in ("link", "mask", "equal_loadings")}
    every = tuple(range(len(structure.items)))  # "varying" fixes the factors' means and variances
    single = written(structure.items, structure.factors, 1, varying=Varying(every, every), **kept)
    at_fault: Array = ~single.pattern.any(0)
    if not at_fault.any():
        # Latent classes reveal the diagonal of ΛΦΛᵀ too.
        loose = _undetermined(
            single, partial(_implied_moments, whole=structure.covariance == "zero")
        )
        rows = single.positions.of(np.append(loose, False)[single.numbers])
        at_fault = rows.loadings.any((0, 1))
        at_fault = at_fault if at_fault.any() else rows.covariances.any((0, 2))
        if at_fault.any() and structure.n_roots:
            _blame_correlations(single, at_fault, names)
    if at_fault.any():
        listed = ", ".join(
            name.removeprefix("F") if name == f"F{r + 1}" else name
            for r, name in enumerate(names)
            if at_fault[r]
        )
        raise NotIdentifiedError(
            f"The pattern of loadings does not identify the model: those of factor(s) {listed} "
            "are not determined. Give each factor at least three items, and fix enough loadings "
            f"at zero (at least {structure.factors - 1} a factor, on different items) that the "
            "factors cannot be rotated."
        )


def _blame_correlations(single: ParameterTable, chosen: np.ndarray, names: Sequence[str]) -> None:
    """Refuse the `chosen` factors for their correlations, if they are identified without them."""
    pairs, numbers = np.tril(np.outer(chosen, chosen), -1), single.numbers.copy()
    numbers[single.positions.covariances[0, pairs]] = FIXED
    if pairs.any() and not _undetermined(replace(single, numbers=numbers), _implied_moments).any():
        zeros = "; ".join(
            f"{quoted(names[s])} ~~ 0*{quoted(names[r])}" for r, s in np.argwhere(pairs)
        )
        raise NotIdentifiedError(
            "The pattern of loadings does not identify the model while its factors may correlate, "
            "as when one factor has all the items of another. Write the factors as text for "
            f"model=, such as 'f =~ a + b + c', and make them uncorrelated with {zeros!r}."
        )


def _check_count(structure: ParameterTable) -> None:
    """Refuse more parameters than the table of answers can reveal."""
    cells = math.prod(item.categories for item in structure.items)
    if not cells or structure.covariates:
        return
    n_parameters, k = count_parameters(structure), structure.components
    most = cells * (k // structure.within if structure.known_groups else 1) - 1
    if n_parameters > most:
        raise NotIdentifiedError(
            f"The model has {n_parameters} parameters, but the {cells} answer patterns of "
            f"{len(structure.items)} items can identify at most {most}. Use fewer components or "
            "factors."
        )
    doubtful = k > 2 and not structure.constrained and _has_small_table(structure)
    if doubtful and _undetermined(structure, _class_table).any():
        raise NotIdentifiedError(
            f"These {len(structure.items)} items do not identify {k} latent classes: different "
            "values of the parameters give the same table of answers. Use fewer components."
        )


def _has_small_table(structure: ParameterTable) -> bool:
    """Whether these are latent classes, with few enough answer patterns to list them all."""
    cells = math.prod(item.categories for item in structure.items)
    classes = structure.latent_groups and not structure.factors and not structure.covariates
    return classes and 0 < cells <= _SMALL_TABLE


def _undetermined(structure: ParameterTable, visible: Callable[..., np.ndarray]) -> np.ndarray:
    """The entries of the vector that can move while all that is `visible` stays the same.

    This is the null space of a Jacobian at a generic point.
    """
    free = movable(structure)
    vector = free * structure.coordinates.generic()
    directions = free_directions(structure, vector, free)
    changes = [
        visible(structure, vector + step) - visible(structure, vector - step)
        for step in 1e-5 * directions
    ]
    jacobian = np.pad(changes, [(0, 0), (0, max(len(changes) - len(changes[0]), 0))])
    axes, sizes, _ = np.linalg.svd(jacobian, full_matrices=False)
    flat = axes[:, sizes <= 1e-8 * max(sizes[0], 1e-5)].T @ directions
    return np.abs(flat).max(0, initial=0) > 1e-4


def _implied_moments(
    structure: ParameterTable, vector: np.ndarray, whole: bool = False
) -> np.ndarray:
    """What answers reveal of each component: its predictors' means, effects and associations."""
    model, owner = structure.coordinates.unpack(vector), structure.row_items
    loadings = model.loadings.swapaxes(0, 1)
    slopes = loadings @ model.roots
    products = slopes @ slopes.mT
    if model.residual_covariances is not None:
        products = products + model.residual_covariances.mT
    seen = np.triu(whole | (owner[:, None] != owner))
    parts = [model.log_weights, model.intercepts.T + (loadings * model.means[:, None]).sum(-1)]
    for batch in batches(structure.items):
        if (ancillary := batch.ancillary_of(model.ancillary)) is not None:
            explained = diagonals(products).T[batch.rows[0]]
            normal = batch.item.closed_form and not whole
            parts.append(
                batch.item.latent_variance(ancillary, "") + explained if normal else ancillary
            )
    shifts = 0 if model.item_effects is None else model.item_effects.swapaxes(0, 1)
    if model.factor_effects is not None:
        shifts = shifts + loadings @ model.factor_effects
    parts += [products[:, seen], shifts, model.membership_effects, model.floor, model.ceiling]
    parts += [] if model.skewness is None else [loadings @ model.skewness]
    return np.concatenate([np.ravel(part) for part in parts if part is not None])


def _class_table(structure: ParameterTable, vector: np.ndarray) -> np.ndarray:
    """The log-probability of every possible pattern under a latent class model."""
    model = structure.coordinates.unpack(vector)
    y = np.array([*itertools.product(*(range(item.categories) for item in structure.items))])
    logs = model.log_weights[:, None]
    for batch in batches(structure.items):
        ancillary = batch.ancillary_of(model.ancillary)
        logs = logs + batch.item.log_probability(
            y.T[batch.columns, None],
            2 * batch.rows_of(model.intercepts)[..., None],
            None if ancillary is None else ancillary[..., None],
            structure.link,
        ).sum(0)
    each = structure.within if structure.known_groups else len(logs)
    cells = np.logaddexp.reduce(logs.reshape(-1, each, len(y)), axis=1)
    return np.append(cells, [*extreme_shares(model).values()])


def _thinned(structure: ParameterTable) -> tuple[ParameterTable, np.ndarray]:
    """`structure` with at most 2q + 2 items of each role, since more of them add nothing.

    Also the rows that it keeps. Items have one role if the table treats them alike.
    """
    at, owner, seen = structure.positions, structure.row_items, Counter[tuple]()
    if structure.pairs or structure.restrictions is not None:
        return structure, at.raveled()
    ancillary_owner, kept = owner[ancillary_rows(structure.items)], []
    uses = np.bincount(structure.numbers + 1)
    for j, item in enumerate(structure.items):
        fields = at.intercepts[owner == j], at.loadings[owner == j], at.item_effects[owner == j]
        rows = np.concatenate([x.ravel() for x in (*fields, at.ancillary[ancillary_owner == j])])
        numbers = structure.numbers[rows]
        _, rank, count = np.unique(numbers, return_inverse=True, return_counts=True)
        ties = np.where(uses[numbers + 1] > count[rank], numbers, -2 - rank)
        fixed = np.where(numbers == FIXED, structure.values[rows], np.nan)
        role = item, np.where(numbers == FIXED, FIXED, ties).tobytes(), fixed.tobytes()
        seen[role] += 1
        if seen[role] <= 2 * (structure.factors + 1 if structure.factors else structure.components):
            kept.append(j)
    on_rows, on_ancillary = np.isin(owner, kept), np.isin(ancillary_owner, kept)
    by_row = {
        name: getattr(at, name)[on_rows] for name in ("intercepts", "loadings", "item_effects")
    }
    rows = at._replace(ancillary=at.ancillary[on_ancillary], **by_row).raveled()
    if len(rows) == len(structure.numbers):
        return structure, rows
    place = {j: new for new, j in enumerate(kept)}
    thin = replace(
        structure,
        items=tuple(structure.items[j] for j in kept),
        numbers=structure.numbers[rows],
        values=structure.values[rows],
        multipliers=structure.row_multipliers[rows],
        varying=Varying(
            *(tuple(place[j] for j in chosen if j in place) for chosen in structure.varying)
        ),
        source=None,
    )
    return thin, rows
