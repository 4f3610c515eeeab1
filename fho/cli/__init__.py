"""The `fho` command. A command imports its engine when it runs, so that `--help` answers at once."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from fho.cli import calibrate, check, compare, estimate, example, import_, monitor, replay, simulate, tune
from fho.errors import InputError, SolveError
from fho.version import version

app = typer.Typer(
    help="Estimate what is in a fermenter and is not being measured, with error bars.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    estimate.estimate,
    simulate.simulate,
    compare.compare,
    calibrate.calibrate,
    tune.tune,
    monitor.monitor,
    replay.replay,
    check.check,
    example.example,
):
    app.command()(command)
app.command("import")(import_.import_)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fho {version()}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # The matrices are small: BLAS threads only spin, and take the cores that --jobs needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Most objects come from imports and live to the end. Sweeping them, on the way and at exit, took a fifth of a run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="fho")
    except InputError as error:
        print(f"fho: {error}", file=sys.stderr)
        sys.exit(2)
    except SolveError as error:
        print(f"fho: {error}. Check the rates and the initial values; `fho check` shows the balances.", file=sys.stderr)
        sys.exit(1)
