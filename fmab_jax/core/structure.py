"""Which model of the family is meant, whether it is identified, and its parameters as a vector."""

import math
from typing import NamedTuple

import numpy as np

from fmab_jax import limits
from fmab_jax.core.bernoulli import LINKS
from fmab_jax.core.matrices import Array, namespace
from fmab_jax.core.params import Factored, Params, expanded, factored
from fmab_jax.errors import ModelError, NotIdentifiedError
from fmab_jax.options import choice, whole_number

COVARIANCES = ("full", "equal", "zero")


class Structure(NamedTuple):
    """All that decides the shape of a compiled program. Hashable, so `jit` takes it as static."""

    items: int
    factors: int
    components: int
    covariance: str = "full"
    link: str = "logit"
    correlated: bool = False  # a confirmatory model, whose factors may correlate

    @property
    def n_roots(self) -> int:
        """How many distinct covariance matrices the components have."""
        return {"full": self.components, "equal": 1, "zero": 0}[self.covariance]

    def pack(self, params: Params) -> Array:
        """`params` as an unconstrained vector.

        The vector leaves the factors' location and scale, and the weights' sum, free. Likelihood
        and prior are constant along those directions, so an optimiser needs no constraints.
        """
        return self.flatten(factored(params))

    def flatten(self, model: Factored) -> Array:
        """The fields of `model`, end to end."""
        rows, columns = np.tril_indices(self.factors)
        fields = (*model[:4], model.roots[: self.n_roots, rows, columns])
        return namespace(model.loadings).concatenate([field.ravel() for field in fields])

    def unpack(self, vector: Array) -> Factored:
        """The model that a vector from `pack` stands for."""
        xp = namespace(vector)
        p, q, k = self[:3]
        intercepts, loadings, logits, means, triangles = xp.split(
            vector, np.cumsum([p, p * q, k, k * q]).tolist()
        )
        logits = logits - logits.max()
        roots = xp.zeros((1, q, q), vector.dtype)
        if self.n_roots:
            lower = np.tri(q, dtype=bool)
            places = np.eye(q * q, dtype=vector.dtype)[lower.ravel()]
            roots = (triangles.reshape(self.n_roots, -1, 1) * places).sum(1).reshape(-1, q, q)
        return Factored(
            intercepts,
            loadings.reshape(p, q),
            logits - xp.log(xp.exp(logits).sum()),
            means.reshape(k, q),
            xp.broadcast_to(roots, (k, q, q)),
        )

    def params(self, vector: Array) -> Params:
        """`unpack`, as `Params`."""
        return expanded(self.unpack(vector))

    def rescalings(self, vectors: np.ndarray) -> np.ndarray:
        """How the items change when the factors are shifted or rescaled, as unit vectors.

        The mixture can undo each such change, so a fit loses nothing by moving at right angles
        to them all. `vectors` is (lanes, d), and the result (lanes, changes, d).
        """
        p, q = self[:2]
        loadings = vectors[:, p : p + p * q].reshape(-1, p, q).mT
        pairs = [(r, s) for r in range(q) for s in range(r + 1) if r == s or not self.correlated]
        changes = np.zeros((len(vectors), q + len(pairs), vectors.shape[1]))
        changes[:, :q, :p] = loadings
        for row, (r, s) in enumerate(pairs, q):
            changes[:, row, p + s : p + p * q : q] = loadings[:, r]
        return changes / (np.linalg.norm(changes, axis=2, keepdims=True) + 1e-12)

    def per_entry(self, intercepts: Array, loadings: Array, mixture: Array) -> np.ndarray:
        """A vector laid out like `pack`'s, filled with one value for each kind of parameter."""
        p, q, k = self[:3]
        n_mixture = k * (1 + q) + self.n_roots * q * (q + 1) // 2
        parts = ((intercepts, (p,)), (loadings, (p, q)), (mixture, (n_mixture,)))
        return np.concatenate([np.broadcast_to(value, shape).ravel() for value, shape in parts])


def triangular_pattern(items: int, anchors: Array) -> np.ndarray:
    """The free loadings of an exploratory model: anchor r loads on the first r factors alone."""
    free = np.ones((items, len(anchors)), dtype=bool)
    free[anchors] = np.tri(len(anchors), dtype=bool)
    return free


def count_parameters(structure: Structure, free_loadings: Array | None) -> int:
    """The number of free parameters, once the factors' location, scale and rotation are fixed."""
    p, q, k = structure[:3]
    loadings = p * q - q * q if free_loadings is None else int(free_loadings.sum()) - q
    mixture = (k - 1) * (1 + q) + structure.n_roots * q * (q + 1) // 2
    return p + loadings + mixture


def specify(
    items: int, factors: int, components: int, covariance: str, link: str, free_loadings: object
) -> tuple[Structure, np.ndarray | None]:
    """Check a user's choice of model. Returns its structure and its pattern of free loadings."""
    zero = choice("covariance", covariance, COVARIANCES) == "zero"
    most_factors = limits.MAX_COMPONENTS - 1 if zero else limits.MAX_FACTORS
    q = whole_number("factors", factors, most=most_factors)
    k = whole_number("components", components, most=limits.MAX_COMPONENTS)
    pattern = None if free_loadings is None else _as_pattern(free_loadings, items, q)
    structure = Structure(items, q, k, covariance, choice("link", link, LINKS), pattern is not None)
    if zero and q > min(k - 1, items):
        raise NotIdentifiedError(
            f"With covariance='zero', {k} component(s) and {items} items span at most "
            f"{min(k - 1, items)} factor(s), not {q}. Use fewer factors or more components."
        )
    bound = math.floor((2 * items + 1 - math.sqrt(8 * items + 1)) / 2)
    if not zero and pattern is None and q > bound:
        raise NotIdentifiedError(
            f"{items} items identify at most {bound} factor(s) (Ledermann's bound), not {q}. "
            "Use fewer factors or more items."
        )
    if pattern is not None:
        _check_pattern(pattern, diagonal=zero)
    n_parameters = count_parameters(structure, pattern)
    if n_parameters > 2**items - 1:
        raise NotIdentifiedError(
            f"The model has {n_parameters} parameters, but the {2**items} answer patterns of "
            f"{items} items can identify at most {2**items - 1}. Use fewer components or factors."
        )
    return structure, pattern


def _as_pattern(free_loadings: object, items: int, factors: int) -> np.ndarray:
    try:
        pattern = np.asarray(free_loadings, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"free_loadings must be a table of 0 and 1: {error}") from error
    if pattern.shape != (items, factors):
        raise NotIdentifiedError(
            f"free_loadings has shape {pattern.shape}; {items} items and {factors} factor(s) "
            f"need {(items, factors)}."
        )
    if not np.isin(pattern, (0, 1)).all():
        raise ModelError("free_loadings must hold only 0 (fixed at zero) and 1 (free).")
    return pattern.astype(bool)


def _check_pattern(pattern: np.ndarray, *, diagonal: bool) -> None:
    """Refuse a pattern unless the items' associations ΛΦΛᵀ determine Λ and the correlations Φ.

    The test is the rank of the Jacobian at a generic point. Yes/no answers reveal the diagonal of
    ΛΦΛᵀ only in latent class models.
    """
    q = pattern.shape[1]
    rng = np.random.default_rng(0)
    # Items with equal rows are interchangeable, and beyond 2q + 1 of a kind they add nothing.
    rows, repeats = np.unique(pattern, axis=0, return_counts=True)
    pattern = np.repeat(rows, np.minimum(repeats, 2 * q + 1), axis=0)
    loadings = pattern * rng.uniform(0.5, 1.5, pattern.shape)
    shared = loadings @ np.corrcoef(rng.normal(size=(q, 3 * q + 2))).reshape(q, q)
    unit = np.eye(len(pattern))
    owners = [*np.nonzero(pattern)[1], *np.tril_indices(q, -1)[0]]
    halves = [(unit[j], shared[:, r]) for j, r in zip(*np.nonzero(pattern), strict=True)]
    halves += [loadings.T[[r, s]] for r, s in zip(*np.tril_indices(q, -1), strict=True)]
    a, b = np.reshape(halves, (-1, 2, len(pattern))).transpose(1, 0, 2)
    # Column c of the Jacobian is a_c b_cᵀ + b_c a_cᵀ; its Gram matrix follows without forming it.
    gram = (a @ a.T) * (b @ b.T) + (a @ b.T) * (b @ a.T)
    if not diagonal:
        gram -= 2 * (a * b) @ (a * b).T
    values, vectors = np.linalg.eigh(gram)
    loose = np.abs(vectors[:, values <= 1e-11 * values.max(initial=1)]).max(1, initial=0) > 1e-4
    at_fault = {*np.array(owners, dtype=int)[loose], *np.flatnonzero(~pattern.any(0))}
    if at_fault:
        raise NotIdentifiedError(
            "free_loadings does not identify the model: the loadings of factor(s) "
            f"{', '.join(str(r + 1) for r in sorted(at_fault))} are not determined. Give each "
            "factor at least three items, and fix enough loadings at zero (at least "
            f"{q - 1} a factor, on different items) that the factors cannot be rotated."
        )
