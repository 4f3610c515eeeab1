"""The MQTT link: QoS 1 in a lasting session, so that the broker keeps what is not yet on the disk."""

import json
import secrets
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from fho.errors import InputError
from fho.runs.durable import replace_file
from fho.workflows.monitor.links import payloads
from fho.workflows.monitor.links.link import TICK, TIMEOUT, Link, Site
from fho.workflows.monitor.links.link_file import Mqtt, Topic
from fho.workflows.monitor.links.outbox import LAST_WILL, Outbox
from fho.workflows.monitor.links.tables import Log, Reading
from fho.workflows.monitor.status import Status

SESSION = ".mqtt-session"  # holds the client's name
QUIET = 0.02  # seconds without a packet, which end a burst
# A reading with no stamp is dated by its arrival. If the broker held it back, that may be at most so far off.
UNDATED = timedelta(minutes=1)


class MqttLink(Link):
    title = "MQTT"
    peer: Mqtt

    def __init__(self, peer: Mqtt, site: Site) -> None:
        super().__init__(peer, site)
        self._tls = _tls(peer, site) if peer.encrypted else None
        self._undated: dict[str, Log] = {}

    def start(self, status: Callable[[], Status]) -> None:
        self.name = self.peer.client_id or _name(self.site.settings.run if self.peer.sources else self.site.out)
        self.outbox = Outbox(self.site.out, status) if self.peer.publish else None
        super().start(status)

    def converse(self) -> None:
        client = paho.Client(CallbackAPIVersion.VERSION2, self.name, clean_session=False, manual_ack=True)
        client.connect_timeout = TIMEOUT
        if self.user:
            client.username_pw_set(self.user, self.password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self.peer.publish:
            client.will_set(self.peer.publish, json.dumps(LAST_WILL), qos=1, retain=True)
        address = urlsplit(self.peer.url)
        try:
            conversation = _Conversation(self, client)
            client.connect(address.hostname or "", address.port or (8883 if self._tls else 1883), int(TIMEOUT))
            conversation.run()
        finally:
            if connection := client.socket():
                connection.close()

    def explain(self, error: Exception) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({error.verify_message.rstrip('.')}). Check ca and the url's host"
        return super().explain(error)

    def take(self, messages: list[paho.MQTTMessage], held_since: dict[str, datetime | None] | None) -> None:
        """`held_since` is each column's last stamp, while the broker may be sending what it kept since then."""
        readings: dict[str, list[Reading]] = {name: [] for name in self.peer.sources}
        for message in messages:
            arrived = datetime.now(UTC) - timedelta(seconds=time.monotonic() - message.timestamp)
            for name, value, stamp in self._read(message):
                if stamp:
                    readings[name].append(Reading(stamp, value))
                elif not message.retain:  # which comes again with each subscription, and may be of any age
                    reading = Reading(arrived, value, f"packet {message.mid}")
                    log = self.intake.columns[name].received
                    if message.dup and any(seen[1:] == reading[1:] for seen in log.recent):
                        continue
                    if held_since is None or arrived - (held_since[name] or arrived) <= UNDATED:
                        readings[name].append(reading)
                    else:
                        self._set_aside(name, reading)
        self.intake.take(readings)

    def _read(self, message: paho.MQTTMessage) -> list[tuple[str, float, datetime | None]]:
        """A message on a topic that several columns share need not have them all."""
        sources = {name: source for name, source in self.peer.sources.items() if source.topic == message.topic}
        found, absent = [], []
        for name, source in sources.items():
            try:
                content = payloads.decoded(bytes(message.payload))
                keyed = source.value and (source.time or isinstance(content, dict | list))
                value = payloads.lookup(content, source.value or "") if keyed else content
                if value is payloads.ABSENT:
                    absent.append((name, f'{payloads.shown(content)} has no key "{source.value}"'))
                else:
                    found.append((name, payloads.number(value), self._stamp(source, content)))
            except (ValueError, OverflowError, RecursionError) as error:
                self.intake.skip(name, str(error))
        for name, cause in absent if len(absent) == len(sources) else ():
            self.intake.skip(name, cause)
        return found

    def _stamp(self, source: Topic, content: Any) -> datetime | None:
        if not source.time:
            return None
        if (stamp := payloads.lookup(content, source.time)) is payloads.ABSENT:
            raise ValueError(f'{payloads.shown(content)} has no key "{source.time}"')
        return self.intake.zoned(payloads.stamp(stamp))

    def _set_aside(self, name: str, reading: Reading) -> None:
        path = self.intake.columns[name].table.path.with_suffix(".undated")
        if name not in self._undated:
            self._undated[name] = Log(path, name, self.intake.zone)
        self._undated[name].append([reading])
        self.intake.skip(name, f"it has no stamp, and the broker held it for an unknown time. It is in {path.name}")


class _Conversation:
    """One connection. All of it happens in the link's thread."""

    def __init__(self, link: MqttLink, client: paho.Client) -> None:
        self._link, self._client = link, client
        self._topics = sorted({source.topic for source in link.peer.sources.values()})
        self._messages: list[paho.MQTTMessage] = []
        self._answers: dict[str, Any] = {}
        self._unconfirmed: dict[int, int] = {}  # the row in each packet
        client.on_message = lambda _, __, message: self._messages.append(message)
        client.on_connect = lambda _, __, flags, reason, ___: self._answers.update(connect=(flags, reason))
        client.on_subscribe = lambda _, __, ___, reasons, ____: self._answers.update(subscribe=reasons)
        client.on_publish = lambda _, __, packet, ___, ____: self._confirmed(packet)

    def run(self) -> None:
        link = self._link
        flags, reason = self._await("connect")
        if reason.is_failure:
            raise ConnectionError(
                f"the broker refuses ({reason}). Check {link.peer.variable('USER')} and its password"
                if reason in ("Not authorized", "Bad user name or password")
                else f"the broker refuses ({reason})"
            )
        if self._topics:
            self._subscribe(flags.session_present)
        link.connected()
        if link.outbox:
            link.outbox.reopen()
        while not link.stopping.is_set():
            self._listen()
            self._keep(None)
            self._publish()
        deadline = time.monotonic() + TIMEOUT / 2
        while (self._publish() or self._unconfirmed) and time.monotonic() < deadline:
            self._listen()
        self._client.disconnect()

    def _subscribe(self, resumed: bool) -> None:
        """A broker answers in order. So what it held has all come once an answer comes with no message before it."""
        latest = {name: column.latest for name, column in self._link.intake.columns.items()}
        if not resumed and any(latest.values()):
            self._link.panel.note(
                "session", "The MQTT broker had not kept this monitor's session, so what was sent meanwhile is missing."
            )
        while not self._link.stopping.is_set():
            self._client.subscribe([(topic, 1) for topic in self._topics])
            reasons = self._await("subscribe")
            held = resumed and any(message.qos and not message.retain for message in self._messages)
            self._keep(latest if resumed else None)
            for topic, reason in zip(self._topics, reasons, strict=True):
                if reason.is_failure:
                    raise ConnectionError(f'the broker does not let this user read "{topic}"')
            if not held:
                return

    def _keep(self, held_since: dict[str, datetime | None] | None) -> None:
        messages, self._messages = self._messages, []
        self._link.take(messages, held_since)
        for message in messages:
            self._client.ack(message.mid, message.qos)

    def _publish(self) -> bool:
        outbox, topic = self._link.outbox, self._link.peer.publish
        if not outbox or not topic:
            return False
        due = [] if self._unconfirmed else outbox.due()
        for row, state in due:
            sent = self._client.publish(topic, json.dumps(state, allow_nan=False), qos=1, retain=True)
            self._unconfirmed[sent.mid] = row
        return bool(due)

    def _confirmed(self, packet: int) -> None:
        row = self._unconfirmed.pop(packet, None)
        if self._link.outbox and row is not None and not self._unconfirmed:
            self._link.outbox.delivered(row)

    def _await(self, kind: str) -> Any:
        deadline = time.monotonic() + TIMEOUT
        while kind not in self._answers:
            if time.monotonic() > deadline:
                raise TimeoutError
            if self._client.loop(TICK) and kind not in self._answers:
                raise ConnectionError("the broker closed the connection")
        return self._answers.pop(kind)

    def _listen(self) -> None:
        """Wait a moment for a burst of messages, and take it whole."""
        deadline = time.monotonic() + TICK
        while time.monotonic() < deadline + TICK:
            count = len(self._messages)
            if self._client.loop(QUIET if count else TICK):
                self._link.take(self._messages, None)  # those of QoS 0 will not come again
                raise ConnectionError("the connection was lost")
            if len(self._messages) == count and (count or time.monotonic() > deadline):
                return


def make_link(peer: Mqtt, site: Site) -> Link:
    return MqttLink(peer, site)


def _name(folder: Path) -> str:
    """Made once and kept with the readings, so that a restart finds its session and another run does not."""
    path = folder / SESSION
    with suppress(FileNotFoundError):
        if name := path.read_text(errors="replace").strip():
            return name
    replace_file(path, f"fho{secrets.token_hex(10)}\n".encode())  # 23 letters and digits suit every broker
    return _name(folder)


def _tls(peer: Mqtt, site: Site) -> ssl.SSLContext:
    """It checks the broker's certificate and host name, against `ca` or else the computer's authorities."""
    key = "ca"
    try:
        context = ssl.create_default_context(cafile=peer.ca and site.path(peer.ca))
        # Python's newer default refuses the authorities that a plant makes by the brokers' own manuals.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if peer.certificate:
            key = "certificate and mqtt.key"
            password = peer.secret("KEY_PASSWORD") or ""  # with None, OpenSSL would stop to ask
            context.load_cert_chain(site.path(peer.certificate), peer.key and site.path(peer.key), password)
    except ssl.SSLError:
        locked = f" If the key has a password, set {peer.variable('KEY_PASSWORD')}." * (key != "ca")
        raise InputError(f"mqtt.{key}: cannot use it. Give files in PEM format.{locked}") from None
    except OSError as error:
        raise InputError(f"mqtt.{key}: cannot read it ({error.strerror}). Check the path.") from None
    return context
