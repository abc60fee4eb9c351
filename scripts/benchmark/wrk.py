"""wrk as the client, for many small requests."""

import os
from pathlib import Path

from harness.checks import require
from harness.processes import run

from . import curl
from .server import CLIENT_ENV, Server


def gets_per_second(server: Server, path: str, size: int, connections: int, seconds: int) -> float:
    [model] = curl.get(server, [path], size)
    threads = min(connections, max(2, len(os.sched_getaffinity(0)) // 2))
    load = f"wrk -t {threads} -c {connections} -d {seconds} --timeout 30".split()
    script = ["-s", str(Path(__file__).with_name("wrk.lua"))]
    output = run([*server.prefix, *load, *script, *server.headers(), server.url + path], env=CLIENT_ENV)
    answers, received, microseconds, refused, broken = map(int, output.split("result ")[1].split())
    require(answers > 0, f"{server.name} gave no answer")
    require(refused == broken == 0, f"{server.name}: {refused} refusals and {broken} socket errors")
    # Every answer must be as long as the one that curl checked; a connection may end within one more.
    each = model.header_size + size
    require(
        answers * each <= received <= (answers + connections) * each,
        f"{server.name} sent {received} bytes in {answers} answers, which should have {each} each",
    )
    return answers / microseconds * 1e6
