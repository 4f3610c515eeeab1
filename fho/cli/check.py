from pathlib import Path
from typing import Annotated

from typer import Argument, Exit

from fho.cli import options
from fho.cli.terminal import progress_bar, say


def check(
    formulation: options.FormulationPath,
    run: Annotated[
        Path | None, Argument(metavar="[RUN]", help="A table, or a folder of tables. Default: the [simulation].")
    ] = None,
    only: options.RunNames = None,
    hold_out: options.HoldOut = None,
    settings: options.Settings = None,
) -> None:
    """Show how the files are read, the balances, the methods that apply, and what the samples can determine."""
    from fho.workflows.check import check
    from fho.workflows.loading import find_runs

    loaded = options.load(formulation, settings, quiet=True)
    with progress_bar("Checking") as progress:
        found = check(loaded, find_runs(loaded, run or [], only) or None, hold_out, progress)
    say(str(found))
    if found.converged is False:
        raise Exit(1)
