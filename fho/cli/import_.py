import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fho.cli.terminal import say, warn


def import_(
    file: Annotated[Path, Argument(help="An SBML model, or the YAML file of a PEtab problem.")],
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write formulation.toml, and for PEtab run.csv.")],
    fixed: Annotated[bool, Option("--fixed", help="Make the nominal values known, and not guesses.")] = False,
    force: Annotated[bool, Option("--force", help="Replace those files if they are there already.")] = False,
) -> None:
    """Turn an SBML model or a PEtab problem into a formulation."""
    from fho.workflows.importing.importer import import_model

    imported = import_model(file, folder, fixed, force)
    f, path = imported.formulation, str(imported.path)
    unknowns = sum(parameter.estimated for parameter in f.parameters.values())
    unknowns += sum(size.guess is not None for size in f.noise.values())
    warn(imported.notes)
    say(f"Wrote {path}. Species: {len(f.species)}, reactions: {len(f.reactions)}, parameters to estimate: {unknowns}.")
    if imported.run is None:
        say(f"Add what you measure at its end. To see the balances:\n  {shlex.join(['fho', 'check', path])}")
    else:
        command = ["fho", "calibrate" if unknowns else "estimate", path, str(imported.run), "--out", "out"]
        say(f"Wrote {imported.run}. Try:\n  {shlex.join(command)}")
