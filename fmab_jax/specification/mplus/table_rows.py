"""Mplus's parameters as rows of the table, and the way back from the rows' values."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fmab_jax.specification import rows as ops
from fmab_jax.specification.mplus.classes import Components, Membership
from fmab_jax.specification.mplus.language import refusal
from fmab_jax.specification.mplus.mplus_defaults import ZERO, Cell, Parameter
from fmab_jax.specification.mplus.statements import BY, MEAN, ON, WITH, Key, variable_of
from fmab_jax.specification.rows import Row

Place = tuple[str, str, str, Any]  # a row's lhs, op, rhs and component
Sum = tuple[Place, ...]
_LARGEST_LOGIT = 30  # beyond which a share is 0 to within rounding


class Printed(NamedTuple):
    """A parameter that Mplus prints, as multiples of values or of the logs of summed shares."""

    cell: Cell | None  # None for those of the class variables
    key: Key
    terms: dict[Sum, int]
    free: bool

    def value(self, values: Mapping[Place, float]) -> float:
        """Its value, given those of the rows."""
        total = 0.0
        for places, multiple in self.terms.items():
            term = sum(values.get(place, 0.0) for place in places)
            if places[0][1] == ops.SHARE:
                term = math.log(term) if term > 0 else -math.inf
            total += multiple * term
        return total


class _Entry(NamedTuple):
    row: Row
    sign: int  # a yes/no item's intercept is minus its threshold
    parameter: Parameter


class TableRows:
    """The rows of a model. `codes` has the categories of the items, from the lowest."""

    def __init__(
        self,
        parameters: Mapping[Key, Mapping[Cell, Parameter]],
        membership: Membership,
        components: Components,
        factors: Sequence[str],
        codes: Mapping[str, Sequence[int]],
    ) -> None:
        self._components, self._factors, self._codes = components, factors, codes
        self._membership = membership
        self.printed: list[Printed] = []
        self.labels: dict[str, str] = {}  # each of Mplus's, as an expression in the table's
        self._restrictions: list[Row] = []
        self._odds: dict[Place, float] = {}  # of each share, if all are fixed
        entries = []
        for key in sorted(parameters, key=self._place_in_print):
            row, sign = self._row(key)
            is_path = key.verb in (ON, WITH) and key.left != key.right
            if is_path and all(x == ZERO._replace(tie=x.tie) for x in parameters[key].values()):
                continue  # which is so without a row
            for cell, parameter in parameters[key].items():
                in_cell = row._replace(component=components.label(cell))
                entries.append(_Entry(in_cell, sign, parameter))
                self.printed.append(Printed(cell, key, {(in_cell[:4],): sign}, parameter.free))
        effects = {}
        for key, cell in membership.effects():
            effects[key] = Row(components.name, ops.EFFECT, key.right, components.label(cell))
            entries.append(_Entry(effects[key], 1, membership.parameters[key]))
        self._rows = list(self._shared(self._labelled(entries)))
        for key, parameter in membership.parameters.items():
            terms = self._logit(key)
            if key in effects:
                terms = {(effects[key][:4],): 1}
            self.printed.append(Printed(None, key, terms, parameter.free))
        self._share_labels = {
            self._share(cell): f"share.{'.'.join(str(i + 1) for i in cell)}"
            for cell in components.cells
        }
        self._restrict_logits([x for x in self.printed if not x.cell and x.key not in effects])

    def rows(self, mentioned: set[str]) -> list[Row]:
        """The rows. A share has its label if it is tied, or expressions have `mentioned` it."""
        uses, total = Counter(self._share_labels.values()), sum(self._odds.values())
        shares = [
            Row(*place, label=label if label in mentioned or uses[label] > 1 else "")
            for place, label in self._share_labels.items()
        ]
        if self._odds:
            shares = [x._replace(free=False, value=self._odds[x[:4]] / total) for x in shares]
        return [*self._rows, *(shares if len(shares) > 1 else []), *self._restrictions]

    def _place_in_print(self, key: Key) -> tuple[int, int]:
        factor = self._factors.index(key.left) if key.verb == BY else 0
        is_variance = key.verb == WITH and key.left == key.right
        return (4 if is_variance else (BY, ON, WITH, MEAN).index(key.verb)), factor

    def _row(self, key: Key) -> tuple[Row, int]:
        verb, left, right = key
        if verb == WITH:
            return Row(left, ops.COVARIANCE, right), 1
        if verb == BY:
            return Row(left, ops.LOADING, ": ".join(self._category(right))), 1
        if verb == ON:
            outcome = ": ".join(self._category(left))
            if right in self._factors and left not in self._factors:
                return Row(right, ops.LOADING, outcome), 1
            return Row(outcome, ops.EFFECT, right), 1
        name, _, threshold = left.partition("$")
        if not threshold:
            name, *category = self._category(left)
            return Row(name, ops.INTERCEPT, "".join(category)), 1
        if len(self._codes[name]) == 2:
            return Row(name, ops.INTERCEPT), -1
        return Row(name, ops.THRESHOLD, f"t{threshold}"), 1

    def _category(self, name: str) -> list[str]:
        """A variable, with the code of its category if it is nominal and has several logits."""
        variable = variable_of(name)
        if name == variable or len(self._codes[variable]) == 2:
            return [variable]
        return [variable, str(self._codes[variable][int(name.partition("#")[2]) - 1])]

    def _labelled(self, entries: list[_Entry]) -> Iterator[Row]:
        """The rows, with a label wherever the user gave one or a tie needs one."""
        ties: dict[Hashable, Counter[tuple[str, ...]]] = {}
        signs: dict[Hashable, set[int]] = {}
        for row, sign, parameter in entries:
            if parameter.free:
                ties.setdefault(parameter.tie, Counter())[row[:3]] += 1
                signs.setdefault(parameter.tie, set()).add(sign)
        numbers = {tie: i for i, tie in enumerate(ties, 1)}
        for row, sign, (free, value, tie, users_label) in entries:
            name = label = ""
            if not free:
                if users_label and users_label not in ties:
                    self.labels[users_label] = f"({value!r})"
            elif users_label:
                name = f"same.{users_label}" if users_label[0].isdecimal() else users_label
                label = name if sign > 0 else f"minus.{name}"
                self.labels[users_label] = name if 1 in signs[tie] else f"(-{label})"
            elif [*ties[tie].values()] not in ([1], [len(self._components.cells)]):
                label = f".p{numbers[tie]}."
            elif ties[tie].total() > 1:
                row = row._replace(component=None)
            if name and sign < 0 and 1 in signs[tie]:
                opposite = Row(name, ops.EQUAL, f"-{label}")
                self._restrictions += [] if opposite in self._restrictions else [opposite]
            yield row._replace(free=free, value=sign * value + 0.0, label=label)

    def _shared(self, rows: Iterator[Row]) -> Iterator[Row]:
        """One row with no component, in place of those that are the same in all."""
        alike: dict[tuple[str, ...], list[Row]] = {}
        for row in rows:
            alike.setdefault(row[:3], []).append(row)
        for of_parameter in alike.values():
            first = of_parameter[0]
            said = {(row.free, row.label, None if row.free else row.value) for row in of_parameter}
            tied = (
                first.component is None or first.label or not first.free or len(of_parameter) == 1
            )
            if tied and len(said) == 1 and len(of_parameter) == len(self._components.cells):
                yield first._replace(component=None)
            else:
                yield from of_parameter

    def _share(self, cell: Cell) -> Place:
        return self._components.name, ops.SHARE, "share", self._components.label(cell)

    def _logit(self, key: Key) -> dict[Sum, int]:
        terms, cells = self._membership.logit(key) or {}, self._components.cells
        if not self._membership.is_marginal(key):
            return {(self._share(cell),): multiple for cell, multiple in terms.items()}
        i = self._components.names.index(variable_of(key.left))
        return {
            tuple(self._share(x) for x in cells if x[i] == cell[i]): multiple
            for cell, multiple in terms.items()
        }

    def _restrict_logits(self, logits: list[Printed]) -> None:
        """Equal logits, and logits of 0, are equal shares. If all are fixed, so are the shares."""
        parameters, names = self._membership.parameters, self._share_labels
        all_fixed = bool(logits) and not any(x.free for x in logits)
        first_with: dict[str, str] = {}
        for _, key, terms, _ in logits:
            (free, value, _, label), line = parameters[key], self._membership.lines[key]
            share, last = [places[0] for places in terms][:2]
            if all_fixed and abs(value) <= _LARGEST_LOGIT:
                self._odds |= {share: math.exp(value), last: 1.0}
            elif not free and value != 0:
                reason = f"at 0, or within ±{_LARGEST_LOGIT} if all the other logits are fixed too"
                raise refusal(line, f"{key} can be fixed only {reason}.")
            elif not free:
                names[share] = names[last]
            elif label in first_with:
                names[share] = first_with[label]
            elif label in self.labels:
                raise refusal(line, f"{key} can be equal only to the logit of another class.")
            elif label:
                first_with[label] = names[share]
                logs = (
                    f"{'+' if multiple > 0 else '-'} log({' + '.join(names[x] for x in places)})"
                    for places, multiple in terms.items()
                )
                self.labels[label] = f"({' '.join(logs).removeprefix('+ ')})"
            if label and not free:
                self.labels.setdefault(label, f"({value!r})")
