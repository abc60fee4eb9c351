"""Requests through another peer, compared with those at the owner. CPU seconds cover both peers."""

from collections.abc import Callable, Iterator

from harness.checks import require

from .. import peers
from ..options import Build, size_name
from ..report import Table, at_least
from ..rounds import Contender, alternate, for_each_build
from ..server import Server
from ..workspace import Workspace, make_files, random_file
from .workloads import download, listing_seconds


def get_large(workspace: Workspace) -> Iterator[Table]:
    """GET of 512 MiB through another peer, cold and cached"""
    size = workspace.sizes.large_file
    random_file(workspace.share / "large", size)

    def contenders(build: Build) -> list[Contender]:
        entry, direct, relayed = peers.start_pair(workspace, build)

        def through() -> float:
            rate = download(relayed, "large", size)
            require(entry.cached_bytes() >= size, "the other peer has not cached the file")
            return rate

        return [
            Contender("at the owner", lambda: download(direct, "large", size), direct),
            Contender("cold", through, relayed, prepare=entry.clear_cache),
            Contender("cached", through, relayed, prepare=through),
        ]

    base, cold, cached = results = alternate(workspace, for_each_build(workspace, contenders))
    verdicts = [at_least(0.5, cold, base), at_least(0.9, cached, base)]
    yield Table(f"GET {size_name(size)} through another peer", "MB/s", results, verdicts, base)


def list_folder(workspace: Workspace) -> Iterator[Table]:
    """PROPFIND of 10,000 files through another peer"""
    count = workspace.sizes.listed_files
    make_files(workspace.folder("folder"), count)

    def rate(server: Server, before_each: Callable[[], None] = lambda: None) -> float:
        return count / listing_seconds(workspace, server, "folder/", count, before_each=before_each)

    def contenders(build: Build) -> list[Contender]:
        entry, direct, relayed = peers.start_pair(workspace, build)
        return [
            Contender("at the owner", lambda: rate(direct), direct),
            Contender("cold", lambda: rate(relayed, entry.clear_cache), relayed),
            Contender("repeated", lambda: rate(relayed), relayed),
        ]

    base, *others = results = alternate(workspace, for_each_build(workspace, contenders))
    verdicts = [at_least(0.5, result, base) for result in others]
    yield Table(f"PROPFIND of {count:,} files through another peer", "entries/s", results, verdicts, base)
