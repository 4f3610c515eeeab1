from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fho.cli import options
from fho.cli.terminal import progress_bar, say
from fho.errors import InputError


def replay(
    run: options.RunPath,
    folder: Annotated[Path, Argument(metavar="DIR", help="A new folder, for `fho monitor` to follow.")],
    speed: Annotated[
        float, Option(metavar="N", help="How many times faster than life: 3600 is an hour a second.")
    ] = 60,
    delay: Annotated[
        list[str] | None, Option(metavar="FILE=HOURS", help="Let this file's rows come late, as assays do.")
    ] = None,
    time_unit: Annotated[str, Option(metavar="UNIT", help="Of a time column that names none: s, min, h or d.")] = "h",
) -> None:
    """Write a finished run into a folder row by row, as if it were live."""
    from fho.runs.headers import TIME_UNITS
    from fho.workflows.replay import replay as play

    hour = TIME_UNITS["h"] / TIME_UNITS.get(time_unit, 1)  # the engine refuses an unknown unit
    delays = {file: hours * hour for file, hours in map(_delay, delay or [])}
    with progress_bar("Replaying") as progress:
        play(run, folder, speed, delays=delays, time_unit=time_unit, progress=progress)
    say(f"Replayed {run} into {folder}.")


def _delay(text: str) -> tuple[str, float]:
    file, _, hours = text.rpartition("=")
    try:
        if file:
            return file, float(hours)
    except ValueError:
        pass
    raise InputError(f'--delay "{text}": write it as FILE=HOURS, such as offline.csv=2.')
