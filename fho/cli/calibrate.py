from dataclasses import replace
from typing import Annotated

from typer import Exit, Option

from fho.cli import options
from fho.cli.terminal import progress_bar, say, show_table, warn


def calibrate(
    formulation: options.FormulationPath,
    runs: options.RunPaths,
    only: options.RunNames = None,
    hold_out: options.HoldOut = None,
    profile: Annotated[bool, Option("--profile", help="Add profile-likelihood intervals.")] = False,
    clock: options.Clock = False,
    no_report: options.NoReport = False,
    settings: options.Settings = None,
    out: options.Out = options.OUT,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit shared parameters to many runs: calibrated.toml, ready for the next batch."""
    from fho.workflows.calibrate import calibrate as run
    from fho.workflows.loading import find_runs
    from fho.workflows.output import check_results_folder
    from fho.workflows.result import check_clock_is_free
    from fho.workflows.run_table import check_table

    loaded = options.load(formulation, settings, quiet=True)
    check_results_folder(out)
    if clock:
        check_clock_is_free(loaded)
    check_table(out)
    with progress_bar("Calibrating") as progress:
        calibration = run(loaded, find_runs(loaded, runs, only), hold_out, profile, jobs, scheduler, progress)
    if clock:
        calibration = replace(calibration, runs={name: x.with_clock() for name, x in calibration.runs.items()})
        options.warn_without_clock(calibration.runs.values())
    calibration.save(out, report=not no_report)
    summary = calibration.summary
    outcome = f"converged, cost {summary['cost']:.4g}" if summary["converged"] else "FAILED"
    say(f"{len(calibration.runs)} run{'s' * (len(calibration.runs) > 1)}: {outcome}")
    keys = ["value", "sd", "lower", "upper", *["profile_lower", "profile_upper"] * profile]
    entries = [(name, name, entry) for name, entry in summary["parameters"].items()]
    entries += [(f"{x} in {run}", x, e) for run, own in summary["runs"].items() for x, e in own["parameters"].items()]
    units = {name: parameter.unit for name, parameter in loaded.parameters.items()}
    show_table(
        ("", *keys, "unit"), [(label, *map(entry.get, keys), units.get(name, "")) for label, name, entry in entries]
    )
    show_table(("size of error", "estimate"), summary["errors"].items())
    warn(summary["warnings"])
    say(f"Results are in {out}.")
    if not summary["converged"]:
        raise Exit(1)
