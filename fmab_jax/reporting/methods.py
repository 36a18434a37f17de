"""The report's account of what was done, in a paragraph that can go into a paper."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from fmab_jax import __version__
from fmab_jax.estimation.diagnosis import FEW_PEOPLE
from fmab_jax.model.params import varies_with
from fmab_jax.model.prior import DEFAULT_PRIOR
from fmab_jax.model.sample import has_gaps, sample_of
from fmab_jax.phrases import joined, plural, spelled_out
from fmab_jax.reporting.analysis import Analysis
from fmab_jax.reporting.verdict_text import bic_gap
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.intervals import variation_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.selection.selection_table import ROUGH, Selection
from fmab_jax.selection.verdict import FOR_GROUPS, Verdict, passed_over

_COVARIANCES = {
    "full": "were normal within each {0}, with {0}-specific means and covariances",
    "equal": "were normal within each {0}, with {0}-specific means and common covariances",
    "zero": "took a single value in each {0}",
}
_FAMILIES = {
    "LCA": "latent class models",
    "LPA": "latent profile models",
    "FA": "factor models",
    "MGFA": "multiple-group factor models",
    "FMM": "factor mixture models",
}
_CRITERIA = {
    "aic": "Akaike's information criterion (AIC)",
    "bic": "the Bayesian information criterion (BIC)",
    "sabic": "the sample-size-adjusted BIC",
    "caic": "the consistent AIC",
    "icl": "the integrated completed likelihood",
}


def methods(analysis: Analysis) -> str:
    """The paragraph."""
    fit, found = analysis.fit, analysis.found
    choice = _choice(found.selection) if found and len(found.selection.table) > 1 else ()
    sentences = [*_sample(fit), *choice]
    if analysis.verdict and analysis.verdict.mixture and analysis.verdict.rival:
        sentences += _evidence(analysis.verdict)
    sentences += [*_model(fit, bool(choice)), *_estimation(analysis, bool(choice))]
    return " ".join([*sentences, *_checks(analysis)])


def _sample(fit: Fit) -> Iterator[str]:
    kinds = Counter(fit.item_types)
    items = joined([spelled_out(n, f"{name.replace('_', '-')} item") for name, n in kinds.items()])
    yield f"We analysed the answers of {fit.n:,.0f} people to {items}."
    if has_gaps(sample_of(data_of(fit)).patterns):
        yield "All available answers were used, assuming that the others were missing at random."
    if fit.covariate_names:
        yield "People with a missing covariate were excluded."
    if fit.survey:
        parts = ["the survey weights"] if fit.weight_type == "survey" else []
        parts += [f"the survey's design ({fit.survey.design})"] if fit.survey.design else []
        yield (
            f"The analyses allowed for {joined(parts)}, and information criteria counted the "
            "effective number of parameters (after Lumley and Scott, 2015)."
        )


def _choice(selection: Selection) -> Iterator[str]:
    table = selection.table[[model is not None for model in selection.models]]
    families = []
    for family, rows in table.groupby(table["kind"].str.split("-").str[0], sort=False):
        sizes = []
        if rows["factors"].any():
            sizes.append(_span(rows["factors"], "factor"))
        if family not in ("FA", "MGFA"):
            sizes.append(_span(rows["components"], "component"))
        kinds = f" ({joined(sorted(set(rows['kind'])))})" if family == "FMM" else ""
        families.append(f"{_FAMILIES[family]}{kinds} with {joined(sizes)}")
    how = _CRITERIA[selection.criterion]
    if selection.rule == "forward":
        how += ", at the fewest factors that left small bivariate residuals"
    yield f"We compared {spelled_out(len(table), 'model')} by {how}: {'; '.join(families)}."
    rivals = []
    if "shape" in table and (table["shape"] == "skewed").any():
        rivals.append("a skewed trait")
    rivals += [f"a class at the {end}" for end in ("floor", "ceiling") if end in table]
    if rivals:
        yield f"As alternatives to groups, these included models with {joined(rivals, 'or')}."
    barred = []
    if passed_over(selection).any():
        barred.append(f"held fewer than {FEW_PEOPLE} people")
    if table["collapsed"].any() and not table["collapsed"].all():
        barred.append("had collapsed onto tied values")
    if barred:
        yield f"Solutions in which a component {joined(barred, 'or')} were not considered."
    if (table["status"] == ROUGH).any():
        yield "Models that were clearly inferior had a shorter search and a coarser integration."


def _evidence(verdict: Verdict) -> Iterator[str]:
    yield (
        f"We took a mixture as evidence of groups only if its BIC was at least {FOR_GROUPS:g} "
        "below that of every model of one population."
    )
    gap = f"a BIC that was {bic_gap(verdict)} {'lower' if verdict.gap > 0 else 'higher'}"
    if verdict.gap < FOR_GROUPS:
        yield f"No mixture met this rule: the best had {gap}."
    else:
        yield f"A mixture met this rule, with {gap}."
    if verdict.missing:
        untried = joined(verdict.missing, "or")
        yield f"This does not establish groups, as we did not try one population with {untried}."


def _span(values: Sequence[int], noun: str) -> str:
    sizes = sorted(set(values))
    if len(sizes) > 2 and sizes == list(range(sizes[0], sizes[-1] + 1)):
        return f"{spelled_out(sizes[0])} to {spelled_out(sizes[-1])} {noun}s"
    return f"{joined([*map(spelled_out, sizes)], 'or')} {noun}{'' if sizes == [1] else 's'}"


def _model(fit: Fit, chosen: bool) -> Iterator[str]:
    model, sizes = structure_of(fit), []
    name = "latent profile model" if all(i.decimal for i in model.items) else "latent class model"
    if fit.factors:
        name = "factor mixture model" if model.latent_groups else "factor model"
        sizes.append(spelled_out(fit.factors, "factor"))
    if fit.known_groups:
        name = f"multiple-group {name}"
    elif fit.components > 1 or not fit.factors:
        sizes.append(_span([fit.components], "component"))
    if any(item.links for item in model.items):
        sizes.append(f"a {fit.link} link")
    start = "The selected model was" if chosen else "We fitted"
    yield f"{start} a {name}{' with ' if sizes else ''}{joined(sizes)}."
    unit = "group" if fit.known_groups else "component"
    if fit.known_groups:
        yield f"The groups were defined by {fit.known_groups}."
    if fit.factors:
        yield from _population(fit, unit)
    for end, answer in (("floor", "lowest"), ("ceiling", "highest")):
        if getattr(fit, end):
            yield f"A separate class at the {end} gave the {answer} answer to every item."
    if fit.within:
        count = spelled_out(fit.params.within)
        yield f"Each group defined by {fit.within} had {count} of the components."
    if model.regressed:
        yield "Some factors were regressed on others."
    if fit.correlated_residuals:
        yield "Residuals of items were allowed to covary."
    if model.constrained:
        yield "Some parameters were fixed or constrained, as the model's parameter table lists."
    elif fit.free_loadings is not None:
        yield "Each item loaded only on the factors specified for it."
    if fit.equal_loadings:
        yield "The items of a factor had equal loadings."
    if fit.factors and fit.components > 1 and not (fit.varying or model.constrained):
        yield f"Item parameters were held equal in every {unit}."
    for kind, items in fit.varying.items() if fit.components > 1 else ():
        which = "all items" if len(items) == len(fit.item_names) else joined(items)
        kind = " or ".join(name for name in fit.params.varying if varies_with(name) == kind)
        yield f"The {kind.replace('_', ' ')} of {which} differed by {unit}."
    if fit.membership_on:
        yield f"Membership was regressed on {joined(fit.membership_on)}."
    if fit.factors_on:
        yield f"The factors were regressed on {joined(fit.factors_on)}."
    for item, covariates in fit.items_on.items():
        yield f"The item {item} depended directly on {joined(covariates)}."


def _population(fit: Fit, unit: str) -> Iterator[str]:
    model = structure_of(fit)
    if fit.components == 1:
        subject = "The factor was" if fit.factors == 1 else "The factors were"
        if fit.shape == "skewed":
            along = "" if fit.factors == 1 else " in one direction"
            yield f"{subject} allowed to be skewed{along} (a sinh-arcsinh distribution)."
        else:
            yield f"{subject} normally distributed."
    elif model.constrained or model.symmetries.centred.any() or model.symmetries.scaled.any():
        if fit.covariance != "zero":
            covariances = "common" if model.n_roots == 1 else f"{unit}-specific"
            covariances = (
                "" if model.symmetries.scaled.any() else f", with {covariances} covariances"
            )
            yield f"The factors were normal within each {unit}{covariances}."
    else:
        yield f"The factors {_COVARIANCES[fit.covariance].format(unit)}."


def _estimation(analysis: Analysis, chosen: bool) -> Iterator[str]:
    fit, uncertainty = analysis.fit, analysis.uncertainty
    estimator = "maximum likelihood"
    if fit.prior is not None:
        prior = "the program's default weak prior"
        if fit.prior != DEFAULT_PRIOR:
            settings = ", ".join(
                f"{name.replace('_', ' ')} {x:g}" for name, x in vars(fit.prior).items()
            )
            prior = f"a prior ({settings})"
        estimator = f"penalised maximum likelihood, that is, the posterior mode under {prior}"
    yield f"Parameters were estimated in fmab-jax {__version__} by {estimator}."
    if structure_of(fit).needs_nodes:
        yield "The factors were integrated out numerically."
    if not fit.converged:
        yield "The estimation did not converge."
    elif structure_of(fit).latent_groups:
        yield (
            f"To guard against local maxima we used {plural(fit.starts.tried, 'set')} of starting "
            f"values; of the {len(fit.starts.log_likelihoods)} runs taken to convergence, "
            f"{fit.starts.at_best} reached the best solution."
        )
    if fit.rotation:
        yield f"The factors were rotated by {fit.rotation.method}."
    if uncertainty is not None and (variation := variation_of(fit, uncertainty)):
        yield variation.method.replace("intervals from", "intervals were obtained from", 1)
        if chosen:
            yield "They are conditional on the selected model."


def _checks(analysis: Analysis) -> Iterator[str]:
    if (goodness := analysis.goodness) is None:
        return
    checks = []
    if goodness.m2.p_value >= 0:
        checks.append(f"the limited-information {goodness.m2_name} test")
    if goodness.chi_squared.p_value >= 0:
        checks.append("the χ² test")
    indices = {
        "RMSEA": goodness.rmsea,
        "CFI": goodness.cfi,
        "TLI": goodness.tli,
        "SRMSR": goodness.m2.srmsr,
    }
    checks += [name for name, value in indices.items() if math.isfinite(value)]
    checks.append("bivariate residuals")
    if analysis.dependence is not None:
        checks.append("tests of local dependence")
    if analysis.item_fit is not None:
        checks.append("each item's S-X2")
    yield f"Fit was assessed with {joined(checks)}."
