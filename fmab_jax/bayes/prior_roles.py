"""How each entry of a model enters the sampler's prior, given its table's fixed values and ties."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fmab_jax.model.factored import Factored
from fmab_jax.model.table.blocks import Block, Covariances, ItemValues, RootRows
from fmab_jax.model.table.parameter_table import ParameterTable


class PriorRoles(NamedTuple):
    """How the entries of a model enter the prior."""

    first: Factored  # whether each is the first of a free parameter, which has its law alone
    direct: Factored  # whether the vector holds it as users see it, in a constrained block
    counted: np.ndarray  # (k, q): marks the variances of the distinct `direct` covariance matrices
    linked: np.ndarray  # (k, q): how many factors each may correlate with, through others too
    sharing: np.ndarray  # (k,): how many components have each one's slot for their share


@lru_cache(maxsize=256)
def roles_of(structure: ParameterTable) -> PriorRoles:
    """Those of one table."""
    coordinates, q = structure.coordinates, structure.factors
    slots = coordinates.joined_slots
    first, direct = np.zeros((2, len(slots)), bool)
    first[np.unique(slots, return_index=True)[1]] = True
    for block in constrained_blocks(structure):
        direct[block.places] = not isinstance(block, RootRows)
    firsts, directs = coordinates.split(first & (slots >= 0)), coordinates.split(direct)

    places = structure.positions.covariances.reshape(structure.components, q * q)
    matrices = np.hstack([structure.numbers[places], structure.values[places]])
    distinct = np.array([(matrices[:i] != x).any(1).all() for i, x in enumerate(matrices)])
    counted = distinct & directs.roots.any((1, 2)) & structure.free.covariances.any((1, 2))
    present = structure.present.covariances
    linked = np.linalg.matrix_power(present | present.mT | np.eye(q, dtype=bool), q)
    variances, shares = counted[:, None] & present.diagonal(0, 1, 2), coordinates.slots.log_weights
    return PriorRoles(firsts, directs, variances, linked.sum(2), (shares[:, None] == shares).sum(1))


def constrained_blocks(structure: ParameterTable) -> list[Block]:
    """The blocks of the vector that are there because of fixed values and ties."""
    blocks = structure.coordinates.blocks
    return [block for block in blocks if isinstance(block, ItemValues | Covariances | RootRows)]


@lru_cache(maxsize=256)
def usual_means(structure: ParameterTable) -> np.ndarray:
    """(q,): the factors' means that bring the wholly fixed continuous items nearest to their own.

    A growth curve fixes its intercepts at 0, which can be many deviations from the answers.
    """
    fixed, free = structure.positions.of(structure.values), structure.free
    measured = np.array([item.has_units for item in structure.items])[structure.row_items]
    anchors = measured[:, None] & ~free.intercepts & ~free.loadings.any(2)
    movable = free.means.any(0) | structure.present.factor_regressions.any((0, 2))
    means, loadings = np.where(movable, 0, fixed.means[0]), fixed.loadings[anchors]
    wanted = -fixed.intercepts[anchors] - loadings @ means
    return means + np.linalg.lstsq(loadings * movable, wanted)[0]


def as_written(structure: ParameterTable, model: Factored) -> Factored:
    """`model` with the factors measured from their `usual_means`, and as the table has them.

    A regressed factor then has its intercept, its residual's root and its direct effects.
    """
    means, effects = model.means - usual_means(structure).astype(model.means.dtype), None
    if model.factor_regressions is None:
        return model._replace(means=means)
    system = np.eye(structure.factors, dtype=means.dtype) - model.factor_regressions
    if model.factor_effects is not None:
        effects = system @ model.factor_effects
    means = (system * means[..., None, :]).sum(-1)
    return model._replace(means=means, roots=system @ model.roots, factor_effects=effects)
