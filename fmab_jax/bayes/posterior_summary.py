"""A result of `sample` as text, for the command line."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from fmab_jax.bayes import inference_data
from fmab_jax.bayes.convergence import convergence
from fmab_jax.data import Data
from fmab_jax.display import Section, as_text, number
from fmab_jax.phrases import plural

_CONSTRAINED = "A parameter table fixes or ties some parameters. Fixed ones are not listed."
_NOTES = {
    "skewness": "The factors are skewed along one direction.",
    "floor": "The floor is the share who give every item its lowest answer, whatever the factors.",
    "ceiling": "The ceiling is the share who give every item its highest answer.",
    "factor_regressions": "The factors' means, covariances and effects are those that their "
    "regressions imply.",
}


def summary_text(result: Any) -> str:
    """The result of `sample` as readable text: the run, each free parameter, and the warnings."""
    posterior, statistics = (
        inference_data.group_of(result, x) for x in ("posterior", "sample_stats")
    )
    names, draws, r_hat, ess = convergence(posterior)
    sizes, attrs = posterior.sizes, posterior.attrs
    pooled = draws.reshape(sizes["chain"] * sizes["draw"], -1)
    columns = pooled.mean(0), pooled.std(0), *np.quantile(pooled, [0.025, 0.975], axis=0), r_hat
    rows = [
        [name, *(number(column[i]) for column in columns), number(ess[i], 0)]
        for i, name in enumerate(names)
    ]
    table = inference_data.table_of(result)
    counts = len(table.item_names), sizes.get("factor", 0), sizes["component"]
    shape = ", ".join(map(plural, counts, ("item", "factor", "component")))
    covariances = f", {attrs['covariance']} covariances" if "factor" in sizes else ""
    diverged = int(statistics["diverging"].sum())
    lines = [
        f"{shape}; {attrs['link']} link{covariances}; n = {table.n:,.0f}.",
        *_description(table, posterior),
        *([_CONSTRAINED] if attrs.get("constrained") else []),
        f"{plural(sizes['chain'], 'chain')} of {plural(sizes['draw'], 'draw')}, after "
        f"{attrs['warmup']:,} of warm-up; {plural(diverged, 'divergence')}.",
        f"Quadrature: {plural(attrs['quadrature_nodes'], 'node')} a component; estimates are off "
        f"by at most about {attrs['quadrature_distortion']:.2f} standard deviations.",
    ]
    header = ("", "mean", "sd", "2.5 %", "97.5 %", "R-hat", "bulk ESS")
    sections = [Section("Posterior by NUTS", lines=lines), Section("Parameters", header, rows)]
    if warnings := json.loads(attrs["warnings"]):
        sections.append(Section("Warnings", lines=warnings))
    return as_text(sections)


def _description(table: Data, posterior: Any) -> Iterator[str]:
    """What the model has beyond items, factors and components."""
    model, components = json.loads(posterior.attrs.get("model", "{}")), posterior.sizes["component"]
    if table.coding.groups is not None:
        within = posterior.attrs.get("within", 1)
        classes = f"{within} latent classes in each of " if within > 1 else ""
        yield f"The components are {classes}the known groups of {table.coding.groups.name}."
    yield from (note for name, note in _NOTES.items() if name in posterior)
    for kind, items in model.get("varying", {}).items() if components > 1 else ():
        which = "all items" if len(items) == len(table.item_names) else ", ".join(items)
        yield f"The {kind.replace('_', ' ')} of {which} vary by component."
    if model.get("equal_loadings"):
        yield "The items of a factor have equal loadings."
    outcomes = [
        ("membership", model.get("membership_on")),
        ("the factors", model.get("factors_on")),
    ]
    for outcome, covariates in (*outcomes, *model.get("items_on", {}).items()):
        if covariates:
            yield f"Covariates of {outcome}: {', '.join(covariates)}."
