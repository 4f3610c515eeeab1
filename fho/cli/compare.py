from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from fho.cli import options
from fho.cli.terminal import progress_bar, say, show_table, warn

if TYPE_CHECKING:
    from fho.workflows.compare import Comparison


def compare(
    formulation: options.FormulationPath,
    runs: Annotated[
        list[Path] | None, Argument(metavar="[RUN...]", help="Real runs. Default: simulate the [plant].")
    ] = None,
    only: options.RunNames = None,
    methods: Annotated[list[str] | None, Option(metavar="A,B", help="The methods. Default: all that apply.")] = None,
    hold_out: options.HoldOut = None,
    replicates: Annotated[int, Option(metavar="N", min=1, help="How many noise draws of the [plant].")] = 1,
    seed: options.Seed = 0,
    online: Annotated[bool, Option("--online/--offline", help="Score estimates from past data, or from all.")] = True,
    no_report: options.NoReport = False,
    settings: options.Settings = None,
    out: options.Out = options.OUT,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Score and rank methods: scores.csv, ranking.csv and report.html."""
    from fho.workflows.compare import compare as run
    from fho.workflows.loading import find_runs
    from fho.workflows.output import check_folder

    loaded, named = options.load(formulation, settings, quiet=True), ",".join(methods) if methods else None
    check_folder(out)
    with progress_bar("Comparing") as progress:
        real = find_runs(loaded, runs or [], only)
        comparison = run(loaded, real, named, hold_out, replicates, seed, jobs, scheduler, online, progress)
    comparison.save(out, report=not no_report)
    _show(comparison)
    say(f"Results are in {out}.")
    if len(comparison.failures):
        raise Exit(1)


def _show(comparison: "Comparison") -> None:
    from fho.report.compare import basis, failure_lines

    say(basis(comparison))
    ranking = comparison.ranking.astype(object).where(comparison.ranking.notna(), None)
    show_table(list(ranking), ranking.to_numpy().tolist())
    for method, reason in comparison.skipped.items():
        say(f"Skipped {method}: {reason}")
    warn([*comparison.warnings, *failure_lines(comparison)])
