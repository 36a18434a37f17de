"""Choosing among numbers of factors and components, and among members of the family."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fmab_jax.data import Data
from fmab_jax.diagnostics.residuals import LARGE_RESIDUAL, bivariate_residuals
from fmab_jax.errors import ModelError, NotIdentifiedError, warn
from fmab_jax.estimation.diagnosis import assigned_people, has_spike
from fmab_jax.estimation.plan import Plan
from fmab_jax.model.sample import sample_of
from fmab_jax.options import choice
from fmab_jax.phrases import plural
from fmab_jax.progress import Tick, no_tick, progress_bar
from fmab_jax.results.criteria import CRITERIA, charged_parameters, criteria_of
from fmab_jax.results.fitting import fit_all
from fmab_jax.results.record import plan_of, structure_of
from fmab_jax.results.result import Fit
from fmab_jax.results.scoring import posterior_of
from fmab_jax.results.summary import conventional_criteria
from fmab_jax.selection.candidates import Entry, Rung, ladder, table_and_options
from fmab_jax.selection.class_tests import add_tests, checked_tests
from fmab_jax.selection.model_names import USUAL_OPTIONS, described, variant
from fmab_jax.selection.selection_table import CHOICES, Row, Selection, table_of
from fmab_jax.specification.nesting import contains

_BREAKDOWNS = (ModelError, np.linalg.LinAlgError, MemoryError, RuntimeError)
_USUAL = {"factors": (1, 2), "components": (1, 2, 3)}
_SMALL_GROUP = 0.05
_EXAMPLES = 3  # of the models that were left out
_SHOWN_GAP = 0.05  # between two criteria that print differently


def select(
    data: Any,
    *,
    factors: int | Iterable[int] | Mapping[str, Any] = _USUAL["factors"],
    components: int | Iterable[int] = _USUAL["components"],
    covariance: str | Iterable[str] = "full",
    varying: Any = None,
    criterion: str = "aic",
    rule: str = "grid",
    tests: str | Iterable[str] = (),
    resamples: int = 99,
    seed: int = 0,
    weights: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Fit a range of models, and choose one.

    Args:
        data: anything that `fit` takes.
        factors: the values of q to try, from 0, or one dict of named factors.
        components: the values of k to try. Known groups fix it.
        covariance: one choice, or a list of choices to compare.
        varying: one choice, or a list in which each entry is a choice, such as
            [None, "intercepts", ["intercepts", "loadings"]].
        criterion: "aic", "bic", "sabic", "caic" or "icl"; the lowest wins.
        rule: "grid" compares all models. "forward" is the paper's: raise q until some k leaves
            every bivariate residual below 4, then choose k at that q.
        tests: "lmr", "bootstrap" or both, to test each model against that with a component fewer.
        resamples: how many samples each bootstrap test simulates.
        options: any other option of `fit`, for all the models. As `model`, give a text or a
            parameter table, or a list of them. Each text goes with all the choices of
            `components`, `covariance` and `varying`.
    """
    sizes: dict[str, Any] = {"factors": factors, "components": components}
    if options.get("model") is not None:  # which has sizes of its own
        sizes = {name: None if x is _USUAL[name] else x for name, x in sizes.items()}
    table, options = table_and_options(data, weights, sizes | options)
    choice("criterion", criterion, CRITERIA), choice("rule", rule, ("grid", "forward"))
    asked = ladder(table, covariance=covariance, varying=varying, seed=seed, **options)
    rungs, left_out = possible(asked, table)
    tests = checked_tests(table, tests, resamples)
    with progress_bar("Selecting", len(rungs) * (1 + bool(tests)), progress) as tick:
        (entries,) = fit_ladder([table], rungs, rule, tick)
        warnings = add_tests(entries, table, tests, resamples, tick)
    result = chosen(entries, criterion, rule, warnings)
    result = replace(result, notes=result.notes + left_out)
    for message in (*result.warnings, *result.best.warnings):
        if message not in table.notes:  # which were issued when the data were prepared
            warn(message)
    return result


def possible(rungs: Sequence[Rung], table: Data) -> tuple[list[Rung], tuple[str, ...]]:
    """The rungs without the combinations of choices that make no model, and a note on those.

    A size at which no choice is identified stays, so that its row can give the reason.
    """

    def size(rung: Rung) -> tuple[int, int]:
        return rung.label["factors"], rung.label["components"]

    sizes = {size(rung) for rung in rungs if isinstance(rung.plan, Plan)}
    kept, names = [], []
    for rung in rungs:
        q, k = size(rung)
        too_few_points = rung.label["covariance"] == "zero" and k <= q
        needless = bool(sizes) and ((q, k) in sizes or too_few_points) and not rung.name
        if isinstance(rung.plan, Plan) or not needless:
            kept.append(rung)
        elif not too_few_points:
            names.append(described(rung, table)["name"])
    if len(kept) == len(rungs):
        return kept, ()
    such = f", such as {'; '.join(names[:_EXAMPLES])}" if names else ""
    return kept, (f"Combinations of the choices that cannot be identified were left out{such}.",)


def fit_ladder(
    tables: Sequence[Data],
    rungs: Sequence[Rung],
    rule: str,
    tick: Tick = no_tick,
    before: Sequence[Sequence[Entry]] = (),
) -> list[list[Entry]]:
    """Every model on several samples of the same items, which go through the solver together.

    The result continues each sample's entries from `before`, if there are any.
    """
    entries = [list(so_far) for so_far in before or [()] * len(tables)]
    for rung in rungs:
        live = [
            (table, so_far, _inside(rung, so_far))
            for table, so_far in zip(tables, entries, strict=True)
            if rule == "grid" or not _has_enough_factors(so_far, rung.label["factors"])
        ]
        if not live:
            break
        smaller = [_largest([fit for fit, _ in inside]) for *_, inside in live]
        outcomes = _attempt(rung, [table for table, *_ in live], smaller)
        for (table, so_far, inside), outcome in zip(live, outcomes, strict=True):
            fit = outcome if isinstance(outcome, Fit) else None
            so_far.append(Entry(rung, fit, described(rung, table) | _row(outcome, table, inside)))
        tick(1)
    return entries


def chosen(
    entries: Sequence[Entry],
    criterion: str,
    rule: str,
    warnings: Sequence[str] = (),
    shunned: Callable[[Fit], bool] = lambda fit: False,
) -> Selection:
    """The verdict on one sample's models.

    One that has collapsed, or is `shunned`, wins only for want of another.
    """
    fitted = [(fit, row) for _, fit, row in entries if fit is not None]
    if not fitted:
        raise ModelError(f"None of the models could be fitted. {entries[0].row['warnings']}")

    def faults(fit: Fit, row: Row) -> tuple[bool, bool]:
        return row.get("collapsed", False), shunned(fit)

    ranked = sorted(
        fitted, key=lambda pair: (faults(*pair), not pair[0].converged, pair[1][criterion])
    )
    fits: dict[tuple[int, int], Fit] = {}
    for fit, _ in ranked:
        fits.setdefault((fit.factors, fit.components), fit)
    messages = list(warnings)
    if rule == "forward":
        ranked = [pair for pair in ranked if pair[0].factors == fitted[-1][0].factors]
        if not any(_has_low_residuals(row) for _, row in ranked):
            messages.append(
                f"No model leaves every bivariate residual below {LARGE_RESIDUAL:g}, so the most "
                "factors that could be fitted were taken. Try more, or use rule='grid': in large "
                "samples even slight misfit gives large residuals."
            )
    best, row = ranked[0]
    lower = [(fit, other) for fit, other in ranked if other[criterion] < row[criterion]]
    spikes = sum(other.get("collapsed", False) for _, other in lower)
    if spikes and not row["collapsed"]:
        messages.append(
            f"The choice passed over {plural(spikes, 'model')} with a lower {criterion.upper()}, "
            "in which a component has collapsed onto tied values. Such a likelihood says nothing "
            "about fit. If the items are ratings, read them with item_types='ordinal'."
        )
    if any(not any(faults(*pair)) for pair in lower):
        messages.append(
            f"A model that did not converge has a lower {criterion.upper()} than the one chosen. "
            "Refit it with more starts."
        )
    alike = [name for name in CHOICES if not _is_compared(name, entries)]
    for name, usual in USUAL_OPTIONS.items():
        if all(entry.row[name] == usual for entry in entries):
            alike.append(name)
    table = table_of([entry.row for entry in entries]).drop(columns=alike)
    models, notes = tuple(entry.fit for entry in entries), tuple(_notes([f for f, _ in fitted]))
    if best.survey is not None and row["bic"] - best.bic > _SHOWN_GAP:
        notes += (
            f"The chosen model's BIC is {row['bic']:.1f} here, for "
            f"{row['effective_parameters']:.1f} effective parameters. Its own summary charges for "
            f"{best.effective_parameters:.1f}, and gives {best.bic:.1f}.",
        )
    if row.get("smallest_group", 1) < _SMALL_GROUP and not best.known_groups:
        notes += (
            f"The chosen model's smallest group holds {100 * row['smallest_group']:.1f} % of the "
            "people. So small a group often fails to recur in another sample.",
        )
    fits = dict(sorted(fits.items()))
    variants = tuple(", ".join(variant(entry.row)) for entry in entries)
    return Selection(table, best, fits, criterion, rule, tuple(messages), models, notes, variants)


def _inside(rung: Rung, entries: Sequence[Entry]) -> list[tuple[Fit, Row]]:
    """The fitted models that `rung` contains."""
    return [
        (fit, row)
        for _, fit, row in entries
        if fit and isinstance(rung.plan, Plan) and contains(rung.plan.structure, structure_of(fit))
    ]


def _largest(fits: Sequence[Fit]) -> list[Fit]:
    """Those that no later one contains."""
    return [
        fit
        for i, fit in enumerate(fits)
        if not any(contains(structure_of(later), structure_of(fit)) for later in fits[i + 1 :])
    ]


def _attempt(rung: Rung, tables: list[Data], smaller: list[list[Fit]]) -> Sequence[Fit | Exception]:
    """Each sample's fit, or why it has none."""
    if not isinstance(rung.plan, Plan):
        return [rung.plan] * len(tables)
    try:
        return fit_all(rung.plan, tables, smaller)
    except _BREAKDOWNS as error:
        return [error] * len(tables)


def _row(outcome: Fit | Exception, table: Data, inside: Sequence[tuple[Fit, Row]]) -> Row:
    if not isinstance(outcome, Fit):
        status = "not identified" if isinstance(outcome, NotIdentifiedError) else "failed"
        reason = str(outcome) or type(outcome).__name__
        return {"status": status, "collapsed": False, "warnings": reason}
    smaller = ((fit.n_parameters, row["effective_parameters"]) for fit, row in inside)
    charged, survey = charged_parameters(outcome, table, smaller), {}
    if outcome.survey is not None:
        survey = {
            "scaling_correction": outcome.scaling_correction,
            "effective_parameters": charged,
            "conventional_bic": conventional_criteria(outcome)[1],
        }
    scored = posterior_of(outcome, table)
    return {
        "log_likelihood": outcome.log_likelihood,
        "parameters": outcome.n_parameters,
        **survey,
        **criteria_of(outcome, table, scored, charged),
        "smallest_group": outcome.shares.min(),
        "fewest_assigned": assigned_people(scored.memberships, table.counts).min(),
        "largest_residual": np.nanmax(bivariate_residuals(outcome, table)),
        "at_best": outcome.starts.at_best,
        "finished": len(outcome.starts.log_likelihoods),
        "status": "converged" if outcome.converged else "not converged",
        "collapsed": has_spike(plan_of(outcome, table), sample_of(table), outcome.params),
        "warnings": " ".join(outcome.warnings),
    }


def _has_low_residuals(row: Row) -> bool:
    return bool(row.get("largest_residual", np.inf) < LARGE_RESIDUAL)


def _has_enough_factors(entries: Sequence[Entry], factors: int) -> bool:
    return any(row["factors"] < factors and _has_low_residuals(row) for *_, row in entries)


def _is_compared(name: str, entries: Sequence[Entry]) -> bool:
    """Whether some models of one size differ in the option `name`."""
    kinds = {(row["factors"], row["components"], row[name]) for *_, row in entries}
    return len(kinds) > len({kind[:2] for kind in kinds})


def _notes(fits: Sequence[Fit]) -> Iterator[str]:
    if (survey := fits[0].survey) is not None:
        causes = ["the survey weights"] * (fits[0].weight_type == "survey")
        causes += [f"the design ({survey.design})"] * bool(survey.design)
        yield (
            f"The criteria allow for {' and '.join(causes)}. They charge for the effective "
            "parameters: the parameters times the scaling correction, or more where the added "
            "parameters would otherwise come too cheap, so they can exceed those of a model's own "
            "summary. The BIC is our extension of the design-based AIC, and not Lumley and Scott's "
            "dBIC. The conventional BIC charges for the plain number of parameters."
        )
    for name, lacking in (("membership_on", "one component"), ("factors_on", "no factors")):
        if len({bool(getattr(fit, name)) for fit in fits}) > 1:
            yield f"Models with {lacking} go without {name}, and are fitted to the same rows."
