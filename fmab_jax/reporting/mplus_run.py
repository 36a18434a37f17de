"""`fit_mplus`: an Mplus input fitted, and printed as Python and in Mplus's conventions."""

import math
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

import fmab_jax as fmab
from fmab_jax.display import Section, as_text, number
from fmab_jax.model.params import Params
from fmab_jax.results.criteria import criteria
from fmab_jax.results.fitted_data import fitted_data
from fmab_jax.results.intervals import intervals_of
from fmab_jax.results.result import Fit
from fmab_jax.specification.mplus.statements import MEAN
from fmab_jax.specification.mplus.translation import translate

_WIDTH = 100


def fit_mplus(path: str | PathLike[str], *, starts: int | None = None, seed: int = 0) -> Fit:
    """Fit the model of an Mplus input file to the data that it names, by maximum likelihood.

    What would change the model and is not supported raises `ModelError` with its line, and what was
    passed over is in the fit's `notes`. Of `TYPE = EFA`, this is the model with the most factors.
    Class j is component j, but the last class, which is the reference, is component 0.
    """
    run = Run(path, starts=starts, seed=seed)
    return run.fit(run.translation.models[-1])


class Run:
    """An input with its data. The `search` has options of `fit`."""

    def __init__(self, path: str | PathLike[str], **search: int | None) -> None:
        self.path, self.translation = path, translate(path)
        if search.get("starts") is None and self.translation.components.latent > 1:
            search["starts"] = self.translation.analysis.starts
        self.search: dict[str, Any] = {name: x for name, x in search.items() if x is not None}

    def fit(self, model: dict[str, Any]) -> Fit:
        """One of the translation's `models`, fitted."""
        translation = self.translation
        fit = fmab.fit(fmab.read(translation.frame, **translation.reading), **model, **self.search)
        if self._is_rotated(fit):
            fit = fmab.rotate(fit, translation.rotation)
        return replace(fit, notes=(*fit.notes, *translation.notes))

    def figures(self, fit: Fit) -> tuple[int, float]:
        """The number of free parameters and the log-likelihood, as Mplus has them."""
        translation, count = self.translation, fit.n_parameters
        log_likelihood, groups = fit.log_likelihood, translation.variables.groups
        if groups and not groups.class_variable:  # GROUPING takes the groups' sizes as given
            count -= fit.components - 1
            log_likelihood -= fit.n * float(fit.shares @ np.log(fit.shares))
        if not translation.analysis.means:
            count -= sum(x.free and x.key.verb == MEAN for x in translation.printed)
        return count, log_likelihood * translation.n / fit.n  # Mplus counts rows of weight 0

    def estimates(self, fit: Fit, errors: Params) -> tuple[np.ndarray, np.ndarray]:
        """The values of the translation's `printed` parameters, and their standard errors."""

        def values(params: Params) -> list[float]:
            rows = {row[:4]: row.value for row in replace(fit, params=params)._rows()}
            return [parameter.value(rows) for parameter in self.translation.printed]

        with np.errstate(invalid="ignore"):  # an empty class has an infinite logit
            return np.array(values(fit.params)), intervals_of(fit, errors, values).standard_error

    def printout(self, model: dict[str, Any], fit: Fit) -> Iterator[str]:
        """All that the command prints of one fit, part by part."""
        yield self.python(model, fit)
        yield as_text([self._heading(fit)])
        errors = fmab.standard_errors(fit, **self.translation.analysis.errors)
        if self.translation.printed:
            yield as_text(list(self._tables(fit, errors)))
        yield fit.summary(errors)
        for name, argument, options in self._analyses():
            more = {"uncertainty": errors} if name == "wald_test" else {}
            yield getattr(fmab, name)(fit, argument, **options, **more).summary()

    def python(self, model: dict[str, Any], fit: Fit) -> str:
        """A program that gives the same `fit`, and the same analyses of it."""
        translation, lines = self.translation, ["import fmab_jax as fmab", ""]
        lines.append(f"frame = fmab.mplus_frame({str(self.path)!r})")
        lines.append(_call("data = fmab.read", "frame", **translation.reading))
        if "model" in model:
            lines.append(f'model = """\n{fit.model}"""')
            lines.append(_call("fit = fmab.fit", "data", "model=model", prior=None, **self.search))
        else:
            lines.append(_call("fit = fmab.fit", "data", **model, **self.search))
        if self._is_rotated(fit):
            lines.append(_call("fit = fmab.rotate", "fit", repr(translation.rotation)))
        lines.append(_call("errors = fmab.standard_errors", "fit", **translation.analysis.errors))
        lines.append("print(fit.summary(errors))")
        for name, argument, options in self._analyses():
            more = ["uncertainty=errors"] if name == "wald_test" else []
            lines.append(_call(f"print(fmab.{name}", "fit", repr(argument), *more, **options) + ")")
        return "\n".join(lines)

    def _is_rotated(self, fit: Fit) -> bool:
        return bool(self.translation.rotation) and fit.factors > 1

    def _analyses(self) -> Iterator[tuple[str, Any, dict[str, Any]]]:
        """MODEL TEST and AUXILIARY: each function, what it takes, and its options."""
        if self.translation.hypothesis:
            yield "wald_test", "; ".join(self.translation.hypothesis), {}
        for method, name in ("r3step", "membership_covariates"), ("bch", "distal_outcomes"):
            if columns := self.translation.variables.auxiliary.get(method):
                yield name, columns, {"first_step_uncertainty": False}

    def _heading(self, fit: Fit) -> Section:
        (count, log_likelihood), n = self.figures(fit), self.translation.n
        charges = {"AIC": 2, "BIC": math.log(n), "Sample-size adjusted BIC": math.log((n + 2) / 24)}
        rows = [
            ("Observations", f"{n:.0f}"),
            ("Free parameters", str(count)),
            ("Log-likelihood (H0)", number(log_likelihood)),
            *((name, number(x * count - 2 * log_likelihood)) for name, x in charges.items()),
        ]
        lines = []
        if self.translation.components.latent > 1:
            rows.append(("Entropy", number(criteria(fit, fitted_data(fit, None))["entropy"])))
            lines.append(
                "Classes that the model treats alike may come in another order than in Mplus."
            )
        return Section("In Mplus's conventions", rows=rows, lines=lines)

    def _tables(self, fit: Fit, errors: Params) -> Iterator[Section]:
        components, printed = self.translation.components, self.translation.printed
        shares = dict(zip(fit.component_labels, fit.shares, strict=True))
        estimates = list(zip(printed, *self.estimates(fit, errors), strict=True))
        for cell in (*components.cells, None):
            rows = [
                (str(x.key), number(value), number(error) if x.free else "fixed")
                for x, value, error in estimates
                if x.cell == cell
            ]
            title = "Class variables" if cell is None else components.title(cell) or "Model results"
            if cell is not None and len(components.cells) > 1:
                label = components.label(cell)
                title += f" (component {label}, share {number(shares[label])})"
            if rows:
                yield Section(title, ("", "estimate", "standard error"), rows)


def _call(function: str, *arguments: str, **options: Any) -> str:
    parts = [*arguments, *(f"{name}={value!r}" for name, value in options.items())]
    if len(line := f"{function}({', '.join(parts)})") < _WIDTH:
        return line
    return "\n".join([f"{function}(", *(f"    {part}," for part in parts), ")"])
