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
    hold_out: options.HoldOut = None,
    settings: options.Settings = None,
) -> None:
    """Show how the files are read, the balances, the methods that apply, and what the samples can determine."""
    from fho.workflows.check import check

    loaded = options.load(formulation, settings)
    with progress_bar("Checking") as progress:
        found = check(loaded, run, hold_out, progress)
    say(str(found))
    if found.converged is False:
        raise Exit(1)
