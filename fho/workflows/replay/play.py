"""Play a finished run as if it were live: into a folder, or from an OPC UA server."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import get_args

from fho.errors import InputError
from fho.process.overlays import read_toml
from fho.process.sources import Data
from fho.process.tables import Tables
from fho.runs.decoding import check_encoding
from fho.runs.headers import TIME_UNITS
from fho.runs.playback import Append, Save, playback, samples
from fho.runs.run import Request
from fho.runs.stamps import SECOND
from fho.workflows.extras import import_extra
from fho.workflows.monitor.links.link_file import is_column

_UNITS = get_args(Tables.model_fields["time_unit"].annotation)
_TICK = 0.25  # s between reports of progress during a long wait


def replay_steps(
    run: str | os.PathLike[str], *, delays: Mapping[str, float] | None = None, time_unit: str = "h"
) -> list[Append | Save]:
    """The writes of a replay in order. Each has a time `t` in `time_unit`, a file `name`, and `write(folder)`."""
    request = _request(Path(run), time_unit)
    return [*_overlay(Path(run)), *playback(Path(run), request, delays or {})]


def replay(
    run: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    speed: float = 60.0,
    *,
    delays: Mapping[str, float] | None = None,
    time_unit: str = "h",
    progress: Callable[[float], None] | None = None,
) -> None:
    """Write `run` into `folder`, `speed` times faster than it happened.

    `delays` holds back the rows of a named file by so many time units. `progress` is told the fraction done.
    """
    _check_speed(speed)
    steps = replay_steps(run, delays=delays, time_unit=time_unit)
    target, report = Path(folder), progress or (lambda _: None)
    pace = TIME_UNITS[time_unit] / SECOND / speed
    try:
        _claim(target, {step.name for step in steps})
        began, length = time.monotonic(), steps[-1].t * pace
        for step in steps:
            while (elapsed := time.monotonic() - began) < step.t * pace:
                report(elapsed / length)
                time.sleep(min(step.t * pace - elapsed, _TICK))
            step.write(target)
    except OSError as error:
        raise InputError(f"{target}: cannot write there ({error.strerror}). Choose another folder.") from None
    report(1.0)


def replay_opcua(
    run: Path,
    port: int,
    speed: float,
    *,
    delays: Mapping[str, float],
    time_unit: str,
    writable: Sequence[str],
    ready: Callable[[str], None],
    progress: Callable[[float], None],
    stopping: Callable[[], bool],
) -> None:
    """Serve `run` on 127.0.0.1 until `stopping`. `ready` is given the link file. Each of `writable` gets a node."""
    _check_speed(speed)
    server, request = import_extra("opcua", f"{__package__}.server"), _request(run, time_unit)
    found, start = samples(run, request, delays)
    paced = [sample._replace(due=sample.due / speed) for sample in found if is_column(sample.column)]
    start = start or datetime.now().replace(microsecond=0)
    start = start if start.tzinfo else start.astimezone()
    server.ReplayServer(paced, start, writable).serve(port, ready, progress, stopping)


def _check_speed(speed: float) -> None:
    if not speed > 0:
        raise InputError(f"The speed is {speed:g}. Give a number above 0, such as 60 for an hour a minute.")


def _overlay(run: Path) -> list[Append]:
    return [Append(0.0, "run.toml", (run / "run.toml").read_bytes())] if os.path.isfile(run / "run.toml") else []


def _request(run: Path, time_unit: str) -> Request:
    """For the times alone, with the `[data]` of the run's own run.toml."""
    if time_unit not in _UNITS:
        raise InputError(f'"{time_unit}" is no unit of time. Choose from: {", ".join(_UNITS)}.')
    settings = run / "run.toml"
    content = read_toml(settings).get("data", {}) if os.path.isfile(settings) else {}
    try:
        request = Request({}, time_unit, **dict(Data.read(content, "data")))
    except InputError as error:
        raise InputError(f"{settings}: {error}") from None
    check_encoding(request.encoding)
    return request


def _claim(target: Path, names: set[str]) -> None:
    if taken := sorted(name for name in names if os.path.lexists(target / name)):
        raise InputError(
            f"{target} already holds {', '.join(taken)}, and a replay overwrites nothing. Name a new folder."
        )
    target.mkdir(parents=True, exist_ok=True)
