"""The analyses that a report runs on the chosen model, and what they had to say."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from fmab_jax.diagnostics.dif import Dif, dif
from fmab_jax.diagnostics.goodness import GoodnessOfFit, trusted_checks
from fmab_jax.diagnostics.item_fit import ItemFit, item_fit
from fmab_jax.diagnostics.local_dependence import LocalDependence, local_dependence
from fmab_jax.errors import FmabError, FmabWarning, warn
from fmab_jax.interpretation.reliability import Reliability, reliability
from fmab_jax.interpretation.rotating import rotate
from fmab_jax.model.params import Params
from fmab_jax.progress import Tick, no_tick
from fmab_jax.results.fitted_data import data_of
from fmab_jax.results.record import structure_of
from fmab_jax.results.result import Fit
from fmab_jax.selection.report_search import Found
from fmab_jax.selection.verdict import Verdict, verdict_of
from fmab_jax.uncertainty.information import standard_errors
from fmab_jax.uncertainty.resampling import Bootstrap, bootstrap

T = TypeVar("T")
_HESSIAN_BUDGET = 1.5e9  # patterns × nodes × parameters: about half a minute on two cores


class Remarks(list[str]):
    """The warnings of a report, each once, in the order in which they arose."""

    def add(self, message: str) -> None:
        """Put a warning on the page, and issue it."""
        if message not in self:
            self.append(message)
            warn(message)

    def run(self, work: Callable[[], T]) -> T:
        """The result of `work`. Its warnings are added, whatever the caller's filters."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FmabWarning)
            result = work()
        for item in caught:
            if issubclass(item.category, FmabWarning):
                self.add(str(item.message))
            else:
                warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
        return result

    def attempt(self, part: str, work: Callable[[], T]) -> T | None:
        """`run`, for a part that the report can do without. None if it failed."""
        try:
            return self.run(work)
        except (FmabError, np.linalg.LinAlgError, MemoryError, RuntimeError) as error:
            reason = "There was not enough memory." if isinstance(error, MemoryError) else error
            self.add(f"{part} could not be computed, and the report goes without. {reason}")
            return None


class Analysis(NamedTuple):
    """The results on a page. None stands for a part that failed, or that does not apply."""

    found: Found | None  # None for a model that the user brought alone
    fit: Fit  # the chosen model, rotated
    uncertainty: Params | Bootstrap | None
    goodness: GoodnessOfFit | None
    item_fit: ItemFit | None = None
    reliability: Reliability | None = None
    dif: Dif | None = None
    dependence: LocalDependence | None = None
    verdict: Verdict | None = None  # on groups, if several models without known ones were compared


def analyse(
    subject: Found | Fit,
    remarks: Remarks,
    resamples: int,
    rotation: str | None,
    tick: Tick = no_tick,
) -> Analysis:
    """Rotate the chosen model, find its uncertainty and check its fit, as far as each can be."""
    found, fit = (None, subject) if isinstance(subject, Fit) else (subject, subject.selection.best)
    if rotation == "auto":
        settled = fit.rotation or fit.free_loadings is not None or structure_of(fit).constrained
        rotation = "oblimin" if fit.factors > 1 and not settled else None
    if rotation is not None and fit.factors < 2:
        count = "one factor" if fit.factors else "no factors"
        remarks.add(f"The chosen model has {count}, so there was no {rotation} rotation.")
    elif rotation is not None:
        fit = remarks.attempt("The rotation", partial(rotate, fit, rotation)) or fit
    uncertainty: Params | Bootstrap | None = None
    if resamples:
        seed = fit.computation.seed
        resample = partial(bootstrap, fit, resamples=resamples, seed=seed, progress=False)
        uncertainty = remarks.attempt("The bootstrap", resample)
    if uncertainty is None:
        errors = partial(standard_errors, fit, from_scores=_has_costly_hessian(fit))
        uncertainty = remarks.attempt("Standard errors", errors)
    tick(1)
    goodness = remarks.attempt("The tests of fit", partial(trusted_checks, fit))
    precision = (
        remarks.attempt("The reliability", partial(reliability, fit)) if fit.factors else None
    )
    items = pairs = None
    if not data_of(fit).is_survey:  # whose design these tests do not allow for
        items = remarks.attempt("The fit of the items", partial(item_fit, fit))
        pairs = remarks.attempt("The tests of pairs of items", partial(local_dependence, fit))
    observed = (fit.known_groups and not fit.varying) or (fit.factors_on and fit.components == 1)
    bias = remarks.attempt("The tests of DIF", partial(dif, fit)) if observed else None
    tick(1)
    verdict = None
    if found and len(found.selection.named) > 1 and fit.coding.groups is None:
        verdict = verdict_of(found.selection)
    return Analysis(found, fit, uncertainty, goodness, items, precision, bias, pairs, verdict)


def _has_costly_hessian(fit: Fit) -> bool:
    cells = len(data_of(fit).counts) * fit.computation.nodes * fit.components
    per_cell = 1 if fit.computation.scheme == "shared" else len(fit.item_names)
    return cells * per_cell * fit.n_parameters > _HESSIAN_BUDGET
