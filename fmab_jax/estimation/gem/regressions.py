"""The M-step's regressions: expected answers at the nodes, on the nodes' places."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fmab_jax.integration.scores import local_slopes
from fmab_jax.runtime.matrices import Array
from fmab_jax.runtime.precision import einsum, matmul


class Expected(NamedTuple):
    """One batch of items, and the E-step's sums for it in each cell."""

    item: Any  # an `Item`
    link: str
    answered: Array  # (items, cells)
    statistics: Array  # (statistics, items, cells)

    def log_likelihood(self, predictor: Array, ancillary: Array) -> Array:
        """That of the complete data, (items, cells)."""
        base, coefficients = self.item.table(predictor, ancillary, self.link)
        return self.answered * base + (self.statistics * coefficients).sum(0)

    def slopes(self, predictor: Array, ancillary: Array) -> tuple[Array, Array]:
        """Its gradient (a, items, cells) and expected information (a, a, items, cells).

        They are taken in each predictor and then each ancillary parameter.
        """

        def parts(*at: Array) -> tuple[Array, Array]:
            return self.item.table(*at, self.link)[1], self.item.expected(*at, self.link)

        coefficients, means = local_slopes(parts, predictor, ancillary)
        surplus = self.statistics - self.answered * parts(predictor, ancillary)[1]
        return (coefficients * surplus).sum(1), self.answered * (coefficients[:, None] * means).sum(
            2
        )


class ItemRegressions(NamedTuple):
    """A row for each item: each predictor's intercept and loadings, then the ancillary ones."""

    expected: Expected
    basis: Array  # (cells, 1 + q)

    def values(self, trials: Array) -> Array:
        """The rows' objectives, for a stack of trial coefficients."""
        return jax.vmap(lambda x: self.expected.log_likelihood(*self._at(x)).sum(-1))(trials)

    def slopes(self, coefficients: Array) -> tuple[Array, Array]:
        """The rows' gradients and information matrices."""
        first, second = self.expected.slopes(*self._at(coefficients))
        (items, width), terms, a = coefficients.shape, self.basis.shape[1], len(first)
        squares = (self.basis[:, :, None] * self.basis[:, None, :]).reshape(-1, terms**2)
        gradient = matmul(first, self.basis).swapaxes(0, 1).reshape(items, -1)
        blocks = matmul(second, squares).reshape(a, a, items, terms, terms)
        information = blocks.transpose(2, 0, 3, 1, 4).reshape(items, a * terms, -1)
        if width == a * terms:
            return gradient, information
        # An ancillary parameter acts in all cells alike, as an intercept does.
        rows = self.expected.item.predictors
        kept = jnp.array([*range(rows * terms), *range(rows * terms, a * terms, terms)])
        return gradient[:, kept], information[:, kept][:, :, kept]

    def in_places(self, coefficients: Array) -> Array:
        """The gradient of the sum of the rows' objectives in each cell's place, (cells, q)."""
        loadings = self.split(coefficients)[0][..., 1:]
        first = self.expected.slopes(*self._at(coefficients))[0]
        return einsum("ajc,ajr->cr", first[: len(loadings)], loadings)

    def split(self, coefficients: Array) -> tuple[Array, Array]:
        """Coefficients as (predictors, items, 1 + q) and (n_ancillary, items, 1) or None."""
        cut = self.expected.item.predictors * self.basis.shape[1]
        linear = coefficients[:, :cut].reshape(len(coefficients), -1, self.basis.shape[1])
        ancillary = coefficients[:, cut:].T[..., None] if self.expected.item.n_ancillary else None
        return linear.swapaxes(0, 1), ancillary

    def _at(self, coefficients: Array) -> tuple[Array, Array]:
        linear, ancillary = self.split(coefficients)
        return matmul(linear, self.basis.T), ancillary


def joined(linear: Array, ancillary: Array) -> Array:
    """The inverse of `ItemRegressions.split`."""
    rows = linear.swapaxes(0, 1).reshape(linear.shape[1], -1)
    return rows if ancillary is None else jnp.concatenate([rows, ancillary[..., 0].T], axis=1)


class PointRegressions(NamedTuple):
    """A row for each component that is a point: its place. The cells are the components."""

    batches: list[tuple[Expected, Array, Array]]  # with their items' coefficients, as from `split`

    def values(self, trials: Array) -> Array:
        """The rows' objectives, for a stack of trial places."""

        def value(means: Array) -> Array:
            return sum(
                e.log_likelihood(_predictors(x, means), ancillary).sum(0)
                for e, x, ancillary in self.batches
            )

        return jax.vmap(value)(trials)

    def slopes(self, means: Array) -> tuple[Array, Array]:
        """The rows' gradients and information matrices."""
        gradient: Array = 0.0
        information: Array = 0.0
        for expected, linear, ancillary in self.batches:
            first, second = expected.slopes(_predictors(linear, means), ancillary)
            rows, loadings = len(linear), linear[..., 1:]
            gradient += einsum("aji,ajr->ir", first[:rows], loadings)
            information += einsum("abji,ajr,bjs->irs", second[:rows, :rows], loadings, loadings)
        return gradient, information


def _predictors(linear: Array, means: Array) -> Array:
    return linear[..., :1] + matmul(linear[..., 1:], means.T)
