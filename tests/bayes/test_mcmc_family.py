"""`sample` beyond yes/no items. Two members get chains here, and all do in a benchmark."""

import warnings
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pytest

import fmab_jax as fmab
from fmab_jax.bayes import convergence, inference_data, node_choice, posterior_summary
from fmab_jax.estimation.planning import make_plan, table_for
from fmab_jax.model.sample import sample_of
from fmab_jax.model.units import Units
from fmab_jax.specification.request import Specification
from tests import family
from tests.bayes.comparison import against_errors
from tests.designs import brute_force

SAMPLED = "classes", "groups"
SHORT = {"chains": 2, "draws": 250, "warmup": 100, "log_likelihood_draws": 2}


def quiet_sample(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fmab.FmabWarning)
        return fmab.sample(data, **options)


@cache
def sampled(name):
    return quiet_sample(family.fitted(name), **SHORT)


def reread(name, frame, **options):
    types = dict(zip(family.data(name).item_names, family.data(name).item_types, strict=True))
    return fmab.read(frame.drop(columns="w"), items=list(types), item_types=types, **options)


@pytest.mark.parametrize("name", SAMPLED)
@pytest.mark.slow
def test_the_posterior_agrees_with_estimates_and_standard_errors(name):
    fit = family.fitted(name)
    shifts, ratios = against_errors(sampled(name), fit, fmab.standard_errors(fit))
    assert len(ratios) >= fit.n_parameters
    assert shifts.max() < 0.5 and np.abs(ratios - 1).max() < 0.2
    names, _, r_hat, ess = convergence.convergence(sampled(name).posterior)
    assert len(names) == len(ratios) - 2 * (name == "groups")  # less the mirrored covariances
    assert r_hat.max() < 1.1 and ess.min() > 100


@pytest.mark.slow
def test_coordinates_carry_the_users_names():
    classes, groups = (sampled(name).posterior for name in SAMPLED)
    fit = family.fitted("classes")
    assert tuple(classes["item"].values) == fit.row_names and "loadings" not in classes
    assert list(classes["covariate"].values) == ["age", "sex: male"]
    assert classes["thresholds"].dims[2:] == ("component", "item", "threshold")
    assert tuple(classes["threshold"].values) == fit.coding.items[1].labels[1:]
    assert list(groups["factor"].values) == ["mood", "sleep"]
    text = posterior_summary.summary_text(sampled("groups"))
    assert "means[south, sleep]" in text and "known groups of region" in text
    assert "nan" not in posterior_summary.summary_text(sampled("classes")).lower()
    assert "residual_variances[north, q1]" in az.summary(sampled("groups"), kind="stats").index


@pytest.mark.slow
def test_arviz_summarises_thresholds_and_each_keeps_its_category(tmp_path):
    rng = np.random.default_rng(0)
    answers = 1 + np.digitize(rng.normal(size=(200, 1)) + rng.normal(size=(200, 3)), [-1, 0, 1])
    answers[:, 2] = np.maximum(answers[:, 2], 2)
    result = quiet_sample(answers, chains=2, draws=20, warmup=20)
    inference_data.write_netcdf(result, tmp_path / "result.nc")
    saved = az.from_netcdf(tmp_path / "result.nc")
    for each in (result, saved):
        assert len(az.summary(each, var_names=["loadings", "thresholds"])) == 3 + 3 * 3
    text = posterior_summary.summary_text(result)
    assert posterior_summary.summary_text(saved) == text
    assert "thresholds[item3, 4]" in text and "thresholds[item3, 2]" not in text

    # Earlier releases kept the categories in a coordinate.
    earlier = {
        name: inference_data.group_of(result, name) for name in ("sample_stats", "constant_data")
    }
    above = [["2", "3", "4"], ["2", "3", "4"], ["3", "4", ""]]
    posterior = inference_data.group_of(result, "posterior")
    earlier["posterior"] = posterior.assign_coords(category=(("item", "threshold"), above))
    earlier["posterior"].attrs = {k: v for k, v in posterior.attrs.items() if k != "categories"}
    assert posterior_summary.summary_text(inference_data.as_arviz(earlier)) == text


def test_people_s_likelihoods_and_memberships_are_those_of_brute_force():
    result, frame = sampled("classes"), family.frame("classes")[:8]
    x = np.column_stack([frame["age"], frame["sex"] == "male"])
    (draw,), y = inference_data.models_of(result.posterior, 1), frame.iloc[:, :6].to_numpy()
    total = brute_force(draw, y, covariates=x)
    np.testing.assert_allclose(result.log_likelihood["answers"][0, 0, :8], np.log(total))
    second = brute_force(draw, y, covariates=x, groups=np.ones(8, int)) / total
    found = np.asarray(fmab.posterior_memberships(result, draws=1))
    np.testing.assert_allclose(found[:8, 1], second)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fmab.FmabWarning)
        new = fmab.posterior_memberships(result, frame.assign(age=[np.nan, *x[1:, 0]]), draws=1)
    np.testing.assert_allclose(np.asarray(new)[:, 1], [np.nan, *second[1:]])


def test_known_groups_are_kept_and_blanks_are_inferred():
    frame = family.frame("groups").rename(index="p{}".format)
    found = fmab.posterior_memberships(sampled("groups"), frame, draws=5)
    known = frame["region"].notna()
    np.testing.assert_allclose(found["south"][known], frame["region"][known] == "south", atol=1e-12)
    assert found["south"][~known].between(1e-4, 1 - 1e-4).all()


@pytest.mark.slow
def test_no_result_depends_on_units():
    frame = family.frame("classes")
    other = reread("classes", frame.assign(q5=frame["q5"] * 1e-12, age=frame["age"] * 12 + 7))
    brief = SHORT | {"draws": 5, "warmup": 10}  # a long warm-up magnifies rounding without limit
    before = quiet_sample(family.fitted("classes"), **brief)
    after = quiet_sample(other, **family.options("classes"), **brief)
    for group in ("prior", "posterior"):
        ours, theirs = (
            inference_data.group_of(x, group).isel(draw=slice(5)) for x in (before, after)
        )
        for name, where, factor in (
            ("intercepts", {"item": "q5"}, 1e-12),
            ("residual_variances", {"item": "q5"}, 1e-24),
            ("membership_effects", {"covariate": "age"}, 1 / 12),
            ("weights", {}, 1),
        ):
            values = before[group][name].sel(where)
            gap = theirs[name].sel(where) / factor - ours[name].sel(where)
            assert np.abs(gap).max() < 0.001 * values.std()
    names = (convergence.convergence(x.posterior).names for x in (before, after))
    assert next(names) == next(names)
    ours, theirs = (fmab.predictive_check(x, group="prior", draws=20) for x in (before, after))
    np.testing.assert_array_equal(ours.table["p_value"], theirs.table["p_value"])


def test_the_check_s_statistics_are_those_of_pandas():
    frame, check = family.frame("classes"), fmab.predictive_check(sampled("classes"), draws=60)
    observed, male = check.table["observed"], 1.0 * (frame["sex"] == "male")
    second = (frame["q4"] == 2).astype(float).mask(frame["q4"].isna())
    for label, wanted in {
        ("proportion", "q2: 1"): (frame["q2"].dropna() == 1).mean(),
        ("proportion", "q6: 0"): (frame["q6"].dropna() == 0).mean(),
        ("mean", "q5"): frame["q5"].mean(),
        ("deviation", "q6"): frame["q6"].std(ddof=0),
        ("total", "2"): (frame[["q1", "q2", "q3"]].sum(axis=1) == 2).mean(),
        ("correlation", "q2 × q5"): frame["q2"].corr(frame["q5"]),
        ("correlation", "q4: 2 × age"): second.corr(frame["age"]),
        ("correlation", "q6 × sex: male"): frame["q6"].corr(male),
    }.items():
        assert observed[label] == pytest.approx(wanted)
    assert check.table["p_value"].between(0.025, 0.975).mean() > 0.9


@pytest.mark.parametrize(
    ("name", "field", "label"),
    [("classes", "membership_effects", "q5 × age"), ("groups", "means", "q1 × region: south")],
)
def test_the_check_sees_a_missing_effect_or_difference(name, field, label):
    without = sampled(name).copy()
    without["posterior"][field] = 0 * without["posterior"][field]
    right, wrong = (fmab.predictive_check(x, draws=40).table for x in (sampled(name), without))
    assert right.loc[("correlation", label), "p_value"] > 0.025
    assert wrong.loc[("correlation", label), "p_value"] == 0


@pytest.mark.parametrize("name", SAMPLED)
def test_a_saved_result_keeps_covariates_and_groups(name, tmp_path):
    pytest.importorskip("h5netcdf")
    inference_data.write_netcdf(sampled(name), tmp_path / "draws.nc")
    both = sampled(name), az.from_netcdf(str(tmp_path / "draws.nc"))
    np.testing.assert_array_equal(*(fmab.posterior_memberships(x, draws=3) for x in both))
    pd.testing.assert_frame_equal(*(fmab.predictive_check(x, draws=3).table for x in both))
    assert posterior_summary.summary_text(both[0]) == posterior_summary.summary_text(both[1])


def test_a_design_is_saved_and_is_warned_of_by_name(tmp_path):
    pytest.importorskip("h5netcdf")
    data = family.data("groups", survey=True)
    with pytest.warns(fmab.FmabWarning) as caught:
        result = fmab.sample(data, **family.options("groups"), chains=2, draws=10, warmup=10)
    said = " ".join(str(warning.message) for warning in caught)
    assert "clusters or strata (40 clusters in 10 strata)" in said and "Kish" in said
    inference_data.write_netcdf(result, tmp_path / "draws.nc")
    with pytest.warns(fmab.FmabWarning, match="40 clusters in 10 strata"):
        fmab.predictive_check(az.from_netcdf(str(tmp_path / "draws.nc")), draws=2)


@pytest.mark.parametrize("name", ["varying", "classes", "regression"])
@pytest.mark.slow
def test_the_prior_alone_has_the_model_s_shape_and_can_be_checked(name):
    frame = family.frame(name)[:200].assign(age=lambda x: x["age"].mask(x.index < 3))
    result = quiet_sample(reread(name, frame), **family.options(name), draws=0)
    (draw,), truth = inference_data.models_of(result.prior, 1), family.truth(name)
    for field, value in truth._asdict().items():
        np.testing.assert_array_equal(np.isnan(getattr(draw, field)), np.isnan(value), strict=True)
    assert np.isfinite(fmab.predictive_check(result, group="prior", draws=50).replicates).all()


def test_nodes_move_with_people_where_reweighting_them_fails():
    data, effects = family.data("varying"), {"factors_on": ["age"]}
    table = table_for(data, Specification(**effects))
    plan = make_plan(table, factors=1, **effects)
    (people,) = plan.units.standard_samples([sample_of(table)])
    base = fmab.Params(
        np.zeros(8), np.full((8, 1), 0.1), *map(np.array, ([1.0], [[0.0]], [[[1.0]]]))
    )
    for effect, moves in ((0.5, False), (15, True)):
        draws = [base._replace(factor_effects=np.full((1, 1), effect * x)) for x in (0.9, 1, 1.1)]
        verdict = node_choice.checked_size(plan._replace(units=Units()), people, draws, 32, 0.1)
        assert verdict.moving == moves and verdict.distortion < 0.1


def test_a_fit_stands_alone_and_needs_its_data(tmp_path):
    fit = family.fitted("groups")
    with pytest.raises(fmab.ModelError, match="Leave out components"):
        fmab.sample(fit, components=3)
    fit.save(tmp_path / "model.json")
    with pytest.raises(fmab.ModelError, match="holds no answers"):
        fmab.sample(fmab.load(tmp_path / "model.json"))
