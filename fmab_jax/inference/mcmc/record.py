"""The ArviZ object: building it on either version of ArviZ, and reading it back.

All that later functions need is in its groups, so they work on a result read from netCDF too.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from fmab_jax import __version__
from fmab_jax.core.params import Params
from fmab_jax.data import Coding, Data
from fmab_jax.data.patterns import total_weights
from fmab_jax.display import factor_names
from fmab_jax.errors import ModelError
from fmab_jax.estimation.search import Plan
from fmab_jax.inference.mcmc.nuts import Statistics

DRAW = ("chain", "draw")
_DIMENSIONS = Params(
    ("item",),
    ("item", "factor"),
    ("component",),
    ("component", "factor"),
    ("component", "factor", "other_factor"),
)


def spread(length: int, most: int) -> np.ndarray:
    """At most `most` positions below `length`, evenly spaced."""
    count = min(length, most)
    return np.arange(count) * length // count


def stacked(models: Sequence[Params], chains: int) -> Params:
    """Models, one chain after another, as fields shaped (chains, draws, ...)."""
    fields = map(np.array, zip(*models, strict=True))
    return Params(*(field.reshape(chains, -1, *field.shape[1:]) for field in fields))


def dataset(variables: dict[str, tuple], coords: dict[str, Any] | None = None) -> Any:
    """An xarray Dataset in which dimensions without labels are numbered."""
    import xarray as xr

    made = xr.Dataset(variables, coords, {"created_by": f"fmab-jax {__version__}"})
    return made.assign_coords({d: np.arange(n) for d, n in made.sizes.items() if d not in made})


def params_group(params: Params, table: Data, plan: Plan) -> Any:
    """Draws with named coordinates, and with what the model fixes exactly constant."""
    structure = plan.structure
    if structure.components == 1:
        identity = np.eye(structure.factors)
        free = (1 - identity) * structure.correlated
        params = params._replace(
            means=np.zeros_like(params.means), covariances=params.covariances * free + identity
        )
    names = factor_names(structure.factors)
    group = dataset(
        {
            name: ((*DRAW, *dimensions), field + 0.0)
            for name, dimensions, field in zip(Params._fields, _DIMENSIONS, params, strict=True)
        },
        {"item": list(table.item_names), "factor": names, "other_factor": names},
    )
    group.attrs |= {
        "link": structure.link,
        "covariance": structure.covariance,
        "quadrature_points": plan.points or 0,
    }
    return group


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
    """The answers, as patterns and each row's pattern, and how they were coded."""
    coords: dict[str, Any] = {"item": list(table.item_names)}
    if table.index is not None:
        labels = np.asarray(table.index)
        coords["row"] = labels if labels.dtype.kind in "iuf" else [str(x) for x in labels]
    variables = {
        "patterns": (("pattern", "item"), table.patterns),
        "row_pattern": (("row",), table.row_pattern),
        "row_weights": (("row",), table.row_weights),
    }
    group = dataset(variables, coords)
    group.attrs |= {"coding": json.dumps(table.coding.to_json()), "weight_type": table.weight_type}
    if table.index is not None:
        group.attrs["row_name"] = "" if table.index.name is None else str(table.index.name)
    return group


def as_arviz(groups: dict[str, Any]) -> Any:
    """The groups in the container that the installed ArviZ works with."""
    import arviz as az
    import xarray as xr

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def group_of(result: Any, name: str) -> Any:
    """One group of a result of `sample`, as a Dataset."""
    if "coding" not in getattr(getattr(result, "constant_data", None), "attrs", ()):
        raise ModelError(f"Expected the result of `sample`; got {type(result).__name__}.")
    group = getattr(result, name, None)
    if group is None:
        raise ModelError(f"This result holds no {name} draws. Call `sample` with draws above 0.")
    return group.to_dataset() if hasattr(group, "to_dataset") else group


def models_of(group: Any, most: int) -> list[Params]:
    """At most `most` of a group's draws, evenly spaced over all chains."""
    fields = [
        group[name].transpose(*DRAW, *dimensions).to_numpy()
        for name, dimensions in zip(Params._fields, _DIMENSIONS, strict=True)
    ]
    chains, draws = fields[0].shape[:2]
    return [Params(*(f[divmod(i, draws)] for f in fields)) for i in spread(chains * draws, most)]


def table_of(result: Any) -> Data:
    """The data that `result` was sampled on."""
    import pandas as pd

    group = group_of(result, "constant_data")
    coding = Coding.from_json(json.loads(group.attrs["coding"]))
    patterns, rows, weights = (
        group[name].to_numpy() for name in ("patterns", "row_pattern", "row_weights")
    )
    index = None
    if "row_name" in group.attrs:
        index = pd.Index(group["row"].to_numpy(), name=group.attrs["row_name"] or None)
    arrays = patterns, rows, weights, total_weights(rows, weights, len(patterns))
    return Data(coding.item_names, *arrays, group.attrs["weight_type"], coding, index=index)
