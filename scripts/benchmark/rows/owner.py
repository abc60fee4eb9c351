"""At the owner, beside the rivals."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from .. import peers, rivals, wrk
from ..options import SMALL_FILE, size_name
from ..report import Table, at_least
from ..rounds import Result, alternate, each
from ..server import Server
from ..stage import Stage, fill, random_file
from .work import Uploads, download, listing_seconds

# Servers differ in what "all properties" are. These three they all have.
_NAMED = '<propfind xmlns="DAV:"><prop><resourcetype/><getcontentlength/><getlastmodified/></prop></propfind>'


def get_large(stage: Stage) -> Iterator[Table]:
    """GET of 512 MiB at the owner"""
    size = stage.sizes.large_file
    random_file(stage.share / "large", size)
    results = alternate(stage, each(_servers(stage), lambda server: download(server, "large", size)))
    yield _table(f"GET {size_name(size)}", "MB/s", results)


def put_large(stage: Stage) -> Iterator[Table]:
    """PUT of 512 MiB at the owner, until it is synced"""
    size = stage.sizes.large_file
    uploads = Uploads(stage, random_file(stage.work / "large", size))
    contenders = each(_servers(stage), uploads.measure)
    results = alternate(stage, [replace(one, prepare=uploads.check_and_clear) for one in contenders])
    uploads.check_and_clear()
    yield _table(f"PUT {size_name(size)}, until synced", "MB/s", results)


def get_small(stage: Stage) -> Iterator[Table]:
    """GET of 4 KiB at the owner, on 32 connections"""
    random_file(stage.share / "small", SMALL_FILE)

    def measure(server: Server) -> float:
        return wrk.gets_per_second(server, "small", SMALL_FILE, 32, stage.sizes.load_seconds)

    yield _table("GET 4 KiB, 32 connections", "requests/s", alternate(stage, each(_servers(stage), measure)))


def list_folder(stage: Stage) -> Iterator[Table]:
    """PROPFIND of 10,000 files at the owner"""
    count = stage.sizes.listed_files
    fill(stage.folder("folder"), count)
    servers = _servers(stage)

    def measure(body: str, server: Server) -> float:
        return count / listing_seconds(stage, server, "folder/", count, body)

    for asked, body in (("all properties", ""), ("type, size and time", _NAMED)):
        results = alternate(stage, each(servers, partial(measure, body)))
        yield _table(f"PROPFIND of {count:,} files, {asked}", "entries/s", results)


def _servers(stage: Stage) -> list[Server]:
    return [peers.start_owner(stage)[1], *rivals.start(stage, stage.options.rivals)]


def _table(title: str, unit: str, results: list[Result]) -> Table:
    vofs, *others = results
    fastest = max(others, key=lambda result: result.median, default=None)
    return Table(title, unit, results, [at_least(1.0, vofs, fastest)] if fastest else [], fastest)
