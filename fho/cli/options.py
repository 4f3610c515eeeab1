"""The arguments that commands share."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from fho.process.formulation import Formulation
    from fho.workflows.result import Result

FormulationPath = Annotated[Path, Argument(metavar="FORMULATION", help="The TOML file of the process.")]
RunPath = Annotated[Path, Argument(metavar="RUN", help="A table, or a folder of tables.")]
RunPaths = Annotated[list[Path], Argument(metavar="RUN...", help="Tables, or folders of tables.")]
RunNames = Annotated[
    list[str] | None, Option("--run", metavar="NAME", help="Only this run of those in the files. B* is a pattern.")
]
OneRun = Annotated[str | None, Option("--run", metavar="NAME", help="Which of the runs in the files.")]
Method = Annotated[str | None, Option(metavar="M", help="The method. Default: the formulation's, or full-horizon.")]
HoldOut = Annotated[list[str] | None, Option(metavar="NAME", help="Keep a measurement back, and score against it.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change the formulation: species.X.guess=2.")
]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
NoReport = Annotated[bool, Option("--no-report", help="Do not write report.html.")]
Clock = Annotated[bool, Option("--clock", help="Add each row's date and time to states.csv.")]
Seed = Annotated[int, Option(metavar="N", min=0, help="The seed of the simulated noise.")]
Jobs = Annotated[int, Option(metavar="N", min=1, help="How many processes share the work.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Send the work to this Dask scheduler.")]

OUT = Path("out")


def warn_without_clock(results: Iterable["Result"]) -> None:
    from fho.cli.terminal import warn
    from fho.runs.timing import list_headers

    if lacking := [result.run for result in results if result.start is None]:
        cause = "--clock added nothing, as no date is known for t = 0. Set start under [data]."
        warn([f"{list_headers(lacking, 4)}: {cause}"])


def load(path: Path, settings: list[str] | None, quiet: bool = False) -> "Formulation":
    """A command whose results carry the formulation's warnings loads it `quiet`."""
    from fho.cli.terminal import warn
    from fho.process.overlays import parse_setting
    from fho.workflows.loading import load_formulation

    formulation = load_formulation(path, *map(parse_setting, settings or []))
    warn(x for x in formulation.idle_overlays if not (quiet and x in formulation.warnings))
    return formulation
