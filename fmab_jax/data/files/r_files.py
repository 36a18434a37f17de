"""R's .rds and .rda files -> the raw table.

Only the vectors of the chosen table are converted. That keeps their attributes, which hold the
labels, and leaves alone whatever else a workspace holds. Nothing in the file is run.
"""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from fmab_jax.data.files.column_names import is_id_name
from fmab_jax.data.files.decoding import report_western
from fmab_jax.data.files.in_memory import from_pandas
from fmab_jax.data.files.layout import FileOptions
from fmab_jax.data.files.table import Table, check_size, default_names
from fmab_jax.data.files.value_labels import apply_labels
from fmab_jax.data.files.values import ANSWERS, clean_text
from fmab_jax.data.files.workbooks import named_sheet
from fmab_jax.data.notes import Notes
from fmab_jax.errors import DataError
from fmab_jax.phrases import listing, option

if TYPE_CHECKING:
    import pandas as pd
    from rdata.parser import RData, RObject

_VECTORS = ("LGL", "INT", "REAL", "STR")
_SECONDS = {"Date": 86_400, "POSIXct": 1}


def from_r(content: bytes, options: FileOptions, notes: Notes) -> Table:
    parsed = _parsed(content)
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


def _parsed(content: bytes) -> RData:
    from rdata.parser import parse_data

    with suppress(Exception):  # ours knows one format, and leans on rdata's private parts
        from fmab_jax.data.files.r_parser import parse

        return parse(content)
    try:
        return parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
    except Exception as error:
        raise DataError(
            f"Cannot read this as an R file ({clean_text(error)}). It is cut off, or holds an "
            'object of a rare kind. In R, save the data frame by itself: saveRDS(x, "answers.rds").'
        ) from error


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
        if vector.info.type.name != "STR":
            return vector.value
        distinct = {id(char): char for char in vector.value}
        texts = {key: self.text(char) for key, char in distinct.items()}
        return [texts[id(char)] for char in vector.value]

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
        table.index = None if is_counted else _row_names(ids, table)
        from_stata = self.stata_labels(thing, notes)
        for column, (name, vector) in zip(table.columns, vectors, strict=True):
            attributes = self.pairs(vector.attributes)  # as haven and foreign keep labels
            if len(label := self.values(attributes.get("label"))) == 1:
                column.wording = clean_text(label[0])
            if not column.categorical:
                codes = attributes.get("labels") or attributes.get("value.labels")
                apply_labels(
                    column, self.labels(codes or from_stata.get(name)), self.missing(vector)
                )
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
        table.index = _row_names(ids, table) if ids else None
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

    def stata_labels(self, frame: RObject, notes: Notes) -> dict[str, RObject | None]:
        """foreign keeps Stata's sets of labels on the frame, and names one for each column."""
        names, used = self.attribute(frame, "names"), self.attribute(frame, "val.labels")
        sets = self.pairs(frame.attributes).get("label.table")
        if sets is None or not any(used):
            return {}
        if len(used) > len(names):
            notes.warn(
                "Columns were removed from the frame since Stata's value labels were attached, so "
                f"the labels were not used. Read the .dta file itself, or give {option('yes')}."
            )
            return {}
        by_name = dict(zip(self.attribute(sets, "names"), sets.value, strict=False))
        return {name: by_name.get(key) for name, key in zip(names, used, strict=False)}

    def labels(self, codes: RObject | None) -> dict[Any, str]:
        if codes is None:
            return {}
        return dict(zip(self.values(codes), self.attribute(codes, "names"), strict=False))

    def missing(self, vector: RObject) -> list[tuple[Any, Any]]:
        span = self.attribute(vector, "na_range")
        single = [(code, code) for code in self.attribute(vector, "na_values")]
        return single + ([(span[0], span[1])] if len(span) else [])


def _row_names(names: Any, table: Table) -> pd.Index | None:
    """Whole numbers are the positions that a subset or a sort leaves, and yield to an id column."""
    import pandas as pd

    has_ids = any(is_id_name(c.name) and c.tally.keys() - ANSWERS for c in table.columns)
    are_positions = has_ids and all(str(name).isdecimal() for name in names)
    return None if are_positions else pd.Index(names, name="row")
