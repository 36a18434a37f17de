"""`fmab`: the command line, a thin layer over the API."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import fmab_jax as fmab
from fmab_jax.cli import flags as shared, interrupts
from fmab_jax.cli.analyses import analyze
from fmab_jax.cli.flags import FILES, OUTPUT, given_options, take, take_reading, take_unused
from fmab_jax.cli.outputs import keep_apart, print_csv, saving
from fmab_jax.errors import FmabError, FmabWarning


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(fmab.__version__, prog_name="fmab")
def cli() -> None:
    """Find the traits and the groups behind the answers to a questionnaire."""


@cli.command()
def demo() -> None:
    """Fit two classes to the General Social Survey's abortion items."""
    click.echo(fmab.fit(fmab.gss_abortion(), factors=1, components=2).summary())


@cli.command(epilog=FILES)
@click.argument("file")
@shared.one_model
@click.option("-o", "--output", type=OUTPUT, help="Save the model here, as JSON.")
@click.option("--predictions", type=OUTPUT, help="Write each row's group and scores here, as CSV.")
@click.option("--parameter-table", type=OUTPUT, help="Write the table for --model here, as CSV.")
@click.option("--standard-errors", is_flag=True, help="Show errors from the information matrix.")
@click.option("--from-scores", is_flag=True, help="Estimate that matrix quickly, from the scores.")
@shared.interpretation()
@click.option("--checks", is_flag=True, help="Show the residuals and the tests of fit.")
@shared.estimator
@shared.reading
def fit(
    file: str,
    output: str | None,
    predictions: str | None,
    parameter_table: str | None,
    standard_errors: bool,
    from_scores: bool,
    bootstrap: int,
    rotation: str | None,
    checks: bool,
    **options: Any,
) -> None:
    """Fit one model to FILE, and print its summary."""
    from fmab_jax.data import write_csv

    if standard_errors and bootstrap:
        raise click.UsageError("Choose one of --standard-errors and --bootstrap.")
    if from_scores and not standard_errors:
        raise click.UsageError("--from-scores goes with --standard-errors.")
    keep_apart(file, options["model"], output, predictions, parameter_table)
    result = fmab.fit(_read(file, options), **given_options(options))
    if rotation:
        result = fmab.rotate(result, rotation)
    people = (predictions, lambda path: write_csv(result.predictions(), path))
    rows = (parameter_table, lambda path: write_csv(result.parameter_table(), path))
    with saving((output, result.save), people, rows):
        uncertainty: Any = None
        if standard_errors:
            uncertainty = fmab.standard_errors(result, from_scores=from_scores)
        if bootstrap:
            uncertainty = fmab.bootstrap(
                result, resamples=bootstrap, seed=options["seed"], progress=options["progress"]
            )
        click.echo(result.summary(uncertainty))
        if checks:
            click.echo("\n" + fmab.goodness_of_fit(result).summary())


@cli.command(epilog=FILES)
@click.argument("model")
@click.argument("file")
@click.option("-o", "--output", type=OUTPUT, help="Write the CSV here, not to standard output.")
@click.option(
    "--method",
    type=click.Choice(["eap", "map", "wle"]),
    default="eap",
    help="The scores: posterior means, posterior modes, or Warm's weighted likelihood estimates.",
)
@shared.file_layout
def predict(model: str, file: str, output: str | None, method: str, **options: Any) -> None:
    """Classify and score each row of FILE under a saved MODEL."""
    import numpy as np

    from fmab_jax.data import read_like, write_csv

    keep_apart(file, output)
    keep_apart(model, output)
    result = fmab.load(model)
    data = read_like(file, result.coding, **take_reading(options))
    people = result.predictions(data)
    if method != "eap" and result.factors:
        found = result.scores(data, return_std=True, method=method)
        for kind, values in zip(("score", "sd"), found, strict=True):
            people[[f"{kind}_{name}" for name in result.factor_names]] = np.asarray(values)
    if output:
        write_csv(people, output)
    else:
        print_csv(people)


@cli.command(epilog=FILES)
@click.argument("file")
@shared.several_models("1-2", "1-3", "full", "aic")
@click.option("--test", default=0, metavar="N", help="Test the chosen k on N simulated samples.")
@click.option("-o", "--output", type=OUTPUT, help="Save the chosen model here, as JSON.")
@click.option("--table", type=OUTPUT, help="Write the table here, as CSV.")
@shared.estimator
@shared.reading
def select(file: str, test: int, output: str | None, table: str | None, **options: Any) -> None:
    """Compare models on FILE, and choose one."""
    from fmab_jax.data import write_csv

    if test and options["known_groups"] is not None:
        raise click.UsageError("--test is of the number of groups, which --known-groups fixes.")
    keep_apart(file, options["model"], output, table)
    data = _read(file, options)
    result = fmab.select(data, **take(options, ("criterion", "rule")), **given_options(options))
    with saving((output, result.best.save), (table, partial(write_csv, result.table))):
        click.echo(result.summary())
        if test:
            options = _tested(result.best, given_options(options))
            click.echo("\n" + fmab.bootstrap_lrt(data, resamples=test, **options).summary())


def _tested(best: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options of the chosen model, or of the first choices with two components."""
    for name in ("covariance", "varying"):
        if isinstance(options.get(name), list):
            options[name] = getattr(best, name) if best.components > 1 else options[name][0]
    for name in ("correlated_residuals", "floor", "ceiling"):
        options[name] = getattr(best, name)
    options.pop("shape", None)  # a mixture has normal components
    if not isinstance(options.get("factors"), dict):
        options["factors"] = best.factors
    if not best.factors:
        take(options, ("free_loadings", "equal_loadings", "factors_on"))
    return options | {"components": max(best.components, 2)}


@cli.command(epilog=FILES)
@click.argument("file")
@shared.one_model
@click.option("--chains", type=int, help="How many chains to run.")
@click.option("--draws", type=int, help="Draws kept from each chain.")
@click.option("--warmup", type=int, help="Draws discarded at the start of each chain.")
@click.option("-o", "--output", type=OUTPUT, help="Write the draws here, as netCDF.")
@shared.reading
def sample(file: str, output: str | None, **options: Any) -> None:
    """Sample one model's posterior for FILE, and print its summary."""
    from fmab_jax.bayes.inference_data import write_netcdf
    from fmab_jax.bayes.posterior_summary import summary_text

    keep_apart(file, options["model"], output)
    data = _read(file, options)
    result = fmab.sample(data, **given_options(options))
    with saving((output, partial(write_netcdf, result))):
        click.echo(summary_text(result))


@cli.command(epilog=FILES)
@click.argument("paths", nargs=-1, required=True, metavar="[MODEL] FILE")
@shared.several_models("from 0 up", "from 1 up", "full,equal", "bic")
@click.option("-o", "--output", type=OUTPUT, help="The page.  [default: NAME.report.html, here]")
@click.option("--tables", metavar="PATH", help="Save the tables: .docx, .tex, .xlsx or a folder.")
@shared.interpretation("auto", "none", rotation="auto")
@shared.estimator
@shared.reading
def report(paths: tuple[str, ...], output: str | None, rotation: str, **options: Any) -> None:
    """Analyse FILE from start to end, and write it up as a page.

    The model and each row's group are saved beside the page. With a saved MODEL that was fitted to
    FILE, the page is about that model.
    """
    *saved, file = paths
    if len(saved) > 1:
        raise click.UsageError("Give one FILE, or a saved MODEL and its FILE.")
    reading, turn = take_reading(options), None if rotation == "none" else rotation
    page, asked = output or f"{Path(file).stem}.report.html", given_options(options)
    source = click.get_current_context().get_parameter_source
    for name in list(asked) if saved else ():
        if source(name) == ParameterSource.DEFAULT:
            asked.pop(name, None)
    if saved:
        keep_apart(saved[0], str(Path(page).with_suffix(".model.json")))
        asked["fit"] = fmab.load(saved[0])
    written = fmab.report(file, page, rotation=turn, **reading, **asked)
    for path in filter(None, [*written, options["tables"]]):
        click.echo(f"Wrote {path}")
    if written._verdict:
        click.echo(written._verdict, err=True)  # standard output has only the files, for scripts


@cli.command(epilog=FILES)
@click.argument("file")
@shared.one_model
@click.option("--reference", metavar="GROUP", help="The group that means are compared with.")
@click.option("--table", type=OUTPUT, help="Write the table of the models here, as CSV.")
@click.option("--means", type=OUTPUT, help="Write the differences of the means here, as CSV.")
@shared.estimator
@shared.reading
def invariance(file: str, table: str | None, means: str | None, **options: Any) -> None:
    """Test whether FILE's items measure alike in the --known-groups.

    --varying KIND=ITEM,ITEM gives partial invariance.
    """
    from fmab_jax.data import write_csv

    if options["known_groups"] is None:
        raise click.UsageError("Name the column of the groups with --known-groups.")
    for name in take_unused(fmab.invariance, options):
        raise click.UsageError(f"--{name.replace('_', '-')} is not an option of invariance.")
    keep_apart(file, options["model"], table, means)
    result = fmab.invariance(_read(file, options), **given_options(options))
    with saving(
        (table, partial(write_csv, result.table.reset_index())),
        (means, partial(write_csv, result.means)),
    ):
        click.echo(result.summary())


@cli.command()
@click.argument("input_file", metavar="INPUT")
@click.option("-o", "--output", type=OUTPUT, help="Save the model here, as JSON.")
@click.option("--starts", type=int, help="How many starts to try.")
@click.option("--seed", type=int, help="The seed of the starts.")
def mplus(input_file: str, output: str | None, starts: int | None, seed: int | None) -> None:
    """Fit the model of an Mplus INPUT.

    The Python that does the same is printed before the results.
    """
    from fmab_jax.reporting.mplus_run import Run

    run = Run(input_file, starts=starts, seed=seed)
    for source in (input_file, str(run.translation.data_file)):
        keep_apart(source, output)
    for model in run.translation.models:
        fit = run.fit(model)
        with saving((output, fit.save)):
            for part in run.printout(model, fit):
                click.echo(part + "\n")


cli.add_command(analyze)


def _read(file: str, options: dict[str, Any]) -> Any:
    """`file` as the model needs it. The reading options are taken out of `options`."""
    from fmab_jax.estimation.planning import table_for
    from fmab_jax.specification.request import Specification

    reading = take_reading(options)
    return table_for(file, Specification.of(given_options(options)), reading)


def _say(kind: str, message: object) -> None:
    click.echo(f"fmab: {kind}: {' '.join(str(message).split())}", err=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Every failure is one line on standard error and a non-zero status."""
    if arguments is None:  # the process is ours, and would spend a fifth of a short run collecting
        gc.set_threshold(50_000)  # new objects between collections
        atexit.register(gc.freeze)

    def show(message: object, *_: Any, **__: Any) -> None:
        _say("warning", message)

    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):  # a console that lacks a letter must not end the run
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    with warnings.catch_warnings():
        warnings.simplefilter("default", FmabWarning)
        warnings.showwarning = show
        try:
            with interrupts.insisting():
                return cli.main(arguments, prog_name="fmab", standalone_mode=False) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return error.exit_code
        except click.ClickException as error:
            _say("error", error.format_message())
            return error.exit_code
        except (click.Abort, KeyboardInterrupt):
            _say("error", "interrupted")
            return 130
        except (FmabError, OSError) as error:
            _say("error", error)
        except Exception as error:
            if os.environ.get("FMAB_DEBUG"):
                raise
            _say("error", f"{type(error).__name__}: {error} (set FMAB_DEBUG=1 for a traceback)")
    return 1
