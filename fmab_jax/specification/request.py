"""`Specification`: all that a user says of one model, from any entry point to its table."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from fmab_jax.data import Coding
from fmab_jax.data.files.values import name_key
from fmab_jax.errors import ModelError, UnknownColumnError
from fmab_jax.model.params import EXTREMES
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.options import as_list
from fmab_jax.phrases import listing
from fmab_jax.specification import rows as ops
from fmab_jax.specification.axis_names import names_of_factors
from fmab_jax.specification.expressions import nearest
from fmab_jax.specification.from_rows import structure_from, words_for
from fmab_jax.specification.model_options import direct_effects, options_of, structure_for
from fmab_jax.specification.roles import covariates_in, factors_in, items_in
from fmab_jax.specification.row_names import Words, words_of
from fmab_jax.specification.rows import Row
from fmab_jax.specification.text.lavaan_defaults import WRITTEN, TextModel
from fmab_jax.specification.text.syntax import SETTING_MARK, ModelText, parsed
from fmab_jax.specification.text.tokens import mistake

TABLE_SUFFIXES = (".csv", ".xlsx")


@dataclass(frozen=True, kw_only=True, eq=False)
class Specification:
    """The options of `fit` that describe a model. `fit` says what each means."""

    model: Any = None  # once it has been read, a `ModelText` or the rows of a table
    factors: Any = 1
    components: int = 1
    covariance: str = "full"
    link: str = "logit"
    free_loadings: Any = None
    varying: Any = None
    equal_loadings: bool = False
    known_groups: Any = None
    membership_on: Any = None
    factors_on: Any = None
    items_on: Any = None
    correlated_residuals: bool = False
    shape: str = "normal"
    floor: bool = False
    ceiling: bool = False
    within: Any = None

    def __post_init__(self) -> None:
        if self.model is not None:
            object.__setattr__(self, "model", model_in(self.model))
        for name, value in self.text.settings.items() if self.text else ():
            if self.non_defaults.get(name, value) != value:
                raise ModelError(
                    f"{name}={self.non_defaults[name]!r} disagrees with the model text, which has "
                    f"'{SETTING_MARK} {name} = {value}'. Remove one of the two."
                )
            object.__setattr__(self, name, value)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """The model among the `options` of some function."""
        return cls(**{name: options[name] for name in OPTIONS if name in options})

    @property
    def non_defaults(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        pairs = ((field, getattr(self, field.name)) for field in fields(self))
        return {f.name: x for f, x in pairs if type(x) is not type(f.default) or x != f.default}

    @property
    def text(self) -> ModelText | None:
        """The model, if it was given as text."""
        return self.model if isinstance(self.model, ModelText) else None

    @property
    def outline(self) -> Sequence[Row]:
        """Rows that show the model's factors, items and covariates, before any data are read."""
        return self.text.outline() if self.text else self.model or ()

    @property
    def items(self) -> list[Any] | None:
        """The columns that the model names as its items, if it does."""
        if self.model is not None:
            return items_in(self.outline, as_list(self.groups))
        if isinstance(self.factors, Mapping) and self.factors:
            return list(dict.fromkeys(x for names in self.factors.values() for x in as_list(names)))
        return None

    @property
    def groups(self) -> Any:
        """The column of the known groups, if there are any."""
        shares = {row.lhs for row in self.outline if row.op == ops.SHARE} - {ops.LATENT}
        if self.known_groups is not None and self.within is not None:
            raise ModelError("Give known_groups or within, not both. Combine their columns.")
        named = as_list(self.known_groups) + as_list(self.within)
        groups = named or sorted(x.removesuffix(ops.WITHIN) for x in shares)
        if len(groups) > 1:
            raise ModelError(f"known_groups takes one column; combine {listing(groups)} into one.")
        if groups and name_key(groups[0]) in map(name_key, as_list(self.membership_on)):
            raise ModelError(f"{groups[0]!r} holds the known groups, so it cannot predict them.")
        return groups[0] if groups else None

    def covariates(self, columns: Collection[str] = ()) -> list[list[Any]]:
        """The covariates of each outcome, among data with these `columns`."""
        sets = [self.membership_on, self.factors_on, *direct_effects(self.items_on).values()]
        sets += covariates_in(self.outline, columns)
        return [list(dict.fromkeys(as_list(names))) for names in sets]

    def table(self, coding: Coding) -> tuple[ParameterTable, Words]:
        """The model's table for data with this `coding`, and what its rows are called."""
        if self.text:
            return self.as_rows(coding).table(coding)
        if self.model is None:
            structure = structure_for(coding, self)
            return structure, words_of(structure, coding, names_of_factors(self.factors))
        rows = (*self.model, *self._rows_of_shape())
        words = words_for(rows, coding, self.components)
        structure = structure_from(rows, words, self.link)
        _check_agreement(structure, coding, self.non_defaults)
        return structure, words

    def _rows_of_shape(self) -> Iterator[Row]:
        """Those that `shape`, `floor` and `ceiling` add to a table that lacks them."""
        wanted = [
            Row(ops.LATENT, ops.SHARE, name) for name in EXTREMES if getattr(self, name) is True
        ]
        if self.shape == "skewed":
            wanted += [Row(name, ops.SKEWNESS) for name in factors_in(self.model)]
        return (row for row in wanted if row[:3] not in (stated[:3] for stated in self.model))

    def as_rows(self, coding: Coding) -> Self:
        """The same model, with any text turned into the rows that it means for these data."""
        if not self.text:
            return self
        options, q = self.non_defaults, len(factors_in(self.outline))
        for name in options.keys() & {"factors", "free_loadings", "equal_loadings"}:
            if name != "factors" or options[name] != q:
                raise ModelError(
                    f"The model text names {q} factor(s) and their loadings, so leave {name} out. "
                    "Loadings with one label are equal, as in 'f =~ NA*a*x1 + a*x2 + a*x3'."
                )
        written = {name: getattr(USUAL, name) for name in (*WRITTEN, "factors")}
        return replace(self, model=TextModel(self.text, coding, options).rows(), **written)

    @contextmanager
    def naming_lines(self) -> Iterator[None]:
        """While the data are read, say on which line the text names a column that they lack."""
        try:
            yield
        except UnknownColumnError as error:
            if self.text is None or (line := self.text.line_of(error.name)) is None:
                raise
            if error.name in error.known:
                raise mistake(line, str(error)) from None
            advice = nearest(error.name, (*error.known, *factors_in(self.outline)))
            raise mistake(line, f"{error.name!r} is no factor and no column.{advice}") from None

    def with_changes(self, **changes: Any) -> Self:
        """The same with other values of some options."""
        return replace(self, **changes) if changes else self


def model_in(source: Any) -> ModelText | tuple[Row, ...]:
    """What was given as `model`. A str is model text, unless it is the name of a table's file."""
    if isinstance(source, str) and ("\n" in source or not source.lower().endswith(TABLE_SUFFIXES)):
        return parsed(source)
    return source if isinstance(source, ModelText) else ops.rows_in(source, "model")


OPTIONS = tuple(field.name for field in fields(Specification))
USUAL = Specification()


def _check_agreement(structure: ParameterTable, coding: Coding, options: dict[str, Any]) -> None:
    """Refuse options that say something else than the table does."""
    options = {name: x for name, x in options.items() if name not in ("model", "known_groups")}
    said: dict[str, Any] = {"factors": structure.factors, "components": structure.components}
    said |= options_of(structure, coding)
    if structure.within > 1 and coding.groups is not None:
        said = {"components": structure.within, "within": coding.groups.name}
        options = {name: x for name, x in options.items() if said.get(name) != x}
    for name, value in options.items():
        changes = {name: value}
        if name == "factors" and isinstance(value, Mapping):
            changes["free_loadings"] = None
        asked, described = Specification(**said | changes), Specification(**said)
        if structure_for(coding, asked) != structure_for(coding, described):
            raise ModelError(
                f"{name}={value!r} disagrees with the table given as model=, which describes the "
                f"whole model. Leave {name} out, and edit the table."
            )
