"""An OPC UA server on 127.0.0.1 that plays a finished run, for trying a link without a plant."""

import asyncio
import json
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from asyncua import Server, ua

from fho.errors import InputError
from fho.runs.playback import Sample

HOST = "127.0.0.1"
TICK = 0.1  # seconds between looks at whether to stop
NAMESPACE = "urn:fho:replay"

Nodes = Mapping[str, ua.NodeId]


@dataclass(frozen=True)
class ReplayServer:
    samples: Sequence[Sample]  # each due so many seconds after the server is up
    start: datetime  # the clock at t = 0
    writable: Sequence[str]  # the estimates that get a node

    def serve(
        self, port: int, ready: Callable[[str], None], progress: Callable[[float], None], stopping: Callable[[], bool]
    ) -> None:
        """Until `stopping`. It keeps what it has sent as history, so a monitor may come late."""
        try:
            with socket.create_server((HOST, port)) as trial:
                port = trial.getsockname()[1]
        except OSError:
            raise InputError(f"--opcua {port}: that port is in use or not allowed. Choose another, or 0.") from None

        async def run() -> None:
            server = await _server(f"opc.tcp://{HOST}:{port}")
            reads = await _nodes(server, "Run", [sample.column for sample in self.samples], ua.AccessLevel.HistoryRead)
            writes = await _nodes(server, "Soft", self.writable, ua.AccessLevel.CurrentWrite)
            async with server:
                ready(self._link_file(server.endpoint.geturl(), reads, writes))
                await self._play(server, reads, progress, stopping)
                while not stopping():
                    await asyncio.sleep(TICK)

        asyncio.run(run())

    async def _play(
        self, server: Server, nodes: Nodes, progress: Callable[[float], None], stopping: Callable[[], bool]
    ) -> None:
        # The server's own recorder would drop a reading that equals the one before it.
        history, began = server.iserver.history_manager.storage, time.monotonic()
        for node in nodes.values():
            await history.new_historized_node(node, None)
        for sample in self.samples:
            while (elapsed := time.monotonic() - began) < sample.due and not stopping():
                progress(elapsed / self.samples[-1].due)
                await asyncio.sleep(min(sample.due - elapsed, TICK))
            if stopping():
                return
            stamp: Any = self.start.astimezone(UTC) + timedelta(seconds=sample.seconds)
            value = ua.DataValue(ua.Variant(sample.value, ua.VariantType.Double), SourceTimestamp=stamp)
            await history.save_node_value(nodes[sample.column], value)
            await server.write_attribute_value(nodes[sample.column], value)
        progress(1.0)

    def _link_file(self, url: str, reads: Nodes, writes: Nodes) -> str:
        text = partial(json.dumps, ensure_ascii=False)
        lines = ["[opcua]", f"url = {text(url)}", f"start = {self.start.isoformat()}"]
        for table, nodes in (("read", reads), ("write", writes)):
            lines += [f"{table}.{text(name)} = {text(node.to_string())}" for name, node in nodes.items()]
        return "\n".join(lines)


async def _server(url: str) -> Server:
    server = Server()
    await server.init()
    server.set_endpoint(url)
    server.set_server_name("fho replay")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([ua.AnonymousIdentityToken])
    return server


async def _nodes(server: Server, group: str, names: Sequence[str], access: ua.AccessLevel) -> Nodes:
    space = ua.Int16(await server.register_namespace(NAMESPACE))
    folder = await server.nodes.objects.add_folder(ua.NodeId(ua.String(group), space), ua.QualifiedName(group, space))
    # A node's text cannot hold a semicolon.
    nodes = {name: ua.NodeId(ua.String(f"{group}.{name.replace(';', '%3B')}"), space) for name in dict.fromkeys(names)}
    nothing_yet = ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(ua.StatusCodes.BadWaitingForInitialData)))
    for name, node in nodes.items():
        variable = await folder.add_variable(node, ua.QualifiedName(name, space), 0.0)
        for attribute in (ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel):
            await variable.set_attr_bit(attribute, access)
        await server.write_attribute_value(node, nothing_yet)
    return nodes
