"""The user's choice of model: what it means, and what is refused by name."""

import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.estimation.planning import make_plan, table_for
from fmab_jax.specification.model_options import options_of, structure_for
from fmab_jax.specification.request import Specification
from tests import family

_RNG = np.random.default_rng(0)
ITEMS = [f"q{j}" for j in range(1, 7)]
FRAME = pd.DataFrame(_RNG.integers(3, size=(200, 6)), columns=ITEMS).assign(
    age=_RNG.integers(18, 80, 200),
    region=_RNG.choice(["north", "south", "west"], 200),
    town=[f"town {i % 21}" for i in range(200)],
    country="Malta",
    months=lambda frame: 12 * frame.age,
)
TWO = {"a": ITEMS[:3], "b": ITEMS[3:]}


def read(item_types="ordinal"):
    return fmab.read(FRAME, items=ITEMS, item_types=item_types)


def planned(data, factors=1, known_groups=None, **options):
    effects = {name: value for name, value in options.items() if name.endswith("_on")}
    table = table_for(data, Specification(factors=factors, known_groups=known_groups, **effects))
    return make_plan(table, factors=factors, **options).structure, table


@pytest.mark.parametrize(
    "options, message",
    [
        ({"covariance": "diagonal"}, "covariance must be"),
        ({"factors": {}}, "factors must be"),
        ({"factors": ITEMS}, "factors must be"),
        ({"factors": {"a": ITEMS[:3], "b": ["q4", "q5", "q9"]}}, "'q9', which is not an item"),
        ({"factors": {"a": ITEMS[:4]}}, "No factor has the item.*q5.*q6"),
        ({"factors": {"a": ITEMS, "b": []}}, r"factor\(s\) b "),
        ({"factors": {1: ITEMS[:3], "1": ITEMS[3:]}}, "a name of its own"),
        ({"factors": {" ": ITEMS}}, "a name of its own"),
        ({"factors": TWO, "free_loadings": np.ones((6, 2))}, "not both"),
        ({"free_loadings": [["yes"]] * 6}, "a table of 0 and 1"),
        ({"factors": 0, "free_loadings": np.ones((6, 1))}, "free_loadings needs factors"),
        ({"factors": 0, "equal_loadings": True}, "equal_loadings needs factors"),
        ({"factors": 0, "factors_on": "age"}, "factors_on needs factors"),
        ({"equal_loadings": True, "factors": 2}, "cannot be told apart"),
        ({"equal_loadings": "yes"}, "True or False"),
        ({"equal_loadings": True, "types": "nominal"}, "does not apply to nominal"),
        ({"equal_loadings": True, "types": "continuous"}, "does not apply to continuous"),
        ({"link": "probit", "types": "count"}, "does not apply to count"),
        ({"membership_on": "age"}, "at least 2 components"),
        ({"known_groups": "region", "components": 2}, "3 values of 'region'"),
        ({"known_groups": "town"}, "town.* 21"),
        ({"known_groups": "country"}, "country"),
        ({"known_groups": "planet"}, "planet"),
        ({"known_groups": ["region", "town"]}, "known_groups"),
        ({"known_groups": "region", "membership_on": "region"}, "cannot predict them"),
        ({"known_groups": "region", "factors_on": "region"}, "does not vary within the known"),
        (
            {"known_groups": "region", "varying": "intercepts", "items_on": {"q1": "region"}},
            "follows from the others or the groups",
        ),
        ({"components": 2, "varying": "thresholds"}, "varying must be"),
        ({"components": 2, "varying": True}, "varying must be"),
        ({"components": 2, "varying": {"slopes": "q1"}}, "varying must be"),
        ({"components": 2, "varying": {"intercepts": "q9"}}, "'q9', which is not an item"),
        ({"components": 2, "varying": "residual_variances"}, "only to continuous"),
        ({"components": 2, "factors": 0, "varying": "loadings"}, "only to factors"),
        ({"components": 2, "factors": 0, "varying": {"intercepts": []}}, "nothing that varies"),
        ({"components": 2, "covariance": "zero", "varying": "intercepts"}, "use factors=0"),
        ({"factors_on": "height"}, "height"),
        ({"factors_on": "q1"}, "q1"),
        ({"factors_on": "country"}, "country"),
        ({"factors_on": ["age", "months"]}, "months"),
        ({"items_on": ["age"]}, "items_on must be a dict"),
        ({"items_on": {"q9": "age"}}, "'q9', which is not an item"),
        (
            {"factors": TWO, "factors_on": "age", "items_on": dict.fromkeys(ITEMS[3:], "age")},
            "'age' has a direct effect on every item of b",
        ),
        ({"method": "newton"}, "method must be"),
        ({"method": "gem", "factors": 0, "components": 2}, "gem.*factors=0"),
        ({"method": "gem", "components": 2, "varying": "intercepts"}, "gem.*that vary"),
        ({"method": "gem", "factors_on": "age"}, "gem.*covariates"),
        ({"method": "gem", "types": "continuous"}, "gem.*continuous items"),
        ({"precision": "half"}, "precision must be"),
    ],
)
def test_refusals_name_the_cause(options, message):
    options = dict(options)
    data = read(options.pop("types", "ordinal"))
    with pytest.raises((fmab.ModelError, fmab.DataError), match=message):
        fmab.fit(data, **options)


def test_a_covariate_that_the_table_lacks_is_named():
    with pytest.raises(fmab.ModelError, match=r"no covariate .*age"):
        make_plan(read(), factors=1, factors_on="age")


@pytest.mark.parametrize("name", family.MEMBERS)
def test_the_options_of_a_structure_give_it_back(name):
    structure, table = planned(family.data(name), **family.options(name))
    sizes = {"factors": structure.factors, "components": structure.components}
    options = Specification(**sizes, **options_of(structure, table.coding))
    assert structure_for(table.coding, options) == structure


@pytest.mark.parametrize("collection", [list, tuple, set, np.array, pd.Index, pd.Series])
def test_names_may_come_in_any_collection(collection):
    def structure(of):
        return planned(
            read(),
            factors={name: of(items) for name, items in TWO.items()},
            components=2,
            varying={"intercepts": of(["q1", "q4"])},
            membership_on=of(["age"]),
            items_on={"q2": of(["age"])},
        )[0]

    assert structure(collection) == structure(list)
    assert structure(list).varying.intercepts == (0, 3)


def test_named_factors_choose_the_items_of_a_frame_and_covariates_stay_out():
    structure, table = planned(FRAME, {"a": ITEMS[:4]}, factors_on=["q6", "region"])
    assert table.item_names == tuple(ITEMS[:4]) and structure.factors_on == (0, 1, 2)
    assert planned(FRAME[ITEMS], factors_on="q6")[1].item_names == tuple(ITEMS[:5])


def test_an_item_that_does_not_vary_leaves_the_named_factors():
    data = fmab.read(FRAME.assign(q6=1), items=ITEMS, item_types="ordinal")
    with pytest.warns(fmab.FmabWarning, match="Left out"):
        structure, _ = planned(data, TWO, components=2, varying={"intercepts": ["q1", "q6"]})
    assert (len(structure.mask), structure.varying.intercepts) == (5, (0,))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"known_groups": "region", "varying": "intercepts"}, "group 'west' answered 'q2'"),
        ({"items_on": {"q2": ["age", "region"]}}, "answered 'q2', a covariate of .*region: west"),
    ],
)
def test_an_item_that_a_group_was_not_asked_cannot_differ_there(options, message):
    data = fmab.read(FRAME.assign(q2=FRAME.q2.mask(FRAME.region == "west")), items=ITEMS)
    with pytest.raises(fmab.ModelError, match=message):
        planned(data, **options)
    assert planned(data, known_groups="region", varying={"intercepts": "q1"})[0].components == 3
