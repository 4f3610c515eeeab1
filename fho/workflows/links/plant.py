"""The links of one monitor, from the link file to their last words."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from filelock import FileLock, Timeout

from fho.errors import InputError
from fho.runs.files import run_name
from fho.workflows.links.link import Link, Site
from fho.workflows.links.plan import read_plan
from fho.workflows.live.bulletin import Bulletin
from fho.workflows.live.settings import Settings
from fho.workflows.live.status import Status

LOCK = ".link.lock"
_LIBRARIES = {"opcua": "asyncua", "mqtt": "paho"}


class Plant:
    """The constructor refuses a link file that cannot work, before any folder is made."""

    def __init__(self, file: Path, settings: Settings, out: Path, bulletin: Bulletin) -> None:
        plan, self._run, self._bulletin = read_plan(file), settings.run, bulletin
        self._reads = any(peer.sources for peer in plan.peers)
        if self._reads and not self._run.is_dir() and (self._run.exists() or run_name(self._run) != self._run.name):
            raise InputError(f"{self._run}: a link keeps its readings in tables of its own. Give a folder as the run.")
        site = Site(settings, file, out, bulletin)
        try:
            self._links: list[Link] = [extra(peer.key_name, peer.key_name).make_link(peer, site) for peer in plan.peers]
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
                self._bulletin.stopped = True


def extra(name: str, module: str) -> ModuleType:
    """A module of this package that needs the extra `name`."""
    library = _LIBRARIES[name]
    # Its log may quote a user name. What matters of it reaches the operator as an alarm.
    logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    try:
        return import_module(f"{__package__}.{module}")
    except ModuleNotFoundError as error:
        if (error.name or "").startswith("fho"):
            raise
        raise InputError(f'this needs the extra "{name}". Install it with: pip install "fho[{name}]"') from None
