import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fho.cli import options
from fho.cli.monitor import stop_on_signals
from fho.cli.terminal import progress_bar, say
from fho.errors import InputError


def replay(
    run: options.RunPath,
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="A new folder, for `fho monitor` to follow.")] = None,
    opcua: Annotated[
        int | None,
        Option(
            metavar="PORT", min=0, max=65535, help="Serve it by OPC UA on 127.0.0.1 instead, and print a link file."
        ),
    ] = None,
    write: Annotated[
        list[str] | None, Option(metavar="NAME", help="With --opcua: offer a node for this estimate.")
    ] = None,
    speed: Annotated[
        float, Option(metavar="N", help="How many times faster than life: 3600 is an hour a second.")
    ] = 60,
    delay: Annotated[
        list[str] | None, Option(metavar="FILE=HOURS", help="Let this file's rows come late, as assays do.")
    ] = None,
    time_unit: Annotated[str, Option(metavar="UNIT", help="Of a time column that names none: s, min, h or d.")] = "h",
) -> None:
    """Play a finished run as if it were live: into a folder row by row, or from an OPC UA server."""
    from fho.runs.headers import TIME_UNITS
    from fho.workflows.replay.play import replay as play

    hour = TIME_UNITS["h"] / TIME_UNITS.get(time_unit, 1)  # the engine refuses an unknown unit
    delays = {file: hours * hour for file, hours in map(_delay, delay or [])}
    if (folder is None) == (opcua is None) or (write and opcua is None):
        raise InputError("give either a new folder DIR, or --opcua PORT with any --write.")
    if opcua is not None:
        return _serve(run, opcua, speed, delays, time_unit, write or [])
    assert folder is not None
    with progress_bar("Replaying") as progress:
        play(run, folder, speed, delays=delays, time_unit=time_unit, progress=progress)
    return say(f"Replayed {run} into {folder}.")


def _serve(run: Path, port: int, speed: float, delays: dict[str, float], time_unit: str, writable: list[str]) -> None:
    """The link file alone goes to the standard output, so that it can be saved from there."""
    from fho.workflows.replay.play import replay_opcua

    def ready(link_file: str) -> None:
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")  # as TOML is
        say(link_file)
        overlay = " Copy the run's run.toml into that folder first." * (run / "run.toml").is_file()
        hint = "Save the link file as plant.toml, and follow a new folder with `fho monitor --link plant.toml`."
        print(f"Serving until Ctrl-C. {hint}{overlay}", file=sys.stderr, flush=True)

    def progress(fraction: float) -> None:
        if fraction == 1:
            print("The whole run has been sent. It stays in the server's history.", file=sys.stderr, flush=True)

    replay_opcua(
        run, port, speed, delays=delays, time_unit=time_unit, writable=writable, ready=ready, progress=progress,
        stopping=stop_on_signals(),
    )  # fmt: skip


def _delay(text: str) -> tuple[str, float]:
    file, _, hours = text.rpartition("=")
    try:
        if file:
            return file, float(hours)
    except ValueError:
        pass
    raise InputError(f'--delay "{text}": write it as FILE=HOURS, such as offline.csv=2.')
