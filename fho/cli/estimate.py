from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from fho.cli import options
from fho.cli.terminal import progress_bar, say, show_table, warn

if TYPE_CHECKING:
    from fho.workflows.result import Result


def estimate(
    formulation: options.FormulationPath,
    runs: options.RunPaths,
    method: options.Method = None,
    online: Annotated[bool, Option("--online", help="Let each row use only the data up to its time.")] = False,
    hold_out: options.HoldOut = None,
    every: Annotated[float | None, Option(metavar="DT", help="Add rows on a grid with this step.")] = None,
    no_report: options.NoReport = False,
    settings: options.Settings = None,
    out: options.Out = options.OUT,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Estimate states, rates and parameters: states.csv, summary.json and report.html."""
    from fho.workflows.estimate import estimate_many
    from fho.workflows.output import check_results_folder, run_folders

    loaded = options.load(formulation, settings)
    check_results_folder(out)
    with progress_bar("Estimating") as progress:
        results = estimate_many(loaded, runs, method, online, hold_out, every, jobs, scheduler, progress)
    for result, name in zip(results, run_folders(runs), strict=True):
        folder = result.save(out / name if len(runs) > 1 else out, report=not no_report)
        _show(result)
        say(f"Results are in {folder}.")
    if not all(result.summary["converged"] for result in results):
        raise Exit(1)


def _show(result: "Result") -> None:
    from fho.report.estimate import unknowns

    summary = result.summary
    figures = "".join(f", {key} {summary[key]:.4g}" for key in ("cost", "delta") if summary[key] is not None)
    say(f"{result.run}: {summary['method']} {'converged' if summary['converged'] else 'FAILED'}{figures}")
    keys = ("value", "sd", "lower", "upper", "unit")
    show_table(("", *keys), [(row["name"], *map(row.get, keys)) for row in unknowns(result)])
    scores = summary["measurements"].items()
    rows = [(name, score["samples"], score["rmse"], "held out" * score["held_out"]) for name, score in scores]
    show_table(("measurement", "samples", "RMSE", ""), rows)
    warn(summary["warnings"])
