"""The links of one monitor, from the link file to their last words."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from fho.errors import InputError
from fho.runs.files import run_name
from fho.workflows.extras import import_extra
from fho.workflows.monitor.alarm_panel import AlarmPanel
from fho.workflows.monitor.links.link import Link, Site
from fho.workflows.monitor.links.link_file import read_link_file
from fho.workflows.monitor.settings import Settings
from fho.workflows.monitor.status import Status

LOCK = ".link.lock"


class Plant:
    """The constructor refuses a link file that cannot work, before any folder is made."""

    def __init__(self, file: Path, settings: Settings, out: Path, panel: AlarmPanel) -> None:
        peers, self._run, self._panel = read_link_file(file).peers, settings.run, panel
        self._reads = any(peer.sources for peer in peers)
        if self._reads and not self._run.is_dir() and (self._run.exists() or run_name(self._run) != self._run.name):
            raise InputError(f"{self._run}: a link keeps its readings in tables of its own. Give a folder as the run.")
        site = Site(settings, file, out, panel)
        try:
            self._links: list[Link] = [
                import_extra(peer.key_name, f"{__package__}.{peer.key_name}").make_link(peer, site) for peer in peers
            ]
        except InputError as error:
            raise InputError(f"{file}: {error}") from None

    @contextmanager
    def linked(self, status: Callable[[], Status]) -> Iterator[None]:
        with ExitStack() as stack:
            try:
                if self._reads:
                    self._run.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(FileLock(self._run / LOCK, timeout=0))
                for link in self._links:
                    link.start(status)
                    stack.callback(link.stop)
            except Timeout:
                raise InputError(
                    f"{self._run}: another monitor's link is writing to this folder. Follow it without --link."
                ) from None
            except OSError as error:
                raise InputError(
                    f"{error.filename or self._run}: a link cannot write there ({error.strerror}). Choose another "
                    "folder, or restore access."
                ) from None
            try:
                yield
            finally:
                self._panel.stopped = True
