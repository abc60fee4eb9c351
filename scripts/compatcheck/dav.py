"""WebDAV requests. Paths are given without percent-encoding."""

from dataclasses import dataclass
from urllib.parse import quote, unquote
from xml.etree import ElementTree

from harness.checks import require
from harness.client import Client, Response

LOCK_BODY = (
    "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>"
)
_NAMESPACE = "urn:compat"


@dataclass(frozen=True)
class Dav:
    client: Client

    def send(self, method: str, path: str, body: bytes | str | None = None, **headers: str) -> Response:
        """In the name of a header, write _ for -."""
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        if "destination" in named:
            named["destination"] = quote(named["destination"])
        encoded = body.encode() if isinstance(body, str) else body
        return self.client.send(method, quote(path), encoded, headers=named)

    def status(self, method: str, path: str, body: bytes | str | None = None, **headers: str) -> int:
        return self.send(method, path, body, **headers).status

    def must(self, method: str, path: str, body: bytes | str | None = None, **headers: str) -> Response:
        """Sends a request that must succeed."""
        response = self.send(method, path, body, **headers)
        require(200 <= response.status < 300, f"{method} {path}: {response.status} {response.body!r:.300}")
        return response

    def read(self, path: str, **headers: str) -> bytes:
        return self.must("GET", path, **headers).body

    def write(self, path: str, contents: bytes, **headers: str) -> None:
        self.must("PUT", path, contents, **headers)

    def etag(self, path: str) -> str:
        return _header(self.must("HEAD", path), "ETag")

    def names(self, folder: str) -> list[str]:
        hrefs = self._propfind(folder, depth="1").iterfind("{DAV:}response/{DAV:}href")
        paths = (unquote(href.text or "").rstrip("/") for href in hrefs)
        return sorted(path.rpartition("/")[2] for path in paths if path != folder)

    def set_property(self, path: str, name: str, value: str) -> None:
        element = f"<{name} xmlns='{_NAMESPACE}'>{value}</{name}>"
        body = f"<propertyupdate xmlns='DAV:'><set><prop>{element}</prop></set></propertyupdate>"
        result = self.must("PROPPATCH", path, body).body
        require(b" 200 " in result, f"PROPPATCH {path}: {result!r:.300}")

    def property(self, path: str, name: str) -> str | None:
        return self._propfind(path, depth="0").findtext(f".//{{{_NAMESPACE}}}{name}")

    def lock(self, path: str) -> str:
        """Returns the lock's token, in angle brackets."""
        return _header(self.must("LOCK", path, LOCK_BODY, timeout="Second-3600"), "Lock-Token")

    def _propfind(self, path: str, depth: str) -> ElementTree.Element:
        return ElementTree.fromstring(self.must("PROPFIND", path, depth=depth).body)


def _header(response: Response, name: str) -> str:
    require(name in response.headers, f"a response lacks the header {name}")
    return response.headers[name]
