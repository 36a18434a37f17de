"""Small simulated members of the family, on which every analysis is tried.

Compiling is what a test costs, and it depends on a model's shape. Tests therefore share these.
"""

from functools import cache

import numpy as np
import pandas as pd

import fmab_jax as fmab
from tests.fits import quiet_fit

N = 1200
_STEPS = np.array([-1.5, 0.0, 1.4])
_TWO = {
    "weights": np.array([0.4, 0.6]),
    "means": np.array([[-1.05], [0.7]]),
    "covariances": np.array([[[0.2125]], [[0.3]]]),
}
_SIX = np.array([[1.6, 2.2, 1.8, 2.4, 2.0, 1.7]]).T
_SIMPLE = np.kron(np.eye(2), np.array([[0.9], [0.7], [0.8]]))


def _ordinal():
    """FMM-2 with five ratings of four points, beside a yes/no item."""
    thresholds = np.linspace(-0.6, 0.6, 6)[:, None] + _STEPS
    thresholds[5] = np.nan
    params = fmab.Params(np.eye(6)[5] * 0.4, _SIX, **_TWO, thresholds=thresholds)
    return params, {"components": 2}


def _varying():
    """FMM-3 with yes/no items."""
    intercepts = np.array([[1.5, -1.5], [-1.2, 1.3]]).repeat(4, axis=1) + np.linspace(-0.4, 0.4, 8)
    mixture = np.array([0.4, 0.6]), np.zeros((2, 1)), np.ones((2, 1, 1))
    params = fmab.Params(intercepts, np.linspace(0.9, 1.4, 8)[:, None], *mixture)
    return params, {"components": 2, "varying": "intercepts"}


def _classes():
    """Latent classes with one item of each type, and membership that depends on covariates."""
    gap = [np.nan] * 2
    thresholds = np.array([gap, [-0.5, 1.0], [-0.3, 0.6], gap, gap, gap, gap])
    params = fmab.Params(
        np.array([[-1.2, 0, 0, -0.8, -0.5, 48.0, 0.0], [1.0, 0, 0, 0.9, 0.2, 58.0, 1.1]]),
        np.zeros((7, 0)),
        np.array([0.45, 0.55]),
        np.zeros((2, 0)),
        np.zeros((2, 0, 0)),
        thresholds=np.array([thresholds + 0.8, thresholds - 0.9]),
        residual_variances=np.array([*[np.nan] * 5, 49.0, np.nan]),
        membership_effects=np.array([[0, 0], [0.04, -0.7]]),
        covariate_means=np.array([45, 0.5]),
        item_types=["binary", "ordinal", "partial_credit", ("nominal", 3), "continuous", "count"],
    )
    return params, {"factors": 0, "components": 2, "membership_on": ["age", "sex"]}


def _groups():
    """Continuous items on two named factors, in known groups with their own residual variances."""
    params = fmab.Params(
        np.arange(6.0),
        _SIMPLE,
        np.array([0.5, 0.5]),
        np.array([[-0.3, 0.1], [0.3, -0.1]]),
        np.array([[[1.0, 0.4], [0.4, 0.9]], [[0.82, 0.3], [0.3, 1.08]]]),
        residual_variances=np.array([[0.3] * 6, [0.5] * 6]),
    )
    factors = {"mood": ["q1", "q2", "q3"], "sleep": ["q4", "q5", "q6"]}
    return params, {"factors": factors, "known_groups": "region", "varying": "residual_variances"}


def _regression():
    """Ratings on one factor that depends on covariates, with a direct effect on one item."""
    direct = np.zeros((6, 2))
    direct[2, 1] = 0.8
    params = fmab.Params(
        np.zeros(6),
        _SIX,
        np.ones(1),
        np.zeros((1, 1)),
        np.ones((1, 1, 1)),
        thresholds=np.linspace(-0.6, 0.6, 6)[:, None] + _STEPS,
        factor_effects=np.array([[-0.02, 0.4]]),
        item_effects=direct,
        covariate_means=np.array([45, 0.5]),
    )
    return params, {"factors_on": ["age", "sex"], "items_on": {"q3": ["sex"]}}


_MEMBERS = {
    "ordinal": _ordinal,
    "varying": _varying,
    "classes": _classes,
    "groups": _groups,
    "regression": _regression,
}
MEMBERS = tuple(_MEMBERS)


def truth(name):
    """The `Params` behind a member's data."""
    return _MEMBERS[name]()[0]


def options(name):
    """The options of `fit` that describe the member."""
    return _MEMBERS[name]()[1]


@cache
def frame(name, n=N, seed=0):
    """Answers q1, q2, ... with a few gaps, and background columns.

    `region` is the true component's label, blank for a tenth. The weights and the design are
    unrelated to the answers.
    """
    params, rng = truth(name), np.random.default_rng(seed)
    x = np.column_stack([rng.integers(18, 73, n), rng.integers(2, size=n)])
    covariates = None if params.covariate_means is None else x
    people = fmab.simulate(params, n, seed=seed + 1, covariates=covariates)
    answers = np.where(rng.random(people.responses.shape) < 0.02, np.nan, people.responses)
    table = pd.DataFrame(answers, columns=[f"q{j + 1}" for j in range(answers.shape[1])])
    region = pd.Series(np.array(["north", "south"])[people.components]).mask(rng.random(n) < 0.1)
    return table.assign(
        age=x[:, 0],
        sex=np.array(["female", "male"])[x[:, 1]],
        region=region,
        w=rng.uniform(0.3, 2.5, n),
        stratum=np.arange(n) % 10,
        psu=np.arange(n) // 10 % 4,
    )


@cache
def data(name, survey=False, n=N, seed=0):
    """`frame`, read; with `survey`, under its weights and design."""
    types = {f"q{j + 1}": kind for j, kind in enumerate(truth(name).item_types)}
    design = {"weights": "w", "cluster": "psu", "strata": "stratum"} if survey else {}
    table = frame(name, n, seed)
    table = table if survey else table.drop(columns="w")
    return fmab.read(table, items=list(types), item_types=types, **design)


@cache
def fitted(name, survey=False):
    """The member's fit, with the default prior."""
    return quiet_fit(data(name, survey), **options(name))
