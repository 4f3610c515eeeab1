"""One monitor from start to stop: its port, its folder, its loop and its last words."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path

from fho.errors import InputError
from fho.runs.evidence import request_for
from fho.runs.extracts import extract_file
from fho.runs.files import File
from fho.runs.reader import find_files, read_run
from fho.workflows.monitor.alarm_panel import AlarmPanel
from fho.workflows.monitor.record import STATES, open_record
from fho.workflows.monitor.settings import Settings
from fho.workflows.monitor.status import Status
from fho.workflows.monitor.watch import Watch
from fho.workflows.output import write_files


def run_monitor(
    settings: Settings,
    out: Path,
    *,
    once: bool = False,
    port: int | None = None,
    link: Path | None = None,
    stopping: Callable[[], bool] = lambda: False,
    started: Callable[[str | None], None] = lambda address: None,
    tell: Callable[[Status], None] = lambda status: None,
) -> Status:
    """Follow the run until `stopping`, or catch up `once`. Whatever is refused is refused before a row is written."""
    if settings.run.resolve() == (out / STATES).resolve():
        raise InputError(f"--out {out}: the monitor would read its own {STATES} as samples. Choose another folder.")
    panel, plant = AlarmPanel(), None
    if link is not None:
        if once:
            raise InputError("--once reads the folder as it is, and would not wait for a link. Leave out one of them.")
        from fho.workflows.monitor.links.plant import Plant

        plant = Plant(link, settings, out, panel)
    if once:
        _require_columns(settings)
    with ExitStack() as stack:
        listener = address = None
        if port is not None:
            from fho.workflows.monitor import server  # a monitor without a page does not wait for starlette to load

            listener = stack.enter_context(server.listen(port))
        watch = Watch(settings, stack.enter_context(open_record(out)), panel)
        if listener:
            address = stack.enter_context(server.serving(listener, lambda: watch.status))
        with plant.linked(lambda: watch.status) if plant else nullcontext():
            started(address)
            (watch.once if once else watch.follow)(stopping, tell)
        if findings := watch.status.findings:
            from fho.report.estimate import render

            write_files(out, {"report.html": render(findings)})
        return watch.status


def _require_columns(settings: Settings) -> None:
    """A monitor that will not wait needs each column to be there. Its cells may still be bad or empty."""
    request, found = request_for(settings.formulation), set[str]()
    for path, label in find_files(settings.run)[0].items():
        with suppress(OSError):
            tables = extract_file(File.read(path, label), request)
            found.update(column for table in tables if not table.failure for column in table.columns)
    if request.columns.keys() - found:
        read_run(settings.run, request)  # raises, and says what it found instead
