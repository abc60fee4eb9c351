"""The folders and processes of one row. Each row starts afresh, so that none inherits another's state."""

import os
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

from harness.checks import require
from harness.processes import Command, Daemon, run

from .options import MIB, Build, Options

RIVAL_USER = "www-data"


class Workspace:
    def __init__(self, options: Options, cleanup: ExitStack) -> None:
        self.options, self.sizes, self.cleanup = options, options.sizes, cleanup
        self.work = self._temporary(options.directory)
        self.scratch = self._temporary(Path("/dev/shm"))
        """A folder in memory for the clients' output, so that it adds no load to the servers' disk."""
        self.share = self.work / "share"
        """The folder that every server serves."""
        self.folder("")

    def start(self, name: str, command: Command, user: str | None = None) -> Daemon:
        daemon = Daemon(command, self.work / f"{name}.log", user)
        self.cleanup.callback(daemon.stop)
        return daemon

    def folder(self, path: str) -> Path:
        """Makes a folder of the share, in which every server may write."""
        folder = self.share / path
        folder.mkdir(parents=True, exist_ok=True)
        shutil.chown(folder, RIVAL_USER)
        return folder

    def folder_of(self, build: Build) -> Path:
        """The folder for the homes, logs and offers of one build's peers."""
        folder = self.work / ("baseline" if build.is_baseline else "current")
        folder.mkdir(exist_ok=True)
        return folder

    def need_room(self, size: int) -> None:
        free = shutil.disk_usage(self.work).free
        require(free > size + 1024 * MIB, f"this needs {size // MIB} MiB and a spare GiB; see --directory")

    def sync(self) -> None:
        run(["sync", "--file-system", self.work])

    def _temporary(self, parent: Path) -> Path:
        folder = Path(tempfile.mkdtemp(prefix="vofs-bench-", dir=parent))
        folder.chmod(0o755)
        self.cleanup.callback(run, ["rm", "-rf", "--one-file-system", folder])
        return folder


def random_file(path: Path, size: int) -> Path:
    with path.open("wb") as file:
        for written in range(0, size, MIB):
            file.write(os.urandom(min(MIB, size - written)))
    return path


def file_name(number: int) -> str:
    return f"file-{number:06}.dat"


def make_files(folder: Path, count: int, size: int = 0) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        random_file(folder / file_name(number), size)
    return folder


def require_same(expected: Path, found: Path) -> None:
    run(["diff", "-rq", expected, found])
