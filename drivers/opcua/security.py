"""Who we are to a server, and who it must be."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from asyncua.client.client import Client
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from stationioc.errors import StationError, reason
from stationioc.text import read_text

from .model import OpcuaOptions

MAX_BYTES = 2**20
_DER = serialization.Encoding.DER

T = TypeVar("T")


class Credentials:
    def __init__(self, options: OpcuaOptions) -> None:
        self._options = options
        if files := options.security:
            certificate = x509.load_pem_x509_certificate, x509.load_der_x509_certificate
            self._certificate = _load(files.certificate, "a certificate", *certificate)
            self._server = _load(files.server_certificate, "a certificate", *certificate)
            self._key = _load(
                files.private_key,
                "a private key without a passphrase",
                lambda data: serialization.load_pem_private_key(data, None),
                lambda data: serialization.load_der_private_key(data, None),
            )
            if self._key.public_key() != self._certificate.public_key():
                raise StationError(f"{files.private_key} is not the key of {files.certificate}")

    async def apply(self, client: Client) -> None:
        options = self._options
        client.application_uri = "urn:stationioc"
        if options.user:
            client.set_user(options.user)
        if options.password:
            client.set_password(options.password.get_secret_value())
        if options.security:
            # Servers require the client to go by the URI in its certificate.
            for extension in self._certificate.extensions:
                if isinstance(extension.value, x509.SubjectAlternativeName):
                    for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier)[:1]:
                        client.application_uri = uri
            await client.set_security(
                getattr(security_policies, f"SecurityPolicy{options.security.policy}"),
                self._certificate.public_bytes(_DER),
                self._key.private_bytes(_DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
                server_certificate=self._server.public_bytes(_DER),
            )


def _load(path: Path, what: str, from_pem: Callable[[bytes], T], from_der: Callable[[bytes], T]) -> T:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES)
        is_pem = b"-----BEGIN" in data.replace(b"\0", b"")
        return from_pem(read_text(path, MAX_BYTES).encode()) if is_pem else from_der(data)
    except OSError as error:
        raise StationError(f"cannot read {path}: {reason(error)}") from None
    except (TypeError, ValueError):
        raise StationError(f"{path} is not {what}, in PEM or DER") from None
