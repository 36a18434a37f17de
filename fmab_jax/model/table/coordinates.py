"""The vector in which a model is optimised and sampled: one slot for each parameter of its table.

The vector leaves free what the table does, such as the factors' origin and unit and the sum of the
weights. Likelihood and prior are constant along those directions, so an optimiser needs no
constraints. A block that is wholly free has the coordinates of `Factored`, and so cannot leave its
valid range. The others are in `blocks`.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from fmab_jax.model.batches import batches
from fmab_jax.model.factored import (
    OPTIONAL,
    Factored,
    continuous_batch,
    factored,
    residual_matrices,
)
from fmab_jax.model.params import Params
from fmab_jax.model.table.blocks import (
    Block,
    Covariances,
    Extremes,
    ItemValues,
    Paths,
    RootRows,
    Skewness,
    suits_roots,
)
from fmab_jax.model.table.entries import numbered
from fmab_jax.runtime.differences import STEP
from fmab_jax.runtime.matrices import Array, namespace, taken

if TYPE_CHECKING:
    from fmab_jax.model.table.parameter_table import ParameterTable

_MENDING_ROUNDS = 300
_LOG_ZERO = -69.0
_LARGEST_JACOBIAN = 2**22  # entries


class Coordinates:
    """Those of one table. In NumPy, vectors and models may have leading axes."""

    def __init__(self, table: "ParameterTable") -> None:
        self._table, width = table, table.components if any(table.varying) else 1
        at, apart = table.positions, table.varying_fields
        if "factor_effects" not in apart and not table.regressed:
            at = at._replace(factor_effects=at.factor_effects[:1])
        if "item_effects" not in apart:
            at = at._replace(item_effects=at.item_effects[:, :1])
        fields = [field[:, :width] for field in at[:3]] + [*at[3:]]
        used = [True, True, at.ancillary.size, True, True, True]
        used += [*(getattr(table.present, name).any() for name in OPTIONAL[:-1]), table.pairs]
        fields = [field for field, kept in zip(fields, used, strict=True) if kept]
        places = iter(numbered(field.shape for field in fields))
        self.places = Factored(*(next(places) if kept else None for kept in used))
        self.rows = np.concatenate([field.ravel() for field in fields])  # of the table, by place

        self.joined_slots, self._constants = table.numbers[self.rows], table.values[self.rows]
        free = self.joined_slots >= 0
        self._multipliers = free * table.row_multipliers[self.rows]
        self._order = np.argsort(self.joined_slots, kind="stable")[(~free).sum() :]
        self.size = int(self.joined_slots.max()) + 1
        self._starts = np.searchsorted(self.joined_slots[self._order], np.arange(self.size))
        self.slots = self.split(
            self.joined_slots
        )  # each entry's place in the vector; negative if fixed
        self.on_items = self._order[self._starts] < self.places.log_weights[0]
        self._restricted = np.append(abs(table.forbidden[0]).sum(0) > 1e-9, False)

        self._fixed_shares = self._constants[self.places.log_weights]
        fixed = self.places.log_weights[self._fixed_shares > 0]
        self._constants[fixed] = np.log(self._constants[fixed])
        self.blocks = [*self._item_blocks(), *self._covariance_blocks(), *self._shape_blocks()]
        curved = np.concatenate([[-1], *(self.joined_slots[b.places].ravel() for b in self.blocks)])
        self._curved = np.unique(curved)[1:]  # the slots in which `unpack` is not linear

    # From a vector to a model

    def entries(self, vector: Array) -> Factored:
        """What the slots and the fixed values hold, before any block is turned."""
        return self.split(self._scattered(self._table.restricted(vector)))

    def unpack(self, vector: Array) -> Factored:
        """The model that `vector` stands for, with NaN where it is outside the valid range."""
        model = self.split(self._turned(self._scattered(self._table.restricted(vector))))
        log_weights = self._normalised(model.log_weights)
        if self._table.pairs:
            valid = self._residuals_are_valid(model)[..., None]
            log_weights = namespace(vector).where(valid, log_weights, np.nan)
        return model._replace(log_weights=log_weights)

    def params(self, vector: Array) -> Params:
        """`unpack` of one vector, as `Params`."""
        return self._table.params_of(self.unpack(vector))

    def pull_back(self, vectors: np.ndarray, gradient: Factored) -> np.ndarray:
        """A `gradient` in the fields of `unpack(vectors)`, as one in the `vectors` (lanes, d).

        Its fields may have one more axis after the lanes, such as people, which the result keeps.
        """
        leading, places = gradient.log_weights.shape[:-1], self.places.log_weights
        slopes = self.joined(gradient).reshape(len(vectors), -1, len(self.joined_slots))
        vectors, forbidden = self._table.restricted(vectors), self._table.forbidden[0]
        free = places[self._fixed_shares == 0]
        if len(free):
            logits = vectors[:, None, self.joined_slots[free]]
            odds = np.exp(logits - logits.max(-1, keepdims=True))
            totals = slopes[..., free].sum(-1, keepdims=True)
            slopes[..., free] -= totals * odds / odds.sum(-1, keepdims=True)
        result = self._summed(slopes)
        if len(self._curved):
            size = len(vectors) * len(self._curved) * len(self.joined_slots)
            for lanes in np.array_split(range(len(vectors)), 1 + size // _LARGEST_JACOBIAN):
                jacobians = self._jacobians(vectors[lanes])
                result[np.ix_(lanes, np.arange(slopes.shape[1]), self._curved)] = (
                    slopes[lanes] @ jacobians.mT
                )
        if len(forbidden):
            result -= result @ forbidden.T @ forbidden
        return result.reshape(*leading, self.size)

    # From a model to a vector

    def flatten(self, model: Factored) -> Array:
        """The inverse of `unpack`, for a model that the table allows. A part that is None is 0."""
        first = self._order[self._starts]
        values = taken(self._turned_back(self.joined(model)), first, model.log_weights.ndim - 1)
        constants, multipliers = (
            x[first].astype(values.dtype) for x in (self._constants, self._multipliers)
        )
        return (values - constants) / multipliers

    def pack(self, params: Params) -> Array:
        """`flatten`, from `Params`."""
        return self.flatten(factored(params))

    def nearest(self, model: Factored) -> np.ndarray:
        """The vector of a valid model near any one `model`, if the table has one (NumPy)."""
        return self._mended(np.nan_to_num(self._turned_back(self.joined(model))))

    def _mended(self, values: np.ndarray) -> np.ndarray:
        """Meet the constraints, and mend what that leaves invalid, in turns."""
        for _ in range(_MENDING_ROUNDS):
            vector = self._summed(values - self._constants) / self._summed(self._multipliers)
            values = self._scattered(vector := self._table.restricted(vector))
            invalid = np.isnan(turned := self._turned(values))
            if not invalid.any():
                if not self._table.pairs or self._residuals_are_valid(self.split(turned)):
                    break
                values[self.places.residual_covariances] *= 0.5
                self.split(values).ancillary[continuous_batch(self._table.items).ancillary] += 0.1
            for block in self.blocks:
                bad = block.places[invalid[block.places].reshape(len(block.places), -1).any(1)]
                with np.errstate(all="ignore"):
                    values[bad] = block.mended(values[bad])
        return vector

    def generic(self) -> np.ndarray:
        """A valid vector at which nothing is equal, or 0, by chance."""
        rng = np.random.default_rng(0)
        vector = rng.uniform(0.4, 1.2, self.size) * rng.choice([-1, 1], self.size)
        if self.blocks or self._table.pairs:
            return self._mended(self._scattered(vector))
        return self._table.restricted(vector)

    def invalid_rows(self, vector: np.ndarray) -> np.ndarray:
        """The rows of the table in the blocks that are not valid at `vector`."""
        invalid = np.isnan(self._turned(self._scattered(vector)))
        blocks = (places.ravel() for block in self.blocks for places in block.places)
        rows = self.rows[
            np.concatenate([np.zeros(0, int), *(x for x in blocks if invalid[x].any())])
        ]
        if not len(rows) and np.isnan(self.unpack(vector).log_weights).any():
            return self._table.positions.residual_covariances[
                self._table.present.residual_covariances
            ]
        return rows

    def _residuals_are_valid(self, model: Factored) -> Array:
        """Whether the residuals' covariance matrices are all positive definite."""
        xp = namespace(model.ancillary)
        matrices = residual_matrices(model, continuous_batch(self._table.items))
        return xp.linalg.eigvalsh(xp.nan_to_num(matrices, posinf=0)).min((-2, -1)) > -1e-13

    # All the entries of a model along one last axis

    def _scattered(self, vector: Array) -> Array:
        constants, multipliers = (
            x.astype(vector.dtype) for x in (self._constants, self._multipliers)
        )
        if namespace(vector) is np:
            return constants + multipliers * vector.take(self.joined_slots, -1)
        return constants + multipliers * taken(vector, np.maximum(self.joined_slots, 0))

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `_scattered`."""
        terms = (values * self._multipliers).take(self._order, -1)
        return terms if len(self._order) == self.size else np.add.reduceat(terms, self._starts, -1)

    def _turned(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            for block in self.blocks:
                values = _put(values, block.places, block.forward(values[..., block.places]))
        return values

    def _turned_back(self, values: Array) -> Array:
        for block in reversed(self.blocks):
            values = _put(values, block.places, block.inverse(values[..., block.places]))
        return values

    def _jacobians(self, vectors: np.ndarray) -> np.ndarray:
        """Those of `_turned` in the curved slots, (lanes, slots, entries)."""
        steps = STEP * (self._curved[:, None] == np.arange(self.size))
        up, down = (self._turned(self._scattered(vectors[:, None] + x)) for x in (steps, -steps))
        return (up - down) / (2 * STEP)

    def split(self, values: Array) -> Factored:
        """The inverse of `joined`."""
        axis = values.ndim - 1
        return Factored(*(x if x is None else _run(values, x, axis) for x in self.places))

    def joined(self, model: Factored) -> Array:
        """The entries of `model` along one last axis, as the blocks' `places` count them."""
        xp, leading = namespace(model.log_weights), model.log_weights.shape[:-1]
        zero, parts = xp.zeros((), model.log_weights.dtype), []
        for field, places in zip(model, self.places, strict=True):
            if places is not None:
                if field is None or field.shape != (*leading, *places.shape):
                    cut = ..., *map(slice, places.shape)  # what the components share is the first's
                    field = xp.broadcast_to(
                        zero if field is None else field[cut], (*leading, *places.shape)
                    )
                parts.append(field.reshape(*leading, places.size))
        return xp.concatenate(parts, axis=-1)

    def _normalised(self, logits: Array) -> Array:
        """Log-weights that sum to 1: the free ones share what the fixed ones leave."""
        xp, free = namespace(logits), self._fixed_shares == 0
        if not free.any():
            return logits
        logs = logits if free.all() else xp.where(free, logits, -np.inf)
        logs = logs - logs.max(-1, keepdims=True)
        logs = logs - xp.log(xp.exp(logs).sum(-1, keepdims=True))
        if free.all():
            return logs
        return xp.where(free, logs + float(np.log1p(-self._fixed_shares.sum())), logits)

    # The blocks that are constrained

    def _item_blocks(self) -> Iterator[Block]:
        for batch in batches(self._table.items):
            if batch.item.parameter:
                parts = [] if batch.item.has_intercept else [batch.rows_of(self.places.intercepts)]
                if batch.item.n_ancillary:
                    parts.append(batch.ancillary_of(self.places.ancillary))
                index = np.concatenate(parts).reshape(batch.item.n_values, -1).T
                plain = self._are_whole(index) & (self.joined_slots[index] >= 0).all(1)
                if batch.item.closed_form:  # an item without error has no log variance to turn to
                    exact = (self.joined_slots[index] < 0) & (self._constants[index] == 0)
                    self._constants[index[exact]], plain = _LOG_ZERO, plain | exact[:, 0]
                if not plain.all():
                    yield ItemValues(index[~plain], batch.item)

    def _covariance_blocks(self) -> Iterator[Block]:
        """Where roots serve, this also turns their fixed variances into pivots."""
        places, q = self.places.roots, self._table.factors
        if not q:
            return
        free, values = self.joined_slots[places] >= 0, self._constants[places]
        plain = self._are_whole(places.reshape(len(places), -1)) & suits_roots(free, values)
        if not plain.all():
            yield Covariances(places[~plain])
        pivots, variances = places[plain].diagonal(0, 1, 2), values[plain].diagonal(0, 1, 2)
        directed = (variances > 0) & free[plain].any(-1)
        self._constants[pivots] = np.where(directed, 1, np.sqrt(variances))
        if directed.any():
            marks = np.eye(q, dtype=bool)[np.nonzero(directed)[1]]
            yield RootRows(places[plain][directed], np.sqrt(variances[directed, None]), marks)

    def _shape_blocks(self) -> Iterator[Block]:
        """These come last, since they work on the roots."""
        at = self.places
        if at.factor_regressions is not None:
            fields = at.factor_regressions, at.roots, at.means[..., None], at.factor_effects
            yield Paths(np.concatenate([x for x in fields if x is not None], axis=-1))
        if at.skewness is not None and not self._constants[at.skewness].any():
            yield Skewness(np.concatenate([at.roots, at.skewness[None, :, None]], axis=-1))
        if free := [
            [x] for x in (at.floor, at.ceiling) if x is not None and self.joined_slots[x] >= 0
        ]:
            yield Extremes(np.array(free))

    def _are_whole(self, index: np.ndarray) -> np.ndarray:
        """Whether each block (blocks, entries) has its parameters to itself and exact copies."""
        slots, constants = self.joined_slots[index], self._constants[index]
        _, kind, copies = np.unique(
            np.hstack([slots, constants]), axis=0, return_inverse=True, return_counts=True
        )
        uses = np.append(np.diff(self._starts, append=len(self._order)), 0)[slots]
        alone = (uses == copies[kind.ravel(), None]) & (self._multipliers[index] == 1)
        alone &= ~self._restricted[slots]
        whole = ((slots < 0) | alone).all(1)
        return whole & ~np.isin(slots.max(1), slots[~whole].max(1)[slots[~whole].max(1) >= 0])


def _run(values: Array, places: np.ndarray, axis: int) -> Array:
    """The run of `values` at these consecutive `places` of the last `axis`."""
    first = places.flat[0] if places.size else 0
    return values[..., first : first + places.size].reshape((*values.shape[:axis], *places.shape))


def _put(array: Array, index: np.ndarray, values: Array) -> Array:
    if namespace(array) is not np:
        return array.at[index].set(values)
    array = array.copy()
    array[..., index] = values
    return array
