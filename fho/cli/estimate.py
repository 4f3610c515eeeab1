from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from fho.cli import options
from fho.cli.terminal import progress_bar, say, show_table, warn

if TYPE_CHECKING:
    from fho.workflows.estimate import Estimates
    from fho.workflows.result import Result

SHOWN_IN_FULL = 8  # runs
SHOWN_ESTIMATES = 6  # of each of more; runs.csv has the rest


def estimate(
    formulation: options.FormulationPath,
    runs: options.RunPaths,
    only: options.RunNames = None,
    method: options.Method = None,
    online: Annotated[bool, Option("--online", help="Let each row use only the data up to its time.")] = False,
    hold_out: options.HoldOut = None,
    every: Annotated[float | None, Option(metavar="DT", help="Add rows on a grid with this step.")] = None,
    clock: options.Clock = False,
    no_report: options.NoReport = False,
    settings: options.Settings = None,
    out: options.Out = options.OUT,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Estimate states, rates and parameters: states.csv, summary.json and report.html; for many, runs.csv."""
    from fho.workflows.estimate import estimate_many
    from fho.workflows.loading import find_runs
    from fho.workflows.output import check_results_folder
    from fho.workflows.result import check_clock_is_free
    from fho.workflows.run_table import check_table, log_likelihoods

    loaded = options.load(formulation, settings, quiet=True)
    check_results_folder(out)
    if clock:
        check_clock_is_free(loaded)
    with progress_bar("Estimating") as progress:
        found = find_runs(loaded, runs, only)
        if len(found) > 1:
            check_table(out)
        results = estimate_many(loaded, found, method, online, hold_out, every, jobs, scheduler, progress)
    if clock:
        results = results.with_clock()
        options.warn_without_clock(results)
    results.save(out, report=not no_report)
    if len(found) > 1 and (results.from_one_file or len(found) > SHOWN_IN_FULL):
        _show_many(results)
    else:
        for result in results:
            _show(result)
    if len(results) == len(found) and (scores := log_likelihoods(results.outcomes)):
        summed = f", summed over {len(scores)} runs" * (len(scores) > 1)
        say(f"Nothing was estimated. The log-likelihood of the samples is {sum(scores.values()):.3f}{summed}.")
    warn(results.warnings)
    say(f"Results are in {out}.")
    if len(results) < len(found) or not all(result.summary["converged"] for result in results):
        raise Exit(1)


def _show_many(results: "Estimates") -> None:
    """A line for each run, and each warning once."""
    from fho.report.overview import figures_of
    from fho.runs.timing import list_headers

    figures = {name: figures_of(outcome) for name, outcome in results.outcomes.items()}
    keys = list(dict.fromkeys(key for own in figures.values() for key in own))
    keys = sorted(keys, key=lambda key: not key.endswith("_specific_max"))[:SHOWN_ESTIMATES]
    good = {result.run for result in results if result.summary["converged"]}
    rows = [
        (name, "converged" if name in good else "FAILED", *(own[key].value if key in own else None for key in keys))
        for name, own in figures.items()
    ]
    show_table(("run", "", *keys), rows)
    concerned: dict[str, list[str]] = {}
    for name, outcome in results.outcomes.items():
        for warning in [outcome] if isinstance(outcome, str) else outcome.summary["warnings"]:
            concerned.setdefault(warning, []).append(name)
    warn(f"{list_headers(names, 4)}: {warning}" for warning, names in concerned.items())
    say(f"{len(good)} of {len(figures)} runs converged.")


def _show(result: "Result") -> None:
    from fho.report.estimate import unknowns

    summary = result.summary
    figures = "".join(f", {key} {summary[key]:.4g}" for key in ("cost", "delta") if summary[key] is not None)
    say(f"{result.run}: {summary['method']} {'converged' if summary['converged'] else 'FAILED'}{figures}")
    keys: tuple[str, ...] = ("value", "sd", "lower", "upper", "unit")
    show_table(("", *keys), [(row["name"], *map(row.get, keys)) for row in unknowns(result)])
    show_table(("size of error", "estimate"), summary["errors"].items())
    scores, keys = summary["measurements"].items(), ("samples", "rmse", "bias", "coverage")
    rows = [(name, *map(score.get, keys), "held out" * score["held_out"]) for name, score in scores]
    show_table(("measurement", "samples", "RMSE", "bias", "coverage", ""), rows)
    warn(summary["warnings"])
