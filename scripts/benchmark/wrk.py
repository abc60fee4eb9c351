"""wrk as the client, for many small requests."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from harness.checks import require
from harness.processes import run

from . import curl
from .options import SMALL_FILE
from .server import CLIENT_ENV, Server
from .workspace import Workspace

# Headers differ in length between files, because some servers' ETags do.
_HEADER_TOLERANCE = 8


class SmallGets:
    """GETs of files of 4 KiB, in the given order. Each turn continues where the previous one stopped."""

    def __init__(self, workspace: Workspace, server: Server, paths: Sequence[str], connections: int) -> None:
        require(len(set(map(len, paths))) == 1, "wrk.lua needs paths that all have the same length")
        self._server, self._paths, self._connections = server, paths, connections
        self._seconds, self._next_index = workspace.sizes.load_seconds, 0
        with tempfile.NamedTemporaryFile("w", dir=workspace.scratch, delete=False) as file:
            file.write("".join(paths))
        self._list = file.name

    def per_second(self) -> float:
        server = self._server
        [sample] = curl.get(server, self._paths[:1], SMALL_FILE)
        answers, received, microseconds, refused, broken = self._run_wrk()
        require(answers > 0, f"{server.name} gave no answer")
        require(refused == broken == 0, f"{server.name}: {refused} refusals and {broken} socket errors")
        # The answers must be as long as the one that curl checked. Each connection may end within one more.
        size = sample.header_size + SMALL_FILE
        least, most = size - _HEADER_TOLERANCE, size + _HEADER_TOLERANCE
        require(
            answers * least <= received <= (answers + self._connections) * most,
            f"{server.name} sent {received} bytes in {answers} answers, which should have {size} each",
        )
        self._next_index += answers
        return answers / microseconds * 1e6

    def _run_wrk(self) -> list[int]:
        threads = min(self._connections, max(2, len(os.sched_getaffinity(0)) // 2))
        load = f"wrk -t {threads} -c {self._connections} -d {self._seconds} --timeout 30".split()
        script = ["-s", str(Path(__file__).with_name("wrk.lua"))]
        arguments = map(str, (self._list, len(self._paths[0]), self._next_index, threads))
        target = [*self._server.headers(), self._server.url]
        output = run([*self._server.prefix, *load, *script, *target, "--", *arguments], env=CLIENT_ENV)
        return [int(total) for total in output.split("result ")[1].split()]
