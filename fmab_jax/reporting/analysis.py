"""The analyses that a report runs on the chosen model, and what they had to say."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from fmab_jax.assessment.goodness import GoodnessOfFit, goodness_of_fit
from fmab_jax.assessment.selection import Selection
from fmab_jax.core.params import Params
from fmab_jax.errors import FmabError, FmabWarning, warn
from fmab_jax.estimation.result import Fit
from fmab_jax.inference.information import standard_errors
from fmab_jax.inference.interpretation import rotate
from fmab_jax.inference.resampling import Bootstrap, bootstrap


class Remarks(list[str]):
    """The warnings of a report, each once, in the order in which they arose."""

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Keep our warnings from the block, whatever the caller's filters, and pass them on."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FmabWarning)
            yield
        for item in caught:
            if not issubclass(item.category, FmabWarning):
                warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
            elif str(item.message) not in self:
                self.append(str(item.message))
                warn(self[-1])

    @contextmanager
    def optional(self, part: str) -> Iterator[None]:
        """`recording`, for a part that the report can do without."""
        with self.recording():
            try:
                yield
            except (FmabError, np.linalg.LinAlgError, MemoryError, RuntimeError) as error:
                reason = "There was not enough memory." if isinstance(error, MemoryError) else error
                warn(f"{part} could not be computed, and the report goes without. {reason}")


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
    fit, goodness = selection.best, None
    uncertainty: Params | Bootstrap | None = None
    if rotation is not None:
        with remarks.optional("The rotation"):
            if fit.factors == 1:
                warn(f"The chosen model has one factor, so there was no {rotation} rotation.")
            else:
                fit = rotate(fit, rotation)
    if resamples:
        with remarks.optional("The bootstrap"):
            seed = fit.computation.seed
            uncertainty = bootstrap(fit, resamples=resamples, seed=seed, progress=progress)
    if uncertainty is None:
        with remarks.optional("Standard errors"):
            uncertainty = standard_errors(fit)
    with remarks.optional("The tests of fit"):
        goodness = goodness_of_fit(fit)
    return Analysis(selection, fit, uncertainty, goodness)
