"""The same fit with its latent components under the user's names, and in the user's order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fmab_jax.data.files.values import clean_text, is_number, token
from fmab_jax.errors import ModelError
from fmab_jax.model.normalisation import reordered
from fmab_jax.model.table.entries import Entries
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.model.table.parts import refuse
from fmab_jax.options import as_list
from fmab_jax.phrases import listing
from fmab_jax.results.record import Record, structure_of
from fmab_jax.specification import rows as ops
from fmab_jax.specification.from_rows import words_for
from fmab_jax.specification.request import Specification
from fmab_jax.specification.starting_values import starting_values
from fmab_jax.specification.to_rows import at_zero

AnyRecord = TypeVar("AnyRecord", bound=Record)


def relabel(fit: AnyRecord, components: Any) -> AnyRecord:
    """`Fit.relabel`."""
    refuse(structure_of(fit), "relabel", "within")
    if fit.known_groups:
        raise ModelError(
            f"Known groups take their names and order from the column {fit.known_groups!r}. "
            "Recode it, or make it a pandas.Categorical in the order that you want."
        )
    labels, listed = list(fit.component_labels), as_list(components)
    if isinstance(components, Mapping):
        chosen, names = listed, list(components.values())
    elif all(label in labels for label in listed):
        chosen, names = listed, listed if fit.coding.component_names else []
    else:
        chosen, names = labels[: len(listed)] + listed[len(labels) :], listed
    if len(chosen) != len(labels) or not all(label in chosen for label in labels):
        raise ModelError(
            f"relabel needs each of the components {listing(labels)} once: a list of new names, a "
            f"list of these in a new order, or a dict from these to new names. Got {components!r}."
        )
    texts = [clean_text(name) for name in names if isinstance(name, str)]
    if len({token(x) or x for x in texts if x and not is_number(token(x) or x)}) < len(names):
        raise ModelError(
            f"Each component needs a name of its own, which is no number; got {listing(names)}."
        )
    return _relabelled(fit, [labels.index(label) for label in chosen], texts)


def named_like(fit: AnyRecord, rows: Any) -> AnyRecord:
    """A fit of the table `rows`, with each of its names on the component that is most like it."""
    if not isinstance(rows, Sequence) or fit.coding.groups:
        return fit
    words, structure = words_for(rows, fit.coding, fit.components), structure_of(fit)
    if not words.coding.component_names:
        return fit
    from scipy.optimize import linear_sum_assignment

    def features(entries: Entries) -> np.ndarray:  # which no rotation changes
        shifts = np.nansum(entries.loadings * entries.means, -1)
        return np.vstack([entries.intercepts, entries.ancillary, shifts, entries.shares])

    stated = features(structure.positions.of(starting_values(rows, words)))
    found, kinds = features(at_zero(structure, fit.params)), structure.symmetries.kinds
    ranges = np.ptp(found, axis=1)
    differ = ranges > 1e-9 * np.abs(found).max(1)
    gaps = (stated[differ, :, None] - found[differ, None]) / ranges[differ, None, None]
    costs = np.where(kinds[:, None] == kinds, np.nansum(gaps**2, 0), np.inf)
    return _relabelled(fit, linear_sum_assignment(costs)[1].tolist(), words.coding.component_names)


def _relabelled(fit: AnyRecord, order: list[int], names: Sequence[str]) -> AnyRecord:
    def ordered(values: tuple) -> tuple:
        return values and tuple(values[i] for i in order)

    new = replace(
        fit,
        params=reordered(fit.params, np.array(order)),
        coding=replace(fit.coding, component_names=tuple(names)),
        mean_shares=ordered(fit.mean_shares),
        assigned=ordered(fit.assigned),
        mean_probabilities=ordered(tuple(map(ordered, fit.mean_probabilities))),
    )
    labels = dict(zip(ordered(fit.component_labels), new.component_labels, strict=True))
    if fit.warnings:
        changes = ", ".join(f"{old!r} is now {label!r}" for old, label in labels.items())
        note = f"The components were relabelled after the warnings were written: {changes}."
        new = replace(new, notes=(*fit.notes, note))
    if fit._table is None or order == sorted(order):
        return new
    return replace(new, _table=_reordered_table(fit, new, labels))


def _reordered_table(old: Record, new: Record, labels: dict[Any, Any]) -> ParameterTable:
    """Each constraint follows its component. A new first one swaps effects with the old first."""
    first, now_first = old.component_labels[0], next(iter(labels))
    of_effects = labels | {now_first: labels[first], first: labels[now_first]}
    rows, named_effects = [], False
    for row in old._rows():
        is_effect = row[:2] == (ops.LATENT, ops.EFFECT)
        named_effects |= is_effect and bool(row.label)
        rows.append(
            row._replace(component=(of_effects if is_effect else labels).get(row.component))
        )
    rows.sort(key=lambda row: (*new.component_labels, None).index(row.component))
    table, _ = Specification(model=rows).table(replace(new.coding, component_names=()))
    effects = table.positions.of(table.departures(table.entries_of(new.params))).membership_effects
    if first != now_first and (named_effects or not np.allclose(effects, 0)):
        raise ModelError(
            "The model's table fixes or labels effects on membership, which compare with the "
            f"first component. Keep {first!r} first."
        )
    return table
