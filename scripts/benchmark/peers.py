"""VOFS peers with default settings. Ada owns the share, and the clients sign in as bob, who is no admin."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from harness.checks import wait_until
from harness.client import home_secret
from harness.peer import PASSWORD, PeerProcess

from . import curl
from .options import Build
from .server import Server
from .workspace import Workspace

SHARE = "/share"


@dataclass(frozen=True)
class Host:
    address: str = "127.0.0.1"
    prefix: tuple[str, ...] = ()
    """Goes before a command to run it in this host's network namespace."""


LOOPBACK = Host()


class Peer(PeerProcess):
    def __init__(self, workspace: Workspace, build: Build, name: str, host: Host, *first_run: str) -> None:
        super().__init__(build.binary, workspace.folder_of(build) / name, workspace.cleanup, host.prefix)
        self.build, self.host = build, host
        password = workspace.work / "password"
        password.write_text(PASSWORD)
        self.start("--listen", f"{host.address}:0", "--password-file", password, *first_run)

    def clear_cache(self) -> None:
        self.command("cache", "clear")

    def cached_bytes(self) -> int:
        return int(json.loads(self.command("cache", "status", "--json"))["used_bytes"])

    def post_all(self, route: str, bodies: Iterable[Mapping[str, object]]) -> None:
        """Posts each body to the JSON API, which is much faster than running thousands of commands."""
        api = Server("the API", f"{self.url}/.vofs/api/v1/", self.home / "ca.pem", (self.daemon,))
        curl.post_all(api, route, home_secret(self.home), map(json.dumps, bodies))

    def server(self, name: str, *behind: "Peer", path: str = SHARE) -> Server:
        daemons = tuple(peer.daemon for peer in (self, *behind))
        url = f"{self.url}{path}/"
        ca, login = self.home / "ca.pem", ("bob", PASSWORD)
        return Server(name, url, ca, daemons, login, self.host.prefix, self.build.is_baseline)


def start_owner(
    workspace: Workspace, build: Build, name: str = "VOFS", host: Host = LOOPBACK
) -> tuple[Peer, Server]:
    owner = Peer(workspace, build, name, host, "--user", "ada", "--expose", f"{workspace.share}={SHARE}")
    owner.command("user", "add", "bob", "--role", "teacher", "--password-file", f"{workspace.work}/password")
    owner.command("setacl", "-dir", SHARE, "-acl", "teacher", "rwid")
    return owner, _signed_in(owner.server(name))


def start_entry(workspace: Workspace, owner: Peer, host: Host = LOOPBACK) -> tuple[Peer, Server]:
    """Starts a second peer, through which bob reaches the share."""
    # A peer caches only what its own user may read, so carol needs the role too.
    code = owner.command("invite", "carol", "--role", "teacher")
    entry = Peer(workspace, owner.build, "entry", host, "--join", code)
    return entry, _signed_in(entry.server("through a peer", owner))


def start_pair(workspace: Workspace, build: Build) -> tuple[Peer, Server, Server]:
    """Starts an owner and an entry peer. Returns the entry peer, and the share as each of them serves it."""
    owner, direct = start_owner(workspace, build)
    entry, relayed = start_entry(workspace, owner)
    return entry, direct, relayed


def _signed_in(server: Server) -> Server:
    wait_until(f"{server.url} is served", lambda: curl.is_served(server), seconds=60, pause=0.2)
    curl.check_tls(server)
    return server
