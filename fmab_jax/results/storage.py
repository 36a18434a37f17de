"""Saved models: versioned JSON. docs/saved-format.md describes the file."""

import json
import math
from dataclasses import asdict, fields
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fmab_jax import limits
from fmab_jax.data import Coding, write_atomic
from fmab_jax.errors import ModelFileError
from fmab_jax.integration.quadrature import check_points
from fmab_jax.integration.schemes import SCHEMES
from fmab_jax.model.batches import row_items
from fmab_jax.model.inputs import checked_params
from fmab_jax.model.params import AXES, Params
from fmab_jax.model.prior import Prior
from fmab_jax.model.rotation import METHODS, Rotation
from fmab_jax.options import choice, whole_number
from fmab_jax.results.record import Computation, Record, Starts, Survey, structure_of
from fmab_jax.specification.axis_names import covariate_names, items_of, names_of_factors
from fmab_jax.specification.request import Specification

FORMAT = "fmab-jax model"
VERSION = 3
_LARGEST_FILE = 2**26
_UNSAVED = ("data", "_table")
_LISTS = ("factor_names", "membership_on", "factors_on", "warnings", "notes")
AnyRecord = TypeVar("AnyRecord", bound=Record)


def save(fit: Record, path: str | PathLike[str]) -> None:
    """Write `fit` to `path`. Floats keep every digit, so the loaded model scores the same."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        **{
            field.name: getattr(fit, field.name)
            for field in fields(fit)
            if field.name not in _UNSAVED
        },
        "coding": fit.coding.to_json(),
        "prior": fit.prior and asdict(fit.prior),
        "parameter_table": fit._table and fit._rows(),
    }
    if not fit.mean_probabilities:
        del document["mean_probabilities"], document["entropy"]
    text = json.dumps(_plain(document), indent=1, ensure_ascii=False, allow_nan=False)
    write_atomic(path, text + "\n")


def opened(kind: type[AnyRecord], path: str | PathLike[str]) -> AnyRecord:
    """The record that `save` wrote, in this release or an earlier one."""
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
        for migration in (_from_version_1, _from_version_2)[whole_number("version", version) - 1 :]:
            document = migration(document)
        record = kind(**_rebuilt(document))
        _check_shapes(record)
        _check_constraints(record)
        return record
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


def _from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """Version 1 knew yes/no items whose parameters all components share, and no covariates."""
    lists = "factor_names", "membership_on", "factors_on", "mean_shares"
    empty: dict[str, Any] = {name: [] for name in lists}
    added = {"varying": {}, "items_on": {}, "equal_loadings": False, "survey": None}
    computation = document["computation"] | {"moving": False, "scheme": "shared"}
    return document | empty | added | {"computation": computation}


def _from_version_2(document: dict[str, Any]) -> dict[str, Any]:
    """Version 2 knew only the models that options describe, and did not count people assigned."""
    return document | {"parameter_table": None, "assigned": []}


def _rebuilt(document: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Record`."""
    coding, arrays = Coding.from_json(document["coding"]), document["params"]
    if len(row_items(items_of(coding))) != np.shape(arrays["intercepts"])[-1]:
        raise ValueError("the items' names and their parameters differ in number.")
    arrays = {
        name: np.array(arrays[name], float) for name in AXES if name in (*arrays, *Params._fields)
    }
    if not arrays["covariances"].size:  # JSON forgets the shape of what is empty
        arrays["covariances"] = np.zeros((len(arrays["weights"]), 0, 0))
    within = len(arrays["weights"]) // len(coding.groups.levels) if coding.groups else 1
    params = checked_params(
        Params(**arrays, item_types=items_of(coding), within=within), saved=True
    )
    rows, q = params.loadings.shape[-2:]

    def like_loadings(
        record: dict[str, Any], name: str, dtype: type, rows: int
    ) -> np.ndarray | None:
        array: Any = None if record[name] is None else np.array(record[name], dtype=dtype)
        if array is not None and array.shape != (rows, q):
            raise ValueError(f"{name} is not shaped like the loadings.")
        return array

    prior, rotation, starts = document["prior"], document["rotation"], document["starts"]
    if rotation is not None:
        rotation = Rotation(
            choice("rotation", rotation["method"], METHODS),
            _typed(rotation, "oblique", bool),
            like_loadings(rotation, "target", float, rows),
        )
    n = _number(document["n"])
    if not 0 <= n < math.inf:
        raise ValueError("n must be a number of people.")
    if (survey := document["survey"]) is not None:
        words = _typed(survey, "design", str), _typed(survey, "lonely_strata", int)
        survey = Survey(*words, _number(survey["scaling_correction"]))
    table = None
    if document["parameter_table"] is not None:
        table, _ = Specification(model=_typed(document, "parameter_table", list)).table(coding)
    return {
        "_table": table,
        "params": params,
        "coding": coding,
        "covariance": document["covariance"],
        "link": document["link"],
        "free_loadings": like_loadings(document, "free_loadings", bool, len(coding.items)),
        "equal_loadings": _typed(document, "equal_loadings", bool),
        "prior": None if prior is None else Prior(**prior),
        "rotation": rotation,
        "log_likelihood": _number(document["log_likelihood"]),
        "quadrature_error": _number(document["quadrature_error"]),
        "n": n,
        "weight_type": choice("weight_type", document["weight_type"], ("none", "count", "survey")),
        "survey": survey,
        "mean_shares": tuple(map(float, _typed(document, "mean_shares", list))),
        "assigned": tuple(map(float, _typed(document, "assigned", list))),
        "mean_probabilities": tuple(
            tuple(map(float, row)) for row in document.get("mean_probabilities", ())
        ),
        "entropy": _number(document.get("entropy")),
        "converged": _typed(document, "converged", bool),
        "starts": Starts(
            _typed(starts, "tried", int),
            tuple(map(_number, _typed(starts, "log_likelihoods", list))),
            _typed(starts, "at_best", int),
        ),
        "computation": _computation(document["computation"], q),
        **{name: _words(document, name) for name in _LISTS},
        **{
            name: {key: _words(document[name], key) for key in _typed(document, name, dict)}
            for name in ("varying", "items_on")
        },
    }


def _check_shapes(record: Record) -> None:
    """Refuse arrays that are not those of the model that the other fields describe."""
    structure, params = structure_of(record), record.params
    wanted = structure.coordinates.params(structure.coordinates.generic())._asdict()
    if structure.covariates:
        wanted["covariate_means"] = covariate_names(record.coding)
    for name in AXES:
        if np.shape(getattr(params, name)) != np.shape(wanted.get(name, 0)):
            raise ValueError(f"{name} is not shaped as the model's description says.")
    if len(names_of_factors(dict.fromkeys(record.factor_names))) != record.factors:
        raise ValueError("the factors need one name each.")
    if len(record.assigned) not in (0, record.components):
        raise ValueError("the components need one count of people each.")
    if np.shape(record.mean_probabilities) not in ((0,), (len(record.assigned),) * 2):
        raise ValueError("the components need one row of mean probabilities each.")
    if len({*record.component_labels}) != record.components:
        raise ValueError("the components need one name each.")
    if len(record.shares) != record.components or record.shares.min() < 0:
        raise ValueError("the components need one share each, of 0 or more.")


def _check_constraints(record: Record) -> None:
    """Refuse values that differ where the description shares them, or are not 0 where it says."""
    structure = structure_of(record)
    entries = structure.entries_of(record.params)
    gaps = structure.positions.of(structure.departures(entries))
    for name, values, gap in zip(entries._fields, entries, gaps, strict=True):
        # Given or rotated parameters need not have the means and variances of a fit.
        exempt = name in ("means", "covariances") and (record.rotation or not structure.constrained)
        if not exempt and not np.allclose(values - gap, values):
            raise ValueError("its parameters break the constraints of the model's description.")
    if structure.covariance == "zero" and record.params.covariances.any():
        raise ValueError("covariance is 'zero', but the covariances are not.")


def _words(record: dict[str, Any], name: str) -> tuple[str, ...]:
    return tuple(map(str, _typed(record, name, list)))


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
        _typed(record, "moving", bool),
        choice("scheme", record["scheme"], SCHEMES),
    )


def _typed(record: dict[str, Any], name: str, kind: type) -> Any:
    if not isinstance(record[name], kind):
        raise TypeError(f"{name} must be of type {kind.__name__}; it is {record[name]!r}.")
    return record[name]


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)
