from typing import Annotated

from typer import Option

from fho.cli import options
from fho.cli.terminal import progress_bar, say, show_table, warn


def tune(
    formulation: options.FormulationPath,
    runs: options.RunPaths,
    only: options.RunNames = None,
    hold_out: Annotated[
        list[str] | None, Option(metavar="NAME", help="A measurement that the next batch is to be followed without.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="The seed for grouping many runs, and for restarts.")] = 0,
    no_report: options.NoReport = False,
    settings: options.Settings = None,
    out: options.Out = options.OUT,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Learn from past runs how to follow the next one: tuned.toml, with bands that hold."""
    from fho.workflows.loading import find_runs
    from fho.workflows.output import check_results_folder
    from fho.workflows.tune.workflow import tune as run

    loaded = options.load(formulation, settings, quiet=True)
    check_results_folder(out)
    with progress_bar("Tuning") as progress:
        tuning = run(loaded, find_runs(loaded, runs, only), hold_out, seed, jobs, scheduler, progress)
    tuning.save(out, report=not no_report)
    summary, count = tuning.summary, len(tuning.summary["runs"])
    say(f"{count} run{'s' * (count > 1)}: {summary['written']} for {summary['method']}")
    for sentence in summary["learnt"]:
        say(f"  {sentence}")
    rows = [
        (name, stage, entry["rmse"], f"{entry['coverage']:.0%}", entry["half_width"])
        for name in summary["held_out"]
        for stage in ("before", "calibrated", "after")
        if summary[stage] and (entry := summary[stage][name])
    ]
    show_table(("on unseen runs", "", "rmse", "inside the band", "band's half-width"), rows)
    warn(summary["warnings"])
    say(f"Results are in {out}.")
