"""From one request to the distinct models that it covers, smallest first."""

import inspect
from collections.abc import Collection, Hashable, Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

from fmab_jax import limits
from fmab_jax.data import Data
from fmab_jax.errors import ModelError, NotIdentifiedError
from fmab_jax.estimation.plan import Plan
from fmab_jax.estimation.planning import make_plan, table_for
from fmab_jax.model.table.directions import count_parameters
from fmab_jax.model.table.parameter_table import COVARIANCES, ParameterTable, Varying
from fmab_jax.options import as_list, choice, whole_number
from fmab_jax.results.fitting import fit
from fmab_jax.results.result import Fit
from fmab_jax.specification.model_options import OF_PARAMS, options_of
from fmab_jax.specification.nesting import has_free_covariances
from fmab_jax.specification.request import Specification, model_in
from fmab_jax.specification.roles import factors_in
from fmab_jax.specification.rows import Row
from fmab_jax.specification.text.syntax import ModelText
from fmab_jax.specification.writing import rewritten

Options = dict[str, Any]
USUAL_COMPONENTS = (1, 2, 3)
_OF_FACTORS = ("free_loadings", "equal_loadings", "factors_on")
NO_SMALLER_TABLE = (
    "A table given as model= does not say what the model with a component fewer is, nor does text "
    "that is written for some number of components. Fit that model by itself, and compare the two "
    "by `lmr_test` or by their criteria."
)


class Rung(NamedTuple):
    """One model of a ladder."""

    options: Options  # for `make_plan`
    plan: Plan | NotIdentifiedError
    name: str = ""  # of a model that was given as text or as a table

    @property
    def label(self) -> dict[str, Any]:
        """What tells it from the others, as the table shows it."""
        factors, k = self.options["factors"], self.options["components"]
        q = len(factors) if isinstance(factors, Mapping) else factors
        return {
            "factors": q,
            "components": k,
            "model": self.name,
            "covariance": self.options["covariance"] if q else "none",
            "varying": _varying_label(self.options["varying"], q) if k > 1 else "none",
        } | {name: self.options[name] for name in OF_PARAMS if name in self.options}

    @property
    def key(self) -> Hashable:
        """Equal for rungs that are the same model, or that fail for the same reason."""
        if isinstance(self.plan, Plan):
            return _plainest(self.plan.structure)
        return self.label["factors"], self.label["components"], str(self.plan)


class Entry(NamedTuple):
    """One model on one sample."""

    rung: Rung
    fit: Fit | None
    row: dict[str, Any]  # of the table


def table_and_options(
    data: Any, weights: Any, options: Options, reading: Options | None = None
) -> tuple[Data, Options]:
    """The one table that serves every model of a request, and the options that are left."""
    for name in options.keys() - inspect.signature(fit).parameters.keys():
        raise ModelError(f"{name!r} is not an option here, nor of `fit`.")
    options = dict(options)
    specification = Specification.of(options | {"model": None})
    if options.get("model") is not None:
        options["model"] = models = _models(options["model"])
        specification = _serving_all(models, options)
    table = table_for(data, specification, {"weights": weights, **(reading or {})})
    options.pop("known_groups", None)
    return table, options


def ladder(
    table: Data,
    *,
    factors: Any,
    components: Any,
    covariance: Any = "full",
    varying: Any = None,
    **options: Any,
) -> list[Rung]:
    """Every combination of the choices, by q, then k, then the number of parameters."""
    choices = {"factors": factors, "components": components, "varying": varying}
    if (models := options.pop("model", None)) is None:
        return _combinations(table, covariance=covariance, **choices, **options)
    rungs = []
    for number, model in enumerate(models, 1):
        if isinstance(model, ModelText):
            of_text = _rungs_of_text(table, model, options | choices | {"covariance": covariance})
            name = f"text {number}" if len(models) > 1 or not is_open(model) else ""
            rungs += [rung._replace(name=name) for rung in of_text]
        else:
            given = {name: x for name, x in choices.items() if x is not None}
            given |= {} if covariance == "full" else {"covariance": covariance}
            rung = _rung_of_table(table, model, options | given)
            rungs.append(rung._replace(name=f"table {number}"))
    return rungs


def is_open(model: Any) -> bool:
    """Whether this is model text that leaves the number of components to an option."""
    return isinstance(model, ModelText) and model.components is None


def _combinations(
    table: Data, *, factors: Any, components: Any, covariance: Any, varying: Any, **options: Any
) -> list[Rung]:
    named = isinstance(factors, Mapping)
    qs = [factors] if named else _numbers("factors", factors, 0, limits.MAX_COMPONENTS - 1)
    ks = _numbers("components", components, 1, limits.MAX_COMPONENTS)
    within = options.get("within") is not None
    if (known := table.coding.groups) is not None and not within:
        ks = [len(known.levels)] if {1, len(known.levels)} & set(ks) else ks
    spreads = {choice("covariance", x, COVARIANCES) for x in _listed("covariance", covariance)}
    varyings = _choices(varying) or [None]
    lists = {name: _listed(name, options[name]) for name in OF_PARAMS if name in options}
    kinds = [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    rungs: list[Rung] = []
    for q, k in product(qs, ks):
        distinct: dict[Hashable, Rung] = {}
        for varies, spread, kind in product(
            varyings, sorted(spreads, key=COVARIANCES.index), kinds
        ):
            model = options | {
                "factors": q,
                "components": k,
                "covariance": spread,
                "varying": varies,
            }
            model |= kind | ({"within": None} if within and k == 1 else {})
            single = k == 1 and q != 0 and spread != "zero"
            if model.get("shape") == "skewed" and not single and 1 in ks and qs != [0]:
                model["shape"] = "normal"  # skewness is a rival of mixtures, and no part of them
            # An option that no model of the ladder can use stays, so that it is refused.
            model = _without_factors(model) if q == 0 and len(qs) > 1 else model
            rung = rung_of(table, _one_component(model) if k == 1 and len(ks) > 1 else model)
            distinct.setdefault(rung.key, rung)
        rungs += sorted(distinct.values(), key=_size)
    return rungs


def rung_of(table: Data, options: Options) -> Rung:
    """The model that `options` describe. A mistaken option raises."""
    try:
        return Rung(options, make_plan(table, **options))
    except NotIdentifiedError as error:
        return Rung(options, error)


def _models(model: Any) -> list[ModelText | tuple[Row, ...]]:
    """One text or parameter table, or each in a list."""
    several = isinstance(model, list | tuple) and not all(
        isinstance(x, Mapping | Row) for x in model
    )
    return [model_in(x) for x in (model if several else [model])]


def _serving_all(models: list[ModelText | tuple[Row, ...]], options: Options) -> Specification:
    """A model that needs all the columns that any of the `models` does."""
    each = [Specification.of(options | {"model": x, "components": 1}) for x in models]
    if len(groups := {one.groups for one in each} - {None}) > 1:
        raise ModelError("The models have different known groups, so they cannot be compared.")
    if all(one.text for one in each):
        terms = tuple(term for one in each for term in one.model.terms)
        model: Any = ModelText(terms, (), {}, ())
    else:
        model = [row for one in each for row in one.outline]
    return each[0].with_changes(model=model, known_groups=next(iter(groups), None), within=None)


def _rungs_of_text(table: Data, text: ModelText, options: Options) -> list[Rung]:
    """The models of one text, with every combination of the choices that it leaves open."""
    if options.get("within") is None and "within" in text.settings:
        options["within"] = text.settings["within"]
    if options["factors"] is None:
        options["factors"] = len(factors_in(text.outline()))
    if options["components"] is None:
        options["components"] = text.components or USUAL_COMPONENTS
    asked = _choices(options["components"])
    if text.components and table.coding.groups is None and asked != [text.components]:
        raise ModelError(
            f"The model text is written for {text.components} components, so it cannot have "
            f"components={asked}. Write it without c(...) and without that setting."
        )
    return _combinations(table, model=text, **options)


def _rung_of_table(table: Data, rows: tuple[Row, ...], options: Options) -> Rung:
    """The model of a parameter table, with the options that come nearest to it as its label."""
    structure, _ = Specification.of(options | {"model": rows}).table(table.coding)
    sizes = {"factors": structure.factors, "components": structure.components}
    described = options_of(structure, table.coding)
    label = sizes | {name: described[name] for name in ("covariance", "varying")}
    return rung_of(table, options | {"model": rows})._replace(
        options=options | label | {"model": rows}
    )


def one_fewer(options: Options) -> Options:
    """The options of the same model with a component fewer."""
    if (model := options.get("model")) is not None and not is_open(model):
        raise ModelError(NO_SMALLER_TABLE)
    k, factors = options["components"] - 1, options["factors"]
    options = options | {"components": k}
    # k point masses span at most k − 1 factors. Factor effects would be lost with the factors.
    if not model and options.get("covariance") == "zero" and not as_list(options.get("factors_on")):
        if k == 1:
            options = _without_factors(options)
        elif not isinstance(factors, Mapping):
            options["factors"] = min(factors, k - 1)
    return _one_component(options) if k == 1 else options


def _one_component(options: Options) -> Options:
    if text := options.get("model"):
        options = options | {"model": text.without_membership()}
    return options | {"membership_on": None, "varying": None}


def _without_factors(options: Options) -> Options:
    kinds = {
        kind: items for kind, items in _kinds(options.get("varying")).items() if kind != "loadings"
    }
    kept = {name: value for name, value in options.items() if name not in _OF_FACTORS}
    return kept | {"factors": 0, "varying": kinds}


def _kinds(varying: Any) -> dict[str, Any]:
    """`varying` as a dict, in which True stands for all items."""
    if isinstance(varying, Mapping):
        return dict(varying)
    return {choice("varying", kind, Varying._fields): True for kind in as_list(varying)}


def _varying_label(varying: Any, factors: int) -> str:
    kinds = ({} if factors else {"intercepts": True}) | _kinds(varying)
    parts = [
        kind if kinds[kind] is True else f"{kind} ({', '.join(map(str, as_list(kinds[kind])))})"
        for kind in Varying._fields
        if as_list(kinds.get(kind))
    ]
    return " + ".join(parts) or "none"


def _plainest(model: ParameterTable) -> ParameterTable:
    """One description for all those that give the same model."""
    if model.constrained:
        return model
    if model.components == 1:
        model = rewritten(model, varying=Varying())
    return rewritten(model, covariance="full") if has_free_covariances(model) else model


def _size(rung: Rung) -> float:
    return count_parameters(rung.plan.structure) if isinstance(rung.plan, Plan) else float("inf")


def _choices(values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    return list(values) if several else [values]


def _listed(name: str, values: Any) -> Collection[Any]:
    if not (listed := _choices(values)):
        raise ModelError(f"{name} must list at least one value.")
    return listed


def _numbers(name: str, values: Any, least: int, most: int) -> list[int]:
    listed = _listed(name, values)
    return sorted({whole_number(name, value, least=least, most=most) for value in listed})
