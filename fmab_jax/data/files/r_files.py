"""R's .rds and .rda files -> the raw table.

Only the vectors of the chosen table are converted. That keeps their attributes, which hold the
labels, and leaves alone whatever else a workspace holds. Nothing in the file is run.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data.files.decoding import report_western
from fmab_jax.data.files.labels import describe
from fmab_jax.data.files.layout import FileOptions
from fmab_jax.data.files.sources import from_pandas
from fmab_jax.data.files.table import Notes, Table, check_size, default_names
from fmab_jax.data.files.values import listing, option
from fmab_jax.data.files.workbooks import named_sheet
from fmab_jax.errors import DataError

if TYPE_CHECKING:
    import pandas as pd
    from rdata.parser import RObject

_VECTORS = ("LGL", "INT", "REAL", "STR")
_SECONDS = {"Date": 86_400, "POSIXct": 1}


def from_r(content: bytes, options: FileOptions, notes: Notes) -> Table:
    from rdata.parser import parse_data

    parsed = parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
    reader = _Reader(options.encoding or parsed.extra.encoding)
    tables = reader.tables(parsed.object, "data")
    if not tables:
        raise DataError("The R file holds no data frame or matrix.")
    if options.sheet is None and len(tables) > 1:
        raise DataError(
            f"The R file holds the tables {listing(tables)}. Choose one with {option('sheet')}."
        )
    chosen = named_sheet(list(tables), 1 if options.sheet is None else options.sheet)
    table = reader.table(tables[chosen], notes)
    if reader.guessed:
        report_western(" ".join(reader.guessed), notes)
    return table


class _Reader:
    def __init__(self, encoding: str | None) -> None:
        self.encoding = encoding  # of text that is neither UTF-8 nor marked as Latin-1
        self.guessed: set[str] = set()  # such text, where no encoding is known

    def text(self, char: RObject) -> str | None:
        from rdata.parser import CharFlags

        if char.value is None:
            return None
        try:
            return char.value.decode("cp1252" if char.info.gp & CharFlags.LATIN1 else "utf-8")
        except UnicodeError:
            text = char.value.decode(self.encoding or "cp1252", "replace")
        if not self.encoding:
            self.guessed.add(text)
        return text

    def values(self, vector: RObject | None) -> Any:
        if vector is None or vector.info.type.name not in _VECTORS:
            return []
        return (
            list(map(self.text, vector.value)) if vector.info.type.name == "STR" else vector.value
        )

    def pairs(self, node: RObject | None) -> dict[str, RObject]:
        """A linked list of named things: a workspace, or an object's attributes."""
        found = {}
        while node is not None and node.info.type.name == "LIST":
            if node.tag is not None:
                symbol = node.tag.referenced_object or node.tag
                found[self.text(symbol.value) or ""] = node.value[0]
            node = node.value[1]
        return found

    def attribute(self, thing: RObject, name: str) -> Any:
        return self.values(self.pairs(thing.attributes).get(name))

    def tables(self, thing: RObject, name: str) -> dict[str, RObject]:
        """The data frames and matrices in a workspace or a plain list, by name."""
        kind, classes = thing.info.type.name, self.attribute(thing, "class")
        if "data.frame" in classes or (kind in _VECTORS and len(self.attribute(thing, "dim")) == 2):
            return {name: thing}
        parts = self.pairs(thing)
        if kind == "VEC" and not classes:
            keys = self.attribute(thing, "names") or range(1, len(thing.value) + 1)
            parts = {f"{name}${key}": part for key, part in zip(keys, thing.value, strict=True)}
        return {k: t for key, part in parts.items() for k, t in self.tables(part, key).items()}

    def table(self, thing: RObject, notes: Notes) -> Table:
        import pandas as pd

        if thing.info.type.name != "VEC":
            return self.matrix(thing)
        ids = self.attribute(thing, "row.names")
        is_counted = np.ma.is_masked(ids)  # R writes 1 to n as NA, -n
        n_rows = abs(int(ids[1])) if is_counted else len(ids)
        check_size(n_rows, len(thing.value))
        vectors, nested = [], []
        for name, vector in zip(self.attribute(thing, "names"), thing.value, strict=True):
            if vector.info.type.name in _VECTORS and len(vector.value) == n_rows:
                vectors.append((name, vector))
            else:
                nested.append(name)
        if nested:
            notes.warn(f"Left out, as holding lists or tables of their own: {listing(nested)}.")
        frame = pd.DataFrame({j: self.cells(vector) for j, (_, vector) in enumerate(vectors)})
        frame.columns = pd.Index([name for name, _ in vectors])
        table = from_pandas(frame, keep_index=False)
        table.index = None if is_counted else pd.Index(ids, name="row")
        for column, (_, vector) in zip(table.columns, vectors, strict=True):
            if not column.categorical:
                describe(column, self.labels(vector), self.missing(vector))
        return table

    def matrix(self, thing: RObject) -> Table:
        import pandas as pd

        n_rows, width = map(int, self.attribute(thing, "dim"))
        check_size(n_rows, width)
        cells, margins = self.cells(thing), self.pairs(thing.attributes).get("dimnames")
        ids, names = map(self.values, margins.value if margins else (None, None))
        frame = pd.DataFrame({j: cells[j * n_rows : (j + 1) * n_rows] for j in range(width)})
        table = from_pandas(frame.set_axis(names or default_names(width), axis=1), keep_index=False)
        table.named, table.bare = bool(names), not names
        table.index = pd.Index(ids, name="row") if ids else None
        return table

    def cells(self, vector: RObject) -> pd.api.extensions.ExtensionArray | np.ndarray:
        import pandas as pd

        values, classes = self.values(vector), self.attribute(vector, "class")
        if isinstance(values, list):
            return np.array(values, object)
        if "factor" in classes:
            codes, levels = pd.factorize(
                np.array([None, *self.attribute(vector, "levels")], object)
            )
            rows = codes[np.ma.filled(values, 0)]
            return pd.Categorical.from_codes(rows, pd.Index(levels), ordered="ordered" in classes)
        if "integer64" in classes:  # kept in the bits of a double
            whole = np.asarray(values, np.float64).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if values.dtype.kind != "f" and not np.ma.is_masked(values) and not classes:
            return np.asarray(values)
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
            numbers = np.ma.filled(values.astype(float), np.nan)
            numbers[np.isnan(numbers)] = np.nan
            for name in _SECONDS.keys() & classes:
                return pd.array((numbers * _SECONDS[name]).astype("datetime64[s]"))
        return numbers

    def labels(self, vector: RObject) -> dict[Any, str]:
        """As the packages haven and foreign keep them."""
        attributes = self.pairs(vector.attributes)
        codes = attributes.get("labels") or attributes.get("value.labels")
        if codes is None:
            return {}
        return dict(zip(self.values(codes), self.attribute(codes, "names"), strict=False))

    def missing(self, vector: RObject) -> list[tuple[Any, Any]]:
        span = self.attribute(vector, "na_range")
        single = [(code, code) for code in self.attribute(vector, "na_values")]
        return single + ([(span[0], span[1])] if len(span) else [])
