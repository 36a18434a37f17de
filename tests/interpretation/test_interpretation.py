"""Rotation, and the items' other scales."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import fmab_jax as fmab
from fmab_jax.model import normalisation
from fmab_jax.model.batches import batches
from fmab_jax.model.factored import factored
from fmab_jax.model.items import TYPES
from fmab_jax.model.mixture import moments
from fmab_jax.results.record import structure_of
from fmab_jax.uncertainty.information import warnings_about_errors
from tests import family
from tests.designs import PAPER, TWO_GROUPS, random_model, random_params, random_people
from tests.fits import reference_fit
from tests.grid import on_grid

OPEN = np.where(PAPER.loadings > 1, np.nan, 0)
ROTATIONS = [
    {"method": "varimax"},
    {"method": "oblimin"},
    {"method": "target", "target": PAPER.loadings[:, ::-1]},
    {"method": "target", "target": OPEN, "oblique": True},
]
MIXED = ["binary", ("ordinal", 4), ("partial_credit", 3), ("nominal", 3), "count", "continuous"]


def identified(params):
    model = fmab.Fit.from_params(params)
    return normalisation.identified(model.params, structure_of(model))


@pytest.fixture(scope="module")
def fit():
    return fmab.fit(fmab.simulate(PAPER, 20_000, seed=0).responses, factors=2, components=3)


@pytest.mark.parametrize("options", ROTATIONS)
def test_everything_turns_together(fit, options):
    turned, y = fmab.rotate(fit, **options), np.eye(10)
    np.testing.assert_allclose(turned.predict_proba(y), fit.predict_proba(y), atol=1e-12)
    np.testing.assert_allclose(turned.weighted_loadings, fit.weighted_loadings, atol=1e-10)
    np.testing.assert_allclose(
        turned.scores(y) @ turned.params.loadings.T,
        fit.scores(y) @ fit.params.loadings.T,
        atol=1e-9,
    )
    assert fmab.log_likelihood(turned.params, y) == pytest.approx(
        fmab.log_likelihood(fit.params, y), abs=1e-8
    )
    np.testing.assert_allclose(np.diag(moments(turned.params)[1]), 1)
    assert (turned.log_likelihood, turned.n_parameters) == (fit.log_likelihood, fit.n_parameters)


@pytest.mark.slow
def test_standard_errors_turn_too(fit):
    turned = fmab.rotate(fit, "oblimin")
    errors, boot = fmab.standard_errors(turned), fmab.bootstrap(turned, resamples=300)
    np.testing.assert_allclose(boot.standard_errors.loadings, errors.loadings, rtol=0.15)
    np.testing.assert_allclose(boot.standard_errors.means, errors.means, rtol=0.15)
    np.testing.assert_allclose(errors.intercepts, fmab.standard_errors(fit).intercepts, rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_varimax_beats_every_angle(seed):
    model = fmab.Fit.from_params(identified(random_params(seed, 9, 2, 2)))
    angles = np.linspace(0, np.pi / 2, 5000)
    turns = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]).T
    best = ((model.params.loadings @ turns) ** 2).var(1).sum(1).max()
    assert (fmab.rotate(model).params.loadings ** 2).var(0).sum() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("method", ["oblimin", "target"])
def test_oblique_rotation_finds_a_simple_structure(method):
    simple = np.repeat(np.eye(3), 3, axis=0) * np.linspace(3, 1, 9)[:, None]
    correlations = np.array([[1, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1]])
    truth = fmab.Params(np.zeros(9), simple, np.ones(1), np.zeros((1, 3)), correlations[None])
    target = np.where(simple > 0, np.nan, 0) if method == "target" else None
    found = fmab.rotate(
        fmab.Fit.from_params(identified(truth)), method, target=target, oblique=True
    )
    np.testing.assert_allclose(found.params.loadings, simple, atol=1e-6)
    np.testing.assert_allclose(found.params.covariances[0], correlations, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"effects": ["membership_effects", "factor_effects", "item_effects"]},
        {"varying": ["intercepts", "thresholds", "loadings", "residual_variances"]},
    ],
    ids=["effects", "varying"],
)
@pytest.mark.slow
def test_any_model_keeps_its_likelihood_and_memberships(options, tmp_path):
    params = identified(random_model(0, MIXED, 2, 2, **options))
    model, (y, known) = fmab.Fit.from_params(params), random_people(params, 0, 30)
    turned = fmab.rotate(model, "oblimin")
    assert not np.allclose(turned.params.loadings, params.loadings, atol=0.01)
    assert not turned.params.intercepts[..., 1:3].any()
    np.testing.assert_allclose(*(on_grid(x, y, **known)[0] for x in (turned.params, params)), 1e-6)
    people = pd.DataFrame(y, columns=model.item_names)
    if known["covariates"] is not None:
        people[["x1", "x2"]] = known["covariates"]
    turned.save(tmp_path / "turned.json")
    # So coarse a rule would show any turn of its nodes.
    coarse = model.computation._replace(points=3)
    before, after = (
        replace(x, computation=coarse).predict_proba(people)
        for x in (model, fmab.load(tmp_path / "turned.json"))
    )
    np.testing.assert_allclose(after, before, atol=1e-10)


@pytest.mark.parametrize("method", ["varimax", "oblimin"])
def test_rotation_ignores_the_units_of_continuous_items(method):
    params = random_model(1, [*MIXED, "continuous", "continuous"], 2, 2)
    units = np.array([*[1] * 6, 1e3, 0.01, 7])
    stretched = params._replace(
        intercepts=params.intercepts * units,
        loadings=params.loadings * units[:, None],
        residual_variances=params.residual_variances * units**2,
    )
    first, second = (fmab.rotate(fmab.Fit.from_params(x), method) for x in (params, stretched))
    np.testing.assert_allclose(
        second.params.loadings / units[:, None], first.params.loadings, atol=1e-7
    )


@pytest.mark.parametrize("method", ["oblimin", "target"])
def test_components_whose_loadings_all_vary_turn_by_themselves(method):
    sizes = np.array([[2, 2.2, 1.8, 1, 1.2, 0.9], [1, 0.8, 1.1, 1.9, 2.1, 2.4]])
    simple = np.repeat(np.eye(2), 3, axis=0) * sizes[..., None]
    correlations = np.array([[[1, 0.5], [0.5, 1]], [[1, -0.3], [-0.3, 1]]])
    truth = fmab.Params(
        np.outer([-1, 1], np.ones(6)), simple, np.array([0.6, 0.4]), np.zeros((2, 2)), correlations
    )
    target = np.where(simple[0] > 0, np.nan, 0) if method == "target" else None
    model = fmab.Fit.from_params(identified(truth))
    found = fmab.rotate(model, method, target=target, oblique=True)
    np.testing.assert_allclose(found.params.loadings, simple, atol=1e-6)
    np.testing.assert_allclose(found.params.covariances, correlations, atol=1e-6)


def test_components_that_share_some_loadings_turn_together():
    simple = np.tile(np.repeat(np.eye(2), 3, axis=0) * [2, 1], (2, 1, 1))
    simple[1, 0, 0] = 0.7
    mixture = np.ones(2) / 2, np.zeros((2, 2)), np.array([0.6, 1.4])[:, None, None] * np.eye(2)
    truth = fmab.Params(np.zeros(6), simple, *mixture)
    mixed = normalisation.transformed(truth, np.array([[0.8, 0.6], [-0.6, 0.8]]))
    model = replace(fmab.Fit.from_params(mixed), varying={"loadings": ("item1",)})
    np.testing.assert_allclose(fmab.rotate(model).params.loadings, simple, atol=1e-6)


def test_models_without_free_factors_are_refused():
    with pytest.raises(fmab.ModelError, match="factors=0"):
        fmab.rotate(family.fitted("classes"))
    with pytest.raises(fmab.ModelError, match="named factors"):
        fmab.rotate(family.fitted("groups"))


def test_an_unstable_triangle_is_pointed_out():
    params = identified(random_params(0, 9, 3, 1))
    params.loadings[1, 1] = 0.1
    model = replace(fmab.Fit.from_params(params), converged=True)
    errors = fmab.Params(*(np.full_like(field, 0.1) for field in params))
    (message,) = warnings_about_errors(model, errors)
    assert "item2" in message and "rotate" in message
    assert not list(warnings_about_errors(fmab.rotate(model), errors))


def test_item_parameters_mean_what_their_names_say():
    items = fmab.item_parameters(fmab.Fit.from_params(TWO_GROUPS))
    np.testing.assert_allclose(expit(items.intercept + items.slope_F1 * items.irt_difficulty), 0.5)
    np.testing.assert_array_equal(items.irt_discrimination, items.slope_F1)
    z = fmab.simulate(TWO_GROUPS, 200_000).factors[:, 0]
    response = items.slope_F1.iloc[0] * z + np.random.default_rng(5).logistic(size=len(z))
    assert items.standardized_loading_F1.iloc[0] == pytest.approx(
        np.corrcoef(z, response)[0, 1], abs=0.005
    )


def test_the_columns_of_yes_no_items():
    assert list(fmab.item_parameters(fmab.Fit.from_params(PAPER))) == [
        "intercept",
        *(f"{name}_F{r}" for name in ("slope", "standardized_loading") for r in (1, 2)),
        "irt_discrimination",
        "irt_difficulty",
    ]


def test_difficulties_are_where_answers_are_equally_likely():
    skipping = TYPES["partial_credit"]((0, 1, 3))  # nobody chose the third of four categories
    params = random_model(2, MIXED, 1, 1)
    params = params._replace(item_types=(*params.items[:2], skipping, *params.items[3:]))
    model = fmab.Fit.from_params(params)
    items, parts = fmab.item_parameters(model), factored(model.params)

    def chances(j, z):
        batch = batches(params.items)[j]
        predictor = batch.rows_of(parts.intercepts + parts.loadings[..., 0] * z)
        return batch.item.chances(predictor, batch.ancillary_of(parts.ancillary), "logit").ravel()

    for c in (1, 2, 3):
        assert chances(1, items.loc["item2", f"irt_difficulty_{c}"])[c:].sum() == pytest.approx(0.5)
    for c in (1, 2):
        credit = chances(2, items.loc["item3", f"irt_difficulty_{c}"])
        nominal = chances(3, items.loc[f"item4: {c}", "irt_difficulty"])
        assert (credit[c], nominal[c]) == pytest.approx((credit[c - 1], nominal[0]))
    assert items.loc["item1", "threshold_1"] == -items.loc["item1", "intercept"]
    assert items.loc[["item5", "item6"]].filter(like="irt").isna().all(axis=None)


@pytest.mark.parametrize(
    ("labels", "columns"), [("234", [2, 3]), ("134", [1, 3]), ("123", [1, 2]), ("abc", [1, 2])]
)
def test_a_column_of_thresholds_is_one_boundary_for_all_items(labels, columns):
    model = fmab.Fit.from_params(random_model(2, [("ordinal", 3), ("ordinal", 4)], 1, 1))
    short, full = model.coding.items
    items = short._replace(labels=tuple(labels)), full._replace(labels=tuple("1234"))
    model = replace(model, coding=replace(model.coding, items=items))
    first = fmab.item_parameters(model).iloc[0].dropna()
    for name in "threshold", "irt_difficulty":
        assert first.filter(like=name).index.tolist() == [f"{name}_{c}" for c in columns]
    np.testing.assert_allclose(first.filter(like="threshold"), model.params.thresholds[0, :2])


def test_a_declared_category_that_no_item_has_keeps_its_column():
    model = fmab.Fit.from_params(random_model(2, [("ordinal", 3)] * 2, 1, 1))
    item = fmab.read([[1, 2], [2, 3], [3, 4], [4, 1]], item_types="ordinal").coding.items[0]
    coding = replace(model.coding, items=(item.subset([1, 2, 3]),) * 2)
    table = fmab.item_parameters(replace(model, coding=coding)).filter(like="threshold")
    assert table.columns.tolist() == ["threshold_2", "threshold_3"]


def test_each_group_is_standardised_by_itself():
    truth = family.truth("groups")
    items, people = fmab.item_parameters(fmab.Fit.from_params(truth)), fmab.simulate(truth, 200_000)
    for i in range(2):
        y, z = (x[people.components == i] for x in people[:2])
        wanted = np.corrcoef(y[:, 3], z[:, 1])[0, 1]
        assert items.loc[("item4", i), "standardized_loading_F2"] == pytest.approx(
            wanted, abs=0.004
        )
    named = fmab.item_parameters(family.fitted("groups"))
    assert (
        named.loc[("q4", "south"), "slope_sleep"] == family.fitted("groups").params.loadings[3, 1]
    )


def test_errors_of_the_items_scales_match_mirt():
    fit = reference_fit("science")
    items = fmab.item_parameters(fit, fmab.standard_errors(fit))
    columns = ["slope_F1", "threshold_1", "threshold_2", "threshold_3"]
    comfort = items.loc["Comfort"]
    np.testing.assert_allclose(
        comfort["estimate"][columns], [1.0406, -4.8627, -2.6392, 1.4655], atol=2e-3
    )
    np.testing.assert_allclose(
        comfort["standard_error"][columns], [0.1882, 0.4905, 0.2225, 0.1586], rtol=0.01
    )
    noise = np.pi**2 / 3
    wanted = 0.1882 * noise / (1.0406**2 + noise) ** 1.5
    assert comfort["standard_error", "standardized_loading_F1"] == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize("name", ["classes", "groups"])
def test_every_estimate_has_an_error_and_lies_in_its_interval(name):
    fit = family.fitted(name)
    items = fmab.item_parameters(fit, fmab.standard_errors(fit))
    estimates = fmab.item_parameters(fit)
    pd.testing.assert_frame_equal(items["estimate"], estimates)
    pd.testing.assert_frame_equal(items["standard_error"].isna(), estimates.isna())
    assert not ((items["low"] > estimates) | (items["high"] < estimates)).any(axis=None)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "promax"},
        {"method": "target"},
        {"target": OPEN},
        {"method": "target", "target": OPEN[:3]},
    ],
)
def test_bad_rotations_are_refused(options):
    with pytest.raises(fmab.ModelError):
        fmab.rotate(fmab.Fit.from_params(PAPER), **options)
