"""A server as the clients see it."""

from dataclasses import dataclass
from pathlib import Path

from harness.client import basic_authorization
from harness.processes import Daemon

CIPHER_SUITE = "TLS_AES_256_GCM_SHA384"
# curl and wrk offer nothing else, so no server can choose a cheaper suite.
CLIENT_ENV = {"OPENSSL_CONF": str(Path(__file__).with_name("openssl.cnf").resolve())}


@dataclass(frozen=True)
class Server:
    name: str
    url: str
    """The URL of the shared folder, with a final slash."""
    ca: Path
    daemons: tuple[Daemon, ...]
    """The processes that handle a request. Their processor time is reported."""
    login: tuple[str, str] | None = None
    prefix: tuple[str, ...] = ()
    """The prefix that runs a client in the server's network namespace."""
    is_baseline: bool = False

    def headers(self) -> list[str]:
        """The Authorization header, as arguments for curl or wrk."""
        if self.login is None:
            return []
        return ["-H", f"Authorization: {basic_authorization(*self.login)}"]
