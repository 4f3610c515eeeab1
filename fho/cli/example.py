import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument

from fho.cli.terminal import say, show_table


def example(
    name: Annotated[str | None, Argument(help="The example to copy out.")] = None,
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="Where to put it. Default: its name.")] = None,
) -> None:
    """List the examples, or copy one out with its simulated run."""
    from fho.workflows.examples import copy_example, examples

    if name is None:
        show_table(("example", "process"), examples().items())
        say("Copy one out with: fho example NAME DIR")
        return
    folder = folder or Path(name)
    copy_example(name, folder)
    command = shlex.join(["fho", "estimate", str(folder / f"{name}.toml"), str(folder / "run.csv"), "--out", "out"])
    say(f"Copied {name} and its simulated run to {folder}. Try:\n  {command}")
