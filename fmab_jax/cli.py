"""`fmab`: the command line, a thin layer over the API."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

import fmab_jax as fmab
from fmab_jax import cli_options as shared
from fmab_jax.cli_options import NUMBERS, OUTPUT, take
from fmab_jax.errors import FmabError, FmabWarning


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(fmab.__version__, prog_name="fmab")
def cli() -> None:
    """Find the traits and the groups behind yes/no answers."""


@cli.command()
def demo() -> None:
    """Fit two groups to the abortion items of the US General Social Survey."""
    click.echo(fmab.fit(fmab.gss_abortion(), factors=1, components=2).summary())


@cli.command()
@click.argument("file")
@shared.size
@click.option("-o", "--output", type=OUTPUT, help="Save the model here, as JSON.")
@click.option("--predictions", type=OUTPUT, help="Write each row's group and scores here, as CSV.")
@click.option("--standard-errors", is_flag=True, help="Show errors from the information matrix.")
@shared.interpretation
@click.option("--checks", is_flag=True, help="Show the residuals and the tests of fit.")
@shared.model
@shared.estimator
@shared.reading
def fit(
    file: str,
    output: str | None,
    predictions: str | None,
    standard_errors: bool,
    bootstrap: int,
    rotation: str | None,
    checks: bool,
    **options: Any,
) -> None:
    """Fit one model to FILE, and print its summary."""
    from fmab_jax.data import write_csv

    if standard_errors and bootstrap:
        raise click.UsageError("Choose one of --standard-errors and --bootstrap.")
    _keep_apart(file, output, predictions)
    result = fmab.fit(_read(file, options), **options)
    if rotation:
        result = fmab.rotate(result, rotation)
    if output:
        result.save(output)
    if predictions:
        write_csv(result.predictions(), predictions)
    uncertainty: Any = fmab.standard_errors(result) if standard_errors else None
    if bootstrap:
        uncertainty = fmab.bootstrap(
            result, resamples=bootstrap, seed=options["seed"], progress=options["progress"]
        )
    click.echo(result.summary(uncertainty))
    if checks:
        click.echo("\n" + fmab.goodness_of_fit(result).summary())


@cli.command()
@click.argument("model")
@click.argument("file")
@click.option("-o", "--output", type=OUTPUT, help="Write the CSV here, not to standard output.")
@shared.file_layout
def predict(model: str, file: str, output: str | None, **options: Any) -> None:
    """Give each row of FILE its group, probabilities and scores under a saved MODEL."""
    from fmab_jax.data import csv_text, read_like, write_csv

    _keep_apart(file, output)
    _keep_apart(model, output)
    result = fmab.load(model)
    people = result.predictions(read_like(file, result.coding, **take(options, shared.READING)))
    if output:
        write_csv(people, output)
    else:
        click.echo(csv_text(people), nl=False)


def _grid(command: Callable[..., None]) -> Callable[..., None]:
    return shared.apply(
        command,
        click.option("-q", "--factors", type=NUMBERS, default="1-2", help="Such as 1,2 or 1-3."),
        click.option("-k", "--components", type=NUMBERS, default="1-3", help="Likewise."),
        click.option(
            "--criterion", type=click.Choice(["aic", "bic", "sabic", "caic", "icl"]), default="aic"
        ),
    )


@cli.command()
@click.argument("file")
@_grid
@click.option("--rule", type=click.Choice(["grid", "forward"]), default="grid")
@click.option("--test", default=0, metavar="N", help="Test the chosen k on N simulated samples.")
@click.option("-o", "--output", type=OUTPUT, help="Save the chosen model here, as JSON.")
@click.option("--table", type=OUTPUT, help="Write the table here, as CSV.")
@shared.model
@shared.estimator
@shared.reading
def select(file: str, test: int, output: str | None, table: str | None, **options: Any) -> None:
    """Compare numbers of factors and components on FILE."""
    from fmab_jax.data import write_csv

    _keep_apart(file, output, table)
    data, choices = (
        _read(file, options),
        take(options, ("factors", "components", "criterion", "rule")),
    )
    result = fmab.select(data, **choices, **options)
    if output:
        result.best.save(output)
    if table:
        write_csv(result.table, table)
    click.echo(result.summary())
    if test:
        options |= {"factors": result.best.factors, "components": max(result.best.components, 2)}
        given = {name: value for name, value in options.items() if name != "starts" or value}
        click.echo("\n" + fmab.bootstrap_lrt(data, resamples=test, **given).summary())


@cli.command()
@click.argument("file")
@shared.size
@click.option("--chains", type=int, help="How many chains to run.")
@click.option("--draws", type=int, help="Draws kept from each chain.")
@click.option("--warmup", type=int, help="Draws discarded at the start of each chain.")
@click.option("-o", "--output", type=OUTPUT, help="Write the draws here, as netCDF.")
@shared.model
@shared.reading
def sample(file: str, output: str | None, **options: Any) -> None:
    """Sample the posterior of one model for FILE, and print its summary."""
    from fmab_jax.inference.mcmc.output import summary_text, write_netcdf

    _keep_apart(file, output)
    data = _read(file, options)
    result = fmab.sample(data, **take(options, list(options)))
    if output:
        write_netcdf(result, output)
    click.echo(summary_text(result))


@cli.command()
@click.argument("file")
@_grid
@click.option("-o", "--output", type=OUTPUT, help="The page.  [default: NAME.report.html, here]")
@shared.interpretation
@shared.model
@shared.estimator
@shared.reading
def report(file: str, output: str | None, **options: Any) -> None:
    """Analyse FILE from start to end, and write an HTML page, the model and each row's group."""
    reading = take(options, shared.READING)
    page = output or f"{Path(file).stem}.report.html"
    for path in fmab.report(file, page, **reading, **options):
        click.echo(f"Wrote {path}")


def _read(file: str, options: dict[str, Any]) -> Any:
    """Read `file` with the reading options, which are taken out of `options`."""
    return fmab.read(file, **take(options, shared.READING))


def _keep_apart(*paths: str | Path | None) -> None:
    """Refuse to write over an input, or to write two results to one file."""
    given = [os.path.realpath(path) for path in paths if path]
    for path in given:
        if given.count(path) > 1:
            raise FmabError(f"{Path(path).name!r} would be overwritten. Name another output file.")


def _remember_compiled_programs() -> None:
    """Turn on JAX's cache for this process, so that the next command starts sooner."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError):  # no home, or a read-only one: merely slower
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fmab-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _say(kind: str, message: object) -> None:
    click.echo(f"fmab: {kind}: {' '.join(str(message).split())}", err=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Every failure is one line on standard error and a non-zero status."""
    _remember_compiled_programs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):  # a console that lacks a letter must not end the run
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    with warnings.catch_warnings():
        warnings.simplefilter("default", FmabWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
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
