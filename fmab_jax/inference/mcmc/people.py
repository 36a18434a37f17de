"""What the draws say about each person: log-likelihoods, and probabilities of membership."""

from typing import Any

import numpy as np

from fmab_jax.core.params import Params
from fmab_jax.core.posterior import posterior
from fmab_jax.core.quadrature import select_rule
from fmab_jax.data import Data, read_like
from fmab_jax.errors import ModelError
from fmab_jax.estimation.result import by_row
from fmab_jax.estimation.search import Plan
from fmab_jax.inference.mcmc import record
from fmab_jax.options import whole_number

_USUAL_VALUES = 2**25  # 256 MB of per-person log-likelihoods
_MAX_VALUES = 2**30
_FEWEST_DRAWS = 100  # over all chains; Pareto smoothing needs about this many


def posterior_memberships(result: Any, data: Any = None, *, draws: int = 1000) -> Any:
    """Each row's probability of belonging to each component, (n, k), averaged over the posterior.

    `result` comes from `sample`. `data` is anything that `read` takes, and by default the data
    that were sampled on. The average is over at most `draws` evenly spaced draws. The answer is a
    NumPy array, or a pandas frame if the rows have ids or an index.
    """
    group, table = record.group_of(result, "posterior"), record.table_of(result)
    models = record.models_of(group, whole_number("draws", draws))
    if data is not None:
        table = read_like(data, table.coding)
    points, size = (int(group.attrs[name]) for name in ("quadrature_points", "scoring_nodes"))
    rule = select_rule(group.sizes["factor"], points or None, size)
    total = np.zeros((len(table.patterns), group.sizes["component"]))
    for model in models:
        total += posterior(model, table.patterns, rule, group.attrs["link"]).memberships
    return by_row(table, total / len(models), range(total.shape[1]))


def affordable_draws(table: Data, chains: int, draws: int, asked: int | None) -> int:
    """At how many draws of each chain the per-person log-likelihoods are kept."""
    if table.weight_type == "survey":
        if asked:
            raise ModelError(
                "Leave-one-out does not apply to survey weights, which give no likelihood for "
                "each person. Leave out log_likelihood_draws."
            )
        return 0
    if asked is None:
        fitting = int(_USUAL_VALUES // (chains * table.n))
        return min(draws, fitting) if fitting >= min(draws, _FEWEST_DRAWS / chains) else 0
    kept = min(draws, whole_number("log_likelihood_draws", asked, least=0))
    if kept * chains * table.n > _MAX_VALUES:
        raise ModelError(
            f"log_likelihood_draws × chains × people is past the limit of {_MAX_VALUES:,}, which "
            "guards memory. Use fewer log_likelihood_draws."
        )
    return kept


def log_likelihood_group(params: Params, table: Data, plan: Plan, size: int, kept: int) -> Any:
    """log P(answers) of each person at `kept` draws of each chain. A row of count c is c people."""
    chains, draws = params.intercepts.shape[:2]
    rows = np.repeat(np.arange(table.n_rows), table.row_weights.astype(int))
    own_pattern, chosen, rule = table.row_pattern[rows], record.spread(draws, kept), plan.rule(size)
    values = np.empty((chains, kept, len(rows)))
    for chain, place in np.ndindex(chains, kept):
        model = Params(*(field[chain, chosen[place]] for field in params))
        each = posterior(model, table.patterns, rule, plan.structure.link, precision=plan.precision)
        values[chain, place] = each.log_probabilities[own_pattern]
    return record.dataset({"answers": ((*record.DRAW, "person"), values)}, {"draw": chosen})
