"""A real Mosquitto and a real asyncua server, each in a process that can be killed, on 127.0.0.1 only."""

import asyncio
import getpass
import ipaddress
import json
import socket
import subprocess
from datetime import UTC, datetime, timedelta

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from paho.mqtt import client as paho
from paho.mqtt import publish

from tests.monitor.harness import FORKS, wait_for

HOST = "127.0.0.1"
START = datetime(2024, 3, 1, 9, tzinfo=UTC)
USER, PASSWORD = "operator-7", "correct horse"


def at(hours):
    return START + timedelta(hours=hours)


def free_port():
    with socket.create_server((HOST, 0)) as trial:
        return trial.getsockname()[1]


def answers(port):
    with socket.socket() as trial:
        return trial.connect_ex((HOST, port)) == 0


class Broker:
    """It saves its sessions with every change, so that they outlast a kill."""

    def __init__(self, program, folder):
        self.program, self.folder, self.port, self.process = program, folder, free_port(), None
        folder.mkdir()

    def start(self, *settings):
        lines = [
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_location {self.folder}/",
            "autosave_on_changes true",
            "autosave_interval 1",
            f"listener {self.port} {HOST}",
            *(settings or ["allow_anonymous true"]),
        ]
        (self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self.process = subprocess.Popen([self.program, "-c", self.folder / "mosquitto.conf"], stderr=subprocess.DEVNULL)
        wait_for(lambda: answers(self.port))

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def send(self, topic, *payloads, retain=False, **options):
        texts = [payload if isinstance(payload, str | bytes) else json.dumps(payload) for payload in payloads]
        publish.multiple([(topic, text, 1, retain) for text in texts], HOST, self.port, **options)


class Listener:
    """Another program, with a lasting session of its own."""

    def __init__(self, port, topic):
        self.messages, self.topics, subscribed = [], set(), []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, f"listener to {topic}", clean_session=False)
        self.client.reconnect_delay_set(0.1, 0.1)
        self.client.on_connect = lambda client, *_: client.subscribe(topic, 1)
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.on_message = lambda _, __, message: self._note(message)
        self.client.connect(HOST, port)
        self.client.loop_start()
        wait_for(lambda: subscribed)

    def _note(self, message):
        self.topics.add(message.topic)
        self.messages.append(message.payload)

    @property
    def states(self):
        return [json.loads(payload) for payload in self.messages if b"fho.monitor" in payload]

    def says(self, quality, t=None):
        states = self.states
        return states and states[-1]["fho.monitor"]["quality"] == quality and t in (None, states[-1].get("t"))

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class OpcServer:
    """Has the nodes ns=2;s=NAME for each of NAMES. What it was sent is its history, also after a restart."""

    NAMES = ("S", "X", "X_sd", "bare", "other", "locked")

    def __init__(self):
        self.port, self.process, self.history = free_port(), None, []
        self.url = f"opc.tcp://{HOST}:{self.port}"

    def start(self, keeps_history=True, certificates=None):
        self.pipe, theirs = FORKS.Pipe()
        self.process = FORKS.Process(target=_serve, args=(self.url, theirs, keeps_history, certificates), daemon=True)
        self.process.start()
        self._ask("start", self.history)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.join()

    def send(self, name, stamp, value, status="Good"):
        self.history.append((name, stamp, value, status))
        if self.process and self.process.is_alive():
            self._ask("set", self.history[-1:])

    def get(self, name):
        """The value, the status and the source's stamp."""
        return self._ask("get", name)

    def _ask(self, *request):
        self.pipe.send(request)
        assert self.pipe.poll(60)
        return self.pipe.recv()


class _OneUser:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if (username, password) == (USER, PASSWORD) else None


def _serve(*arguments):
    asyncio.run(_serving(*arguments))


async def _serving(url, pipe, keeps_history, certificates):
    server = Server(user_manager=_OneUser()) if certificates else Server()
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    if certificates:
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        await server.set_application_uri("urn:test:server")
        await server.load_certificate(certificates / "server.pem")
        await server.load_private_key(certificates / "server-key.pem")
    space, nodes, history = await server.register_namespace("urn:test"), {}, server.iserver.history_manager.storage
    for name in OpcServer.NAMES:
        kind = ua.VariantType.Float if name == "X_sd" else ua.VariantType.Double
        nodes[name] = node = await server.nodes.objects.add_variable(ua.NodeId(name, space), name, -1.0, kind)
        await node.set_writable(name != "locked")
        await history.new_historized_node(node.nodeid, None)
    await nodes["S"].write_value(ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData)))
    _take_bare_values_only(server, nodes["bare"].nodeid)
    while True:
        request, content = await asyncio.to_thread(pipe.recv)
        answer = None
        if request == "get":
            found = await nodes[content].read_data_value(raise_on_bad_status=False)
            answer = found.Value.Value, found.StatusCode.name, found.SourceTimestamp
        else:
            for name, stamp, value, status in content:
                reading = ua.DataValue(ua.Variant(value), ua.StatusCode(getattr(ua.StatusCodes, status)), stamp)
                if keeps_history:
                    await history.save_node_value(nodes[name].nodeid, reading)
                await server.write_attribute_value(nodes[name].nodeid, reading)
        if request == "start":
            await server.start()
        pipe.send(answer)


def _take_bare_values_only(server, node):
    """As many controllers do."""
    write = server.iserver.attribute_service.write

    async def choosy(params, *more, **options):
        (item,) = params.NodesToWrite
        if item.NodeId == node and (
            item.Value.SourceTimestamp or not (item.Value.StatusCode or ua.StatusCode()).is_good()
        ):
            return [ua.StatusCode(ua.StatusCodes.BadWriteNotSupported)]
        return await write(params, *more, **options)

    server.iserver.attribute_service.write = choosy


def make_certificates(folder):
    """NAME.pem and NAME-key.pem, each signed by itself. `stranger` is for the same host, and `elsewhere` is not."""
    for name in ("server", "client", "stranger", "elsewhere"):
        key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        host = x509.DNSName("elsewhere.example") if name == "elsewhere" else x509.IPAddress(ipaddress.ip_address(HOST))
        certificate = (
            x509.CertificateBuilder(subject, subject, key.public_key(), 1)
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + timedelta(days=1))
            .add_extension(
                x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:test:{name}"), host]), False
            )
            .sign(key, hashes.SHA256())
        )
        pem = serialization.Encoding.PEM
        (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
        secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        (folder / f"{name}-key.pem").write_bytes(secret)
    return folder
