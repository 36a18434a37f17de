"""A fit's summary: what the model is, its tables, and what is doubtful."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import compress
from typing import Any

from fmab_jax.display import Section, number
from fmab_jax.model.mixture import moments
from fmab_jax.model.params import Params, varies_with
from fmab_jax.model.population import extreme_shares
from fmab_jax.phrases import plural
from fmab_jax.results.estimate_tables import narrow, tables
from fmab_jax.results.estimates import component_name, is_papers_model
from fmab_jax.results.intervals import variation_of
from fmab_jax.results.record import Record, structure_of

FROM_INFORMATION = "Standard errors and normal intervals from the information matrix."
_COVARIANCE_WORDS = {"full": "", "equal": ", equal covariances", "zero": ", latent classes"}


def sections(fit: Record, uncertainty: Any) -> list[Section]:
    """All that `Fit.summary` shows."""
    warnings = [*fit.warnings, *getattr(uncertainty, "warnings", ())]
    method = [] if uncertainty is None else list(_method(fit, uncertainty))
    worded = zip(fit.item_names, fit.coding.wording, strict=False)
    before = [Section("Uncertainty", lines=method)]
    after = [
        Section("Covariates", lines=list(_covariates(fit)), kind="effects"),
        Section("Wording", lines=[f"{name}: {text}" for name, text in worded if text], kind="data"),
        Section("Data", lines=[*fit.coding.describe().splitlines(), *fit.notes], kind="data"),
        Section("Warnings", lines=warnings, kind="warnings"),
    ]
    parts = [_heading(fit), *before, *tables(fit, uncertainty), *_classification(fit), *after]
    return [part for part in parts if part.rows or part.lines]


def conventional_criteria(fit: Record) -> tuple[float, float]:
    """AIC and BIC that charge for the plain number of parameters, whatever the survey's design."""
    deviance = -2 * fit.log_likelihood
    return deviance + 2 * fit.n_parameters, deviance + math.log(fit.n) * fit.n_parameters


def _heading(fit: Record) -> Section:
    model, papers = structure_of(fit), is_papers_model(fit)
    title = plural(fit.components, "known group" if fit.known_groups else "component")
    if fit.factors:
        title = (
            f"Factor mixture model: {plural(fit.factors, 'factor')}, "
            f"{title}{_COVARIANCE_WORDS[fit.covariance]}"
        )
    else:
        title = (
            f"Latent {'profile' if all(i.decimal for i in model.items) else 'class'} model: {title}"
        )
    if any(item.links for item in model.items):
        title += f", {fit.link} link"
    items = plural(len(fit.item_names), "item")
    if not papers:
        kinds = Counter(name.replace("_", " ") for name in fit.item_types)
        each = [f"{n} {name}" if len(kinds) > 1 else name for name, n in kinds.items()]
        items += f" ({', '.join(each)})"
    lines = [f"{items}; the parameters were given, not fitted"]
    if fit.n:
        starts, how = fit.starts, fit.computation
        weighted = " with survey weights" if fit.weight_type == "survey" else ""
        estimator = "Maximum likelihood" if fit.prior is None else "Posterior mode"
        error = ""
        if papers or model.needs_nodes:
            error = f" (quadrature error {fit.quadrature_error:.1g})"
        criteria = f"AIC {fit.aic:.1f}, BIC {fit.bic:.1f}"
        if fit.survey is not None:
            criteria += " (both survey-adjusted)"
        lines = [
            f"{fit.n:,.0f} people{weighted}, {items}, {fit.n_parameters} parameters",
            f"Log-likelihood {fit.log_likelihood:.3f}{error}, {criteria}",
            f"{estimator}, {'converged' if fit.converged else 'NOT CONVERGED'}; {starts.at_best} "
            f"of {len(starts.log_likelihoods)} finished starts reached the best value "
            f"({starts.tried} tried, seed {how.seed})",
        ]
    return Section(title, lines=[*lines, *_options(fit), *_survey(fit)])


def _classification(fit: Record) -> Iterator[Section]:
    """How many people each component is the most probable one of, and how surely."""
    if not fit.mean_probabilities:
        return
    names = [component_name(label) for label in fit.component_labels]
    rows = [
        [name, f"{n:,.0f}", *(number(x if n else math.nan) for x in means)]
        for name, n, means in zip(names, fit.assigned, fit.mean_probabilities, strict=True)
    ]
    people = "weighted people" if fit.weight_type == "survey" else "people"
    lines = [
        f"Entropy {fit.entropy:.3f}. Each row has the {people} whose most probable component it "
        "is, and their average posterior probability of each."
    ]
    header = ["assigned to", "people", *names]
    yield from narrow(Section("Classification", header, rows, lines, "classification"))


def _options(fit: Record) -> Iterator[str]:
    if fit.known_groups:
        yield f"Known groups by {fit.known_groups}: {', '.join(map(str, fit.component_labels))}"
    if fit.within:
        yield f"Latent components within each group of {fit.within}, labelled by group and number"
    if fit.shape == "skewed":
        yield "The factors are skewed in one direction"
    for name in extreme_shares(fit.params):
        yield f"A class at the {name}, which is not counted among the components"
    if varying := list(_varying(fit)):
        yield f"Varying by component: {'; '.join(varying)}"
    model = structure_of(fit)
    if model.bifactor:
        yield "A bifactor pattern: within a component, the factors are uncorrelated"
    for fixed, what in (
        (model.symmetries.centred, "mean 0"),
        (model.symmetries.scaled, "variance 1"),
    ):
        if names := ", ".join(compress(fit.factor_names, fixed)):
            yield f"Fixed in every component: {what} for {names}"
    means = zip(fit.factor_names, moments(fit.params)[0], strict=True)
    if loose := [
        f"{mean:z.3f} for {name}" for name, mean in compress(means, model.symmetries.loose_origin)
    ]:
        yield (
            "The origin is estimated, since loadings vary where intercepts do not: the mean over "
            f"all components is {', '.join(loose)}"
        )
    if fit.equal_loadings:
        yield "The items of a factor have equal loadings"
    if model.constrained:
        yield "Its table fixes or ties some parameters; `parameter_table` lists them"
    if fit.rotation:
        kind = "oblique" if fit.rotation.oblique else "orthogonal"
        yield f"Rotation: {fit.rotation.method}, {kind}"


def _varying(fit: Record) -> Iterator[str]:
    model = structure_of(fit)
    for kind, chosen in model.varying._asdict().items():
        everyone = len(chosen) == len(model.items)
        if chosen and (fit.factors or kind != "intercepts" or not everyone):  # as classes' do
            which = "all items" if everyone else ", ".join(fit.item_names[j] for j in chosen)
            fields = dict.fromkeys([kind, *(model.items[j].field for j in chosen)])
            what = " or ".join(x for x in fields if x and varies_with(x) == kind)
            yield f"{what.replace('_', ' ')} of {which}"


def _survey(fit: Record) -> Iterator[str]:
    if fit.survey is None:
        return
    design, lonely, scaling = fit.survey
    if design:
        yield f"Survey design: {design}"
    if lonely:
        yield (
            f"{lonely:,} {'stratum has' if lonely == 1 else 'strata have'} a single cluster, whose "
            "variation is measured from the mean of all clusters"
        )
    yield (
        f"Scaling correction {scaling:.4f}, so AIC and BIC count "
        f"{fit.effective_parameters:.1f} effective parameters; select() may charge more. This BIC "
        "is our extension of the design-based AIC, and not Lumley and Scott's dBIC"
    )
    aic, bic = conventional_criteria(fit)
    yield f"Conventional AIC {aic:.1f} and BIC {bic:.1f}, which count {fit.n_parameters} parameters"


def _method(fit: Record, uncertainty: Any) -> Iterator[str]:
    variation = variation_of(fit, uncertainty)
    yield FROM_INFORMATION if variation is None else variation.method
    if variation and isinstance(uncertainty, Params) and not is_papers_model(fit):
        yield (
            "Intervals of variances and odds ratios are symmetric on the log scale, and those of "
            "shares and correlations on the logit scale."
        )


def _covariates(fit: Record) -> Iterator[str]:
    """The reference levels, and the means at which all other estimates hold."""
    means = fit.params.covariate_means
    if references := [f"{c.name}: {c.levels[0]}" for c in fit.coding.covariates if c.levels]:
        yield f"Reference levels: {'; '.join(references)}."
    if means is not None and not structure_of(fit).symmetries.covariates_shiftable:
        yield "The other estimates describe people whose covariates are 0, as the table does."
    elif means is not None:
        pairs = zip(fit.covariate_names, means, strict=True)
        yield (
            "The other estimates describe people whose covariates are at their means: "
            f"{'; '.join(f'{name} = {mean:z.5g}' for name, mean in pairs)}."
        )
