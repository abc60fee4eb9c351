"""Downloads, uploads and listings that several rows measure."""

import os
import re
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from harness.checks import require
from harness.processes import run

from .. import curl
from ..server import Server
from ..workspace import Workspace


def download(server: Server, path: str, size: int) -> float:
    """Returns the rate in MB/s."""
    return size / curl.get(server, [path], size)[0].seconds / 1e6


class Uploads:
    """Uploads of one large file, each to a new name."""

    def __init__(self, workspace: Workspace, source: Path) -> None:
        self._source, self._folder = source, workspace.folder("uploads")

    def measure(self, server: Server) -> float:
        """Returns the rate in MB/s. The time includes a sync, because not every server does one itself."""
        size, target = self._source.stat().st_size, self._folder / uuid.uuid4().hex
        [answer] = curl.put(server, [(self._source, f"uploads/{target.name}")])
        began = time.perf_counter()
        require(target.exists() and target.stat().st_size == size, f"{server.name} has not stored the file")
        for path in (target, self._folder):
            descriptor = os.open(path, os.O_RDONLY)
            os.fsync(descriptor)
            os.close(descriptor)
        return size / (answer.seconds + time.perf_counter() - began) / 1e6

    def check_and_clear(self) -> None:
        for file in self._folder.iterdir():
            run(["cmp", self._source, file])
            file.unlink()


def listing_seconds(
    workspace: Workspace,
    server: Server,
    folder: str,
    entries: int,
    body: str = "",
    before_each: Callable[[], None] = lambda: None,
) -> float:
    """The mean of several listings."""
    total = 0.0
    for _ in range(workspace.sizes.listings):
        before_each()
        total += curl.propfind(server, folder, entries, workspace.scratch, body)
    return total / workspace.sizes.listings


def run_postmark(count: int, folder: Path) -> None:
    script = f"set number {count}\nset transactions {count}\nrun\nquit\n"
    # Postmark overflows a buffer on a long `set location`, and exits with 0 whatever happens.
    output = run(["sh", "-c", 'cd "$0" && postmark 2>&1', folder], script)
    made, deleted = (re.findall(rf"(\d+) {word}", output) for word in ("created", "deleted"))
    require(bool(made) and made == deleted and "Error" not in output, f"Postmark failed: {output[-500:]}")
