"""The log-posterior and its derivatives, for many vectors at once.

The devices sweep the data. The way from a vector to the `Reduced` model, the way back for a
gradient, and the prior are cheap, and stay in NumPy, so that no model compiles its own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import jax
import numpy as np

from fmab_jax.estimation import kernels
from fmab_jax.estimation.device_layout import Layout, for_device, in_precision, shared_count
from fmab_jax.integration.joint import despite_underflow, quickest
from fmab_jax.integration.likelihood import in_blocks
from fmab_jax.integration.personal import has_personal_parameters
from fmab_jax.integration.quadrature import Rule
from fmab_jax.integration.reduced import Reduced, pulled_back, reduced
from fmab_jax.integration.route import Route
from fmab_jax.integration.scores import Scorer
from fmab_jax.integration.tiles import (
    Tiles,
    every_tiling,
    resized,
    shared_route,
    shares_programs,
    tiled,
)
from fmab_jax.model.prior import Penalty, log_prior_and_gradient
from fmab_jax.model.sample import Sample, has_gaps
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.runtime.devices import map_lanes, prepare, share
from fmab_jax.runtime.differences import STEP
from fmab_jax.runtime.precision import float_type

FIRST = np.zeros(1, int)  # the owners of one lane on the first sample
_HELD = 2**20  # numbers in one of the arrays that scores and Hessians are made from


class Objective:
    """The log-posterior on some samples in standard units, laid out for about `lanes` lanes.

    Most methods take the lanes' vectors (lanes, d) and their `owners`: each one's sample.
    """

    def __init__(
        self,
        structure: ParameterTable,
        samples: Sequence[Sample],
        rule: Rule,
        route: Route,
        penalty: Penalty,
        *,
        lanes: int,
        precision: str,
    ) -> None:
        self.structure, self.samples, self.penalty = structure, samples, penalty
        self.rule = route.bent(rule)
        self._components = structure.components + structure.floor + structure.ceiling
        self.lanes, self.precision, self.dtype = lanes, precision, float_type(precision)
        self.sizes = np.array([sample.counts.sum() for sample in samples])
        distinct = {id(sample.patterns): sample.patterns for sample in samples}.values()
        self.route = replace(route.on(rule), gaps=any(map(has_gaps, distinct)))
        self._cells = rule.size * self._components * self.route.cost

    def __call__(self, vectors: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-posteriors (lanes,) and their gradients (lanes, d), finite if they are valid."""
        with np.errstate(all="ignore"):
            model = self.structure.coordinates.unpack(vectors)
            once = cache(partial(log_prior_and_gradient, model, self.penalty, self.structure))
            values, gradient = self._sweep(reduced(model, self.route), owners, meanwhile=once)
            prior, slopes = once()
            both = jax.tree.map(np.add, slopes, pulled_back(gradient, model, self.route))
            return values + prior, self.structure.coordinates.pull_back(vectors, both)

    def information(self, vectors: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Each lane's Σ count · s sᵀ, where s is a pattern's score: (lanes, d, d)."""
        matrices = np.zeros((*vectors.shape, vectors.shape[1]))
        for matrix, vector, owner in zip(matrices, vectors, owners, strict=True):
            for counts, scores in self.scores_in_parts(vector, self.samples[owner]):
                scores *= np.sqrt(counts)[:, None]
                matrix += scores.T @ scores
        return matrices

    def scores(self, vector: np.ndarray) -> np.ndarray:
        """The gradient of each log-probability in the first sample, (patterns, d)."""
        return np.concatenate([x for _, x in self.scores_in_parts(vector, self.samples[0])])

    def scores_in_parts(
        self, vector: np.ndarray, sample: Sample
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The counts and the scores of the patterns of `sample`, a run of them at a time."""
        model = self.structure.coordinates.unpack(vector)
        scorer = self._scorer(reduced(model, self.route))
        for people in self._parts(sample, _HELD):
            with np.errstate(all="ignore"):
                gradient = pulled_back(scorer(people), model, self.route)
            lane = jax.tree.map(lambda x: x[None], gradient)
            yield people.counts, self.structure.coordinates.pull_back(vector[None], lane)[0]

    def hessian(self, vector: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The Hessian at one vector on the first sample, times each row of `directions`.

        Louis's identity gives it in about one pass. With personal parameters it takes central
        differences of the gradient, which are right to nine digits and need no further program;
        but not in single precision, or on nodes that move with the vector.
        """
        model = reduced(self.structure.coordinates.unpack(vector), self.route)
        if not has_personal_parameters(model):
            scorer = Scorer(model, self.rule, self.route)
            means, matrices = scorer.complete_moments(self._parts(self.samples[0], 16 * _HELD))

            def by_louis(changes: Reduced) -> tuple[Reduced, Reduced]:
                products = (scorer.as_rows(changes).swapaxes(0, 1) @ matrices).swapaxes(0, 1)
                return scorer.from_rows(means[None]), scorer.from_rows(products)

            squares = directions @ self.information(vector[None], FIRST)[0]
            products = self._chained(by_louis, vector, directions) - squares
        elif self.dtype != np.float64 or self.route.centred:
            products = self._chained(partial(self._hessian_products, model), vector, directions)
        else:
            return _differences(
                lambda ends: self(ends, FIRST.repeat(len(ends)))[1], vector, directions
            )
        return products + self.prior_hessian(vector, directions)

    def prior_hessian(self, vector: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The log-prior's share of `hessian`."""

        def gradients(ends: np.ndarray) -> np.ndarray:
            model = self.structure.coordinates.unpack(ends)
            slopes = log_prior_and_gradient(model, self.penalty, self.structure)[1]
            return self.structure.coordinates.pull_back(ends, slopes)

        return _differences(gradients, vector, directions)

    def gem(
        self, vectors: np.ndarray, owners: np.ndarray, free: np.ndarray, iterations: int
    ) -> np.ndarray:
        """The vectors after at most so many `iterations`; one that breaks down keeps its start."""
        layout, penalty = self.layout, Penalty(*np.array(self.penalty, self.dtype))
        shared = shared_count(iterations, self.precision), share(penalty, self.precision)

        def run(route: Route, lanes: Any) -> tuple[np.ndarray, np.ndarray]:
            by_lane = [vectors[lanes], free[lanes].astype(float)]
            arguments = layout.arguments(owners[lanes], by_lane, *shared, route=route)
            (moved,) = self._map(kernels.gem, arguments, layout, self.structure)
            return moved.sum(1), moved

        sums, moved = despite_underflow(run, layout.route)
        return np.where(np.isfinite(sums)[:, None], moved, vectors)

    def prepare(self, *, for_all_models: bool = False) -> None:
        """Start compiling the sweep on another core, or all that the models of these data share."""
        layouts = [self._swept]
        if for_all_models and isinstance(self._swept.rule, Tiles):
            layouts += map(self._tiled, every_tiling(self._swept.route))
        for layout in layouts:
            arguments = layout.arguments(FIRST, [_padded(self._example, layout)])
            prepare(
                kernels.sweep,
                (),
                arguments,
                width=layout.width,
                precision=self.precision,
                in_turn=layout.in_turn,
            )

    @cached_property
    def layout(self) -> Layout:
        """The samples on the devices, for the exact shape of the model."""
        route = quickest(self.route, self.rule.size, self._components, self.precision)
        return self._laid_out(self.rule, route, self._cells)

    @cached_property
    def _swept(self) -> Layout:
        """The layout of the sweep: in tiles, where sharing programs pays."""
        padded = shares_programs(self._example, self.samples[0])
        tiles = tiled(self.rule, self._components, self._shared_route) if padded else None
        return self._tiled(tiles) if tiles else self.layout

    @cached_property
    def _shared_route(self) -> Route:
        return quickest(shared_route(self.route), min(self.rule.size, 64), 1, self.precision)

    def _tiled(self, tiles: Tiles) -> Layout:
        return self._laid_out(tiles, self._shared_route, tiles.rule.log_weights[0].size)

    @cached_property
    def _example(self) -> Reduced:
        """One lane of the model's shape."""
        vector = np.full((1, self.structure.coordinates.size), 1 / np.e)  # 1 makes I − B singular
        with np.errstate(all="ignore"):
            return reduced(self.structure.coordinates.unpack(vector), self.route)

    def _laid_out(self, rule: Rule | Tiles, route: Route, cells: int) -> Layout:
        return Layout(
            self.samples, rule, route, cells=cells, lanes=self.lanes, precision=self.precision
        )

    def _sweep(
        self, model: Reduced, owners: np.ndarray, meanwhile: Callable[[], object]
    ) -> tuple[np.ndarray, Reduced]:
        def run(route: Route, lanes: Any) -> tuple[np.ndarray, Reduced]:
            layout = self._swept if route is self._swept.route else self.layout
            chosen = _padded(jax.tree.map(lambda x: x[lanes], model), layout)
            arguments = layout.arguments(owners[lanes], [chosen], route=route)
            values, gradient = self._map(
                kernels.sweep, arguments, layout, meanwhile=meanwhile, in_turn=layout.in_turn
            )
            if isinstance(layout.rule, Tiles):
                gradient = resized(gradient, self._components, 1 + self.rule.nodes.shape[1])
            invalid = ~np.isfinite(chosen.log_weights).all(1)  # which logs would not mend
            return np.where(invalid, -np.inf, values), gradient

        return despite_underflow(run, self._swept.route)

    def _hessian_products(self, model: Reduced, changes: Reduced) -> tuple[Reduced, Reduced]:
        lanes, layout = len(changes.log_weights), self.layout
        models = jax.tree.map(lambda x: np.broadcast_to(x, (lanes, *x.shape)), model)
        arguments = layout.arguments(FIRST.repeat(lanes), [models, changes], route=self.route)
        _, gradients, products = self._map(kernels.hessian_product, arguments, layout)
        return jax.tree.map(lambda x: x[:1], gradients), products

    def _chained(
        self,
        derivatives: Callable[[Reduced], tuple[Reduced, Reduced]],
        vector: np.ndarray,
        directions: np.ndarray,
    ) -> np.ndarray:
        """The chain rule, from a function's `derivatives` in the `Reduced` model at `vector`.

        Given changes of that model, they are its gradient, and its Hessian times each change.
        """

        def gradients(ends: np.ndarray) -> np.ndarray:
            model = self.structure.coordinates.unpack(ends)
            changes = jax.tree.map(
                lambda x: np.subtract(*np.split(x, 2)) / (2 * STEP), reduced(model, self.route)
            )
            at_ends = jax.tree.map(
                lambda x, slope: np.concatenate([x + STEP * slope, x - STEP * slope]),
                *derivatives(changes),
            )
            return self.structure.coordinates.pull_back(
                ends, pulled_back(at_ends, model, self.route)
            )

        return _differences(gradients, vector, directions)

    def _scorer(self, model: Reduced) -> Callable[[Sample], Reduced]:
        """Each one's gradient in `model`. With personal parameters, the devices compute it."""
        if not has_personal_parameters(model):
            with np.errstate(all="ignore"):
                return Scorer(model, self.rule, self.route)
        shared = in_precision((model, self.rule), self.precision)
        rows = int(np.clip(2 ** int(np.log2(max(_HELD // self._cells, 1))), 32, 256))

        def on_devices(people: Sample) -> Reduced:
            blocks = people.map(lambda x: in_blocks(for_device(x, self.precision), rows))
            arguments = [
                (blocks, np.arange(len(blocks.counts))),
                *((x, None) for x in (*shared, self.route)),
            ]
            found = map_lanes(kernels.scores, (), arguments, width=1, precision=self.precision)
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(people.counts)], found)

        return on_devices

    def _parts(self, sample: Sample, numbers: int) -> Iterator[Sample]:
        widest = (
            max(self.rule.size, 4 * self.structure.coordinates.size) * self.structure.components
        )
        rows = 256 * max(1, numbers // (256 * widest))
        return (sample.at(slice(i, i + rows)) for i in range(0, len(sample.counts), rows))

    def _map(
        self, kernel: Any, arguments: list, layout: Layout, *static: Any, **options: Any
    ) -> Any:
        return map_lanes(
            kernel, static, arguments, width=layout.width, precision=self.precision, **options
        )


def _padded(model: Reduced, layout: Layout) -> Reduced:
    if not isinstance(tiles := layout.rule, Tiles):
        return model
    return resized(model, tiles.owners.shape[-1], 1 + tiles.rule.nodes.shape[-1])


def _differences(
    gradients: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """The change of `gradients` along each direction. It gets the steps ahead, then those back."""
    products, together = np.empty_like(directions), max(1, _HELD // (16 * len(vector)))
    for start in range(0, len(directions), together):
        steps = STEP * directions[start : start + together]
        ahead, behind = np.split(gradients(vector + np.concatenate([steps, -steps])), 2)
        products[start : start + together] = (ahead - behind) / (2 * STEP)
    return products
