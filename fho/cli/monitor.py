import re
import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from fho.cli import options
from fho.cli.terminal import say, warn

if TYPE_CHECKING:
    from fho.workflows.monitor.status import Status

SAY_EVERY = 2.0  # seconds
REMEMBER = 60.0  # seconds that a warning must stay away to be news again


def monitor(
    formulation: options.FormulationPath,
    run: options.RunPath,
    method: options.Method = None,
    port: Annotated[
        int | None, Option(metavar="N", min=0, max=65535, help="Serve a live page on 127.0.0.1. 0 picks a free port.")
    ] = None,
    link: Annotated[
        Path | None, Option(metavar="FILE", help="Read from the plant and write back to it, by OPC UA or MQTT.")
    ] = None,
    once: Annotated[bool, Option("--once", help="Catch up with the files, and exit.")] = False,
    name: options.OneRun = None,
    hold_out: options.HoldOut = None,
    clock: options.Clock = False,
    settings: options.Settings = None,
    out: options.Out = options.OUT,
) -> None:
    """Follow a running fermentation, and append its on-line rows to states.csv."""
    stopping = stop_on_signals()
    from fho.workflows.monitor.session import run_monitor
    from fho.workflows.monitor.settings import Settings

    def started(address: str | None) -> None:
        if address:
            say(f"The live page is at {address}")
        if not once:
            say(f"Following {run} into {out}. Ctrl-C stops, and the same command carries on.")

    asked = Settings.read(options.load(formulation, settings), run, method, hold_out or (), name, clock)
    status = run_monitor(
        asked, out, once=once, port=port, link=link, stopping=stopping, started=started, tell=_Narrator()
    )
    say(f"{_progress(status)}. Results are in {out}." if status.rows else f"{run} has given no rows yet.")
    if once and not stopping() and status.findings and not status.findings.summary["converged"]:
        raise Exit(1)


def stop_on_signals() -> Callable[[], bool]:
    """The first signal lets the solve finish. A second kills at once, which the record survives."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, note)
    return lambda: bool(received)


def _progress(status: "Status") -> str:
    behind = f", {status.behind} to go" * bool(status.behind)
    return f"t = {status.row['t']:g} {status.time_unit}: {status.rows} row{'s' * (status.rows != 1)}{behind}"


class _Narrator:
    """Prints the progress now and then, and each warning when it appears."""

    def __init__(self) -> None:
        self._seen: dict[str, float] = {}
        self._rows, self._said = 0, time.monotonic()

    def __call__(self, status: "Status") -> None:
        warnings = {_gist(text): text for text in (*status.alarms_now(), *status.notes_now())}
        warnings |= {text: text for text in status.faults}
        warn(text for gist, text in warnings.items() if gist not in self._seen)
        now = time.monotonic()
        self._seen = {gist: t for gist, t in self._seen.items() if t > now - REMEMBER} | dict.fromkeys(warnings, now)
        if status.rows != self._rows and now > self._said + SAY_EVERY:
            self._rows, self._said = status.rows, now
            say(_progress(status))


def _gist(warning: str) -> str:
    """A warning whose figures move with each sample is still the same warning."""
    return re.sub(r"(?<!\w)[-+]?\d[\d.,e+-]*", "", warning)
