"""VOFS with its defaults. Ada owns the share; bob, who is no admin, is the one who is measured."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from harness.checks import wait_until
from harness.client import home_secret
from harness.peer import PASSWORD, PeerProcess

from . import curl
from .server import Server
from .stage import Stage

SHARE = "/share"


@dataclass(frozen=True)
class Host:
    address: str = "127.0.0.1"
    enter: tuple[str, ...] = ()
    """The prefix that runs a command there."""


LOOPBACK = Host()


class Peer(PeerProcess):
    def __init__(self, stage: Stage, name: str, host: Host, *first_run: str) -> None:
        super().__init__(stage.options.vofs, stage.work / name, stage.undo, host.enter)
        self.host = host
        password = stage.work / "password"
        password.write_text(PASSWORD)
        self.start("--listen", f"{host.address}:0", "--password-file", password, *first_run)

    def clear_cache(self) -> None:
        self.command("cache", "clear")

    def cached_bytes(self) -> int:
        return int(json.loads(self.command("cache", "status", "--json"))["used_bytes"])

    def post_all(self, route: str, bodies: Iterable[Mapping[str, object]]) -> None:
        """Does through the JSON API what would take thousands of commands."""
        api = Server("the API", f"{self.url}/.vofs/api/v1/", self.home / "ca.pem", (self.daemon,))
        curl.post_all(api, route, home_secret(self.home), map(json.dumps, bodies))

    def server(self, name: str, *behind: "Peer", path: str = SHARE) -> Server:
        daemons = tuple(peer.daemon for peer in (self, *behind))
        url = f"{self.url}{path}/"
        return Server(name, url, self.home / "ca.pem", daemons, ("bob", PASSWORD), self.host.enter)


def start_owner(stage: Stage, name: str = "VOFS", host: Host = LOOPBACK) -> tuple[Peer, Server]:
    owner = Peer(stage, name, host, "--user", "ada", "--expose", f"{stage.share}={SHARE}")
    owner.command("user", "add", "bob", "--role", "teacher", "--password-file", f"{stage.work}/password")
    owner.command("setacl", "-dir", SHARE, "-acl", "teacher", "rwid")
    return owner, _signed_in(owner.server(name))


def start_entry(stage: Stage, owner: Peer, host: Host = LOOPBACK) -> tuple[Peer, Server]:
    """Another peer, through which bob reaches the share. It caches only what its own user may read."""
    entry = Peer(stage, "entry", host, "--join", owner.command("invite", "carol", "--role", "teacher"))
    return entry, _signed_in(entry.server("through a peer", owner))


def _signed_in(server: Server) -> Server:
    wait_until(f"{server.url} is served", lambda: curl.is_served(server), seconds=60, pause=0.2)
    curl.check_tls(server)
    return server
