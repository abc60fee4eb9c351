"""Requests sent directly to the owner's peer, compared with the rivals."""

import random
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from .. import peers, rivals, wrk
from ..options import SMALL_FILE, size_name
from ..report import Table, at_least
from ..rounds import Contender, Result, alternate, each
from ..server import Server
from ..workspace import Workspace, file_name, make_files, random_file
from .workloads import Uploads, download, listing_seconds

_ORDER_SEED = 1
# Servers differ in what "all properties" are. They all support these three.
_COMMON_PROPERTIES = (
    '<propfind xmlns="DAV:"><prop><resourcetype/><getcontentlength/><getlastmodified/></prop></propfind>'
)


def get_large(workspace: Workspace) -> Iterator[Table]:
    """GET of 512 MiB at the owner"""
    size = workspace.sizes.large_file
    random_file(workspace.share / "large", size)
    results = alternate(workspace, each(_servers(workspace), lambda server: download(server, "large", size)))
    yield _table(f"GET {size_name(size)}", "MB/s", results)


def put_large(workspace: Workspace) -> Iterator[Table]:
    """PUT of 512 MiB at the owner, until it is synced"""
    size = workspace.sizes.large_file
    uploads = Uploads(workspace, random_file(workspace.work / "large", size))
    contenders = each(_servers(workspace), uploads.measure)
    results = alternate(workspace, [replace(one, prepare=uploads.check_and_clear) for one in contenders])
    uploads.check_and_clear()
    yield _table(f"PUT {size_name(size)}, until synced", "MB/s", results)


def get_small(workspace: Workspace) -> Iterator[Table]:
    """GET of 100,000 different files of 4 KiB at the owner, on 32 connections"""
    count = workspace.sizes.many_files
    make_files(workspace.folder("small"), count, SMALL_FILE)
    paths = [f"small/{file_name(number)}" for number in range(count)]
    random.Random(_ORDER_SEED).shuffle(paths)
    # The first read of a file updates its access time. No server should have to pay for that.
    for path in paths:
        (workspace.share / path).read_bytes()
    contenders = [
        Contender(server.name, wrk.SmallGets(workspace, server, paths, 32).per_second, server)
        for server in _servers(workspace)
    ]
    title = f"GET of {count:,} files of 4 KiB, 32 connections"
    yield _table(title, "requests/s", alternate(workspace, contenders))


def list_folder(workspace: Workspace) -> Iterator[Table]:
    """PROPFIND of 10,000 files at the owner"""
    count = workspace.sizes.listed_files
    make_files(workspace.folder("folder"), count)
    servers = _servers(workspace)

    def measure(body: str, server: Server) -> float:
        return count / listing_seconds(workspace, server, "folder/", count, body)

    for asked, body in (("all properties", ""), ("type, size and time", _COMMON_PROPERTIES)):
        results = alternate(workspace, each(servers, partial(measure, body)))
        yield _table(f"PROPFIND of {count:,} files, {asked}", "entries/s", results)


def _servers(workspace: Workspace) -> list[Server]:
    owners = [peers.start_owner(workspace, build)[1] for build in workspace.options.builds]
    return [*owners, *rivals.start(workspace, workspace.options.rivals)]


def _table(title: str, unit: str, results: list[Result]) -> Table:
    vofs, *others = results
    fastest = max(others, key=lambda result: result.median, default=None)
    return Table(title, unit, results, [at_least(1.0, vofs, fastest)] if fastest else [], fastest)
