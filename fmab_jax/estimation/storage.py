"""Saved models: versioned JSON. docs/saved-format.md describes the file."""

import json
import math
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fmab_jax import limits
from fmab_jax.core.bernoulli import LINKS
from fmab_jax.core.params import Params, checked
from fmab_jax.core.prior import Prior
from fmab_jax.core.quadrature import check_points
from fmab_jax.core.rotation import METHODS, Rotation
from fmab_jax.core.structure import COVARIANCES
from fmab_jax.data import Coding, write_atomic
from fmab_jax.errors import ModelFileError
from fmab_jax.estimation.result import Computation, Fit, Starts
from fmab_jax.options import choice, whole_number

FORMAT = "fmab-jax model"
VERSION = 1
_LARGEST_FILE = 2**26


def save(fit: Fit, path: str | PathLike[str]) -> None:
    """Write `fit` to `path`. Floats keep every digit, so the loaded model scores the same."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        **{name: value for name, value in vars(fit).items() if name != "data"},
        "coding": fit.coding.to_json(),
        "prior": fit.prior and asdict(fit.prior),
    }
    text = json.dumps(_plain(document), indent=1, ensure_ascii=False, allow_nan=False)
    write_atomic(path, text + "\n")


def load(path: str | PathLike[str]) -> Fit:
    """Open a model that `Fit.save` wrote, in this release or an earlier one."""
    try:
        with Path(path).open("rb") as file:
            document = json.loads(file.read(_LARGEST_FILE))
    except OSError as error:
        raise ModelFileError(f"Cannot open the model {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise ModelFileError(f"{path} is damaged, or is not a saved model: {error}") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ModelFileError(f"{path} is JSON, but not a model saved by fmab-jax.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ModelFileError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade fmab-jax."
        )
    try:
        whole_number("version", version)
        return _rebuilt(document)
    except KeyError as error:
        raise ModelFileError(f"{path} is damaged: the field {error} is missing.") from error
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise ModelFileError(f"{path} is damaged: {error}") from error


def _plain(value: Any) -> Any:
    """`value` in JSON's types, with null for NaN."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rebuilt(document: dict[str, Any]) -> Fit:
    params = checked(Params(*(document["params"][name] for name in Params._fields)))
    coding = Coding.from_json(document["coding"])
    if len(coding.item_names) != len(params.intercepts):
        raise ValueError("the items' names and their parameters differ in number.")

    def like_loadings(record: dict[str, Any], name: str, dtype: type) -> np.ndarray | None:
        array: Any = None if record[name] is None else np.array(record[name], dtype=dtype)
        if array is not None and array.shape != params.loadings.shape:
            raise ValueError(f"{name} is not shaped like the loadings.")
        return array

    prior, rotation, starts = document["prior"], document["rotation"], document["starts"]
    if rotation is not None:
        rotation = Rotation(
            choice("rotation", rotation["method"], METHODS),
            _typed(rotation, "oblique", bool),
            like_loadings(rotation, "target", float),
        )
    n = _number(document["n"])
    if not 0 <= n < math.inf:
        raise ValueError("n must be a number of people.")
    return Fit(
        params=params,
        coding=coding,
        covariance=choice("covariance", document["covariance"], COVARIANCES),
        link=choice("link", document["link"], LINKS),
        free_loadings=like_loadings(document, "free_loadings", bool),
        prior=None if prior is None else Prior(**prior),
        rotation=rotation,
        log_likelihood=_number(document["log_likelihood"]),
        quadrature_error=_number(document["quadrature_error"]),
        n=n,
        weight_type=choice("weight_type", document["weight_type"], ("none", "count", "survey")),
        converged=_typed(document, "converged", bool),
        starts=Starts(
            _typed(starts, "tried", int),
            tuple(map(_number, _typed(starts, "log_likelihoods", list))),
            _typed(starts, "at_best", int),
        ),
        computation=_computation(document["computation"], params.loadings.shape[1]),
        warnings=tuple(map(str, _typed(document, "warnings", list))),
        notes=tuple(map(str, _typed(document, "notes", list))),
    )


def _computation(record: dict[str, Any], factors: int) -> Computation:
    points = None if record["points"] is None else check_points(record["points"], factors)
    nodes, scoring_nodes = (
        whole_number(name, record[name], most=limits.MAX_NODES)
        for name in ("nodes", "scoring_nodes")
    )
    if scoring_nodes & (scoring_nodes - 1):
        raise ValueError("scoring_nodes must be a power of two.")
    return Computation(
        _typed(record, "seed", int),
        _typed(record, "method", str),
        choice("precision", record["precision"], ("auto", "double", "single")),
        points,
        nodes,
        scoring_nodes,
        _number(record["gradient"]),
    )


def _typed(record: dict[str, Any], name: str, kind: type) -> Any:
    if not isinstance(record[name], kind):
        raise TypeError(f"{name} must be of type {kind.__name__}; it is {record[name]!r}.")
    return record[name]


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)
