"""The ArviZ object: building it on either version of ArviZ, saving it, and reading it back.

All that later functions need is in its groups, so they work on a result read from netCDF too.
"""

import json
import tempfile
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fmab_jax import __version__
from fmab_jax.bayes.arviz_import import import_arviz
from fmab_jax.bayes.nuts import Statistics
from fmab_jax.data import Coding, Data, write_atomic
from fmab_jax.data.coding.response_patterns import total_weights
from fmab_jax.data.survey.design import Design
from fmab_jax.errors import FmabError, ModelError
from fmab_jax.estimation.plan import Plan
from fmab_jax.model.items import TYPES
from fmab_jax.model.params import AXES, MAY_VARY, Params
from fmab_jax.model.table.parameter_table import ParameterTable
from fmab_jax.results.defined_parameters import named_values
from fmab_jax.specification import axis_names as labels
from fmab_jax.specification.model_options import options_of
from fmab_jax.specification.rows import Row
from fmab_jax.specification.to_rows import at_zero

DRAW = ("chain", "draw")
_NO_ERROR = 1e-30
# What describes the model beyond its link and covariances, in the attribute "model".
_DESCRIBED = ("varying", "equal_loadings", "membership_on", "factors_on", "items_on")


def evenly_spaced(length: int, most: int) -> np.ndarray:
    """At most `most` positions below `length`, evenly spaced."""
    count = min(length, most)
    return np.arange(count) * length // count


def dataset(variables: dict[str, tuple], coords: dict[str, Any] | None = None) -> Any:
    """An xarray Dataset in which dimensions without labels are numbered."""
    import xarray as xr

    made = xr.Dataset(variables, coords, {"created_by": f"fmab-jax {__version__}"})
    return made.assign_coords({d: np.arange(n) for d, n in made.sizes.items() if d not in made})


def params_group(models: Sequence[Params], chains: int, coding: Coding, plan: Plan) -> Any:
    """Reported models in standard units, one chain after another, as draws in the user's units.

    What the model fixes is exactly constant, and an array without entries is left out.
    """
    structure, first = plan.structure, models[0]
    fields = {}
    for name in first._asdict():
        field = np.array([getattr(model, name) for model in models])
        for value in (0.0, 1.0):
            field = np.where((np.abs(field - value) < 1e-9).all(0), value, field)
        fields[name] = field.reshape(chains, len(models) // chains, *field.shape[1:])
    fields = plan.units.restored(first._replace(**fields))._asdict()
    centres = fields.pop("covariate_means", np.zeros(0))
    variables = {
        name: ((*DRAW, *_dimensions(name, first._varies(name))), field)
        for name, field in fields.items()
        if field.size
    }
    coords = {
        "item": labels.row_names(coding),
        "factor": plan.factor_names,
        "other_factor": plan.factor_names,
        "component": labels.component_labels(coding, structure.components),
        "covariate": labels.covariate_names(coding),
    }
    if structure.pairs:
        coords["other_item"] = coords["item"]
    named: dict[str, Any] = {name: list(values) for name, values in coords.items() if values}
    above = _categories_above(coding, plan)
    if "thresholds" in fields:
        named["threshold"] = _threshold_names(above, fields["thresholds"].shape[-1])
    group, options = dataset(variables, named), options_of(structure, coding)
    group.attrs |= {
        "link": structure.link,
        "covariance": structure.covariance,
        "within": structure.within,
        "quadrature_points": plan.points or 0,
        "model": json.dumps({name: options[name] for name in _DESCRIBED}),
        "items": json.dumps([(item.name, item.steps) for item in structure.items]),
        "covariate_means": json.dumps(centres.tolist()),
        # Not a coordinate: ArviZ 1 cannot summarise a variable that has one of two dimensions.
        "categories": json.dumps(dict(zip(coords["item"], above, strict=True))),
    }
    return group


def with_definitions(group: Any, table: ParameterTable) -> Any:
    """`group` with the variable `defined`: what the table defines with ":=", at each draw."""
    shape = group.sizes["chain"], group.sizes["draw"]
    places = {label: place for place, label in enumerate(table.labels) if label}
    names, equations = [name for name, _ in table.definitions], [Row(*x) for x in table.equations]

    def values(model: Params) -> list[float]:
        column = at_zero(table, model).raveled()
        rows = [Row("", "", value=column[place], label=label) for label, place in places.items()]
        return [*map(named_values([*rows, *equations]).__getitem__, names)]

    defined = np.reshape([values(x) for x in models_of(group, np.prod(shape))], (*shape, -1))
    return group.assign(defined=((*DRAW, "definition"), defined)).assign_coords(definition=names)


def _dimensions(name: str, varies: bool) -> tuple[str, ...]:
    axes = ["item" if axis == "row" else axis for axis in AXES[name]]
    if len(set(axes)) < len(axes):
        axes[-1] = f"other_{axes[-1]}"
    return ("component", *axes) if varies else tuple(axes)


def _categories_above(coding: Coding, plan: Plan) -> list[tuple[str, ...]]:
    """For each row of the loadings, the category above each of its thresholds."""
    return [
        coding.items[j].labels[1:] if plan.structure.items[j].field == "thresholds" else ()
        for j in plan.structure.row_items
    ]


def _threshold_names(above: Sequence[tuple[str, ...]], most: int) -> Any:
    """The categories `above` the thresholds if all items have the same, or else numbers."""
    names, *others = set(filter(None, above))
    alike = not others and len(set(names)) == most
    return list(names) if alike else np.arange(1, most + 1)


def categories_of(group: Any) -> dict[str, list[str]]:
    """For each item of a group of draws, the category above each of its thresholds."""
    if "category" in group.coords:  # where results of the second version have them
        return dict(
            zip(*(group[name].values.tolist() for name in ("item", "category")), strict=True)
        )
    return json.loads(group.attrs.get("categories", "{}"))


def statistics_group(statistics: Statistics) -> Any:
    """The sampler's statistics, with the types and the tree depth that ArviZ expects."""
    steps = statistics.n_steps.astype(int)
    fields = statistics._asdict() | {
        "n_steps": steps,
        "tree_depth": np.log2(steps).astype(int) + 1,
        "diverging": statistics.diverging.astype(bool),
    }
    return dataset({name: (DRAW, field) for name, field in fields.items()})


def data_group(table: Data) -> Any:
    """The people, as patterns and each row's pattern, and how they were coded."""
    coords: dict[str, Any] = {"item": list(table.item_names)}
    if table.index is not None:
        index = np.asarray(table.index)
        coords["row"] = index if index.dtype.kind in "iuf" else [str(x) for x in index]
    if table.covariates is not None:
        coords["covariate"] = list(labels.covariate_names(table.coding))
    clusters, strata = table.design or (None, None)
    variables = {
        "patterns": (("pattern", "item"), table.patterns),
        "row_pattern": (("row",), table.row_pattern),
        "row_weights": (("row",), table.row_weights),
        "covariates": (("pattern", "covariate"), table.covariates),
        "groups": (("pattern",), table.groups),
        "clusters": (("row",), clusters),
        "strata": (("cluster",), strata),
    }
    group = dataset({name: x for name, x in variables.items() if x[1] is not None}, coords)
    group.attrs |= {"coding": json.dumps(table.coding.to_json()), "weight_type": table.weight_type}
    if table.index is not None:
        group.attrs["row_name"] = "" if table.index.name is None else str(table.index.name)
    return group


def as_arviz(groups: dict[str, Any]) -> Any:
    """The groups in the container that the installed ArviZ works with."""
    import xarray as xr

    az = import_arviz()
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def group_of(result: Any, name: str) -> Any:
    """One group of a result of `sample`, as a Dataset."""
    if "coding" not in getattr(getattr(result, "constant_data", None), "attrs", ()):
        raise ModelError(f"Expected the result of `sample`; got {type(result).__name__}.")
    group = getattr(result, name, None)
    if group is None and name == "prior":
        raise ModelError(
            "This result holds no prior draws, because too few of them met the table's "
            "constraints. Use group='posterior', or fix and tie fewer rows."
        )
    if group is None:
        raise ModelError(f"This result holds no {name} draws. Call `sample` with draws above 0.")
    return group.to_dataset() if hasattr(group, "to_dataset") else group


def models_of(group: Any, most: int) -> list[Params]:
    """At most `most` of a group's draws, evenly spaced over all chains."""
    varying = [name for name in MAY_VARY if name in group and "component" in group[name].dims]
    fields = {
        name: group[name].transpose(*DRAW, *_dimensions(name, name in varying)).to_numpy()
        for name in AXES
        if name in group
    }
    if "residual_variances" in fields:  # the computations take logs, even of an item without error
        fields["residual_variances"] = np.maximum(fields["residual_variances"], _NO_ERROR)
    chains, draws, k = fields["weights"].shape
    fixed: dict[str, Any] = {"varying": varying, "within": int(group.attrs.get("within", 1))}
    if "loadings" not in fields:
        shapes = (group.sizes["item"], 0), (k, 0), (k, 0, 0)
        fixed |= zip(("loadings", "means", "covariances"), map(np.zeros, shapes), strict=True)
    # Results of the first version, which knew only yes/no items, have neither attribute.
    if items := json.loads(group.attrs.get("items", "[]")):
        fixed["item_types"] = tuple(TYPES[name](tuple(steps)) for name, steps in items)
    if centres := json.loads(group.attrs.get("covariate_means", "[]")):
        fixed["covariate_means"] = np.array(centres)
    return [
        Params(**{name: field[divmod(i, draws)] for name, field in fields.items()}, **fixed)
        for i in evenly_spaced(chains * draws, most)
    ]


def table_of(result: Any) -> Data:
    """The data that `result` was sampled on."""
    import pandas as pd

    group = group_of(result, "constant_data")
    coding = Coding.from_json(json.loads(group.attrs["coding"]))
    arrays = {name: variable.to_numpy() for name, variable in group.items()}
    patterns, rows, weights = (arrays[name] for name in ("patterns", "row_pattern", "row_weights"))
    index = None
    if "row_name" in group.attrs:
        index = pd.Index(group["row"].to_numpy(), name=group.attrs["row_name"] or None)
    return Data(
        coding.item_names,
        patterns,
        rows,
        weights,
        total_weights(rows, weights, len(patterns)),
        group.attrs["weight_type"],
        coding,
        index=index,
        design=Design(arrays["clusters"], arrays["strata"]) if "clusters" in arrays else None,
        covariates=arrays.get("covariates"),
        groups=arrays.get("groups"),
    )


def write_netcdf(result: Any, path: str | PathLike[str]) -> None:
    """Write `result` atomically, as a file that `az.from_netcdf` reads."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "result.nc"
        try:
            result.to_netcdf(str(draft), engine="h5netcdf")
        except ImportError as error:
            raise FmabError("Writing netCDF needs h5netcdf and h5py. Install both.") from error
        except OSError as error:
            raise FmabError(f"Cannot write a draft of {path} in {folder}: {error}.") from error
        write_atomic(path, draft.read_bytes())
