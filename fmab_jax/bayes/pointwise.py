"""What the draws say about each person: log-likelihoods, and probabilities of membership."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fmab_jax.bayes import inference_data
from fmab_jax.data import Data, read_like
from fmab_jax.errors import ModelError
from fmab_jax.estimation.plan import Plan
from fmab_jax.integration.accuracy import RESCORING_SIZE, missed_by
from fmab_jax.integration.posterior import posterior
from fmab_jax.integration.quadrature import select_rule
from fmab_jax.integration.spherical import centred_rule
from fmab_jax.model.params import Params
from fmab_jax.model.sample import sample_of
from fmab_jax.options import whole_number
from fmab_jax.results.scoring import by_row
from fmab_jax.specification.axis_names import component_labels

_USUAL_VALUES = 2**25  # 256 MB of per-person log-likelihoods
_MAX_VALUES = 2**30
_FEWEST_DRAWS = 100  # over all chains; Pareto smoothing needs about this many


def posterior_memberships(result: Any, data: Any = None, *, draws: int = 1000) -> Any:
    """Give each row's probability of each component, (n, k), averaged over the posterior.

    `result` comes from `sample`. `data` is anything that `read` takes, and by default the data
    that were sampled on. The average is over at most `draws` evenly spaced draws. The answer is a
    NumPy array, or a pandas frame if the rows have ids or an index. A row that lacks a covariate
    gets NaN. With a floor or a ceiling, the probabilities are those of someone who is not there.
    """
    group, table = inference_data.group_of(result, "posterior"), inference_data.table_of(result)
    models = inference_data.models_of(group, whole_number("draws", draws))
    if data is not None:
        table = read_like(data, table.coding)
    points, size = (int(group.attrs[name]) for name in ("quadrature_points", "scoring_nodes"))
    k, q = models[0].means.shape
    rule, people = select_rule(q, points or None, size), sample_of(table, weightless=True)
    # Reweighted nodes were checked on the sampled people, but others may lie further out.
    moving = data is not None or bool(group.attrs.get("moving_nodes"))
    link, total = group.attrs["link"], np.zeros((len(table.patterns), k))
    missed = np.zeros(len(total), bool)
    if data is not None:
        missed = missed_by(rule, models[0], people, link, users_rule=bool(points))
    for model in models:
        memberships = posterior(model, people, rule, link, moving=moving).memberships
        if missed.any():
            centred = centred_rule(q, RESCORING_SIZE)
            memberships[missed] = posterior(model, people.at(missed), centred, link).memberships
        total += memberships
    return by_row(table, total / len(models), component_labels(table.coding, k))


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


def log_likelihood_group(
    models: Sequence[Params], chains: int, kept: int, table: Data, plan: Plan, size: int
) -> Any:
    """log P(answers) of each person at `kept` draws of each chain. A row of count c is c people.

    `models` are in the user's units, one chain after another.
    """
    draws, people = len(models) // chains, sample_of(table, weightless=True)
    rows = np.repeat(np.arange(table.n_rows), table.row_weights.astype(int))
    pattern_of, rule = table.row_pattern[rows], plan.rule(size)
    chosen = inference_data.evenly_spaced(draws, kept)
    how: dict[str, Any] = {"precision": plan.precision, "moving": plan.moving}
    values = np.empty((chains, kept, len(rows)))
    for chain, place in np.ndindex(chains, kept):
        model = models[chain * draws + chosen[place]]
        each = posterior(model, people, rule, plan.structure.link, **how)
        values[chain, place] = each.log_probabilities[pattern_of]
    return inference_data.dataset(
        {"answers": ((*inference_data.DRAW, "person"), values)}, {"draw": chosen}
    )
