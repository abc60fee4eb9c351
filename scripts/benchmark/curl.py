"""curl as the client: HTTP/1.1 for every server, and every answer checked.

Times are curl's own, from the end of the TLS handshake to the last byte.
"""

import json
import re
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness.checks import CheckError, require
from harness.processes import run

from .server import CIPHER_SUITE, CLIENT_ENV, Server

_REPORT = "%{http_code} %{size_header} %{size_download} %{size_upload} %{time_appconnect} %{time_total}\n"
_ENTRY = re.compile(rb"</(?:\w+:)?response>")


@dataclass(frozen=True)
class Transfer:
    header_size: int
    downloaded: int
    uploaded: int
    seconds: float


def get(server: Server, paths: Sequence[str], size: int) -> list[Transfer]:
    """Downloads the files one after another, on one connection."""
    answers = _transfer(server, [{"url": server.url + path} for path in paths], 200)
    for answer in answers:
        require(answer.downloaded == size, f"{server.name} sent {answer.downloaded} bytes of {size}")
    return answers


def require_same(server: Server, path: str, expected: Path) -> None:
    download = [*_command(server), "--fail", server.url + path]
    run(["bash", "-o", "pipefail", "-c", '"$@" | cmp - "$0"', expected, *download], env=CLIENT_ENV)


def put(server: Server, uploads: Sequence[tuple[Path, str]], at_once: int = 1) -> list[Transfer]:
    """Each upload is a source, and a path that does not exist yet."""
    parallel = ["--parallel", "--parallel-immediate", "--parallel-max", str(at_once)] if at_once > 1 else []
    requests = [{"url": server.url + path, "upload-file": str(source)} for source, path in uploads]
    answers = _transfer(server, requests, 201, *parallel)
    sent, size = sum(answer.uploaded for answer in answers), sum(file.stat().st_size for file, _ in uploads)
    require(sent == size, f"{server.name} took {sent} bytes of {size}")
    return answers


def timed_put(server: Server, uploads: Sequence[tuple[Path, str]], at_once: int) -> float:
    """Returns the seconds that all uploads take, handshakes included."""
    began = time.perf_counter()
    put(server, uploads, at_once)
    return time.perf_counter() - began


def propfind(server: Server, folder: str, entries: int, scratch: Path, body: str = "") -> float:
    """The seconds that a listing takes. With no body, it asks for all properties."""
    listing = scratch / "listing.xml"
    request = {"url": server.url + folder, "request": "PROPFIND", "output": str(listing)}
    headers = ["-H", "Depth: 1", *(["-H", "Content-Type: application/xml", "-d", body] if body else [])]
    [answer] = _transfer(server, [request], 207, *headers)
    found = len(_ENTRY.findall(listing.read_bytes())) - 1
    listing.unlink()
    require(found == entries, f"{server.name} listed {found} entries of {entries}")
    return answer.seconds


def post_all(server: Server, route: str, bearer: str, bodies: Iterable[str]) -> None:
    requests = [
        f"url = {server.url}{route}\ncacert = {json.dumps(str(server.ca))}\nnoproxy = *\nfail-with-body\n"
        f"oauth2-bearer = {bearer}\njson = {json.dumps(body)}\n"
        for body in bodies
    ]
    run(["curl", "-q", "-sS", "--fail-early", "--config", "-"], "next\n".join(requests))


def is_served(server: Server, path: str = "") -> bool:
    for daemon in server.daemons:
        daemon.check_alive()
    try:
        _transfer(server, [{"url": server.url + path, "request": "PROPFIND"}], 207, "-H", "Depth: 0")
    except CheckError:
        return False
    return True


def check_tls(server: Server) -> None:
    command = [*_command(server), "-v", "--stderr", "-", "-X", "OPTIONS", "-o", "/dev/null", server.url]
    suite = f"TLSv1.3 / {CIPHER_SUITE}"
    require(suite in run(command, env=CLIENT_ENV), f"{server.name} does not use {suite}")


def _command(server: Server) -> list[str]:
    fixed = ["curl", "-q", "--no-progress-meter", "--http1.1", "--noproxy", "*", "-H", "Expect:"]
    return [*server.prefix, *fixed, "--cacert", str(server.ca), *server.headers()]


def _transfer(
    server: Server, requests: Sequence[dict[str, str]], expected: int, *arguments: str
) -> list[Transfer]:
    config = "".join(
        f"{option} = {json.dumps(value)}\n"
        for request in requests
        for option, value in ({"output": "/dev/null"} | request).items()
    )
    command = [*_command(server), *arguments, "--fail-early", "--write-out", _REPORT, "--config", "-"]
    answers = []
    for line in run(command, config, CLIENT_ENV).splitlines():
        status, header_size, downloaded, uploaded, connected, total = line.split()
        require(int(status) == expected, f"{server.name} answered {status} and not {expected}")
        seconds = float(total) - float(connected)
        answers.append(Transfer(int(header_size), int(downloaded), int(uploaded), seconds))
    require(len(answers) == len(requests), f"{server.name} answered {len(answers)} of {len(requests)}")
    return answers
