"""The certificates of a signed and encrypted OPC UA link, in PEM or DER format."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from fho.errors import InputError
from fho.workflows.monitor.links.link import Site
from fho.workflows.monitor.links.link_file import Opcua


@dataclass(frozen=True, repr=False)
class Security:
    """The server must prove that it holds the key of the very certificate that the user named."""

    policy: Any
    own: x509.Certificate
    key: Any
    server: x509.Certificate

    @classmethod
    def load(cls, peer: Opcua, site: Site) -> "Security":
        password = peer.secret("KEY_PASSWORD")

        def read(key: str, from_pem: Callable[..., Any], from_der: Callable[..., Any], *more: Any) -> Any:
            try:
                content = site.path(getattr(peer, key)).read_bytes()
                return (from_pem if b"-----BEGIN" in content else from_der)(content, *more)
            except OSError as error:
                raise InputError(f"opcua.{key}: cannot read it ({error.strerror}). Check the path.") from None
            except (ValueError, TypeError):
                locked = f" If it has a password, set {peer.variable('KEY_PASSWORD')}." * (key == "key")
                raise InputError(f"opcua.{key}: cannot use it. Give a file in PEM or DER format.{locked}") from None

        own, server = (
            read(key, x509.load_pem_x509_certificate, x509.load_der_x509_certificate)
            for key in ("certificate", "server_certificate")
        )
        loaders = serialization.load_pem_private_key, serialization.load_der_private_key
        key = read("key", *loaders, password and password.encode())
        if key.public_key() != own.public_key():
            raise InputError("opcua.key is not the key of opcua.certificate. Give the pair that was made together.")
        return cls(getattr(security_policies, f"SecurityPolicy{peer.policy or 'Basic256Sha256'}"), own, key, server)

    async def apply(self, client: Client) -> None:
        valid = self.server.not_valid_before_utc, self.server.not_valid_after_utc
        if not valid[0] <= datetime.now(UTC) <= valid[1]:
            raise ConnectionError(f"server_certificate is only valid from {valid[0].date()} to {valid[1].date()}")
        # A server refuses a client that calls itself other than its certificate does.
        for extension in self.own.extensions:
            if isinstance(extension.value, x509.SubjectAlternativeName):
                for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier)[:1]:
                    client.application_uri = uri
        der = serialization.Encoding.DER
        await client.set_security(
            self.policy,
            self.own.public_bytes(der),
            self.key.private_bytes(der, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
            server_certificate=self.server.public_bytes(der),
            mode=ua.MessageSecurityMode.SignAndEncrypt,
        )
