"""A few values of the covariates, whose nodes serve everyone near them (NumPy).

With a decimal covariate no two people are alike, but few tables are needed. An effect on membership
only changes the masses of the nodes, and so does a small shift of the factors, since
φ(u − δ) ∝ φ(u) · exp(δ · u). Only what is left, such as a direct effect on an item, is rounded.
"""

import numpy as np

from fmab_jax.data.coding.response_patterns import group_rows
from fmab_jax.diagnostics.margins.crosstab import Crosstab, logits_of
from fmab_jax.model.factored import Factored

_FEW = 32  # distinct values of the covariates, of which each can be an anchor
_SHIFT = 1.0  # of the factors among the people of one anchor, in a component's deviations
_ROUNDING = 0.02  # of the predictors among the people of one anchor, in standard units


def anchors_of(crosstab: Crosstab, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The anchors (anchors, columns) for these patterns, and each pattern's own."""
    examples, which = crosstab.kinds(rows)
    if len(examples) <= _FEW:
        return crosstab.covariates[examples], which
    x, counts = crosstab.covariates[rows], crosstab.data.counts[rows]
    keys = []
    for effects, step in zip(
        _effects(crosstab.model, x.shape[1]), (_SHIFT, _ROUNDING), strict=True
    ):
        _, sizes, axes = np.linalg.svd(effects.reshape(-1, x.shape[1]), full_matrices=False)
        places = np.rint(sizes[:, None] * axes @ x.T / step)
        keys += [*places - places.min(1, keepdims=True)]
    which = group_rows(keys, len(rows))[0]
    sums = np.column_stack([np.bincount(which, counts * column) for column in x.T])
    return sums / np.bincount(which, counts)[:, None], which


def masses_at(
    crosstab: Crosstab, anchor: np.ndarray, rows: np.ndarray, components: slice
) -> np.ndarray:
    """P(component and node | covariates) of these patterns, on an anchor's nodes: (rows, ·)."""
    from scipy.special import softmax

    model, x = crosstab.model, crosstab.covariates[rows]
    shifts = np.tensordot(x - anchor, _effects(model, len(anchor))[0], (1, 2))
    logits = logits_of(model, x)
    shifts = np.pad(shifts, [(0, 0), (0, logits.shape[1] - shifts.shape[1]), (0, 0)])  # extremes
    within = softmax(crosstab.rule.log_weights + shifts @ crosstab.rule.nodes.T, axis=2)
    shares = softmax(logits[:, components], axis=1)
    return (shares[..., None] * within[:, components]).reshape(len(x), -1)


def _effects(model: Factored, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The effects on each component's standard normal, and those left on its items' predictors.

    They are (k, q, columns) and (k, rows, columns). A component cannot take a shift along an axis
    on which it has next to no spread, and a skewed one can take none.
    """
    on_factors = model.factor_effects
    if on_factors is None:
        on_factors = np.zeros((model.means.shape[1], columns))
    left, spreads, right = np.linalg.svd(model.roots)
    inverses = ((spreads > _ROUNDING) & (model.skewness is None)) / np.maximum(spreads, _ROUNDING)
    shifts = (right.mT * inverses[:, None]) @ left.mT @ on_factors
    rest = model.loadings.swapaxes(0, 1) @ (on_factors - model.roots @ shifts)
    return shifts, rest if model.item_effects is None else rest + model.item_effects.swapaxes(0, 1)
