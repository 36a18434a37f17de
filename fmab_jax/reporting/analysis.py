"""The analyses that a report runs on the chosen model, and what they had to say."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from fmab_jax.assessment.goodness import GoodnessOfFit, goodness_of_fit
from fmab_jax.assessment.selection import Selection
from fmab_jax.core.params import Params
from fmab_jax.errors import FmabError, FmabWarning, warn
from fmab_jax.estimation.result import Fit
from fmab_jax.inference.information import standard_errors
from fmab_jax.inference.interpretation import rotate
from fmab_jax.inference.resampling import Bootstrap, bootstrap

T = TypeVar("T")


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
    """The results on a page. None stands for a part that failed."""

    selection: Selection
    fit: Fit  # the chosen model, rotated if that was asked for
    uncertainty: Params | Bootstrap | None
    goodness: GoodnessOfFit | None


def analyse(
    selection: Selection,
    remarks: Remarks,
    resamples: int,
    rotation: str | None,
    progress: bool | None,
) -> Analysis:
    """Rotate the chosen model, find its uncertainty and check its fit, as far as each can be."""
    fit = selection.best
    if rotation is not None and fit.factors == 1:
        remarks.add(f"The chosen model has one factor, so there was no {rotation} rotation.")
    elif rotation is not None:
        fit = remarks.attempt("The rotation", partial(rotate, fit, rotation)) or fit
    uncertainty: Params | Bootstrap | None = None
    if resamples:
        seed = fit.computation.seed
        resample = partial(bootstrap, fit, resamples=resamples, seed=seed, progress=progress)
        uncertainty = remarks.attempt("The bootstrap", resample)
    if uncertainty is None:
        uncertainty = remarks.attempt("Standard errors", partial(standard_errors, fit))
    goodness = remarks.attempt("The tests of fit", partial(goodness_of_fit, fit))
    return Analysis(selection, fit, uncertainty, goodness)
