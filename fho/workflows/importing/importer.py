"""`fho import`: from a file to a folder with a formulation, and with a run file if there are measurements."""

import tomllib
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from fho.errors import InputError
from fho.process.formulation import Formulation
from fho.process.placeholder import RUN
from fho.workflows.extras import import_extra
from fho.workflows.importing.files import is_xml
from fho.workflows.importing.layout import combined, comment, csv_text, toml_lines
from fho.workflows.importing.model import Experiment, Problem, at
from fho.workflows.importing.resting import at_rest
from fho.workflows.importing.translation import RUN_COLUMN, TIME_COLUMN, Tables, translate, with_guesses
from fho.workflows.loading import load_formulation
from fho.workflows.output import check_folder, write_files

FORMULATION_FILE, RUN_FILE = "formulation.toml", "run.csv"
_TIME_UNITS = ("s", "min", "h", "d")


@dataclass(frozen=True)
class Imported:
    """`run` is None for a bare model. `notes` has every way in which the formulation departs from its source."""

    formulation: Formulation
    path: Path
    run: Path | None
    notes: tuple[str, ...]


def import_model(
    file: str | PathLike[str], folder: str | PathLike[str], fixed: bool = False, force: bool = False
) -> Imported:
    """Write formulation.toml for an SBML model or a PEtab problem's YAML, and for PEtab run.csv too.

    The nominal values become guesses, or known values if `fixed`. What cannot be carried over raises InputError, and
    then nothing is written. Files that are there already and differ are replaced only with `force`.
    """
    file, folder, notes = Path(file), Path(folder), list[str]()
    check_folder(folder)
    problem = _read(file, fixed, notes)
    with at(str(file)):
        runs, samples = translate(problem, notes)
        content = _heading(problem, notes) | combined(at_rest(runs, notes))
        overlays = {"runs": content.pop("runs")} if "runs" in content else {}
        if samples:
            content["data"] = {"time": TIME_COLUMN, "decimal": ".", "where": {RUN_COLUMN: RUN}}
        if any("guess" in entry for entry in content.get("noise", {}).values()):
            content["estimator"] = {"sizes": "joint"}
        notes = list(dict.fromkeys(notes))
        header = [
            f"Imported from {file.name}.",
            *filter(None, [problem.model.description]),
            *(f"NOTE: {x}" for x in notes),
        ]
        lines = [*comment(header), "", *toml_lines(content | overlays), *([] if samples else _template(content))]
        files = {FORMULATION_FILE: "\n".join([*lines, ""])} | ({RUN_FILE: csv_text(samples)} if samples else {})
        load_formulation(tomllib.loads(files[FORMULATION_FILE]))
    for name, text in files.items():
        if (path := folder / name).exists() and not (path.is_file() and (force or path.read_bytes() == text.encode())):
            raise InputError(f"{path} exists and differs from this import. Choose another folder, or give --force.")
    write_files(folder, files)
    path = folder / FORMULATION_FILE
    return Imported(Formulation.load(path), path, folder / RUN_FILE if samples else None, tuple(notes))


def _read(file: Path, fixed: bool, notes: list[str]) -> Problem:
    problem: Problem
    if not is_xml(file):
        problem = import_extra("sbml", f"{__package__}.petab_problem").read_petab(file, fixed, notes)
        return problem
    problem = Problem(import_extra("sbml", f"{__package__}.sbml").read_sbml(file, notes), {}, {"": Experiment()})
    with at(str(file)):
        return problem if fixed else with_guesses(problem)


def _heading(problem: Problem, notes: list[str]) -> Tables:
    heading, unit = {"name": problem.model.name} if problem.model.name else {}, problem.model.time_unit
    if unit in _TIME_UNITS:
        return heading | {"time_unit": unit}
    stated = f"is {unit}" if unit else "is not stated"
    notes.append(f"The model's unit of time {stated}. Times stay in that unit, though results will label them h.")
    return heading


def _template(content: Tables) -> list[str]:
    species = next(iter(content["species"]))
    advice = (
        "To fit a run, say what it measures, and give a value in place of its guess to each parameter that is known."
    )
    measuring = [advice, "[measurements]", f'{species} = {{ column = "{species}", sd = "auto" }}']
    simulating = ["For `fho simulate`, give each sd as a number, and say how long to run.", "[simulation]"]
    return ["", *comment(measuring), "", *comment([*simulating, "until = 10", "every = 0.5"])]
