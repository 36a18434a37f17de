import io
import warnings
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

import fmab_jax as fmab
from fmab_jax import plots
from fmab_jax.reporting.plots import fonts, short_names
from fmab_jax.results.record import Starts
from tests.designs import PAPER, TWO_GROUPS, brute_force, random_params

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ITEM_PLOTS = (plots.profiles, plots.loadings, plots.item_curves)


def axes():
    return Figure().add_subplot()


def model(params, n=500, **options):
    return fmab.Fit.from_params(params, **options), fmab.simulate(params, n).responses


def drawn(ax):
    """Every text on the axes, once they have been rendered."""
    ax.figure.savefig(io.BytesIO(), dpi=30)
    legend = ax.get_legend().get_texts() if ax.get_legend() else []
    return [text.get_text() for text in (*ax.get_yticklabels(), *ax.get_xticklabels(), *legend)]


def named(names):
    return fmab.Fit.from_params(random_params(0, len(names), 1, 2), item_names=names)


def test_the_histogram_counts_everyone_in_their_component():
    fit, y = model(TWO_GROUPS)
    weights = np.arange(len(y)) % 4
    ax = plots.scores(fit, fmab.read(y, weights=weights), ax=axes())
    totals = [sum(bar.get_height() for bar in bars) for bars in ax.containers]
    np.testing.assert_allclose(totals, np.bincount(fit.predict(y), weights))
    step = ax.containers[0][1].get_x() - ax.containers[0][0].get_x()
    z, density = ax.lines[-1].get_data()
    assert np.trapezoid(density, z) / step == pytest.approx(weights.sum(), rel=0.003)


def test_points_are_scores_with_areas_that_follow_their_counts():
    fit, y = model(PAPER)
    ax = plots.scores(fit, y, factors=("F2", "F1"), ax=axes())
    patterns, counts = np.unique(y, axis=0, return_counts=True)
    points = np.vstack([cloud.get_offsets() for cloud in ax.collections])
    areas = np.concatenate([cloud.get_sizes() for cloud in ax.collections])
    assert len(points) == len(patterns)
    common = np.argsort(-counts)[:10]
    gaps = np.abs(fit.scores(patterns)[common, None, ::-1] - points).sum(2)
    assert gaps.min(1).max() < 1e-6
    np.testing.assert_allclose(areas[gaps.argmin(1)] / counts[common], areas.max() / counts.max())


def test_each_ellipse_holds_95_percent_of_its_component():
    fit, y = model(PAPER)
    ax, truth = plots.scores(fit, y, ax=axes()), fmab.simulate(PAPER, 60_000)
    ellipses = [patch for patch in ax.patches if isinstance(patch, Ellipse)]
    assert len(ellipses) == 3
    for i, ellipse in enumerate(ellipses):
        of_component = truth.factors[truth.components == i]
        radii = np.hypot(*ellipse.get_patch_transform().inverted().transform(of_component).T)
        assert (radii < 1).mean() == pytest.approx(0.95, abs=0.006)


def test_many_patterns_are_merged_without_moving_their_mean(monkeypatch):
    for name, value in {"_MOST_POINTS": 50, "_CELLS": 8, "_SMALLEST_AREA": 0}.items():
        monkeypatch.setattr(plots.people, name, value)
    fit, y = model(PAPER)
    clouds = plots.scores(fit, y, ax=axes()).collections
    assert sum(len(cloud.get_offsets()) for cloud in clouds) < 50
    for i, cloud in enumerate(clouds):
        mean = np.average(cloud.get_offsets(), 0, cloud.get_sizes())
        np.testing.assert_allclose(mean, fit.scores(y)[fit.predict(y) == i].mean(0))


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_profiles_match_brute_force(link):
    params = random_params(1, 5, 2, 3, steepness=2)
    ax = plots.profiles(fmab.Fit.from_params(params, link=link), ax=axes())
    assert len(ax.lines) == 3
    for i, line in enumerate(ax.lines):
        alone = params._replace(weights=np.eye(3)[i])
        expected = brute_force(alone, 2 * np.eye(5) - 1, link)
        np.testing.assert_allclose(line.get_xdata(), expected, atol=1e-6)


def test_a_component_keeps_its_colour():
    fit, y = model(PAPER)
    lines = [to_hex(line.get_color()) for line in plots.profiles(fit, ax=axes()).lines]
    clouds = plots.scores(fit, y, ax=axes()).collections
    bars = plots.scores(fit, y, factors="F2", ax=axes()).containers
    assert len(set(lines)) == 3
    assert [to_hex(cloud.get_facecolor()[0]) for cloud in clouds] == lines
    assert [to_hex(group[0].get_facecolor()) for group in bars] == lines


def test_loadings_show_intervals_and_own_up_to_absent_ones():
    errors = fmab.Params(*(np.full(field.shape, 0.5) for field in PAPER))
    errors.loadings[0, 1] = np.nan
    ax = plots.loadings(fmab.Fit.from_params(PAPER), errors, ax=axes())
    first, second = (np.array(lines.get_segments())[..., 0] for lines in ax.collections)
    np.testing.assert_allclose(first, PAPER.loadings[:, :1] + [-0.98, 0.98], atol=1e-4)
    assert len(second) == 9
    assert "none for 1" in ax.get_xlabel()


def test_item_curves_follow_the_link_and_the_factor():
    from scipy.stats import norm

    fit = fmab.Fit.from_params(PAPER, link="probit")
    z, chance = plots.item_curves(fit, items="item7", factor="F2", ax=axes()).lines[0].get_data()
    np.testing.assert_allclose(chance, norm.cdf(0.23 + 2.22 * z))


def test_the_residual_map_finds_a_copied_item_and_leaves_an_unasked_pair_blank():
    fit, y = model(TWO_GROUPS)
    y = y.astype(float)
    y[:, 5] = y[:, 4]
    y[::2, 0] = y[1::2, 1] = np.nan
    ax = plots.residuals(fit, y, ax=axes())
    cells = ax.images[0].get_array()
    row, column = np.unravel_index(cells.argmax(), cells.shape)
    assert ax.get_yticklabels()[row].get_text() == "item6"
    assert ax.get_xticklabels()[column].get_text() == "item5"
    assert cells.count() == 44 and cells.mask[0, 0]


def test_criteria_leave_a_gap_for_a_failed_model_and_ring_the_choice():
    aic = [900, 500, 503, 510, np.nan, 520]
    table = pd.DataFrame({"factors": [1, 1, 1, 2, 2, 2], "components": [1, 2, 3] * 2, "aic": aic})
    best = fmab.Fit.from_params(TWO_GROUPS)
    selection = SimpleNamespace(table=table, criterion="aic", best=best, models=[0, best, *[0] * 4])
    ax = plots.criteria(selection, criterion="aic", ax=axes())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [400, 0, 3])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), [10, np.nan, 20])
    assert ax.lines[2].get_xydata().tolist() == [[2, 0]]
    assert "AIC (lowest 500.0)" in drawn(ax)


def test_criteria_have_a_line_for_each_choice_from_the_model_that_they_share():
    columns = ["factors", "components", "covariance", "bic"]
    rows = [(0, 2, "none", 90), (1, 1, "full", 50), (1, 2, "equal", 20), (1, 2, "full", 24)]
    best, table = fmab.Fit.from_params(TWO_GROUPS), pd.DataFrame(rows, columns=columns)
    selection = SimpleNamespace(table=table, criterion="bic", best=best, models=[0, 0, best, 0])
    ax = plots.criteria(selection, criterion="bic", ax=axes())
    lines = [line.get_xydata().tolist() for line in ax.lines]
    assert lines == [[[2, 70]], [[1, 30], [2, 0]], [[1, 30], [2, 4]], [[2, 0]]]
    assert {"Latent classes", "equal covariances", "full covariances"} <= set(drawn(ax))


def test_starts_show_their_distance_from_the_best():
    fit = replace(fmab.Fit.from_params(PAPER), starts=Starts(24, (-10.0, -10.0, -60.0), 2))
    ax = plots.starts(fit, ax=axes())
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[1, 0], [2, 0]], [[3, 50]]]
    assert "2 reached the best" in drawn(ax)


def test_a_loaded_rotated_latent_class_model_plots_on_new_figures(tmp_path):
    fit, y = model(PAPER._replace(covariances=0 * PAPER.covariances), link="probit")
    fmab.rotate(fit, "oblimin").save(tmp_path / "model.json")
    fit, before = fmab.load(tmp_path / "model.json"), dict(matplotlib.rcParams.copy())
    with pytest.raises(fmab.DataError, match="data="):
        plots.scores(fit)
    made = [plot(fit) for plot in ITEM_PLOTS] + [plots.residuals(fit, y)]
    made += [plots.scores(fit, y), plots.scores(fit, y, factors="F1")]
    texts = [drawn(ax) for ax in made]
    pyplot.close("all")
    assert len({ax.figure for ax in made}) == 6
    assert "Location" in texts[-1] and "Location" in texts[-2]
    assert dict(matplotlib.rcParams.copy()) | {"backend": 0} == before | {"backend": 0}


def test_names_are_drawn_literally():
    names = [r"$\notmath^$", "_hidden", "from $5 to $10", "Доход"]
    fit = named(names)
    for plot in ITEM_PLOTS:
        assert set(names) <= set(drawn(plot(fit, ax=axes())))
    assert set(names) <= set(drawn(plots.residuals(fit, np.eye(4), ax=axes())))


def test_long_names_are_cut_but_stay_apart():
    stem = "How often in the last twelve months have you felt "
    assert short_names.labels_for([stem + "sad", stem + "safe"]).texts == ["…sad", "…safe"]
    texts = short_names.labels_for(["short", *(f"{stem}{j} {stem}" for j in range(3))]).texts
    assert len(set(texts)) == 4 and max(map(len, texts)) < 55


@pytest.mark.parametrize("items", [60, 400])
def test_names_of_many_items_do_not_overlap(items):
    ax = plots.profiles(named([f"question {j}" for j in range(items)]))
    drawn(ax)
    boxes = [text.get_window_extent() for text in ax.get_yticklabels()]
    pyplot.close(ax.figure)
    assert len(boxes) >= min(items, 200)
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_a_character_missing_from_the_default_font_comes_from_another():
    name = "\N{BLACK-LETTER CAPITAL H}\N{SCRIPT SMALL G}"  # in STIX, which Matplotlib ships
    assert short_names.labels_for([name]).properties["family"][1:]
    assert name in drawn(plots.profiles(named([name, "b"]), ax=axes()))


def test_without_a_font_items_are_numbered_and_one_warning_says_why(monkeypatch):
    monkeypatch.setattr(fonts, "_installed", tuple)
    monkeypatch.setattr(fonts, "_fallbacks", fonts._fallbacks.__wrapped__)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        texts = drawn(plots.profiles(named(["満足", "Q2 不満", "plain"]), ax=axes()))
    assert texts[:3] == ["item 1: ?", "item 2: Q2 ?", "plain"]
    assert [(w.category, "Noto" in str(w.message)) for w in caught] == [(fmab.FmabWarning, True)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plots.scores(fit, np.eye(10), factors=2), "'F1', 'F2'"),
        (lambda fit: plots.scores(fit, np.eye(10), factors=["F1", "F1"]), "two different"),
        (lambda fit: plots.item_curves(fit, items=["item1", "nope"]), "got 'nope'"),
        (lambda fit: plots.item_curves(fit, factor="F3"), "'F1', 'F2'"),
        (lambda fit: plots.loadings(fit, 0.95), "standard_errors or bootstrap"),
        (lambda fit: plots.profiles(fit.params), "Expected a Fit"),
        (lambda fit: plots.profiles(fit, ax=Figure()), "one Matplotlib Axes"),
        (plots.criteria, "select"),
        (plots.starts, "no starts"),
    ],
)
def test_mistakes_are_named_and_leave_no_figure(call, message):
    before = pyplot.get_fignums()
    with pytest.raises(fmab.FmabError, match=message):
        call(fmab.Fit.from_params(PAPER))
    assert pyplot.get_fignums() == before


def test_the_density_of_a_skewed_trait_is_that_of_its_formula():
    standard = {"means": np.zeros((1, 1)), "covariances": np.ones((1, 1, 1))}
    fit, y = model(random_params(0, 8, 1, 1)._replace(skewness=np.array([0.5]), **standard))
    z, density = plots.scores(fit, y, ax=axes()).lines[-1].get_data()
    x = np.random.default_rng(0).normal(size=400_000)
    trait = x + 0.5 * np.sqrt(1 + x**2)
    below = np.searchsorted(np.sort((trait - trait.mean()) / trait.std()), z) / len(x)
    shares = np.cumsum(density) / density.sum()
    np.testing.assert_allclose(shares, (below - below[0]) / np.ptp(below), atol=0.01)


def test_people_at_the_floor_are_no_part_of_the_scores():
    fit, y = model(random_params(0, 8, 1, 1)._replace(floor=np.array(0.3)), n=20_000)
    ax = plots.scores(fit, y, ax=axes())
    assert sum(bar.get_height() for bar in ax.containers[0]) == pytest.approx(14_000, rel=0.02)
    assert ax.get_title("left") == "Without the 30% at the floor"
    assert "Component 0 (70%)" in drawn(ax)


def test_rows_show_the_wording_that_tells_the_items_apart():
    fit, stem = named(["a", "b", "c"]), "In the last two weeks, how often have you felt "
    fit = replace(fit, coding=replace(fit.coding, wording=(f"{stem}sad", f"{stem}$tired$", "")))
    for plot in (plots.profiles, plots.loadings):
        assert {"a: …sad", "b: …$tired$", "c"} <= set(drawn(plot(fit, ax=axes())))


def test_many_models_get_a_row_each():
    columns = ["kind", "factors", "components", "varying"]
    kinds = {"FMM-2": "none", "FMM-3": "intercepts", "FMM-4": "intercepts + loadings"}
    rows = [(kind, q, k, x) for q in (1, 2) for k in (2, 3, 4, 5) for kind, x in kinds.items()]
    table = pd.DataFrame(rows, columns=columns).assign(bic=np.arange(24.0))
    table["name"] = [f"{kind} q={q} k={k}" for kind, q, k, _ in rows]
    selection = SimpleNamespace(table=table, criterion="bic", best=0, models=[0, *[1] * 23])
    ax = plots.criteria(selection, criterion="bic")
    names = [label.get_text() for label in ax.get_yticklabels()]
    points, ring = ax.lines[-2:]
    pyplot.close(ax.figure)
    assert names == sorted(table.name) and ring.get_xydata().tolist() == [[0, 0]]
    assert points.get_xdata().tolist() == table.set_index("name").bic[names].tolist()
