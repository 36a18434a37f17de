"""NumPyro's NUTS on all chains as lanes, with one dense metric that they learn together.

Data, prior, metric and the number of steps are all arguments of the compiled programs, so any
later call with the same shape of model and rule uses them again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo, log_density

from fmab_jax.bayes.numpyro_model import Chart, factor_mixture, is_valid
from fmab_jax.bayes.sampling_prior import Hyperparameters
from fmab_jax.estimation.kernels import arranged
from fmab_jax.estimation.plan import Plan
from fmab_jax.model.sample import Sample
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.progress import Tick
from fmab_jax.runtime.devices import map_lanes, share
from fmab_jax.runtime.matrices import Array
from fmab_jax.runtime.precision import float_type

MAX_TREE_DEPTH = 10
_STRIDE = 50  # transitions in one call
_WINDOWS = (0.08, 0.2, 0.4, 0.75)  # the metric is updated at these shares of the warm-up
_DISPERSION = 1.5  # of the starting points, in deviations of the normal approximation
_HALVINGS = 30


class Statistics(NamedTuple):
    """What NUTS reports of each transition, under ArviZ's names."""

    lp: Array
    energy: Array
    acceptance_rate: Array
    step_size: Array
    n_steps: Array
    diverging: Array


class Run(NamedTuple):
    """Consecutive transitions of every chain."""

    coordinates: np.ndarray  # (chains, steps, d)
    gradients: np.ndarray  # (chains, steps, d), in the whitened coordinates of the time
    statistics: Statistics  # each (chains, steps)


def energy_and_gradient(
    structure: ParameterTable, coordinates: Array, known: tuple[Chart, Hyperparameters], *data: Any
) -> tuple[Array, Array]:
    """Minus the model's log-density, and its gradient. `data` are as `Layout` lays them out."""
    arguments = structure, *known, *arranged(data)

    def energy(coordinates: Array) -> Array:
        return -log_density(factor_mixture, arguments, {}, {"coordinates": coordinates})[0]

    return jax.value_and_grad(energy)(coordinates)


def transitions(
    structure: ParameterTable,
    seed: Array,
    start: Array,
    energy: Array,
    gradient: Array,
    tuning: Array,
    settings: tuple[Array, Array, Array, Array],
    *data: Any,
) -> tuple[Array, ...]:
    """Up to `_STRIDE` transitions of one chain, in the coordinates u of start + root · u.

    `tuning` is the state of the dual averaging that sets the step size.
    """
    root, steps, adapting, target_accept = settings

    def potential(whitened: Array) -> Array:
        return energy_and_gradient(structure, start + root @ whitened, *data)

    # The gradient comes with the value, from one sweep over the data.
    known = jax.custom_vjp(lambda whitened: potential(whitened)[0])
    known.defvjp(potential, lambda gradient, weight: (weight * gradient @ root,))
    initialise, transition = hmc(known)
    state = initialise(
        ParamInfo(jnp.zeros_like(start), energy, gradient @ root),
        0,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        trajectory_length=None,
        max_tree_depth=MAX_TREE_DEPTH,
        rng_key=jax.random.wrap_key_data(seed, impl="threefry2x32"),
    )
    tune = dual_averaging()[1]

    def step(index: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, tuning, record = carry
        size = jnp.exp(jnp.where(adapting, tuning[0], tuning[1]))
        state = transition(state._replace(adapt_state=state.adapt_state._replace(step_size=size)))
        tuned = jnp.stack(tune(target_accept - state.accept_prob, tuple(tuning)))
        statistics = Statistics(
            -state.potential_energy,
            state.energy,
            state.accept_prob,
            size,
            state.num_steps,
            state.diverging,
        )
        row = jnp.concatenate([start + root @ state.z, state.z_grad, jnp.array(statistics)])
        return state, jnp.where(adapting, tuned, tuning), record.at[index].set(row)

    record = jnp.zeros((_STRIDE, 2 * len(start) + len(Statistics._fields)), start.dtype)
    return jax.lax.fori_loop(0, steps, step, (state, tuning, record))[1:]


class Chains:
    """Chains on one posterior: where each is, its step size, and their common metric."""

    positions: np.ndarray  # (chains, d)
    tuning: np.ndarray  # (chains, 5): dual averaging of the log step size
    root: np.ndarray  # (d, d): root · rootᵀ estimates the posterior covariance

    def __init__(
        self,
        sample: Sample,
        known: tuple[Chart, Hyperparameters],
        *,
        target_accept: float,
        rng: np.random.Generator,
    ) -> None:
        self.sample, self.known, self.target_accept, self.rng = sample, known, target_accept, rng
        self._in_logs = False

    def integrate_with(self, plan: Plan, size: int) -> None:
        """Use the route of `plan`, and its rule of `size` nodes, from now on."""
        self.structure, self.precision = plan.structure, plan.precision
        self.dtype = float_type(plan.precision)
        known = jax.tree.map(lambda x: np.asarray(x, self.dtype), self.known)
        self._known = share(known, plan.precision)
        self._layout = plan.objective([self.sample], plan.rule(size)).layout

    def start_around(self, centre: np.ndarray, chains: int) -> None:
        """Take the metric from the Hessian at `centre`, and disperse the chains by it."""
        self._width = 1 if jax.default_backend() == "cpu" else min(chains, 64)
        shift = self._inside(centre, np.finfo(self.dtype).eps ** (1 / 3) * np.eye(len(centre)))
        shift = -self._inside(centre, -shift)
        ahead, behind = (self._energies(centre + sign * shift)[1] for sign in (1, -1))
        hessian = (ahead - behind) / (2 * shift.diagonal()[:, None])
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        self.root = vectors / np.sqrt(np.maximum(np.abs(values), 0.5))
        noise = self.rng.normal(0, _DISPERSION, (chains, len(centre)))
        self.positions = centre + self._inside(centre, noise @ self.root.T)
        self._restart_tuning(np.full(chains, np.log(0.1)))

    def warm_up(self, steps: int, tick: Tick) -> Run:
        """Learn the metric and the step sizes. Returns the last window."""
        ends = [round(share * steps) for share in _WINDOWS] if steps >= 100 else []
        for length in np.diff([0, *ends]):
            self._learn_metric(self.run(length, tick, adapting=True))
            self._restart_tuning(self.tuning[:, 1])
        return self.run(steps - max(ends, default=0), tick, adapting=True)

    def run(self, steps: int, tick: Tick, *, adapting: bool = False) -> Run:
        """Move every chain on by `steps` transitions."""
        (chains, d), records = self.positions.shape, []
        for done in range(0, steps, _STRIDE):
            count = min(_STRIDE, steps - done)
            settings = (
                self.root.astype(self.dtype),
                np.int32(count),
                np.bool_(adapting),
                self.dtype(self.target_accept),
            )
            states = [self.positions, *self._energies(self.positions), self.tuning]
            seeds = self.rng.integers(2**32, size=(chains, 2), dtype=np.uint32), np.arange(chains)
            self.tuning, record = self._map(
                transitions, [seeds], states, share(settings, self.precision)
            )
            records.append(record[:, :count])
            self.positions = record[:, count - 1, :d]
            tick(count)
        coordinates, gradients, rest = np.split(np.concatenate(records, 1), [d, 2 * d], axis=2)
        return Run(coordinates, gradients, Statistics(*np.moveaxis(rest, 2, 0)))

    def _inside(self, centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Each of `steps` from `centre`, halved until twice as far is still a valid model."""
        for step in steps if self.structure.coordinates.blocks or self.structure.pairs else ():
            for _ in range(_HALVINGS):
                if is_valid(self.structure, centre + 2 * step, self.known[0]):
                    break
                step /= 2
        return steps

    def _energies(self, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        found = self._map(energy_and_gradient, [], [positions])
        if self._in_logs or np.isfinite(found[0]).all():
            return found
        self._in_logs = True  # a pattern may have underflowed, which it cannot in logs
        return self._energies(positions)

    def _map(
        self, kernel: Any, first: list, by_chain: list, *shared: Any
    ) -> tuple[np.ndarray, ...]:
        route = self._layout.route.in_logs() if self._in_logs else None
        owners, static = np.zeros(len(by_chain[0]), int), (self.structure,)
        arguments = first + self._layout.arguments(
            owners, by_chain, *shared, self._known, route=route
        )
        return map_lanes(kernel, static, arguments, width=self._width, precision=self.precision)

    def _restart_tuning(self, log_sizes: np.ndarray) -> None:
        zeros = np.zeros_like(log_sizes)
        self.tuning = np.column_stack([log_sizes, log_sizes, zeros, zeros, log_sizes + np.log(2)])

    def _learn_metric(self, run: Run) -> None:
        """Move to the geometric mean of Cov(draws) and Cov(gradients)⁻¹.

        For a normal posterior both are its covariance, and their errors cancel, so the mean needs
        far fewer draws than either. Both are shrunk toward the present metric.
        """

        def scatter(values: np.ndarray) -> np.ndarray:
            kept = values[:, values.shape[1] // 5 :]
            rows = (kept - kept.mean(1, keepdims=True)).reshape(-1, kept.shape[2])
            return rows.T @ rows + 5 * np.eye(kept.shape[2])

        whitened = run.coordinates @ np.linalg.inv(self.root).T
        left = np.linalg.cholesky(scatter(run.gradients))
        values, vectors = np.linalg.eigh(left.T @ scatter(whitened) @ left)
        self.root = self.root @ np.linalg.solve(left.T, vectors * values**0.25)
