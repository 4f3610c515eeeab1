"""The link file: which address to call, what to read there, and what to write."""

import os
import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from fho.errors import InputError
from fho.process.overlays import read_toml
from fho.process.schema import Positive, Table

OWN_HEADERS = ("time", "note")  # of a link's tables
Text = Annotated[str, Field(strict=True, min_length=1, max_length=1000)]
Seconds = Annotated[Positive, Field(ge=0.001, le=86400)]


class Source(Table):
    short_for: ClassVar[str]  # the key that a bare text stands for

    average: Seconds | None = None

    @model_validator(mode="before")
    @classmethod
    def _in_full(cls, content: Any) -> Any:
        return {cls.short_for: content} if isinstance(content, str) else content


class Node(Source):
    short_for = "node"

    node: Text


class Topic(Source):
    short_for = "topic"

    topic: Text
    value: Text | None = None
    time: Text | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_one_topic(self.topic)
        if self.time and not self.value:
            raise InputError("time is a key in a JSON payload. Name the key of the number too, with value.")
        return self


class Peer(Table):
    """What `[opcua]` and `[mqtt]` share."""

    key_name: ClassVar[str]
    schemes: ClassVar[tuple[str, ...]]

    url: Text
    sources: Mapping[str, Source] = Field({}, alias="read")
    average: Seconds | None = None  # of every measurement that names none of its own
    start: Annotated[datetime, Field(strict=True)] | None = None
    certificate: Text | None = None
    key: Text | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_secrets(cls, content: Any) -> Any:
        """Said before any other fault, whose message might quote them."""
        if isinstance(content, dict) and (
            re.search("@|[?;&](user|pass|login)", str(content.get("url")).lower())
            or any(re.match("user|pass|login", key.lower()) for key in content)
        ):
            user, password = cls.variable("USER"), cls.variable("PASSWORD")
            raise InputError(f"a link file holds no user name or password. Set {user} and {password} instead.")
        return content

    @field_validator("url")
    @classmethod
    def _an_address(cls, url: str) -> str:
        try:
            parts = urlsplit(url)
            if parts.scheme in cls.schemes and parts.hostname and parts.port != 0:
                return url
        except ValueError:
            pass
        raise InputError(f"write it as {' or '.join(f'{scheme}://HOST:PORT' for scheme in cls.schemes)}.")

    @classmethod
    def variable(cls, what: str) -> str:
        return f"FHO_{cls.key_name.upper()}_{what}"

    def secret(self, what: Literal["USER", "PASSWORD", "KEY_PASSWORD"]) -> str | None:
        return os.environ.get(self.variable(what)) or None

    @property
    def encrypted(self) -> bool:
        raise NotImplementedError


class Opcua(Peer):
    key_name, schemes = "opcua", ("opc.tcp",)

    sources: dict[str, Node] = Field({}, alias="read")
    write: dict[str, Text] = {}
    sampling: Seconds = 1.0
    server_certificate: Text | None = None
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.sources and not self.write:
            raise InputError('it does nothing. Add read = { COLUMN = "NODE" } or write = { NAME = "NODE" }.')
        files = (self.certificate, self.key, self.server_certificate)
        if (self.policy or any(files)) and not all(files):
            raise InputError("a signed and encrypted link needs certificate, key and server_certificate. Give all.")
        return self

    @property
    def encrypted(self) -> bool:
        return self.certificate is not None


class Mqtt(Peer):
    key_name, schemes = "mqtt", ("mqtt", "mqtts")

    sources: dict[str, Topic] = Field({}, alias="read")
    publish: Text | None = None
    client_id: Text | None = None
    ca: Text | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.sources and not self.publish:
            raise InputError('it does nothing. Add read.COLUMN = "TOPIC" or publish = "TOPIC".')
        if (self.ca or self.certificate or self.key) and not self.encrypted:
            raise InputError("ca, certificate and key are for TLS. Begin the url with mqtts://.")
        if self.key and not self.certificate:
            raise InputError("key needs its certificate. Add it.")
        if self.publish:
            _require_one_topic(self.publish)
            if any(source.topic == self.publish for source in self.sources.values()):
                raise InputError(f'"{self.publish}" is both read and published to. Publish to a topic of its own.')
        return self

    @property
    def encrypted(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"


class LinkFile(Table):
    opcua: Opcua | None = None
    mqtt: Mqtt | None = None

    @property
    def peers(self) -> list[Peer]:
        return [peer for peer in (self.opcua, self.mqtt) if peer]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.peers:
            raise InputError("it has neither [opcua] nor [mqtt]. Add one, with its url.")
        columns = [column for peer in self.peers for column in peer.sources]
        for column in columns:
            if columns.count(column) > 1:
                raise InputError(f'"{column}" is read by both links. Give one of them another column.')
            if not is_column(column):
                raise InputError(f"{column[:60]!r} cannot be a column of a link's table. Choose another name.")
        return self


def is_column(name: str) -> bool:
    return name.isprintable() and 0 < len(name.strip()) <= 200 and name.strip().casefold() not in OWN_HEADERS


def read_link_file(path: Path) -> LinkFile:
    content = read_toml(path)
    try:
        return LinkFile.read(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _require_one_topic(topic: str) -> None:
    if re.search("[+#\0]", topic):
        raise InputError(f'the topic "{topic}" has a wildcard, and could mix several reactors. Name one topic.')
