"""The one reader."""

import os

import numpy as np

from fmab_jax.data.coding import Coding
from fmab_jax.data.dataset import Data
from fmab_jax.data.patterns import distinct_rows, total_weights
from fmab_jax.errors import DataError


def read(source, *, items=None, weights=None, missing=None, weight_type=None, yes=None, id=None,
         long=None, encoding=None, separator=None, header=None, sheet=None):
    if isinstance(source, Data):
        if items is None and weights is None:
            return source
        raise DataError("Not yet: options on a Data.")
    index = None
    if isinstance(source, str | os.PathLike):
        import pandas as pd

        source = pd.read_csv(source)
    if hasattr(source, "columns"):
        items = items or [c for c in source.columns if not (isinstance(weights, str) and c == weights)]
        if isinstance(weights, str):
            weights = source[weights]
        names, index, source = tuple(map(str, items)), source.index, source[list(items)]
        y = np.asarray(source, float)
    else:
        y = np.atleast_2d(np.asarray(source, float))
        names = tuple(f"item{j + 1}" for j in range(y.shape[1]))
    y = np.where(np.isnan(y), -1, y)
    if not np.isin(y, (-1, 0, 1)).all():
        raise DataError("Answers must be 0, 1 or NaN.")
    patterns, rows = distinct_rows(y.astype(np.int8))
    w = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    kind = "none" if weights is None else "count" if (w == w.round()).all() else "survey"
    w = w * (y >= 0).any(axis=1)
    if kind == "survey":
        w = w * (w > 0).sum() / np.sort(w).sum()
    counts = total_weights(rows, w, len(patterns))
    return Data(names, patterns, rows, w, counts, kind, Coding.plain(names), index=index)


def read_like(source, coding, **options):
    if isinstance(source, Data):
        return source
    named = hasattr(source, "columns") or isinstance(source, str | os.PathLike)
    return read(source, items=list(coding.item_names) if named else None)
