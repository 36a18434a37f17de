"""The report's page: its tables, its methods paragraph and its template."""

import platform
from collections.abc import Iterable
from importlib.metadata import version

import jinja2
import numpy as np
from markupsafe import Markup

from fmab_jax import __version__
from fmab_jax.data import Data
from fmab_jax.data.values import listing
from fmab_jax.display import Section, as_html, number, plural
from fmab_jax.estimation import summary
from fmab_jax.estimation.result import Fit, data_of
from fmab_jax.inference.interpretation import item_parameters
from fmab_jax.inference.resampling import Bootstrap
from fmab_jax.reporting.analysis import Analysis, Remarks
from fmab_jax.reporting.figures import pictures

_COVARIANCES = {
    "full": "a mixture of normal distributions, each with its own covariance matrix",
    "equal": "a mixture of normal distributions with one covariance matrix",
    "zero": "a mixture of single points (latent classes)",
}


def page(analysis: Analysis, remarks: Remarks, source: str | None, model: str, people: str) -> str:
    """The whole page. `source`, `model` and `people` are the names of files, without folders."""
    selection, fit, uncertainty, goodness = analysis
    table = data_of(fit)
    heading, *estimates = summary.sections(fit, uncertainty)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fmab_jax.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html").render(
        pictures=pictures(analysis, remarks),
        warnings=remarks,
        source=source,
        model_file=model,
        people_file=people,
        counted=table.weight_type == "count",
        heading=heading,
        at_edge=[
            name
            for name in ("factors", "components")
            if selection.table[name].min() < getattr(fit, name) == selection.table[name].max()
        ],
        data=_html(_data_sections(table)),
        selection=_html(selection._sections()),
        estimates=_html([*estimates, _item_scales(fit)], without=("Data", "Warnings")),
        checks=goodness and _html(goodness._sections(), without=("Warnings",)),
        methods=_methods(analysis),
    )


def _html(sections: Iterable[Section], without: tuple[str, ...] = ()) -> list[Markup]:
    """`as_html` escapes all text, so the template must not do it again."""
    return [Markup(as_html([section])) for section in sections if section.title not in without]


def _data_sections(table: Data) -> list[Section]:
    yes, no, missing = (
        np.array([table.counts @ (column == answer) for column in table.patterns.T])
        for answer in (1, 0, -1)
    )
    weights = "" if table.weight_type == "none" else f", with {table.weight_type} weights"
    size = (
        f"{table.n:,.0f} people in {plural(table.n_rows, 'row')}{weights}; "
        f"{plural(len(table.item_names), 'item')}; "
        f"{plural((table.counts > 0).sum(), 'different answer pattern')}."
    )
    dropped = [f"Not fitted: {listing(table.dropped_items, most=30)}."] * bool(table.dropped_items)
    rows = [
        (name, coding.describe(), f"{y + n:,.0f}", f"{m:,.0f}", number(100 * y / (y + n), 1))
        for name, coding, y, n, m in zip(
            table.item_names, table.coding.items, yes, no, missing, strict=True
        )
    ]
    return [
        Section("", lines=[size, *table.notes, *dropped]),
        Section("Items", ("item", "read as", "answered", "missing", "% yes"), rows),
    ]


def _item_scales(fit: Fit) -> Section:
    frame = item_parameters(fit).filter(regex="^(standardized|irt)_")
    header = [name.replace("_", " ").replace("irt", "IRT") for name in frame.columns]
    rows = [(name, *map(number, row)) for name, *row in frame.itertuples()]
    return Section("Items on other scales", ["item", *header], rows)


def _methods(analysis: Analysis) -> str:
    """What was done, in a paragraph that can go into a paper."""
    selection, fit, uncertainty, goodness = analysis
    how, prior = fit.computation, fit.prior
    estimator = "maximum likelihood"
    if prior is not None:
        settings = ", ".join(f"{name.replace('_', ' ')} {x:g}" for name, x in vars(prior).items())
        estimator = f"maximising the posterior under a prior ({settings})"
    qs, ks = (", ".join(map(str, selection.table[c].unique())) for c in ("factors", "components"))
    shape = f"{plural(fit.factors, 'factor')} and {plural(fit.components, 'component')}"
    rule = "the forward rule on bivariate residuals and " * (selection.rule == "forward")
    sentences = [
        f"We fitted a factor mixture model for binary data (Cagnone and Viroli) to the answers of "
        f"{fit.n:,.0f} people to {plural(len(fit.item_names), 'item')}, with a {fit.link} link and "
        f"factors that follow {_COVARIANCES[fit.covariance]}.",
        "Missing answers were taken to be missing at random."
        * bool((data_of(fit).patterns < 0).any()),
        "The likelihood was weighted by the survey weights, without strata or clusters."
        * (fit.weight_type == "survey"),
        f"Of the models with q = {qs} factors and k = {ks} components, {rule}"
        f"{selection.criterion.upper()} chose the one with {shape}."
        if len(selection.table) > 1
        else f"The model has {shape}.",
        "Some loadings were fixed at zero, and the factors could correlate."
        * (fit.free_loadings is not None),
        f"It was estimated by {estimator}, from {plural(fit.starts.tried, 'start')} with seed "
        f"{how.seed}, and {'converged' if fit.converged else 'did not converge'}.",
        f"The factors were integrated out on {how.nodes:,} nodes per component, with an estimated "
        f"error of {fit.quadrature_error:.1g} in the log-likelihood." * (fit.covariance != "zero"),
        f"The factors were rotated by {fit.rotation.method}." if fit.rotation else "",
    ]
    if isinstance(uncertainty, Bootstrap):
        sentences.append(uncertainty._method().replace("intervals from", "intervals come from"))
    elif uncertainty is not None:
        form = " in its sandwich form" * (fit.weight_type == "survey")
        sentences.append(f"Standard errors come from the observed information matrix{form}.")
    if uncertainty is not None and len(selection.fits) > 1:
        sentences.append("They do not allow for the choice of the model.")
    if goodness is not None:
        m2 = " and the M2 test" * bool(goodness.m2.p_value >= 0)
        sentences.append(f"Fit was checked with bivariate residuals{m2}.")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("JAX", "NumPy", "SciPy"))
    sentences.append(
        f"The software was fmab-jax {__version__} with {libraries} and Python "
        f"{platform.python_version()}, in {how.precision} precision."
    )
    return " ".join(filter(None, sentences))
