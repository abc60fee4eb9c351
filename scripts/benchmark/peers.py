"""VOFS with its defaults. Ada owns the share; bob, who is no admin, is the one who is measured."""

import json
import select
import subprocess
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from . import curl
from .processes import BenchError, Daemon, run, wait_until
from .server import Server
from .stage import Stage

PASSWORD = "correct-horse"
SHARE = "/share"


@dataclass(frozen=True)
class Host:
    address: str = "127.0.0.1"
    enter: tuple[str, ...] = ()
    """The prefix that runs a command there."""


LOOPBACK = Host()


class Peer:
    def __init__(self, stage: Stage, name: str, host: Host, *first_run: str) -> None:
        self.stage, self.host, self.home = stage, host, stage.work / name
        self.program = [*host.enter, str(stage.options.vofs), "--home", str(self.home)]
        password = stage.work / "password"
        password.write_text(PASSWORD)
        self.start("--listen", f"{host.address}:0", "--password-file", str(password), *first_run)

    def start(self, *arguments: str) -> None:
        """Returns as soon as the peer says that it is ready."""
        command = [*self.program, "up", *arguments]
        self.daemon = Daemon(command, self.home.with_suffix(".log"), stdout=subprocess.PIPE)
        self.stage.undo.callback(self.daemon.stop)
        output = self.daemon.process.stdout
        assert output is not None
        line = output.readline().decode() if select.select([output], [], [], 120)[0] else ""
        if not line.startswith("ready: "):
            raise BenchError(f"VOFS did not start: {self.daemon.log.read_text()[-1000:]}")
        self.url = line.split()[1].rstrip("/")

    def command(self, *arguments: str) -> str:
        return run([*self.program, *arguments]).strip()

    def clear_cache(self) -> None:
        self.command("cache", "clear")

    def cached_bytes(self) -> int:
        return int(json.loads(self.command("cache", "status", "--json"))["used_bytes"])

    def post_all(self, route: str, bodies: Iterable[Mapping[str, object]]) -> None:
        """Does through the JSON API what would take thousands of commands."""
        secret = json.loads((self.home / "control.json").read_text())["secret"]
        api = Server("the API", f"{self.url}/.vofs/api/v1/", self.home / "ca.pem", (self.daemon,))
        curl.post_all(api, route, secret, map(json.dumps, bodies))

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
    wait_until(lambda: curl.is_served(server), f"the share at {server.url}", pause=0.2)
    curl.check_tls(server)
    return server
