"""The FUSE clients that are compared: VOFS's own mount, sshfs and `rclone mount`."""

import json
import socket
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from harness.checks import require, wait_until
from harness.processes import Command, Daemon, run

from . import peers
from .peers import Host, Peer
from .workspace import Workspace


@dataclass(frozen=True)
class Mounted:
    path: Path
    settle: Callable[[], object]
    """Returns when the owner has every change."""


@dataclass(frozen=True)
class Client:
    name: str
    mount: Callable[[], AbstractContextManager[Mounted]]
    """Mounts the share, with empty caches."""


def start_clients(workspace: Workspace, near: Host, far: Host) -> list[Client]:
    """VOFS comes first. Both rivals talk to OpenSSH's SFTP server, with their default caching."""
    owner = peers.start_owner(workspace, workspace.options.builds[0], host=far)[0]
    entry = peers.start_entry(workspace, owner, near)[0]
    sshd = _Sshd(workspace, near, far)
    return [
        Client("VOFS", partial(mount_vofs, workspace, entry)),
        Client("sshfs", sshd.mount_sshfs),
        Client("rclone", sshd.mount_rclone),
    ]


@contextmanager
def mount_vofs(workspace: Workspace, peer: Peer) -> Iterator[Mounted]:
    path = Path(tempfile.mkdtemp(dir=workspace.scratch))
    peer.clear_cache()
    peer.command("mount", path, "--path", peers.SHARE)
    try:
        yield Mounted(path, partial(peer.command, "sync"))
        require(peer.command("conflicts", "--json") == "[]", "VOFS has a conflict or a refused write")
    finally:
        peer.command("unmount", path)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class _Sshd:
    def __init__(self, workspace: Workspace, near: Host, far: Host) -> None:
        self._workspace, self._near, self._address = workspace, near, far.address
        self._port, self._key = _free_port(), workspace.work / "ssh-key"
        run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self._key])
        config = workspace.work / "sshd_config"
        config.write_text(
            f"ListenAddress {far.address}:{self._port}\nHostKey {self._key}\nPidFile none\nUsePAM no\n"
            f"AuthorizedKeysFile {self._key}.pub\nStrictModes no\nPasswordAuthentication no\n"
            "KbdInteractiveAuthentication no\nSubsystem sftp internal-sftp\n"
        )
        Path("/run/sshd").mkdir(exist_ok=True)
        log = workspace.start("sshd", [*far.prefix, "/usr/sbin/sshd", "-D", "-e", "-f", config]).log
        wait_until("sshd listens", lambda: "listening" in log.read_text(), seconds=60)

    @contextmanager
    def _mounted(self, command: Callable[[Path], Command]) -> Iterator[Path]:
        path = Path(tempfile.mkdtemp(dir=self._workspace.scratch))
        daemon = Daemon([*self._near.prefix, *command(path)], self._workspace.work / "client.log")

        def is_mounted() -> bool:
            daemon.check_alive()
            return path.is_mount()

        try:
            wait_until("the share is mounted", is_mounted, seconds=60)
            yield path
        finally:
            subprocess.run(["fusermount3", "-uzq", path])
            daemon.stop()

    @contextmanager
    def mount_sshfs(self) -> Iterator[Mounted]:
        options = f"port={self._port},IdentityFile={self._key},StrictHostKeyChecking=no"
        source = f"root@{self._address}:{self._workspace.share}"
        command = ["sshfs", "-f", "-F", "/dev/null", "-o", f"{options},UserKnownHostsFile=/dev/null", source]
        with self._mounted(lambda path: [*command, path]) as path:
            # sshfs waits for a file's writes when it is closed.
            yield Mounted(path, lambda: None)

    @contextmanager
    def mount_rclone(self) -> Iterator[Mounted]:
        control = f"127.0.0.1:{_free_port()}"
        remote = f":sftp,host={self._address},port={self._port},user=root,key_file={self._key}"
        # Otherwise it logs in again to run md5sum on each file.
        remote += ",disable_hashcheck=true"

        def has_uploaded() -> bool:
            ask = ["curl", "-qsf", "--noproxy", "*", "-X", "POST", f"http://{control}/vfs/stats"]
            cache = json.loads(run([*self._near.prefix, *ask]))["diskCache"]
            return not cache["uploadsInProgress"] and not cache["uploadsQueued"]

        with tempfile.TemporaryDirectory(dir=self._workspace.work) as cache:
            flags = (
                f"--config /dev/null --vfs-cache-mode writes --rc --rc-no-auth --rc-addr {control}".split()
            )
            command = ["rclone", "mount", *flags, "--cache-dir", cache, f"{remote}:{self._workspace.share}"]
            with self._mounted(lambda path: [*command, path]) as path:
                yield Mounted(path, lambda: wait_until("rclone has uploaded", has_uploaded, 3600, 0.02))
