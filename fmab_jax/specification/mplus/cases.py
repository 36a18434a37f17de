"""The rows and columns that Mplus would analyse, and the options with which `read` takes them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax import limits
from fmab_jax.errors import DataError
from fmab_jax.specification.mplus.command_options import Options
from fmab_jax.specification.mplus.data_file import columns_in, find_data
from fmab_jax.specification.mplus.define import Columns
from fmab_jax.specification.mplus.language import Command, refusal, unrolled
from fmab_jax.specification.mplus.variable_command import Variables

if TYPE_CHECKING:
    import pandas as pd

_MOST_CATEGORIES = 50
_MEMBERS = "in subpopulation"  # a column whose name no input could give


def defined(
    columns: dict[str, np.ndarray], commands: list[Command], weights: Any = None
) -> Columns:
    """The `columns` after the DEFINE `commands`."""
    result = Columns(columns, weights)
    result.define(tokens for command in commands for tokens in unrolled(command) if tokens)
    return result


class Cases:
    """The data of an input. Its rows are settled by `keep`, once the covariates are known."""

    def __init__(
        self,
        folder: Path,
        options: Options,
        define: list[Command],
        names: list[str],
        variables: Variables,
    ) -> None:
        self.path, self.notes = find_data(options, folder)
        self._options, self._define, self._variables = options, define, variables
        self._raw = columns_in(self.path, names, options)
        self._values = defined(self._raw, define).values
        original = Columns(self._values | self._raw)
        self._rows = original.where(options.tokens("variable useobservations")).copy()
        self._in_subpopulation = original.where(options.tokens("variable subpopulation"))
        self.groups: dict[float, str] = {}  # each one's label, by its code
        self.codes: dict[str, list[int]] = {}
        if known := variables.groups:
            column = self._values[known.column]
            found = np.unique(
                column[self._rows & self._in_subpopulation & ~np.isnan(column)]
            ).tolist()
            self.groups = known.labels or {
                x: f"{x:.15g}" if known.class_variable else f"g{i}" for i, x in enumerate(found, 1)
            }
            if not 2 <= len({*self.groups.values()}) == len(self.groups) <= limits.MAX_COMPONENTS:
                most = limits.MAX_COMPONENTS
                raise refusal(known.line, f"there must be from 2 to {most} groups, named apart.")
            self._drop(~np.isin(column, [*self.groups]), "are in none of the groups")

    def keep(self, items: list[str], covariates: list[str]) -> None:
        """Leave out the rows that Mplus does."""
        self._items, self._covariates, roles = items, covariates, self._variables.roles
        design = [name for role, name in roles.items() if role != "idvariable"]
        self._drop(self._gaps(design).any(0), "lack a weight, cluster or stratum")
        self._drop(self._gaps(covariates).any(0), "lack a covariate")
        self._drop(self._gaps(items).all(0), "have no answers")
        if self._options.word("data listwise", ("on", "off")) == "on":
            self._drop(self._gaps(items).any(0), "lack an answer, under LISTWISE")
        used = self._rows & self._in_subpopulation
        if not used.any():
            raise DataError(
                "No row of the data is left to analyse. Check MISSING and the conditions."
            )
        self._weights = roles.get("weight") or roles.get("freqweight")
        if {"weight", "freqweight"} <= {*roles}:
            raise refusal(self._options.line("variable weight"), "WEIGHT excludes FREQWEIGHT.")
        weights = np.where(used, self._values[self._weights] if self._weights else 1.0, 0.0)
        self._values = defined(self._raw, self._define, weights).values  # centred on these rows
        self.n = float(weights.sum() if "freqweight" in roles else used.sum())
        for name, kind in self._variables.kinds.items():
            if kind != "count" and name in items:
                self.codes[name] = self._categories(name, kind, self._values[name][used])
        for code, label in self.groups.items():
            assert self._variables.groups is not None
            if not weights[self._values[self._variables.groups.column] == code].sum() > 0:
                raise refusal(self._variables.groups.line, f"nobody is in the group {label}.")

    def frame(self) -> "pd.DataFrame":
        """The rows that are kept, numbered as in the file from 0, with all their columns."""
        import pandas as pd

        frame, known = pd.DataFrame(self._values), self._variables.groups
        if "variable subpopulation" in self._options:
            frame[_MEMBERS] = self._in_subpopulation
            frame.loc[~self._in_subpopulation, self._items] = np.nan
        frame = frame[self._rows].copy()
        if known:
            *others, last = self.groups.values()
            order = [last, *others] if known.class_variable else [*others, last]
            groups = frame[known.column].map(self.groups)
            if "weight" in self._variables.roles and not known.class_variable:
                weights = frame[self._weights]  # Mplus scales them to the size of each group
                means = weights[self._in_subpopulation[self._rows]].groupby(groups).mean()
                frame[self._weights] = weights / groups.map(means).fillna(1)
            frame[known.column] = pd.Categorical(groups, order)
        return frame

    def reading(self) -> dict[str, Any]:
        """The options of `read` for the `frame`."""
        types, yes, categories = {}, {}, {}
        for name in self._items:
            kind, codes = self._variables.kinds.get(name, "continuous"), self.codes.get(name, [])
            if kind == "nominal":  # Mplus's reference is the last category, and ours the first
                codes = [codes[-1], *codes[:-1]]
            types[name] = "binary" if len(codes) == 2 else kind.replace("categorical", "ordinal")
            if len(codes) == 2 and codes != [0, 1]:
                yes[name] = codes[1]
            elif codes and codes != [*range(codes[0], codes[-1] + 1)]:
                categories[name] = codes
        roles, kinds = self._variables.roles, {*types.values()}
        weight_type = "survey" if "weight" in roles else "count" if self._weights else "none"
        options = {
            "items": self._items,
            "item_types": kinds.pop() if len(kinds) == 1 else types,
            "yes": yes,
            "categories": categories,
            "weights": self._weights,
            "weight_type": weight_type,
            "cluster": roles.get("cluster"),
            "strata": roles.get("stratification"),
            "subpopulation": _MEMBERS if "variable subpopulation" in self._options else None,
        }
        return {name: value for name, value in options.items() if value}

    def _gaps(self, names: list[str]) -> np.ndarray:
        return np.isnan([self._values[name] for name in names]).reshape(-1, len(self._rows))

    def _drop(self, rows: Any, reason: str) -> None:
        rows = rows & self._rows & self._in_subpopulation
        if rows.any():
            self.notes.append(f"Left out, as in Mplus, the rows that {reason}: {rows.sum():,}.")
        self._rows &= ~rows

    def _categories(self, name: str, kind: str, values: np.ndarray) -> list[int]:
        codes = np.unique(values[~np.isnan(values)])
        if not 2 <= len(codes) <= _MOST_CATEGORIES or (codes % 1).any():
            raise refusal(
                self._options.line(f"variable {kind}"),
                f"{name} must have from 2 to {_MOST_CATEGORIES} whole numbers as its categories, "
                f"and has {len(codes):,} value(s).",
            )
        return [int(code) for code in codes]
