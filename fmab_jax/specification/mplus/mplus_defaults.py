"""Every parameter of a model in every class or group, with Mplus's defaults for what is unsaid."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

from fmab_jax import limits
from fmab_jax.errors import ModelError
from fmab_jax.specification.mplus.analysis_command import Analysis
from fmab_jax.specification.mplus.language import refusal
from fmab_jax.specification.mplus.statements import (
    BY,
    MEAN,
    ON,
    WITH,
    Key,
    Mention,
    Model,
    variable_of,
)
from fmab_jax.specification.mplus.variable_command import Variables

Cell = tuple[int, ...]  # a class of each class variable, or a group, from 0


class Parameter(NamedTuple):
    """One parameter in one cell. Free ones with the same `tie` are equal."""

    free: bool
    value: float = math.nan
    tie: Hashable = None
    label: str = ""

    def after(self, mention: Mention, tie: Hashable) -> "Parameter":
        """What a `mention` makes of it. Unless it has a label, it gets the given `tie`."""
        keeps_start = self.free and math.isnan(mention.value)
        value = self.value if keeps_start else mention.value
        return Parameter(mention.free, value, mention.label or tie, mention.label)


ZERO = Parameter(False, 0.0)


def covariates_of(model: Model, variables: Variables) -> list[str]:
    """The variables that only predict. Nothing is assumed of their distribution."""
    keys = [mention.key for mention in model.mentions]
    modelled = {variable_of(key.left) for key in keys}
    modelled |= {variable_of(key.right) for key in keys if key.verb != ON}
    predictors = {key.right for key in keys if key.verb == ON}
    return [x for x in variables.used if x in predictors - modelled]


def merged(mentions: Sequence[Mention]) -> list[Mention]:
    """One mention of a parameter for each section, with the most general section first."""
    last: dict[Hashable, Mention] = {}
    for mention in mentions:
        earlier = last.get(mention[:2], mention)
        last[mention[:2]] = mention._replace(label=mention.label or earlier.label)
    return sorted(last.values(), key=lambda mention: len(mention.section))


class Defaults:
    """The parameters within the cells. `categories` counts those of the items that have any."""

    def __init__(
        self,
        model: Model,
        variables: Variables,
        analysis: Analysis,
        categories: Mapping[str, int],
        sizes: Sequence[int],
    ) -> None:
        self._model, self._kinds, self._analysis = model, variables.kinds, analysis
        self._categories, self._sizes = categories, sizes
        self._covariates = covariates_of(model, variables)
        self._items = [name for name in variables.used if name not in self._covariates]
        self._normal = [x for x in (*self._items, *model.factors) if x not in self._kinds]
        self._mentions: dict[Key, list[Mention]] = {}
        within = [x for x in model.mentions if variable_of(x.key.left) not in variables.classes]
        for mention in merged([part for x in within for part in self._by_category(x)]):
            self._mentions.setdefault(mention.key, []).append(mention)
        keys = self._mentions
        self._indicators = {variable_of(key.right) for key in keys if key.verb == BY}
        self._dependent = {variable_of(key.left) for key in keys if key.verb == ON}
        self._predictors = {x.key.right for x in model.mentions if x.key.verb == ON}
        self._growth_of = {x: growth for growth in model.growth for x in growth.outcomes}
        for mentions in keys.values():
            self._check(mentions[0])

    def parameters(self) -> dict[Key, dict[Cell, Parameter]]:
        """Each parameter that is not 0 by default, in each cell."""
        cells = list(product(*map(range, self._sizes)))
        means = [Key(MEAN, part) for x in self._items for part in self._parts(x)]
        means += [Key(MEAN, name) for name in self._model.factors]
        variances = [Key(WITH, name, name) for name in self._normal]
        covariances = dict.fromkeys(self._covariances())
        keys = dict.fromkeys([*means, *variances, *self._mentions, *covariances])
        if len(keys) * len(cells) > limits.MAX_INPUT_TERMS:
            raise ModelError(f"A model may have at most {limits.MAX_INPUT_TERMS:,} terms.")
        found: dict[Key, dict[Cell, Parameter]] = {}
        for key in keys:
            found[key] = {}
            for cell in cells:
                usual = Parameter(True, tie=self._tie(key, cell))
                if key.verb == MEAN:
                    usual = self._mean(key, cell)
                elif key.verb == WITH and key.left == key.right:
                    usual = ZERO if self._has_no_variance(key) else usual
                elif key not in covariances or any(
                    found[Key(WITH, name, name)][cell][:2] == ZERO[:2] for name in key[1:]
                ):
                    usual = ZERO
                found[key][cell] = self._as_said(key, cell, usual)
        return found

    def _as_said(self, key: Key, cell: Cell, parameter: Parameter) -> Parameter:
        """A mention within a class or group frees a parameter from the others."""
        for mention in self._mentions.get(key, ()):
            if all(cell[variable] == index for variable, index in mention.section):
                parameter = parameter.after(
                    mention, (key, mention.section) if mention.section else self._tie(key, cell)
                )
        return parameter

    def _tie(self, key: Key, cell: Cell) -> Hashable:
        """Measurement is the same everywhere. Classes differ in means, and groups in all else."""
        name = variable_of(key.left)
        if key.verb == MEAN:
            measures = name in self._indicators and name in self._items
            varies = not (measures and self._analysis.means)
        else:
            varies = key.verb != BY and not self._analysis.mixture
        return key, tuple((i, cell[i]) for i in self._class_variables(key) if varies)

    def _class_variables(self, key: Key) -> Sequence[int]:
        """A variable belongs to the class variables under which its means are mentioned."""
        name = variable_of(key.left)
        parts = [Key(MEAN, x) for x in self._parts(name)] if key.verb == MEAN else []
        said = {
            i for x in parts for mention in self._mentions.get(x, ()) for i, _ in mention.section
        }
        return sorted(said) or range(len(self._sizes))

    def _mean(self, key: Key, cell: Cell) -> Parameter:
        name, free = variable_of(key.left), Parameter(True, tie=self._tie(key, cell))
        if not self._analysis.means:
            return free if name in self._items else ZERO
        if growth := self._growth_of.get(name):
            if self._kinds.get(name) != "categorical":
                return ZERO
            first = Key(MEAN, growth.outcomes[0] + key.left.removeprefix(name))
            return Parameter(True, tie=(first, ()))  # thresholds are the same at all times
        if name in self._items:
            return free
        for factors, (outcome, *_) in self._model.growth:
            has_origin = outcome in self._items and self._kinds.get(outcome) != "categorical"
            if name in factors[1:] or (name == factors[0] and has_origin):
                return free
        reference = [size - 1 if self._analysis.mixture else 0 for size in self._sizes]
        return ZERO if all(cell[i] == reference[i] for i in self._class_variables(key)) else free

    def _has_no_variance(self, key: Key) -> bool:
        """Without integration, growth in categories or counts has no variance within a class."""
        if not self._analysis.mixture or self._analysis.integration or key in self._mentions:
            return False
        for loading, mentions in self._mentions.items():
            if loading[:2] == (BY, key.left) and variable_of(loading.right) in self._kinds:
                if any(key.left in growth.factors for growth in self._model.growth):
                    return True
                raise refusal(
                    mentions[0].line,
                    f"add ALGORITHM = INTEGRATION; if {key.left} varies within a class, or else "
                    f"{key.left}@0;",
                )
        return False

    def _covariances(self) -> Iterator[Key]:
        """Those among the first causes, and those among the last effects."""
        if not self._analysis.covariances:
            return
        structural = [name for name in self._normal if name not in self._indicators]
        causes = [x for x in structural if x not in self._dependent and x in self._model.factors]
        observed = [
            x for x in self._items if x in structural and x in self._predictors - self._dependent
        ]
        if observed and (causes or self._covariates or self._kinds or self._analysis.mixture):
            line = next(x.line for x in self._model.mentions if observed[0] in x.key[1:])
            raise refusal(
                line,
                f"a mean, variance or covariance of the predictor {observed[0]} is supported only "
                "if all predictors have one, and the model has only continuous items and no "
                "classes.",
            )
        effects = [x for x in structural if x in self._dependent - self._predictors]
        integrated = self._analysis.integration or self._indicators & {*self._kinds}
        for names in (causes, observed, effects):
            for pair in combinations(names, 2):
                key = self._model.covariance(*pair)
                if integrated and key.left in self._items and key not in self._mentions:
                    line = next(x.line for x in self._model.mentions if x.key.left == key.left)
                    raise refusal(line, f"say whether two outcomes covary, by {key}; or {key}@0;")
                yield key

    def _parts(self, name: str) -> list[str]:
        sign = {"categorical": "$", "nominal": "#"}.get(self._kinds.get(name, ""))
        return [f"{name}{sign}{i}" for i in range(1, self._categories[name])] if sign else [name]

    def _predicted(self, name: str) -> list[str]:
        """The names under which a variable has predictors."""
        return self._parts(name) if self._kinds.get(name) == "nominal" else [name]

    def _by_category(self, mention: Mention) -> list[Mention]:
        key = mention.key
        if key.verb != ON:
            return [mention]
        return [mention._replace(key=key._replace(left=x)) for x in self._predicted(key.left)]

    def _check(self, mention: Mention) -> None:
        (verb, left, right), line = mention.key, mention.line
        outcome, cause = (right, left) if verb == BY else (left, right)
        name = variable_of(outcome)
        if verb == MEAN:
            if left not in self._parts(name):
                parts = " ".join(self._parts(name))
                raise refusal(line, f"there is no {mention.key}; {name} has [{parts}].")
            if not self._analysis.means:
                raise refusal(line, f"{mention.key} does not go with NOMEANSTRUCTURE.")
        elif verb == WITH:
            if left not in self._normal or right not in self._normal:
                reason = "only continuous items and factors have variances and covariances"
                raise refusal(line, f"{mention.key} is not supported: {reason}.")
        elif cause not in (*self._normal, *self._covariates) or cause == outcome:
            reason = "a predictor must be a covariate, a factor or another continuous item"
            raise refusal(line, f"{mention.key} is not supported: {reason}.")
        elif name not in (*self._items, *self._normal) or outcome not in self._predicted(name):
            raise refusal(line, f"{mention.key} is not supported: {outcome} cannot be predicted.")
        elif verb == BY and right in self._model.factors and not self._analysis.mixture:
            unsaid = mention.free and not mention.label and len(self._mentions[mention.key]) == 1
            if unsaid and math.prod(self._sizes) > 1:
                raise refusal(line, f"give {mention.key} a label, or repeat it for each group.")
