"""The results of several runs together: a subfolder each, runs.csv, and the overview page."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from fho.errors import InputError
from fho.report import estimate
from fho.report.overview import Outcome, figures_of, render
from fho.report.page import plotly_script
from fho.workflows.output import check_results_folder, csv_text, run_folders, write_files
from fho.workflows.result import Result

TABLE, LIBRARY = "runs.csv", "plotly.min.js"
RUNS_FILES = (TABLE, LIBRARY, "report.html", "runs.html", "summary.json", "states.csv")
SELF_CONTAINED = 8  # separate runs, up to which each report holds its own 5 MB of plotting library and can be mailed


def runs_table(outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    """runs.csv. A run that failed has no numbers, as they would be its guesses."""
    rows: list[dict[str, Any]] = []
    for outcome in outcomes.values():
        rows.append({})
        for name, figure in figures_of(outcome).items():
            column = f"{name}_estimate" if name in ("run", "converged", "warnings") else name
            rows[-1] |= {column: figure.value, f"{column}_sd": figure.sd}
            rows[-1] |= {} if figure.t is None else {f"{column}_t": figure.t}
    table = pd.DataFrame(rows, dtype=float)
    table.insert(0, "run", list(outcomes))
    table.insert(1, "converged", [not isinstance(x, str) and x.summary["converged"] for x in outcomes.values()])
    if scores := log_likelihoods(outcomes):
        table["log_likelihood"] = [scores.get(name) for name in outcomes]
    table["warnings"] = [x if isinstance(x, str) else " | ".join(x.summary["warnings"]) for x in outcomes.values()]
    return table


def log_likelihoods(outcomes: Mapping[str, Outcome]) -> dict[str, float]:
    """By run, where the formulation has no unknowns, so that scoring it is all that there was to do."""
    summaries = {name: x.summary for name, x in outcomes.items() if not isinstance(x, str)}
    if any(x["initial"] or x["parameters"] or x["log_likelihood"] is None for x in summaries.values()):
        return {}
    return {name: x["log_likelihood"] for name, x in summaries.items()}


def check_table(folder: str | PathLike[str]) -> None:
    """runs.csv is a likely name for a user's own data."""
    path = Path(folder) / TABLE
    if path.is_file():
        with path.open("rb") as stream:
            if b"run,converged" not in stream.read(100).replace(b";", b",").replace(b'"', b""):
                raise InputError(f"{path} is not a table of results, and would be overwritten. Choose another folder.")


def save_runs(
    folder: str | PathLike[str],
    outcomes: Mapping[str, Result | str],
    report: bool,
    from_one_file: bool,
    page: str = "report.html",
    warnings: Sequence[str] = (),
    reserved: Sequence[str] = (),
) -> Path:
    """An outcome is a result, or the reason why there is none. `page` names the overview."""
    folder, folders = Path(folder), run_folders(outcomes, [*RUNS_FILES, *reserved])
    check_table(folder)
    for name in folders:
        check_results_folder(folder / name)
    shared = report and (from_one_file or len(outcomes) > SELF_CONTAINED)
    write_files(folder, {LIBRARY: plotly_script()} if shared else {})
    for name, outcome in zip(folders, outcomes.values(), strict=True):
        if not isinstance(outcome, str):
            outcome.save(folder / name, report and not shared)
            among = f"../{LIBRARY}", f"../{page}"
            write_files(folder / name, {"report.html": estimate.render(outcome, among)} if shared else {})
        elif (folder / name).is_dir():  # what an earlier command left would pass for this one's
            write_files(folder / name, dict.fromkeys(["states.csv", "summary.json", "report.html"]))
    overview = render(outcomes, folders, warnings) if report else None
    return write_files(folder, {TABLE: csv_text(runs_table(outcomes)), page: overview})
