"""`fmab analyze`: any analysis that takes a saved model and its data."""

import inspect
from functools import partial
from typing import Any

import click

import fmab_jax as fmab
from fmab_jax.cli import flag_values as values, flags as shared
from fmab_jax.cli.flags import FILES, OUTPUT, given_options, take_reading
from fmab_jax.cli.outputs import keep_apart, print_csv, saving

_OF_TWO = ("compare", "lmr-test")
_ANALYSES = (
    *("goodness-of-fit", "item-fit", "person-fit", "reliability", "dif", "plausible-values"),
    *("local-dependence", "modification-indices", "sum-scores"),
    *_OF_TWO,
)


def _plausible_values(fit: Any, data: Any, draws: int = 5, seed: int = 0) -> Any:
    return fit.plausible_values(draws, data, seed=seed)


def _sum_scores(fit: Any, data: Any) -> Any:
    return fit.sum_scores()


_METHODS = {"plausible_values": _plausible_values, "sum_scores": _sum_scores}


@click.command(epilog=FILES)
@click.argument("analysis", type=click.Choice(_ANALYSES), metavar="ANALYSIS")
@click.argument("model")
@click.argument("file", required=False)
@click.option("--against", metavar="MODEL", help="For compare and lmr-test, the simpler model.")
@click.option("--draws", type=int, help="How many, for plausible-values and person-fit.")
@click.option("--seed", type=int, help="For plausible-values and person-fit.")
@click.option(
    "--varying",
    metavar="KIND,...",
    help="For dif, what may differ by group.",
    **values.repeated(lambda texts: [kind.replace("-", "_") for kind in values.words(*texts)]),
)
@click.option("--covariates", help="For dif, test their direct effects instead.", **shared.COLUMNS)
@click.option("-o", "--output", type=OUTPUT, help="Write the result's table here, as CSV.")
@shared.weighting
@shared.file_layout
def analyze(
    analysis: str,
    model: str,
    file: str | None,
    against: str | None,
    output: str | None,
    **options: Any,
) -> None:
    """Run an ANALYSIS of a saved MODEL on FILE.

    ANALYSIS is goodness-of-fit, local-dependence, item-fit, person-fit, modification-indices, dif,
    reliability, plausible-values, compare or lmr-test. Or it is sum-scores, the score that goes
    with each sum of the answers, which needs no FILE.
    """
    from fmab_jax.data import read_like, write_csv

    if (analysis in _OF_TWO) != (against is not None):
        raise click.UsageError("--against MODEL goes with compare and lmr-test, which need it.")
    if file is None and analysis != "sum-scores":
        raise click.UsageError(f"{analysis} needs the FILE of answers after the MODEL.")
    for source in (file, model, against):
        keep_apart(source, output)
    fits = [fmab.load(path) for path in (against, model) if path]
    reading, name = take_reading(options), analysis.replace("-", "_")
    function: Any = _METHODS.get(name) or getattr(fmab, name)
    work = partial(function, *fits)
    for flag in given_options(options).keys() - inspect.signature(work).parameters.keys():
        raise click.UsageError(f"--{flag} is not an option of {analysis}.")
    survey = fits[-1].weight_type == "survey"
    data = file and read_like(file, fits[-1].coding, survey=survey, **reading)
    result = work(data=data, **given_options(options))
    printable = hasattr(type(result), "summary")
    with saving((output, lambda path: write_csv(result.to_frame() if printable else result, path))):
        if printable:
            click.echo(result.summary())
        elif not output:
            print_csv(result)
