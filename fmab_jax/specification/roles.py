"""Which names in a model's rows are its factors, its items and its covariates."""

from collections.abc import Collection, Sequence

from fmab_jax.data.files.values import name_key
from fmab_jax.specification import rows as ops
from fmab_jax.specification.rows import Row

_OF_NO_VARIABLE = (ops.SHARE, ops.SETTING, ops.EQUAL, ops.DEFINED)


def factors_in(rows: Sequence[Row]) -> tuple[str, ...]:
    """The names that stand before =~."""
    return tuple(dict.fromkeys(row.lhs for row in rows if row.op == ops.LOADING))


def items_in(rows: Sequence[Row], groups: Collection[str] = ()) -> list[str]:
    """The columns that the model explains: all that it names, other than just as predictors."""
    others = {*factors_in(rows), *groups, *(row.lhs for row in rows if row.op == ops.SHARE)}
    others |= {f"{row.lhs}: {row.rhs}" for row in rows if row.op == ops.INTERCEPT}  # if nominal
    names: dict[str, str] = {}
    for row in (x for x in rows if x.op not in _OF_NO_VARIABLE):
        if row[:2] != (ops.LATENT, ops.EFFECT):
            variables = (
                (row.lhs, row.rhs) if row.op in (ops.LOADING, ops.COVARIANCE) else (row.lhs,)
            )
            for name in (x for x in variables if x not in others):
                names.setdefault(name_key(name), name)
    return list(names.values())


def covariates_in(rows: Sequence[Row], columns: Collection[str]) -> list[list[str]]:
    """The covariates of each outcome. In a table, "name: level" is a level of a column."""
    factors, items = factors_in(rows), set(map(name_key, items_in(rows)))
    outcomes: dict[str, list[str]] = {}
    for row in rows:
        if row.op == ops.EFFECT and row.rhs not in factors and name_key(row.rhs) not in items:
            owners = (x for x in columns if row.rhs not in columns and row.rhs.startswith(f"{x}: "))
            outcomes.setdefault(row.lhs, []).append(max(owners, key=len, default=row.rhs))
    return list(outcomes.values())
