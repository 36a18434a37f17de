"""Classes and groups as the table's components, and Mplus's logits in terms of their shares.

Class j is component j, and the last class, which is Mplus's reference, is component 0, which is
the table's. Two class variables become one of their combinations.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

from fmab_jax.specification import rows as ops
from fmab_jax.specification.mplus.language import refusal
from fmab_jax.specification.mplus.mplus_defaults import ZERO, Cell, Parameter, merged
from fmab_jax.specification.mplus.statements import MEAN, ON, Key, Mention, Model, variable_of
from fmab_jax.specification.mplus.variable_command import Variables


class Components:
    """The cells of an analysis. `groups` are the labels of the known ones, in Mplus's order."""

    def __init__(self, variables: Variables, groups: list[str]) -> None:
        self.names, self._groups, known = [*variables.classes], groups, variables.groups
        self.sizes = [*variables.classes.values()] or [max(len(groups), 1)]
        self.cells: list[Cell] = list(product(*map(range, self.sizes)))
        self._known = None
        self.name = ops.LATENT  # of the components, in the table's rows
        if known:
            self._known = self.names.index(known.class_variable) if self.names else 0
            self.name = known.column if len(self.sizes) == 1 else known.column + ops.WITHIN
            if len(groups) != self.sizes[self._known]:
                raise refusal(known.line, f"KNOWNCLASS has {len(groups)} groups, unlike CLASSES.")

    @property
    def latent(self) -> int:
        """The number of components within a known group, or of all if there are none."""
        return math.prod(size for i, size in enumerate(self.sizes) if i != self._known)

    def label(self, cell: Cell) -> Any:
        """The table's component."""
        number = 0
        for i, size in enumerate(self.sizes):
            if i != self._known:
                number = number * size + (cell[i] + 1) % size
        if self._known is None:
            return number
        group = self._groups[cell[self._known]]
        return group if len(self.sizes) == 1 else f"{group}: {number}"

    def title(self, cell: Cell) -> str:
        """The cell in Mplus's words."""
        if not self.names:
            return f"Group {self._groups[cell[0]]}" if self._groups else ""
        return ".".join(f"{name}#{i + 1}" for name, i in zip(self.names, cell, strict=True))


class Membership:
    """The model of the class variables: their logits, and the effects of covariates on them."""

    def __init__(self, model: Model, components: Components, covariates: list[str], line: int):
        self._names, self._sizes = components.names, components.sizes
        self._cells = components.cells
        self._classes = {
            f"{name}#{j + 1}": (i, j)
            for i, name in enumerate(self._names)
            for j in range(self._sizes[i] - 1)
        }
        keys = [Key(MEAN, name) for name in self._classes]
        self.parameters = {key: Parameter(True, tie=key) for key in keys}
        self.lines = dict.fromkeys(keys, line)
        for mention in merged(model.mentions):
            if variable_of(mention.key.left) in self._names:
                self._check(mention, covariates)
                usual = self.parameters.get(mention.key, ZERO)
                self.parameters[mention.key] = usual.after(mention, mention.key)
                self.lines[mention.key] = mention.line
        if len(self._names) > 1:
            self._check_joint_shares(line)

    def effects(self) -> Iterator[tuple[Key, Cell]]:
        """Each effect of a covariate, with every cell whose logit it raises."""
        for key in self.parameters:
            if key.verb == ON and key.right not in self._classes:
                variable, index = self._classes[key.left]
                yield from ((key, cell) for cell in self._cells if cell[variable] == index)

    def logit(self, key: Key) -> dict[Cell, int] | None:
        """A logit or a log odds ratio, as the coefficient of each cell's log share."""
        if key.verb == ON and key.right not in self._classes:
            return None
        variable, index = self._classes[key.left]
        last = tuple(size - 1 for size in self._sizes)

        def contrast(cell: Cell, sign: int) -> dict[Cell, int]:
            return {(*cell[:variable], index, *cell[variable + 1 :]): sign, cell: -sign}

        if key.verb == MEAN:
            return contrast(last, 1)
        other, theirs = self._classes[key.right]
        return contrast((*last[:other], theirs, *last[other + 1 :]), 1) | contrast(last, -1)

    def is_marginal(self, key: Key) -> bool:
        """Whether a logit is of shares that are summed over the other class variable."""
        causes = {variable_of(x.right) for x in self.parameters if x.right in self._classes}
        return key.verb == MEAN and variable_of(key.left) in causes

    def _check(self, mention: Mention, covariates: list[str]) -> None:
        verb, left, right = mention.key
        by_other = right in self._classes and variable_of(right) != variable_of(left)
        is_effect = verb == ON and (right in covariates or by_other)
        if mention.section or left not in self._classes or not (verb == MEAN or is_effect):
            raise refusal(
                mention.line,
                f"{mention.key} is not supported here. In the overall model, each class but the "
                "last may have a mean, and be ON covariates or the other class variable.",
            )

    def _check_joint_shares(self, line: int) -> None:
        links = [key for key in self.parameters if key.right in self._classes]
        later = {variable_of(key.left) for key in links}
        logits = [self.parameters[key] for key in self.parameters if self.logit(key)]
        if len(later) != 1 or len({x.tie for x in logits if x.free}) != len(self._cells) - 1:
            first, second = self._names
            raise refusal(
                line,
                "two class variables are supported only if their joint shares are free, as with "
                f"{second} ON {first}; and no logit fixed or tied.",
            )
        for key, _ in self.effects():
            if variable_of(key.left) in later:
                raise refusal(
                    self.lines[key],
                    f"{key} is not supported: covariates may predict only the first of two class "
                    "variables.",
                )
