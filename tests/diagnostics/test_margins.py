"""The two-way tables, M2 and C2 of the whole family, against enumeration and simulation."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.special import xlogy
from scipy.stats import multivariate_normal, poisson

import fmab_jax as fmab
from fmab_jax.diagnostics.margins import moments
from fmab_jax.diagnostics.margins.covariate_points import representatives
from fmab_jax.diagnostics.margins.crosstab import crosstab_of
from fmab_jax.diagnostics.pattern_tests import pattern_tests
from fmab_jax.diagnostics.residuals import pair_tables, tables_of, totals_of
from fmab_jax.results.fitted_data import data_of
from tests.designs import brute_force, random_model, random_people
from tests.diagnostics.known_models import EFFECTS, MODELS, RATINGS, beside, margin_checks

pytestmark = pytest.mark.filterwarnings("ignore::fmab_jax.errors.FmabWarning")


def group_of(part):
    return -1 if part.components.start is None else part.components.start


def every_pattern(params):
    return np.array(list(product(*(range(item.categories) for item in params.items))), float)


def chances_of(params, patterns, x, group):
    """P(pattern | covariates, group)."""
    x = np.tile(x, (len(patterns), 1)) if len(x) else None
    chances = brute_force(params, patterns, "logit", 61, x, np.full(len(patterns), group))
    return chances / chances.sum()


def people_of(name, n=4000, gaps=True):
    params, known = MODELS[name]
    y, rest = random_people(params, 0, n, known=known)
    if not gaps:
        y = fmab.simulate(params, n, covariates=rest["covariates"]).responses.astype(float)
    x = np.zeros((n, 0)) if rest["covariates"] is None else rest["covariates"]
    groups = np.full(n, -1) if rest["groups"] is None else rest["groups"]
    return params, y, x, groups, beside(params, y, **rest)


def products(params, y, x, collapsed, sample):
    """Each row's value of every margin, centred as in `sample`; NaN where it lacks an answer."""
    singles, paired = [], []
    for item, answers, given in zip(params.items, y.T, sample.T, strict=True):
        given = given[~np.isnan(given)]
        cells = [
            (answers == c) - (given == c).mean() + 0 * answers for c in range(1, item.categories)
        ]
        singles += cells
        paired.append([answers - given.mean()] if collapsed and item.name != "nominal" else cells)
    pairs = [a * b for one, other in combinations(paired, 2) for a in one for b in other]
    slopes = [a * column for one in paired for a in one for column in x.T]
    return np.column_stack(singles + pairs + slopes)


def neighbours(params):
    for name, field in params._asdict().items():
        for index in np.argwhere(~np.isnan(field) & (name != "covariate_means")):
            move = np.zeros(field.shape)
            move[tuple(index)] = 1e-4 * (name != "item_effects" or index[0] < 2)
            yield [params._replace(**{name: field + m}) for m in (move, -move)]


def textbook(params, y, x, groups, collapsed):
    """The statistic and df from all patterns' probabilities, with differences in every entry."""
    patterns, gaps, blocks, slopes = every_pattern(params), [], [], []
    for group in np.unique(groups):
        in_group = x[groups == group]
        values, counts = np.unique(in_group, axis=0, return_counts=True)
        sample = y[groups == group]
        seen = products(params, sample, in_group - in_group.mean(0), collapsed, sample)
        asked = np.isfinite(seen) / np.isfinite(seen).sum(0)
        covariance = slope = due = 0
        for value, share in zip(values, counts / counts.sum(), strict=True):
            centred = np.tile(value - in_group.mean(0), (len(patterns), 1))
            table = products(params, patterns, centred, collapsed, sample)
            chances = chances_of(params, patterns, value, group)
            due = due + asked[(in_group == value).all(1)].sum(0) * (chances @ table)
            covariance = covariance + share * np.cov(table.T, aweights=chances, ddof=0)
            changes = [
                chances_of(up, patterns, value, group) - chances_of(down, patterns, value, group)
                for up, down in neighbours(params)
            ]
            slope = slope + share * np.array(changes) @ table
        gaps.append(np.nanmean(seen, 0) - due)
        blocks.append(covariance * (asked.T @ asked))
        slopes.append(slope.T)
    left, sizes, _ = np.linalg.svd(np.vstack(slopes))
    complement = left[:, (sizes > 1e-8 * sizes[0]).sum() :]
    gaps = complement.T @ np.concatenate(gaps)
    return gaps @ np.linalg.solve(complement.T @ block_diag(*blocks) @ complement, gaps), len(gaps)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_m2_and_c2_against_the_textbook_form(name):
    *arguments, given = people_of(name)
    found = margin_checks(*given)
    assert found.name == "C2"
    for test, collapsed in ((found.main, True), (found.full, False)):
        statistic, df = textbook(*arguments, collapsed)
        assert test[:2] == (pytest.approx(statistic, rel=1e-3), df)


@pytest.mark.parametrize("name", MODELS)
def test_tables_against_enumeration(name):
    params, y, x, groups, given = people_of(name)
    crosstab, patterns = crosstab_of(*given), every_pattern(params)
    tables = tables_of(crosstab, [totals_of(crosstab, part) for part in crosstab.parts])
    assert sorted(group_of(part) for part in crosstab.parts) == np.unique(groups).tolist()
    for part, (observed, expected) in zip(crosstab.parts, tables, strict=True):
        both = (groups == group_of(part)) & ~np.isnan(y[:, [0, 3]]).any(1)
        seen, due = np.zeros((2, *observed.shape[2:]))
        np.add.at(seen, tuple(y[both][:, [0, 3]].T.astype(int)), 1)
        for value, count in zip(*np.unique(x[both], axis=0, return_counts=True), strict=True):
            chances = chances_of(params, patterns, value, group_of(part))
            np.add.at(due, tuple(patterns[:, [0, 3]].T.astype(int)), count * chances)
        np.testing.assert_allclose([observed[0, 3], expected[0, 3]], [seen, due], rtol=1e-6)
    worst = ((tables[:, 0] - tables[:, 1])[:, 0, 3] ** 2 / tables[:, 1, 0, 3].clip(1e-9)).max(
        (1, 2)
    )
    np.testing.assert_allclose(pair_tables(*given)[1][0, 3], tables[worst.argmax(), 1, 0, 3])


@pytest.mark.parametrize("name", ["mixed", "both"])
def test_pattern_statistics_against_every_cell(name):
    params, y, x, groups, (fit, table) = people_of(name, gaps=False)
    patterns, pearson, ratio, df = every_pattern(params), 0, 0, 0
    for *value, group in np.unique(np.c_[x, groups], axis=0):
        subtable = y[(x == value).all(1) & (groups == group)]
        seen = (subtable[:, None] == patterns).all(2).sum(0)
        due = len(subtable) * chances_of(params, patterns, value, group)
        pearson += ((seen - due) ** 2 / due).sum()
        ratio += 2 * xlogy(seen, seen / due).sum()
        df += len(patterns) - 1
    chances = brute_force(params, table.patterns, "logit", 61, table.covariates, table.groups)
    found = pattern_tests(crosstab_of(fit, table), np.log(chances), 0)
    assert found.pearson[:2] == (pytest.approx(pearson), df)
    assert found.likelihood_ratio[:2] == (pytest.approx(ratio), df)


def test_ranges_of_numbers_against_their_distributions():
    params = random_model(0, ["continuous", "continuous", "count"], 1, 1, steepness=1.5)
    y = fmab.simulate(params, 1001).responses
    observed, expected = pair_tables(*beside(params, y))
    assert observed[0, 1].sum(1).tolist() == [251, 250, 250, 250]
    (a, b, c), (spread,), (centre,) = params.loadings[:, 0], *params.covariances[0], params.means[0]
    covariance = spread * np.outer([a, b], [a, b]) + np.diag(params.residual_variances[:2])
    normal = multivariate_normal(params.intercepts[:2] + centre * np.array([a, b]), covariance)
    cuts = np.sort(y[:, :2], axis=0)[250:252].mean(0)
    assert expected[0, 1, 0, 0] == pytest.approx(1001 * normal.cdf(cuts), abs=0.05)
    z, mass = np.polynomial.hermite_e.hermegauss(60)
    rates = np.exp(params.intercepts[2] + c * (centre + np.sqrt(spread) * z))
    lowest = poisson.cdf(np.sort(y[:, 2])[250], rates) @ mass / mass.sum()
    assert expected[0, 2, :, 0].sum() == pytest.approx(1001 * lowest)


def assert_chi_squared(tests):
    statistics, df = np.array([test[:2] for test in tests]).T
    assert statistics.mean() == pytest.approx(df.mean(), abs=3 * np.sqrt(2 * df[0] / len(df)))
    assert statistics.std() == pytest.approx(np.sqrt(2 * df[0]), rel=0.3)


@pytest.mark.slow
def test_numbers_keep_the_null_distribution_in_any_units():
    types = ["continuous"] * 3 + ["count", "binary", ("ordinal", 3)]
    params = random_model(1, types, 1, 2, steepness=1.0)
    samples = [random_people(params, seed, 1500)[0] for seed in range(50)]
    tests = [margin_checks(*beside(params, y)).main for y in samples]
    assert_chi_squared(tests)
    unit = np.array([1e6, 1, 1e-6, 1, 1, 1])
    scaled = params._replace(
        intercepts=params.intercepts * unit,
        loadings=params.loadings * unit[:, None],
        residual_variances=params.residual_variances * unit**2,
    )
    again = margin_checks(*beside(scaled, samples[0] * unit)).main
    assert again[:2] == pytest.approx(tests[0][:2], rel=1e-5)


def test_clusters_keep_the_null_distribution():
    """People come in identical pairs, which would double the statistic."""
    params, tests = random_model(1, ["binary"] * 7, 1, 1, steepness=1.2), []
    fit = fmab.Fit.from_params(params)
    for seed in range(60):
        frame = pd.DataFrame(fmab.simulate(params, 1000, seed=seed).responses.repeat(2, axis=0))
        frame.columns = fit.item_names
        frame = frame.assign(psu=np.arange(2000) // 20, stratum=np.arange(2000) // 200)
        table = data_of(fit, fmab.read(frame, cluster="psu", strata="stratum"))
        tests.append(margin_checks(fit, table).main)
    assert_chi_squared(tests)


def test_a_few_people_stand_for_continuous_covariates(monkeypatch):
    params = random_model(4, RATINGS, 1, 1, effects=EFFECTS[1:], steepness=1.2)
    x = np.random.default_rng(0).gamma(4, 0.5, (250, 2))
    given = beside(params, fmab.simulate(params, 250, covariates=x).responses, x)
    exact = margin_checks(*given).main
    monkeypatch.setattr(moments, "_NODES", 0)
    assert margin_checks(*given).main[:2] == (pytest.approx(exact.statistic, rel=0.03), exact.df)


@pytest.mark.parametrize("seed", range(3))
def test_representatives_keep_the_mean_and_the_covariance(seed):
    rng = np.random.default_rng(seed)
    x = np.c_[rng.lognormal(size=(900, 2 + seed)), rng.random(900) < 0.01, np.ones(900)]
    weights = rng.uniform(0.5, 2, 900)
    points, sizes = representatives(x, weights, 40)
    assert len(points) == 40
    np.testing.assert_allclose(sizes @ points, weights @ x)
    np.testing.assert_allclose((points.T * sizes) @ points, (x.T * weights) @ x, atol=1e-8)


def test_an_effect_that_the_model_lacks_is_found():
    truth = random_model(4, RATINGS, 1, 1, effects=EFFECTS[1:], steepness=1.2)
    y, rest = random_people(truth, 0, 3000)
    assert margin_checks(*beside(truth, y, **rest)).main.p_value > 0.01
    assert margin_checks(*beside(truth._replace(item_effects=None), y, **rest)).main.p_value < 1e-4


def test_m2_takes_over_where_c2_has_no_degrees_of_freedom():
    params = random_model(1, RATINGS[:3], 1, 1, steepness=1.2)
    found = margin_checks(*beside(params, fmab.simulate(params, 2000).responses))
    assert (found.name, found.main.df) == ("M2", 6 + 12 - 9)


def test_many_ratings_get_c2_alone():
    params = random_model(1, [("ordinal", 6)] * 25, 1, 1, steepness=1.2)
    found = margin_checks(*beside(params, fmab.simulate(params, 5000).responses))
    assert (found.name, found.main.df, found.full.moments) == ("C2", 275, 7625)
    assert 0.001 < found.main.p_value < 0.999
    assert np.isnan(found.full.statistic)
