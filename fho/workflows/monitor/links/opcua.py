"""The OPC UA link: a subscription for the readings, the server's history for those it missed, and the writes."""

import asyncio
import math
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

from asyncua import Client, ua

from fho.errors import InputError, suggest
from fho.workflows.monitor.alarm_panel import Quality
from fho.workflows.monitor.links import payloads
from fho.workflows.monitor.links.certificates import Security
from fho.workflows.monitor.links.link import LONGEST_WAIT, TICK, TIMEOUT, Link, Site
from fho.workflows.monitor.links.link_file import Opcua
from fho.workflows.monitor.links.tables import Reading
from fho.workflows.monitor.status import Status

QUEUE = 10_000  # readings of a node that the server is asked to keep between two deliveries
PROBE = 1.0  # seconds between checks that the server is still there
SESSION_TIMEOUT = 60_000  # ms. A server takes only so many sessions, and a killed monitor does not close its own.
END_OF_TIME = datetime(2100, 1, 1, tzinfo=UTC)

CODES: dict[Quality, int] = {
    "good": ua.StatusCodes.Good,
    "doubtful": ua.StatusCodes.Uncertain,
    "stale": ua.StatusCodes.UncertainLastUsableValue,
    "waiting": ua.StatusCodes.BadWaitingForInitialData,
    "failed": ua.StatusCodes.BadDeviceFailure,
}
_REALS = (ua.VariantType.Float, ua.VariantType.Double)


class OpcuaLink(Link):
    title = "OPC UA"
    peer: Opcua

    def __init__(self, peer: Opcua, site: Site) -> None:
        super().__init__(peer, site)
        self.reads = {name: _node_id(f"read.{name}", source.node) for name, source in peer.sources.items()}
        self.writes = {name: _node_id(f"write.{name}", node) for name, node in peer.write.items()}
        self._security = Security.load(peer, site) if peer.encrypted else None
        used = [*self.reads.values(), *self.writes.values()]
        settings = site.settings
        columns = settings.columns() if self.writes else []
        for name, node in self.writes.items():
            if name not in columns:
                raise InputError(f'opcua.write: {settings.method} gives no "{name}". {suggest(name, columns)}')
            if used.count(node) > 1:
                raise InputError(f"opcua.write.{name}: its node is also read, or written twice. Give it its own.")

    def converse(self) -> None:
        asyncio.run(self._converse())

    async def _converse(self) -> None:
        address = urlsplit(self.peer.url)
        address = address if address.port else address._replace(netloc=f"{address.netloc.rstrip(':')}:4840")
        client = Client(address.geturl(), TIMEOUT, watchdog_intervall=TIMEOUT)
        client.name = client.description = "fho"
        client.session_timeout = SESSION_TIMEOUT
        if self.user:
            client.set_user(self.user)
        if self.password:
            client.set_password(self.password)
        if self._security:
            await self._security.apply(client)
        try:
            await client.connect()
        except (TimeoutError, ua.UaError) as error:
            if self._security and not isinstance(error, ua.UaStatusCodeError):
                hint = "Check that server_certificate is the server's, and that the server trusts this certificate"
                raise ConnectionError(f"{self.explain(error)}. {hint}") from None
            raise
        reader, writer = _Reader(self, client), _Writer(self, client)
        try:
            await reader.subscribe()
            self.connected()
            while not self.stopping.is_set():
                await reader.step()
                await writer.step()
                await asyncio.sleep(TICK)
            await writer.step()
            await client.disconnect()
        finally:
            reader.keep()
            client.disconnect_socket()


class _Reader:
    """Also the handler of its subscription."""

    def __init__(self, link: OpcuaLink, client: Client) -> None:
        self._link, self._client = link, client
        self._names = list(link.reads)
        self._missing = set(self._names)  # those that are not subscribed to yet
        self._values: list[tuple[str, ua.DataValue]] = []
        self._subscription: Any = None
        self._ended: ua.StatusCode | None = None
        self._tried = self._probed = time.monotonic()

    def datachange_notification(self, _: Any, __: Any, data: Any) -> None:
        self._values.append((self._names[data.monitored_item.ClientHandle - 1], data.monitored_item.Value))

    def status_change_notification(self, notification: Any) -> None:
        self._ended = notification.Status

    async def subscribe(self) -> None:
        """First the subscription and then the history, so that nothing falls between them."""
        link, self._tried, past = self._link, time.monotonic(), []
        if self._missing and not self._subscription:
            self._subscription = await self._client.create_subscription(1000 * TICK, self)
        for name in [name for name in self._names if name in self._missing]:
            outcome = await self._monitor(name, ua.DataChangeFilter(ua.DataChangeTrigger.StatusValueTimestamp))
            if isinstance(outcome, ua.StatusCode):  # a small server tells only of changes in the value
                outcome = await self._monitor(name, None)
            if isinstance(outcome, ua.StatusCode):
                self._alarm(name, f"cannot be read ({outcome.name}). Check the node and the user's rights.")
            else:
                self._missing.remove(name)
                link.panel.clear(f"opcua.read.{name}")
                past += [(name, value) for value in await self._history(name)]
        self._values[:0] = past
        self.keep()

    async def step(self) -> None:
        self.keep()
        if self._ended is not None:
            raise ConnectionError(f"the server ended the subscription ({self._ended.name})")
        if time.monotonic() > self._probed + PROBE:
            await self._client.nodes.server_state.read_value()
            self._probed = time.monotonic()
        if self._missing and time.monotonic() > self._tried + LONGEST_WAIT:
            await self.subscribe()

    def keep(self) -> None:
        readings: dict[str, list[Reading]] = {name: [] for name in self._names}
        values, self._values = self._values, []
        for name, value in values:
            status = value.StatusCode or ua.StatusCode()
            if status.value == ua.StatusCodes.BadWaitingForInitialData:
                continue
            if not status.is_good():
                self._link.intake.skip(name, f"its status is {status.name}")
                self._alarm(name, f"has the status {status.name}, so its readings are skipped. Check the instrument.")
                continue
            self._link.panel.clear(f"opcua.read.{name}")
            stamp = value.SourceTimestamp or value.ServerTimestamp or datetime.now(UTC)
            content = value.Value and value.Value.Value
            try:
                number = payloads.number(content if isinstance(content, int | float) else str(content))
                readings[name].append(Reading(stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC), number))
            except ValueError as error:
                self._link.intake.skip(name, str(error))
        self._link.intake.take(readings)

    async def _monitor(self, name: str, trigger: ua.DataChangeFilter | None) -> Any:
        request = ua.MonitoredItemCreateRequest()
        request.ItemToMonitor = ua.ReadValueId(self._link.reads[name], ua.AttributeIds.Value)
        request.MonitoringMode, asked = ua.MonitoringMode.Reporting, request.RequestedParameters
        asked.ClientHandle, asked.SamplingInterval = self._names.index(name) + 1, 1000 * self._link.peer.sampling
        asked.QueueSize, asked.DiscardOldest = QUEUE, True
        if trigger:
            asked.Filter = trigger
        return (await self._subscription.create_monitored_items([request]))[0]

    async def _history(self, name: str) -> list[ua.DataValue]:
        link, found = self._link, []
        latest = link.intake.columns[name].latest
        if since := latest or link.intake.since:
            with suppress(ua.UaStatusCodeError):
                node = self._client.get_node(link.reads[name])
                found = await node.read_raw_history(since.astimezone(UTC), END_OF_TIME, return_bounds=False)
        if latest and not found:
            link.panel.note(
                f"history {name}",
                f"opcua.read.{name}: the server keeps no history of it, so what it read while the link was down, after "
                f"{latest.astimezone(link.intake.zone):%Y-%m-%d %H:%M:%S}, is missing.",
            )
        return found

    def _alarm(self, name: str, text: str) -> None:
        key = f"opcua.read.{name}"
        self._link.panel.alarm(key, f"{key}: {self._link.peer.sources[name].node} {text}", "doubtful")


class _Writer:
    """Writes the latest row whenever it or its quality changes. What the server refused is tried again."""

    def __init__(self, link: OpcuaLink, client: Client) -> None:
        self._link, self._client = link, client
        self._types: dict[str, ua.VariantType] = {}
        self._written: tuple[int, Quality] | None = None
        self._retry = math.inf

    async def step(self) -> None:
        status = self._link.status()
        news = status.rows, status.quality()
        if news == self._written and time.monotonic() < self._retry:
            return
        self._written, self._retry = news, math.inf
        for name, node in self._link.peer.write.items():
            key = f"opcua.write.{name}"
            try:
                await self._write(name, status, news[1])
                self._link.panel.clear(key)
            except ua.UaStatusCodeError as error:
                cause = f"{ua.StatusCode(error.code).name}). It must be a Float or a Double that this user may write."
                self._link.panel.alarm(key, f"{key}: {node} cannot be written ({cause}", "good")
                self._retry = time.monotonic() + LONGEST_WAIT

    async def _write(self, name: str, status: Status, quality: Quality) -> None:
        node = self._client.get_node(self._link.writes[name])
        if name not in self._types:
            self._types[name] = await node.read_data_type_as_variant_type()
        kind, value = self._types[name], float(status.row.get(name, math.nan))
        if kind == ua.VariantType.Float and abs(value) > 3e38:
            value = math.inf
        if not math.isfinite(value) and quality != "waiting":
            quality = "failed"
        elif quality == "good" and math.isinf(status.row.get(f"{name}_sd", 0.0)):
            quality = "doubtful"
        stamp: Any = self._link.intake.zoned(status.clock).astimezone(UTC) if status.clock else datetime.now(UTC)
        code = ua.StatusCode(ua.UInt32(CODES[quality]))
        try:
            await node.write_attribute(ua.AttributeIds.Value, ua.DataValue(_variant(value, kind), code, stamp))
        except ua.uaerrors.BadWriteNotSupported:
            # Many controllers take a bare value only. Then only NaN can say that it is not to be used.
            bare = _variant(value if quality == "good" else math.nan, kind)
            await node.write_attribute(ua.AttributeIds.Value, ua.DataValue(bare, None))


def make_link(peer: Opcua, site: Site) -> Link:
    return OpcuaLink(peer, site)


def _variant(value: float, kind: ua.VariantType) -> ua.Variant:
    """A Boolean suits `converged`. Any other type gets a Double, for the server to take or refuse."""
    if kind == ua.VariantType.Boolean:
        return ua.Variant(value > 0, kind)
    return ua.Variant(value, kind if kind in _REALS else ua.VariantType.Double)


def _node_id(key: str, text: str) -> ua.NodeId:
    with suppress(ua.UaError, ValueError):
        if type(node := ua.NodeId.from_string(text)) is not ua.ExpandedNodeId:
            return node
    raise InputError(f'opcua.{key}: "{text}" is no node. Write it like "ns=2;s=Offgas.CO2" or "ns=2;i=1001".')
