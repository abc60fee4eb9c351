"""davfs2 as the client."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from harness.checks import require, wait_until
from harness.processes import run

from .server import Server
from .workspace import Workspace


class Mount:
    """A mount with an empty cache, which sends each file when it is closed."""

    def __init__(self, workspace: Workspace, server: Server) -> None:
        self._server = server
        self._home = Path(tempfile.mkdtemp(prefix="davfs", dir=workspace.scratch))
        self._home.chmod(0o755)
        self.path, self._cache, config = self._home / "mount", self._home / "cache", self._home / "conf"
        self._pid_file = Path("/var/run/mount.davfs") / f"{'-'.join(self.path.parts[1:])}.pid"
        self.path.mkdir()
        self._cache.mkdir()
        self._cache.chmod(0o775)
        shutil.chown(self._cache, group="davfs2")
        shutil.copyfile(server.ca, self._home / "ca.pem")
        # Apache's ETag is weak for a file's first second. If davfs2 keeps it, a quick second save is lost.
        config.write_text(
            f"trust_ca_cert {self._home}/ca.pem\ncache_dir {self._cache}\ncache_size 1024\nbuf_size 64\n"
            f"delay_upload 0\ndrop_weak_etags 1\nask_auth {int(server.login is not None)}\n"
        )
        login = "".join(f"{line}\n" for line in server.login or ())
        run(["mount", "-t", "davfs", "-o", f"conf={config}", server.url, self.path], login, {"no_proxy": "*"})
        workspace.cleanup.callback(self._force_unmount)
        wait_until("davfs2 has started", self._pid_file.exists, seconds=60)

    def unmount(self) -> None:
        """Returns when all uploads are done. davfs2's umount helper polls only every three seconds."""
        run(["umount", "--internal-only", self.path])
        wait_until("davfs2 has exited", lambda: not self._pid_file.exists(), seconds=600, pause=0.001)

    def check_and_remove(self) -> None:
        """davfs2 does not report a failed upload, so this looks for one in the index of its cache."""
        [index] = (file.read_text() for file in self._cache.glob("*/index"))
        lost = "<d:reg>" in index.partition("<d:backup>")[2] or "<d:dirty>1" in index
        require(not lost, f"davfs2 could not upload a file to {self._server.name}")
        shutil.rmtree(self._home)

    def _force_unmount(self) -> None:
        if self._pid_file.exists():
            subprocess.run(["umount", "--internal-only", "--lazy", self.path])
            wait_until("davfs2 has exited", lambda: not self._pid_file.exists(), seconds=60)
