"""What `goodness_of_fit` says of how the data were treated, and of what is in doubt."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fmab_jax.data.survey.design_effect import design_effect, head_counts
from fmab_jax.diagnostics.cautions import NOT_CONVERGED
from fmab_jax.diagnostics.margins.crosstab import ALL, Crosstab
from fmab_jax.diagnostics.margins.m2 import MAX_MARGINS
from fmab_jax.diagnostics.margins.m2_or_c2 import MAX_BESIDE, SPARSE_SHARE, MarginTests
from fmab_jax.diagnostics.normal_information import MAX_MOMENTS, moment_vector
from fmab_jax.diagnostics.pattern_tests import PatternTests
from fmab_jax.diagnostics.saturated import NormalTest
from fmab_jax.model.table.parts import part_among
from fmab_jax.phrases import listing
from fmab_jax.results.record import Record, structure_of


class Findings(NamedTuple):
    """A model has either the test of a `normal` model or those of the `margins`."""

    fit: Record
    crosstab: Crosstab
    fitted: bool  # whether to these data
    estimated: int  # the parameters of the answers, which those of known groups' shares are not
    patterns: PatternTests
    margins: MarginTests | None
    normal: NormalTest | None
    scaling: float  # of the robust χ²
    unassigned: np.ndarray  # the components that are nobody's most probable one


def notes(found: Findings) -> Iterator[str]:
    """How the data were treated, and why a statistic is absent."""
    fit, crosstab, margins, data = found.fit, found.crosstab, found.margins, found.crosstab.data
    name, has_patterns = _name(found), not math.isnan(found.patterns.pearson.statistic)
    if margins is None:
        yield (
            "All items are continuous and no group is hidden, so the test is the χ² against free "
            "means and covariances. M2 and the tests of whole answer patterns do not apply."
        )
    if found.scaling > 0:
        survey = ", and for the survey's weights and design" if data.is_survey else ""
        yield (
            f"The robust χ² is the likelihood ratio divided by {found.scaling:.3f}, which allows "
            f"for answers that are not normal{survey}."
        )
    if crosstab.cut.any():
        numbers = crosstab.names(crosstab.cut)
        yield f"The answers to {numbers} are cut at their quartiles for X²" + (
            " and the residuals."
            if margins is None
            else f", the residuals and {name}. GF and the likelihood ratio need categories."
        )
    if crosstab.has_gaps:
        users = "the residuals use" if margins is None else f"the residuals and {name} use"
        tables = ""
        if has_patterns:
            tables = "; GF and the likelihood ratio add one table for each set of answered items"
        exception = " The χ² assumes no more than the fit does." if margins is None else ""
        yield (
            f"Missing answers: {users} everyone who answered a pair{tables}. All "
            "take the answers to be missing completely at random, and can reject because they are "
            f"not.{exception}"
        )
    if data.groups is not None:
        blank = head_counts(data)[data.groups < 0].sum()
        apart = any(part.components == ALL for part in crosstab.parts)
        how = "are a group of their own in" if apart else "are too few for"
        unlabelled = f" The {blank:,.0f} people without a label {how} the two-way tables."
        yield (
            "Known groups: the checks are made within each group. A pair's X² is the sum over the "
            "groups, and its residuals are those of the group in which it fits worst."
            + (unlabelled if blank else "")
        )
    if crosstab.covariates.size:
        tables = " GF and the likelihood ratio add one table for each set of values."
        yield (
            "Covariates: what is expected of each person depends on their covariates. "
            f"{name} also tests how each item goes with each covariate."
            + (tables if has_patterns else "")
        )
    if margins is not None and data.is_survey:
        rough = "GF, the likelihood ratio and X² are" if has_patterns else "X² is"
        survey = "Survey weights" if data.design is None else f"Survey of {data.design.describe()}"
        yield (
            f"{survey}: {name} is adjusted to its design-based mean and variance. {rough} only "
            f"divided by Kish's design effect ({design_effect(data):.2f}), and the residuals are "
            "not adjusted."
        )
    if data.weight_type == "survey":
        yield "The observed and expected counts are weighted."
    if found.fitted and fit.prior is not None:
        ratio, allowed = "χ² and the ", ""
        if margins is not None:
            ratio = "likelihood ratio and the " if has_patterns else ""
            allowed = f", which {name} allows for"
        yield (
            f"The estimates are a posterior mode{allowed}. "
            f"The {ratio}criteria lie a little above their values under prior=None."
        )
    if has_patterns and _has_c2(found):
        yield from _sparse(found)
    if margins is not None:
        yield from _margin_notes(found, margins)


def warnings_about(found: Findings) -> Iterator[str]:
    """The warnings."""
    fit, crosstab, name = found.fit, found.crosstab, _name(found)
    if not found.fitted:
        exact = "GF and the likelihood ratio" if found.normal is None else "The χ², RMSEA and CFI"
        yield (
            f"The model was not fitted to these data (with these weights). {exact} "
            "therefore test its very values and subtract no parameters, and the criteria "
            "are not those of a fit. To compare models, fit them to these data."
        )
    elif not fit.converged:
        yield NOT_CONVERGED
    if len(found.unassigned):
        labels = ", ".join(str(fit.component_labels[i]) for i in found.unassigned)
        yield (
            f"Nobody is assigned to component {labels}, so its row of mean probabilities is zero."
            + (" Consider fewer components." if fit.known_groups is None else "")
        )
    if crosstab.gates:
        gates = listing(dict.fromkeys(fit.item_names[gate.item] for gate in crosstab.gates))
        skipped = crosstab.names(crosstab.skipped)
        yield (
            f"Skip pattern: the answers to {gates} decide who is asked {skipped}. Their margins "
            f"among all people cannot be observed, so {name} leaves them out, and GF and the "
            "likelihood ratio are not given. Their residuals are among the people who were asked."
        )
    if not math.isnan(found.patterns.pearson.statistic):
        yield from _table_warnings(found)
    if found.margins is not None:
        yield from _margin_warnings(found, found.margins)
    if found.normal is not None:
        yield from _normal_warnings(crosstab, found.normal, found.scaling)


def _name(found: Findings) -> str:
    return "The χ²" if found.margins is None else found.margins.name


def _margin_notes(found: Findings, margins: MarginTests) -> Iterator[str]:
    test, name = margins.main, margins.name
    if name == "C2":
        why = f"its {margins.full.moments:,} margins are more than {MAX_BESIDE:,}"
        if margins.full.moments <= MAX_BESIDE:
            why = f"{100 * margins.thin:.0f} % of those expect fewer than 5 people"
        left_out = f" M2 on every cell of the two-way tables is left out, because {why}."
        yield (
            "C2 is the form of M2 for ordered answers: it takes each item's shares, and one mean "
            "product for each pair. RMSEA is from C2."
            + (left_out if math.isnan(margins.full.statistic) else "")
        )
    if test.df > 0 and test.rank < found.estimated:
        yield (
            f"The one- and two-way margins see only {test.rank} of the {found.estimated} "
            f"parameters, and {name}'s degrees of freedom count those."
        )
    if found.crosstab.nominal.any():
        yield "SRMSR leaves out nominal items, which have no correlations."


def _table_warnings(found: Findings) -> Iterator[str]:
    if (df := found.patterns.pearson.df) <= 0:
        yield (
            f"GF and the likelihood ratio have {df} degrees of freedom and so no p-value: the "
            "parameters use up the table of answer patterns. Only a smaller model can be tested."
        )
    elif not _has_c2(found):
        yield from _sparse(found)


def _has_c2(found: Findings) -> bool:
    """Then a sparse table, which ratings nearly always give, is no cause for a warning."""
    return found.margins is not None and _name(found) == "C2" and found.margins.main.p_value >= 0


def _sparse(found: Findings) -> Iterator[str]:
    if (thin := found.patterns.thin) > SPARSE_SHARE:
        tested = found.margins is not None and found.margins.main.p_value >= 0
        others = f"{_name(found)} and " if tested else ""
        yield (
            f"The table of answer patterns is sparse: {math.floor(100 * thin)} % of its cells "
            "expect fewer than 5 people, so the p-values of GF and the likelihood ratio cannot be "
            f"trusted. Go by {others}the pairs' X²."
        )


def _margin_warnings(found: Findings, margins: MarginTests) -> Iterator[str]:
    test, name = margins.main, margins.name
    if part := part_among(structure_of(found.fit), "residual_covariances"):
        yield (
            f"M2, C2 and RMSEA do not take a model with {part}, and the χ² needs continuous items "
            "and no latent groups. Go by SRMSR and the pairs' X²."
        )
    elif test.df <= 0:
        yield (
            f"M2 and RMSEA do not exist here: {found.estimated} parameters leave the "
            f"{test.moments} one- and two-way margins no degrees of freedom. Use more items or a "
            "smaller model."
        )
    elif math.isnan(test.statistic):
        yield (
            f"{name} and RMSEA were not computed: {test.moments:,} margins are past the limit of "
            f"{MAX_MARGINS:,}, which guards time and memory. Go by SRMSR and the pairs' X²."
        )
    elif margins.thin > SPARSE_SHARE:
        rough = "M2's p-value and the residuals" if name == "M2" else "the residuals of those cells"
        yield (
            f"The two-way tables are thin: {100 * margins.thin:.0f} % of their cells expect fewer "
            f"than 5 people. Take {rough} as rough, or leave out rare items."
        )


def _normal_warnings(crosstab: Crosstab, normal: NormalTest, scaling: float) -> Iterator[str]:
    if math.isnan(normal.test.statistic):
        yield (
            "The χ², RMSEA and CFI do not exist here: free covariances have no best value, because "
            "a group has too few complete answers or an item is a sum of others."
        )
    elif normal.test.df <= 0:
        yield (
            f"The χ² has {normal.test.df} degrees of freedom and so no p-value: the parameters use "
            "up the means and covariances. Only a smaller model can be tested."
        )
    else:
        if crosstab.data.is_survey:
            advice = " Go by the robust χ²." if scaling > 0 else ""
            yield (
                "The χ², RMSEA and CFI do not allow for clusters, strata or weights that go with "
                "the answers. The χ² and X² are only divided by Kish's design effect "
                f"({design_effect(crosstab.data):.2f}).{advice}"
            )
        if len(moment_vector(normal.saturated)) > MAX_MOMENTS:
            yield (
                "The robust χ² was not computed: the means and covariances are past the limit of "
                f"{MAX_MOMENTS:,}, which guards time and memory."
            )
        elif math.isnan(scaling):
            yield (
                "The robust χ² does not exist here, because its scaling correction is not above 0. "
                "That happens with few people or clusters, or with a model that fits badly."
            )
