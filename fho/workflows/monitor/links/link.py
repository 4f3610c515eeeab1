"""What the two protocols share: a thread that keeps a connection up for ever, and says when it is down."""

import ipaddress
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from fho.errors import InputError
from fho.workflows.monitor.alarm_panel import AlarmPanel
from fho.workflows.monitor.links.intake import Intake
from fho.workflows.monitor.links.link_file import Peer
from fho.workflows.monitor.settings import Settings
from fho.workflows.monitor.status import Status

FIRST_WAIT, LONGEST_WAIT = 0.5, 15.0  # seconds between tries. The wait doubles.
TIMEOUT = 10.0  # seconds for a peer to answer
TICK = 0.1  # seconds in which readings are gathered, to be written together


@dataclass(frozen=True)
class Site:
    """Where a link works."""

    settings: Settings
    file: Path  # the link file. The paths in it count from its folder.
    out: Path
    panel: AlarmPanel

    def path(self, name: str) -> Path:
        return self.file.parent / Path(name).expanduser()


class Link(ABC):
    """The constructor refuses what cannot work, and touches nothing. Nothing that a peer does ends the thread."""

    title: str

    def __init__(self, peer: Peer, site: Site) -> None:
        self.peer, self.site, self.panel = peer, site, site.panel
        self.intake = Intake(peer, site.settings.run, site.settings.formulation, site.panel)
        self.user, self.password = peer.secret("USER"), peer.secret("PASSWORD")
        if self.password and not self.user:
            raise InputError(f"{peer.variable('PASSWORD')} is set and {peer.variable('USER')} is not. Set both.")
        if self.password and not peer.encrypted and not _is_local(peer.url):
            self.panel.note(
                f"{self.title} password",
                f"The {self.title} link is not encrypted, so others on the network may be able to read its password.",
            )
        self.stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_up, daemon=True)

    @abstractmethod
    def converse(self) -> None:
        """One connection: call `connected` once it works, and return when `stopping`. Raises when it is lost."""

    def start(self, status: Callable[[], Status]) -> None:
        self.status = status
        self.intake.open()
        self._down("")
        self._thread.start()

    def stop(self) -> None:
        self.stopping.set()
        self._thread.join(TIMEOUT)

    def connected(self) -> None:
        self.panel.clear(self.title)

    def explain(self, error: Exception) -> str:
        if isinstance(error, TimeoutError):
            return "it does not answer"
        if isinstance(error, ConnectionRefusedError):
            return "nothing is listening there"
        return (error.strerror if isinstance(error, OSError) else None) or str(error) or type(error).__name__

    def _keep_up(self) -> None:
        wait = FIRST_WAIT
        while not self.stopping.is_set():
            began = time.monotonic()
            try:
                self.converse()
            except Exception as error:  # the libraries raise many kinds, and the answer to each is to try again
                cause = self._without_secrets(self.explain(error)).rstrip(".")
                self._down(f"The {self.title} link to {self.peer.url} is down: {cause}. It is being tried again.")
                wait = FIRST_WAIT if time.monotonic() - began > LONGEST_WAIT else wait
                self.stopping.wait(wait)
                wait = min(2 * wait, LONGEST_WAIT)
        with suppress(OSError):  # the next start writes the means that are due
            self.intake.take({}, final=True)

    def _down(self, alarm: str) -> None:
        self.panel.alarm(self.title, alarm, "stale" if self.peer.sources else "good")

    def _without_secrets(self, text: str) -> str:
        """A server may quote what it was given."""
        for secret in filter(None, (self.password, self.user)):
            text = text.replace(secret, "…")
        return text


def _is_local(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
