"""An HTTPS client for a peer's JSON API and WebDAV."""

import base64
import json
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from http.client import HTTPMessage, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

from .checks import require

Json = Any
JSON = "application/json"


def basic_authorization(user: str, password: str) -> str:
    return f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}"


def home_secret(home: Path) -> str:
    """The bearer token that acts as the user of the peer that is running in this home."""
    return str(json.loads((home / "control.json").read_text())["secret"])


@dataclass(frozen=True)
class Response:
    status: int
    headers: HTTPMessage
    body: bytes


@dataclass(frozen=True)
class Client:
    """A peer's URL, and the credentials to send with each request."""

    url: str
    tls: ssl.SSLContext
    headers: dict[str, str] = field(default_factory=dict)
    query: dict[str, str] = field(default_factory=dict)

    def bearer(self, secret: str) -> "Client":
        return replace(self, headers={"Authorization": f"Bearer {secret}"})

    def basic(self, user: str, password: str) -> "Client":
        return replace(self, headers={"Authorization": basic_authorization(user, password)})

    def link(self, url: str) -> "Client":
        return replace(self, query={"link": url.rpartition("=")[2]})

    def send(
        self,
        method: str,
        path: str,
        body: str | bytes | None = None,
        query: Json = None,
        headers: Mapping[str, str] | None = None,
    ) -> Response:
        """`path` must be percent-encoded already."""
        text = urlencode(self.query | (query or {}))
        target = f"{path}?{text}" if text else path
        connection = HTTPSConnection(urlsplit(self.url).netloc, context=self.tls, timeout=20)
        try:
            connection.request(method.upper(), target, body, self.headers | dict(headers or {}))
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read())
        finally:
            connection.close()

    def write(self, path: str, text: str) -> None:
        response = self.send("put", path, text)
        require(response.status in (201, 204), f"PUT {path}: {response.status} {response.body!r}")
