"""`Plan`: a checked request for a fit, and its bridge between models and vectors."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fmab_jax.estimation.objective import Objective
from fmab_jax.integration.accuracy import Integrals
from fmab_jax.integration.quadrature import Rule, select_rule
from fmab_jax.integration.route import Route, route_of
from fmab_jax.integration.schemes import first_sizes, rule_in
from fmab_jax.model.normalisation import identified, standardized, triangular
from fmab_jax.model.params import Params
from fmab_jax.model.prior import Prior, penalty_of
from fmab_jax.model.sample import Sample
from fmab_jax.model.table.directions import anchors_for, movable
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.model.table.projection import conformed
from fmab_jax.model.units import Units


class Plan(NamedTuple):
    """Models and samples go in and out in the user's `units`; vectors are in standard ones."""

    structure: ParameterTable
    factor_names: tuple[str, ...]
    units: Units
    prior: Prior | None
    points: int | None  # Gauss-Hermite points per factor; None lets the fit choose
    method: str
    precision: str
    starts: int
    seed: int
    moving: bool = False  # whether factor effects move the nodes, and do not merely reweight them
    scheme: str = "shared"  # how our rules place their nodes; see `integration.schemes`
    rough: bool = False  # whether one short round on coarse nodes will do, to rank the model
    searches: dict | None = None  # if given, it keeps the finalists for later fits of the same data
    start: tuple[Params, ...] = ()  # the user's starting values, in standard units
    most_starts: int = 0  # up to which further rounds of `starts` may follow the first

    @property
    def rounds(self) -> int:
        """The most rounds of starts."""
        return 1 if self.rough else max(self.most_starts // self.starts, 1)

    @property
    def finalists(self) -> int:
        """How many starts are run to the end."""
        if self.scheme != "shared":  # each is dear
            return min(self.starts, max(2, self.starts // 6))
        least = min(self.starts // 3, 16) if any(self.structure.varying) else 0
        return min(self.starts, max(8, least, self.starts // 10))

    @property
    def rearranges(self) -> bool:
        """Whether split-and-merge moves follow. Two components with shared items need none."""
        room = self.structure.components > 2 or any(self.structure.varying)
        return (
            room
            and self.structure.latent_groups
            and self.structure.within == 1
            and self.starts >= 8
        )

    @property
    def adaptive(self) -> bool:
        """Whether the rule is ours to choose."""
        return self.points is None and self.structure.needs_nodes

    @property
    def route(self) -> Route:
        """How the items enter the likelihood."""
        return route_of(self.structure, self.structure.link, moving=self.moving)

    def rule(self, size: int) -> Rule:
        """The rule that the user fixed, or else ours of `size` nodes."""
        if self.scheme != "shared":
            return rule_in(self.scheme, self.structure, size)
        size = size if self.structure.needs_nodes else 1
        return select_rule(self.structure.factors, self.points, size)

    def sizes(self) -> tuple[int, int]:
        """Nodes enough to tell good starts from bad, and the fewest that a fit ends on."""
        coarse, usual = first_sizes(self.scheme, self.structure.factors)
        return coarse, coarse if self.rough and self.structure.latent_groups else usual

    def objective(self, samples: Sequence[Sample], rule: Rule, lanes: int = 1) -> Objective:
        """The log-posterior on `samples`, for about `lanes` lanes at a time."""
        return Objective(
            self.structure,
            self.units.standard_samples(samples),
            rule,
            self.route,
            penalty_of(self.prior),
            lanes=lanes,
            precision=self.precision,
        )

    def integrals(self, params: Params, sample: Sample) -> Integrals:
        """The log-likelihood of `params` on our rules of every size."""
        link, rules = self.structure.link, partial(rule_in, self.scheme, self.structure)
        return Integrals(params, sample, link, self.precision, moving=self.moving, rules=rules)

    def lanes(self, models: Sequence[Params]) -> tuple[np.ndarray, np.ndarray]:
        """Models as vectors (lanes, d), and the entries of each that may move.

        Zeros on a few loadings fix an exploratory model's rotation. A rule that the user fixed
        gives slightly different values in different rotations, so it gets the reported one.
        """
        structure, vectors, free = self.structure, [], []
        for model in models:
            params, anchors = standardized(self.units.standard(model), structure), None
            params = conformed(params, structure)
            if structure.factors > 1 and not structure.confirmatory and not self.points:
                anchors = anchors_for(params.loadings, structure)
            vectors.append(structure.coordinates.pack(triangular(params, structure, anchors)))
            free.append(movable(structure, anchors))
        return np.array(vectors), np.array(free)

    def params(self, vector: np.ndarray) -> Params:
        """The model that a vector stands for, in the coordinates that the vector has."""
        return self.units.restored(self.structure.coordinates.params(vector))

    def reported(self, vector: np.ndarray) -> Params:
        """The same model in the form in which it is reported."""
        return self.units.restored(
            identified(self.structure.coordinates.params(vector), self.structure)
        )
