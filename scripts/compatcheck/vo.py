"""A VO of real peers on loopback, each of which may run another binary."""

import json
import shutil
import ssl
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from harness.checks import CheckError, require
from harness.client import Client, Json, home_secret
from harness.peer import PASSWORD, PeerProcess

from .dav import Dav
from .releases import Release
from .report import wait_for

API = "/.vofs/api/v1"


@dataclass(frozen=True)
class Context:
    """What a group of stories is run with."""

    release: Release
    old: Path
    new: Path
    work: Path


class Peer(PeerProcess):
    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return ssl.create_default_context(cafile=self.home / "ca.pem")

    @property
    def anonymous(self) -> Client:
        return Client(self.url, self._tls)

    @property
    def own_client(self) -> Client:
        """Acts as the peer's own user, as commands do."""
        return self.anonymous.bearer(home_secret(self.home))

    def dav(self, user: str | None = None, password: str = PASSWORD) -> Dav:
        """Signs in with a password, by default as the peer's own user."""
        return Dav(self.anonymous.basic(user or self.home.name, password))

    def get(self, route: str, **query: str) -> Json:
        response = self.own_client.send("GET", f"{API}/{route}", query=query)
        require(response.status == 200, f"GET {route} {query}: {response.status} {response.body!r:.300}")
        return json.loads(response.body)

    def attempt(self, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        """Runs a command that may fail."""
        command = self.command_line(*arguments)
        try:
            return subprocess.run(command, input="", capture_output=True, text=True, timeout=30)
        except subprocess.TimeoutExpired:
            raise CheckError(f"`vofs {' '.join(map(str, arguments))}` is still running after 30 s") from None

    def stop(self) -> None:
        self.daemon.stop()
        status = self.daemon.process.returncode
        require(status == 0, f"the peer in {self.home} exited with {status}")

    def kill(self) -> None:
        self.daemon.process.kill()
        self.daemon.process.wait()


class Vo:
    """Each peer is named after its user. Ada is the founder, and the users who join are teachers."""

    def __init__(self, folder: Path, cleanup: ExitStack) -> None:
        self.folder, self._cleanup = folder, cleanup
        self.peers: dict[str, Peer] = {}
        self.password_file = folder / "password"
        self.password_file.write_text(PASSWORD)

    def __getitem__(self, user: str) -> Peer:
        return self.peers[user]

    def empty_home(self, name: str, binary: Path) -> Peer:
        return Peer(binary, self.folder / name, self._cleanup)

    def add_peer(self, user: str, binary: Path, invitation: str | None = None) -> Peer:
        if user == "ada":
            how = ["--user", user]
        else:
            how = ["--join", invitation or self["ada"].command("invite", user, "--role", "teacher")]
        peer = self.peers[user] = self.empty_home(user, binary)
        peer.start("--listen", "127.0.0.1:0", "--password-file", self.password_file, *how)
        return peer

    def add_user(self, user: str, role: str) -> None:
        self["ada"].command("user", "add", user, "--role", role, "--password-file", self.password_file)

    def share(self, owner: str, path: str, files: Mapping[str, bytes], rights: str | None = "rwid") -> Path:
        """Exposes a new folder with these files, and gives teachers the rights. Returns the folder."""
        disk = self.folder / "disks" / path.lstrip("/")
        disk.mkdir(parents=True)
        for name, contents in files.items():
            (disk / name).parent.mkdir(parents=True, exist_ok=True)
            (disk / name).write_bytes(contents)
        self[owner].command("expose", disk, path)
        if rights:
            self[owner].command("setacl", "-dir", path, "-acl", "teacher", rights)
        self.wait_for_gossip()
        return disk

    def create_pool(self, path: str, level: str, lenders: list[str], standby: str) -> None:
        """Ada keeps the pool, and teachers may write in it."""
        keeper = self["ada"]
        for user in lenders:
            self[user].command("offer", self.folder / f"offer-{user}", "--size", "1G")
        wait_for("the keeper knows every offer", lambda: len(keeper.get("offers")), len(lenders))
        keeper.command("pool", "create", path, "--level", level, "--stripe-size", "16K")
        keeper.command("setacl", "-dir", path, "-acl", "teacher", "rwid")
        self.wait_for_gossip()
        keeper.command("pool", "standby", path, standby)
        self[standby].command("pool", "standby", path, "--accept")

    def wait_for_gossip(self) -> None:
        """Waits until all peers have the same users, policies and exposures. All must be running."""

        def state(peer: Peer) -> object:
            exposures = [(one["path"], one["peer"], one["state"]) for one in peer.get("tree")]
            users = [(one["name"], one["roles"]) for one in peer.get("users")]
            return users, exposures, [one["name"] for one in peer.get("policies")]

        def lagging() -> list[str]:
            expected = state(self["ada"])
            return [user for user, peer in self.peers.items() if user != "ada" and state(peer) != expected]

        wait_for("no peer's view of the VO differs from the founder's", lagging, [])


@contextmanager
def start_vo(context: Context, **binaries: Path) -> Iterator[Vo]:
    """Starts a peer for each user, with that binary, and stops them all afterwards."""
    folder = Path(tempfile.mkdtemp(prefix="vo-", dir=context.work))
    try:
        with ExitStack() as cleanup:
            vo = Vo(folder, cleanup)
            for user, binary in binaries.items():
                vo.add_peer(user, binary)
            yield vo
    except Exception:
        # scripts/lib.sh prints the warnings from the logs in the work folder.
        for log in folder.glob("*.log"):
            shutil.copy(log, context.work)
        raise
    shutil.rmtree(folder)


def files_in(folder: Path) -> dict[str, bytes]:
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
