"""A fitted model's rows as model text, which gives the same rows again."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from fmab_jax.specification import rows as ops
from fmab_jax.specification.axis_names import component_labels
from fmab_jax.specification.roles import factors_in
from fmab_jax.specification.row_names import Words
from fmab_jax.specification.rows import Row
from fmab_jax.specification.text.lavaan_defaults import TextModel
from fmab_jax.specification.text.stated import TIE
from fmab_jax.specification.text.syntax import SETTING_MARK, parsed
from fmab_jax.specification.text.tokens import quoted
from fmab_jax.specification.text.variable_names import Key, VariableNames

_WIDTH = 88
_ORDER = (ops.LOADING, ops.EFFECT, ops.COVARIANCE, ops.INTERCEPT)  # and then any other
Side = tuple[str, str, str]  # a left side, an operator and one term


def text_of(rows: Sequence[Row], words: Words) -> str:
    """The text of a table.

    Latent components make many optima, so then each free parameter starts at its value.
    """
    coding, k = words.coding, words.components
    variables, labels = VariableNames(coding, factors_in(rows), k), component_labels(coding, k)
    parameters = _by_parameter(rows, variables, labels)
    settings = list(_settings(rows, words))
    bare = [variables.written(key) for key in parameters]
    text = parsed("\n".join([*settings, *_lines(bare)]))
    usual = TextModel(text, coding, text.settings)
    for row in usual.rows():  # what lavaan would add, and this model lacks
        if row.free and row[:3] not in parameters:
            parameters[row[:3]] = [Row(*row[:3], free=False, value=0.0)] * k
    markers = {key[0]: key for key in reversed(usual.measured)}.values()
    _shorten_labels(parameters, usual)
    starts = "components" in text.settings
    sides = []
    for key, of_key in parameters.items():
        modifiers = list(_modifiers(of_key, key in markers, usual.differs(key), starts))
        reference = _each(["0", *["NA"] * (k - 1)])  # which the first component is anyway
        if key[:2] == (variables.membership, ops.EFFECT) and modifiers[:1] == [reference]:
            del modifiers[0]
        lhs, op, rhs = variables.written(key)
        if modifiers or key[1:] != (ops.SHARE, "share"):
            sides.append((lhs, op, "*".join([*modifiers, rhs])))
    formulas = [f"{quoted(x.lhs)} := {x.rhs}" for x in rows if x.op == ops.DEFINED]
    formulas += [f"{x.lhs} == {x.rhs}" for x in rows if x.op == ops.EQUAL]
    return "\n".join([*settings, *_lines(sides), *formulas, ""])


def _settings(rows: Sequence[Row], words: Words) -> Iterator[str]:
    groups, k = words.coding.groups, words.components
    classes = k if groups is None else k // len(groups.levels)
    if classes > 1:
        yield f"{SETTING_MARK} components = {classes}"
    if groups is not None:
        labels = ", ".join(map(repr, component_labels(words.coding, k)))
        option = "within" if classes > 1 else "known_groups"
        yield f"{SETTING_MARK} {option} = {quoted(groups.name)}"
        yield f"# The order in c(): {labels}"
    yield from (f"{SETTING_MARK} {row.lhs} = {row.rhs}" for row in rows if row.op == ops.SETTING)


def _by_parameter(
    rows: Sequence[Row], variables: VariableNames, labels: tuple[Any, ...]
) -> dict[Key, list[Row]]:
    """Each parameter's row in every component, in the order in which they are printed."""
    found: dict[Key, dict[Any, Row]] = {}
    for row in rows:
        if row.op not in (ops.SETTING, ops.EQUAL, ops.DEFINED):
            key = variables.pair(row.lhs, row.rhs) if row.op == ops.COVARIANCE else row[:3]
            if row.op == ops.EFFECT and row.lhs in variables.items and row.rhs in variables.factors:
                key = row.rhs, ops.LOADING, row.lhs
            found.setdefault(key, {})[row.component] = row
    names = (*variables.factors, *variables.items, *variables.item_of)
    place = {name: i for i, name in enumerate(dict.fromkeys(names))}

    def order(key: Key) -> tuple[int, int]:
        rank = _ORDER.index(key[1]) if key[1] in _ORDER else len(_ORDER)
        return rank, place.get(key[0], len(place))

    zero = Row("", "", free=False, value=0.0)
    return {
        key: [found[key].get(label, found[key].get(None, zero)) for label in labels]
        for key in sorted(found, key=order)
    }


def _shorten_labels(parameters: dict[Key, list[Row]], usual: TextModel) -> None:
    """Number our own labels afresh, and drop those that tie only what is shared anyway."""
    users: dict[str, list[Key]] = {}
    for key, of_key in parameters.items():
        for row in (x for x in of_key if x.label.startswith(".p")):
            users.setdefault(row.label, []).append(key)
    names, count = {}, 0
    for label, keys in users.items():
        everywhere = keys == [keys[0]] * len(usual.labels) and len(keys) == usual.classes
        idle = everywhere and not usual.differs(keys[0])
        count += not idle
        names[label] = None if idle else f"{TIE}{count}"
    for key, of_key in parameters.items():
        parameters[key] = [row._replace(label=names.get(row.label, row.label)) for row in of_key]  # type: ignore[arg-type]


def _modifiers(rows: list[Row], is_marker: bool, differs: bool, starts: bool) -> Iterator[str]:
    """What stands before one term. A label of None marks a parameter that the components share."""
    values = ["NA" if row.free else _number(row.value) for row in rows]
    labels = [row.label for row in rows]
    if "NA" in values and len(rows) > 1 and not differs and set(labels) == {""}:
        yield f"c({', '.join(values)})"
    elif is_marker or set(values) != {"NA"}:
        yield _each(values)
    if any(labels):
        yield _each([quoted(label) if label else '""' for label in labels])
    if starts and "NA" in values:
        yield f"start({_each([f'{row.value:z.6g}' for row in rows])})"


def _each(entries: list[str]) -> str:
    return entries[0] if len(set(entries)) == 1 else f"c({', '.join(entries)})"


def _number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")


def _lines(sides: Sequence[Side]) -> Iterator[str]:
    """One formula for each left side, and one for neighbours that have the same right side."""
    formulas = [
        (lhs, op, [side[2] for side in group])
        for (lhs, op), group in groupby(sides, lambda x: x[:2])
    ]
    for (op, terms), group in groupby(formulas, lambda formula: formula[1:]):
        parts = [formula[0] for formula in group]
        parts[-1:] = [f"{parts[-1]} {op} {terms[0]}", *terms[1:]]
        line = parts[0]
        for part in parts[1:]:
            if len(line) + len(part) > _WIDTH:
                yield f"{line} +"
                line = f"    {part}"
            else:
                line += f" + {part}"
        yield line
