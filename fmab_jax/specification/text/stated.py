"""The parameters that model text names, with all that it says of each."""

from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from fmab_jax.errors import ModelError, warn
from fmab_jax.phrases import listing
from fmab_jax.specification import rows as ops
from fmab_jax.specification.expressions import linear_form, names_in, nearest
from fmab_jax.specification.rows import Row
from fmab_jax.specification.text.syntax import SAME_THRESHOLDS, Formula, ModelText, Modifiers, Term
from fmab_jax.specification.text.tokens import mistake, on_line, quoted
from fmab_jax.specification.text.variable_names import Key, VariableNames

TIE = ".par"  # starts a label that we make up, which results do not show
_MINUS = "minus."  # starts the label of an intercept that the text labels as a threshold


class Stated(NamedTuple):
    """The rows that a text names."""

    modifiers: dict[Key, Modifiers]
    measured: list[Key]  # the loadings that it writes with =~, in their order
    formulas: list[Row]  # its restrictions and definitions


def stated_in(text: ModelText, variables: VariableNames, components: int, classes: int) -> Stated:
    """What `text` says of a model with `components`, in known groups of as many `classes`."""
    said: dict[Key, Modifiers] = {}
    measured: dict[Key, None] = {}
    negated: dict[str, int] = {}
    cut = {term.lhs.word for term in text.terms if term[1:3] == (ops.THRESHOLD, ("t1", None))}
    for term in sorted(text.terms, key=lambda term: term.op != ops.LOADING):
        with on_line(term.line):
            _check_lengths(term, components, classes)
            keys = [] if _says_nothing(term, variables, cut) else variables.keys(term)
        for key in keys:
            modifiers = term.modifiers
            if (term.op, key[1]) == (ops.THRESHOLD, ops.INTERCEPT):
                negated |= {label: term.line for label in modifiers.labels if label}
                modifiers = _negated(modifiers)
            if term.op == ops.LOADING:
                measured[key] = None
            try:
                said[key] = said.get(key, Modifiers()).merged(modifiers)
            except ModelError as error:
                raise mistake(term.line, f"{term} was named before, and now {error}") from None
    for line, names in text.same_thresholds:
        with on_line(line):
            for key, label in _same_thresholds(names, variables, line):
                before = said.get(key, Modifiers())
                said[key] = (
                    before if before.labels or before.values else before._replace(labels=(label,))
                )
    labels = {label for stated in said.values() for label in stated.labels if label}
    signs = [
        Formula(name, ops.EQUAL if name in labels else ops.DEFINED, f"-{quoted(_MINUS + name)}", at)
        for name, at in negated.items()
    ]
    return Stated(said, list(measured), _formulas([*signs, *text.formulas], labels))


def _check_lengths(term: Term, components: int, classes: int) -> None:
    for entries in term.modifiers:
        if len(entries) not in (0, 1, components, classes):
            raise ModelError(
                f"{term} has c(...) with {len(entries)} entries, but the model has {components} "
                "component(s). Give one entry for each."
            )


def _says_nothing(term: Term, variables: VariableNames, cut: set[str]) -> bool:
    """Whether it sets to 0 an intercept that thresholds replace, as lavaan has it anyway."""
    if term.op != ops.INTERCEPT or term.modifiers != Modifiers((0.0,)):
        return False
    item = variables.items.get(variables.spelled(term.lhs.word))
    return item is not None and (not item.has_intercept or term.lhs.word in cut)


def _negated(modifiers: Modifiers) -> Modifiers:
    values, labels, starts = modifiers
    values, starts = (tuple(x and -x for x in entries) for entries in (values, starts))
    return Modifiers(values, tuple(label and _MINUS + label for label in labels), starts)


def _same_thresholds(
    names: tuple[str, ...], variables: VariableNames, line: int
) -> Iterator[tuple[Key, str]]:
    """A label for each threshold of these items, which goes by the category above it."""
    items = [name for name in map(variables.spelled, names) if name in variables.items]
    coded = dict(zip(variables.items, variables.coding.items, strict=True))
    if len(types := {coded[name].type for name in items}) > 1:
        raise ModelError(
            f"{SAME_THRESHOLDS} needs items of one type, and these were read as "
            f"{listing(sorted(types))}. Give one type to `read`, as in item_types='ordinal'."
        )
    cut = [name for name in items if not variables.items[name].has_intercept]
    if len({coded[name].labels for name in cut}) > 1:
        warn(
            f"The items {listing(cut)} do not all have the same categories. Their thresholds are "
            "matched by the category above them, and a category that an item lacks counts as part "
            "of a neighbour. If such a category is rare, merge it with that neighbour in all items."
        )
    for name in cut:
        for key, above in zip(variables.locations(name), coded[name].labels[1:], strict=True):
            yield key, f"{TIE}.{line}.{above}"


def _formulas(formulas: list[Formula], labels: set[str]) -> list[Row]:
    """The definitions, each after those that it uses, and then the linear restrictions."""
    defined: dict[str, Formula] = {}
    for definition in (x for x in formulas if x.op == ops.DEFINED):
        if definition.lhs in labels or definition.lhs in defined:
            raise mistake(
                definition.line,
                f"{definition.lhs!r} already names a parameter. Choose another name.",
            )
        defined[definition.lhs] = definition
    known = [*sorted(x for x in labels if not x.startswith(TIE)), *defined]
    for formula in formulas:
        for name in names_in(formula.rhs) + (
            names_in(formula.lhs) if formula.op == ops.EQUAL else ()
        ):
            if name not in labels and name not in defined:
                advice = nearest(name, known) or f" Label a parameter, as in {quoted(name)}*x2."
                raise mistake(formula.line, f"{name!r} is no label.{advice}")
    uses = {
        name: [x for x in names_in(formula.rhs) if x in defined]
        for name, formula in defined.items()
    }
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        name = error.args[1][0]
        raise mistake(defined[name].line, f"{name!r} is defined by means of itself.") from None
    place = {name: i for i, name in enumerate(defined)}
    if all(place[x] < place[name] for name, used_names in uses.items() for x in used_names):
        order = list(defined)
    for restriction in (x for x in formulas if x.op == ops.EQUAL):
        with on_line(restriction.line):
            used = {*linear_form(restriction.lhs)[0], *linear_form(restriction.rhs)[0]}
            for name in (x for x in reversed(order) if x in used):
                used |= {*linear_form(defined[name].rhs)[0]}
    restrictions = (x for x in formulas if x.op == ops.EQUAL)
    return [
        Row(*formula[:3], free=False)
        for formula in (*map(defined.__getitem__, order), *restrictions)
    ]
