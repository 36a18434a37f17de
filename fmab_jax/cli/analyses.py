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
    *("local-dependence", "modification-indices"),
    *_OF_TWO,
)


@click.command(epilog=FILES)
@click.argument("analysis", type=click.Choice(_ANALYSES), metavar="ANALYSIS")
@click.argument("model")
@click.argument("file")
@click.option("--against", metavar="MODEL", help="For compare and lmr-test, the simpler model.")
@click.option("--draws", type=int, help="For plausible-values and person-fit.")
@click.option("--seed", type=int, help="Likewise.")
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
    analysis: str, model: str, file: str, against: str | None, output: str | None, **options: Any
) -> None:
    """Run an ANALYSIS of a saved MODEL on FILE.

    ANALYSIS is goodness-of-fit, local-dependence, item-fit, person-fit, modification-indices, dif,
    reliability, plausible-values, compare or lmr-test.
    """
    from fmab_jax.data import read_like, write_csv

    if (analysis in _OF_TWO) != (against is not None):
        raise click.UsageError("--against MODEL goes with compare and lmr-test, which need it.")
    for source in (file, model, against):
        keep_apart(source, output)
    fits = [fmab.load(path) for path in (against, model) if path]
    reading, name = take_reading(options), analysis.replace("-", "_")
    function: Any = getattr(fmab, name, _plausible_values)
    work = partial(function, *fits)
    for flag in given_options(options).keys() - inspect.signature(work).parameters.keys():
        raise click.UsageError(f"--{flag} is not an option of {analysis}.")
    data = read_like(file, fits[-1].coding, survey=fits[-1].weight_type == "survey", **reading)
    result = work(data=data, **given_options(options))
    printable = hasattr(type(result), "summary")
    with saving((output, lambda path: write_csv(result.to_frame() if printable else result, path))):
        if printable:
            click.echo(result.summary())
        elif not output:
            print_csv(result)


def _plausible_values(fit: Any, data: Any, draws: int = 5, seed: int = 0) -> Any:
    return fit.plausible_values(draws, data, seed=seed)
