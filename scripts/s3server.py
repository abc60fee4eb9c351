"""moto's S3 server on loopback, with short pages and with failures on request. scripts/pools starts it.

Usage: s3server.py FOLDER

It writes its URL to FOLDER/url, and a line for each request to FOLDER/requests. While FOLDER/fault holds
`HOW N PATTERN`, every Nth request whose line matches fails: with the status HOW, or with `cut`, in its body.
"""

import itertools
import logging
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from wsgiref.types import StartResponse, WSGIEnvironment

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server

KEYS_IN_A_PAGE = 7


class Server:
    def __init__(self, folder: Path) -> None:
        self.folder, self.s3, self.turns = folder, create_backend_app("s3"), itertools.count()

    def fault_for(self, line: str) -> str | None:
        match (self.folder / "fault").read_text().strip().split(maxsplit=2):
            case [how, nth, pattern] if re.search(pattern, line) and next(self.turns) % int(nth) == 0:
                return how
        return None

    def __call__(self, request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        line = f"{request['REQUEST_METHOD']} {request['PATH_INFO']}?{request['QUERY_STRING']}"
        fault = self.fault_for(line)
        with (self.folder / "requests").open("a") as log:
            print(fault or "served", line, file=log)
        if fault in (None, "cut"):
            body = self.s3(request, respond)
            return cut(b"".join(body)) if fault else body
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond(f"{fault} Failed", [("Content-Type", "application/xml")])
        return [b"<Error><Code>Injected</Code></Error>"]


def cut(body: bytes) -> Iterator[bytes]:
    yield body[: len(body) // 2]
    raise ConnectionAbortedError


def main(folder: Path) -> None:
    os.environ["MOTO_S3_DEFAULT_MAX_KEYS"] = str(KEYS_IN_A_PAGE)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    (folder / "fault").touch()
    server = make_server("127.0.0.1", 0, Server(folder), threaded=True)
    (folder / "url").write_text(f"http://127.0.0.1:{server.port}")
    server.serve_forever()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
